//! Reads from the meters what the store lacks. docs/collection.md explains how.
//!
//! Imports run one way: `bus`, `push`, `poll`, `profile`, `driver`, `context`, `inbox`.
//! Only `driver` knows protocols.

mod bus;
mod context;
mod driver;
mod inbox;
mod poll;
mod profile;
mod push;

pub use bus::Mode;
pub(crate) use bus::Worker;
pub use context::Collector;
pub(crate) use driver::{ShownValue, first_reading, greet, lone_station, open_for, values_in_push};
pub use driver::{parsers, search_bus};
pub(crate) use inbox::channel as push_channel;
pub(crate) use push::{Intake, listen};
