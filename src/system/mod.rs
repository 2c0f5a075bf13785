//! The box that the daemon runs on.

mod clock;
mod data_dir;
mod durable;

pub(crate) use clock::Clock;
pub(crate) use data_dir::DataDir;
pub(crate) use durable::{create_for_owner, lock, replace_file};
