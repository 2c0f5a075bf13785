//! The box that the daemon runs on.

mod clock;
mod data_dir;

pub(crate) use clock::Clock;
pub(crate) use data_dir::DataDir;
