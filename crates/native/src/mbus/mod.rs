//! Wired M-Bus: the frames of EN 13757-2, and the variable data of EN 13757-3.
//!
//! A frame has at most 261 bytes, and a record at most ten DIFEs and ten VIFEs. That bounds all that is
//! decoded here.

mod frame;
mod meaning;
mod obis;
mod record;
mod search;
mod secondary;
mod telegram;
#[cfg(test)]
mod tests;
mod time;

pub use frame::{ANY_METER, Frame, FrameError, HIGHEST_PRIMARY, SELECTED};
pub use meaning::Meaning;
pub use obis::at_due_date;
pub use record::{Function, Record, Value};
pub use search::{Outcome, Search};
pub use secondary::Secondary;
pub use telegram::{NoRecords, Telegram};
pub use time::Time;
