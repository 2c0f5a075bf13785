//! What a message in flight stands for.

use super::{home_assistant::Step, messages::Message};
use crate::{
    north::cim::Answer,
    store::{Class, MessageKey},
};
use std::ops::RangeInclusive;

/// What a message's acknowledgement settles.
pub(super) enum PendingAck {
    Rows {
        stream: i64,
        seqs: RangeInclusive<i64>,
    },
    Replayed {
        replay: i64,
        seqs: RangeInclusive<i64>,
    },
    StoredMessage {
        id: i64,
        key: MessageKey,
    },
    /// Rows as a CIM `created` message.
    Created {
        stream: i64,
        seqs: RangeInclusive<i64>,
    },
    /// Part of the answer to a CIM request, with what is left of it.
    Answer {
        id: i64,
        rest: Option<Box<Answer>>,
    },
    Info(String),
    Losses {
        balance: String,
        is_withdrawal: bool,
    },
    HomeAssistant(Step),
    Config,
    Status,
    /// The store does not have this message, so it is kept here until it has arrived.
    Rejection(Message),
}

/// A series of messages that must reach the broker in order.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Source {
    Stream(i64),
    Replay(i64),
    StoredMessages(MessageKey),
    Created(i64),
    Answer(i64),
    HomeAssistant,
    Status,
}

impl PendingAck {
    pub(super) fn source(&self) -> Option<Source> {
        match self {
            Self::Rows { stream, .. } => Some(Source::Stream(*stream)),
            Self::Replayed { replay, .. } => Some(Source::Replay(*replay)),
            Self::StoredMessage { key, .. } => Some(Source::StoredMessages(key.clone())),
            Self::Created { stream, .. } => Some(Source::Created(*stream)),
            Self::Answer { id, .. } => Some(Source::Answer(*id)),
            Self::HomeAssistant(_) => Some(Source::HomeAssistant),
            Self::Status => Some(Source::Status),
            _ => None,
        }
    }

    pub(super) fn has_rows(&self) -> bool {
        matches!(self, Self::Rows { .. } | Self::Replayed { .. })
    }

    /// Whether the message is lost for good if nobody has subscribed to it.
    pub(super) fn needs_subscriber(&self) -> bool {
        self.has_rows()
            || matches!(self, Self::Created { .. })
            || matches!(self, Self::StoredMessage { key: MessageKey::Alarm { .. }, .. })
    }

    pub(super) fn is_urgent(&self) -> bool {
        match self {
            Self::StoredMessage { key, .. } => matches!(key.class(), Class::Alarm | Class::Status),
            Self::Rejection(_) => true,
            _ => false,
        }
    }
}
