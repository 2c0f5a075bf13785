//! Gets from the meters what the store lacks. docs/collection.md explains how.

mod diagnosis;
mod iec21;
mod objects;
mod opening;
mod plan;
mod reader;
mod rounds;
mod rows;
mod session;
mod survey;
mod track;
mod visit;
mod worker;

pub(crate) use worker::{Mode, Worker};

use crate::{config::Config, link::Dialer, store::Store, system::Clock};
use std::sync::{Arc, atomic::AtomicU64};
use tokio::sync::Notify;

/// What every bus worker shares.
pub(crate) struct Collector {
    pub(crate) config: Arc<Config>,
    pub(crate) store: Store,
    pub(crate) clock: Clock,
    pub(crate) dialer: Arc<dyn Dialer>,
    pub(crate) progress: Progress,
    /// Told when a bus runs out of work, which is a good moment to commit.
    pub(crate) idle: Notify,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) rows: AtomicU64,
    /// In a single run: meters that are done, and those of them that failed in whole or in part.
    pub(crate) finished: AtomicU64,
    pub(crate) failed: AtomicU64,
}
