//! What the store holds, in the shapes that users see. Every interface takes them from here.

mod meter;
mod records;

pub(crate) use meter::{MeterReport, problem_of};
pub(crate) use records::{EventLine, ReadingLine, View, Views};

use serde::{Deserialize, Serialize};

/// What only a running daemon knows.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Live {
    pub(crate) uplink: Uplink,
    /// Why the store cannot be written.
    pub(crate) store_error: Option<String>,
}

/// The connection to the broker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Uplink {
    pub(crate) connected: bool,
    /// Why it is down, or why the broker refuses messages.
    pub(crate) error: Option<String>,
}
