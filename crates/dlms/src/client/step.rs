//! What the caller asks of the client, and what the client asks of the caller.

use std::fmt;
use std::time::Duration;

use super::Error;
use crate::{AccessError, Attribute, Data, Get, Method, Notification};

#[derive(Clone)]
pub enum Request {
    /// SNRM; nothing over the wrapper.
    Connect,
    /// AARQ, with passes 3 and 4 of high-level authentication.
    Associate,
    /// For a pre-established association. Sends nothing, and assumes no lists.
    AssumeAssociated,
    Get(Vec<Get>),
    Set(Vec<(Attribute, Data)>),
    Action(Vec<(Method, Option<Data>)>),
    /// RLRQ. A meter that answers that it cannot release counts as released.
    Release,
    /// DISC; nothing over the wrapper.
    Disconnect,
}

/// One result for each item of the request, in its order.
#[derive(Debug, Clone, PartialEq)]
pub enum Reply {
    Done,
    Get(Vec<Result<Data, AccessError>>),
    Set(Vec<Result<(), AccessError>>),
    Action(Vec<Result<Option<Data>, AccessError>>),
}

pub enum Step {
    /// Write these bytes now. If `secret`, they may hold a password or key: keep them, and their
    /// echo, out of traces.
    Send {
        bytes: Vec<u8>,
        secret: bool,
    },
    /// Read until bytes come or this time does.
    Wait {
        until: Duration,
    },
    /// Reserve invocation counters durably, and pass them to `grant_counters`.
    NeedCounters,
    Notification(Notification),
    Finished(Result<Reply, Error>),
}

/// Leaves out the values, which may be passwords or keys.
impl fmt::Debug for Request {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Connect => formatter.write_str("Connect"),
            Self::Associate => formatter.write_str("Associate"),
            Self::AssumeAssociated => formatter.write_str("AssumeAssociated"),
            Self::Get(items) => write!(formatter, "Get({items:?})"),
            Self::Set(items) => {
                write!(formatter, "Set({:?})", Vec::from_iter(items.iter().map(|item| item.0)))
            }
            Self::Action(items) => {
                write!(formatter, "Action({:?})", Vec::from_iter(items.iter().map(|item| item.0)))
            }
            Self::Release => formatter.write_str("Release"),
            Self::Disconnect => formatter.write_str("Disconnect"),
        }
    }
}

impl fmt::Debug for Step {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Send { bytes, .. } => write!(formatter, "Send({} bytes)", bytes.len()),
            Self::Wait { until } => write!(formatter, "Wait({until:?})"),
            Self::NeedCounters => formatter.write_str("NeedCounters"),
            Self::Notification(notification) => notification.fmt(formatter),
            Self::Finished(result) => write!(formatter, "Finished({result:?})"),
        }
    }
}
