//! What the store holds, in the shapes that users see. Every interface takes them from here.

mod meter;
mod records;

pub(crate) use meter::{MeterReport, problem_of};
pub(crate) use records::{EventLine, ReadingLine, View, Views};

use serde::{Deserialize, Serialize};

/// The connection to the broker, as only a running daemon knows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Uplink {
    pub(crate) connected: bool,
    /// Why it is down, or why the broker refuses messages.
    pub(crate) error: Option<String>,
}
