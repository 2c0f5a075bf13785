//! What all parts of `collect` share.

use super::inbox::Inbox;
use crate::{
    command::{BusRouter, ClockCorrector, Services},
    config::Config,
    link::{BaseNode, Dialer},
    store::Store,
    system::{Clock, Heartbeat, Loads},
    vault::Vault,
};
use std::sync::{Arc, atomic::AtomicU64};
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

/// What every bus worker shares. A clone is cheap.
#[derive(Clone)]
pub struct Collector {
    /// The configuration when this copy was made. It does not change during a visit.
    pub config: Arc<Config>,
    pub store: Store,
    pub clock: Clock,
    pub(super) router: BusRouter,
    pub(super) clock_corrector: ClockCorrector,
    pub loads: Loads,
    pub(crate) dialer: Arc<dyn Dialer>,
    /// Pushes that are found on a line go here.
    pub inbox: Inbox,
    pub progress: Arc<Progress>,
    /// It is notified when a bus runs out of work, which is a good moment to commit.
    pub(crate) idle: Arc<Notify>,
    pub(super) configs: watch::Receiver<Arc<Config>>,
    pub(super) vault: Arc<Vault>,
    pub(super) started: Instant,
    /// Only the worker of a bus with a base node has this in its copy.
    pub(super) base_node: Option<BaseNode>,
    /// Only a worker has this in its copy.
    pub(super) heartbeat: Option<Heartbeat>,
}

impl Collector {
    pub(crate) fn new(
        services: &Services,
        router: BusRouter,
        clock_corrector: ClockCorrector,
        dialer: Arc<dyn Dialer>,
        inbox: Inbox,
    ) -> Self {
        let Services { configs, store, clock, vault, loads, .. } = services.clone();
        let (config, idle) = (configs.borrow().clone(), Arc::<Notify>::default());
        Self {
            inbox,
            progress: Arc::default(),
            started: Instant::now(),
            base_node: None,
            heartbeat: None,
            config,
            store,
            clock,
            router,
            clock_corrector,
            loads,
            idle,
            configs,
            vault,
            dialer,
        }
    }

    /// A copy with the configuration that is in force.
    pub(super) fn refreshed(&self) -> Self {
        Self { config: self.configs.borrow().clone(), ..self.clone() }
    }
}

#[derive(Default)]
pub struct Progress {
    pub rows: AtomicU64,
    /// The number of meters that a single run is done with.
    pub(crate) finished: AtomicU64,
    /// How many of those meters have failed, in whole or in part.
    pub failed: AtomicU64,
}

/// Tells a visit, between two requests, what else needs its line.
pub(crate) trait BusDemand: Sync {
    /// A command waits for the line, or the visit has been cancelled.
    fn must_stop(&self) -> bool;
    /// Other meters wait, so work of this kind must be left for later.
    fn others_wait(&self, own: Backlog) -> bool;
    /// Other meters are due on the same wire, and their daily rows go before this meter's other rows.
    fn daily_rows_first(&self) -> bool;
}

/// What a visit has left in its meter. The most urgent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Backlog {
    /// The fresh rows that have made way for the daily rows of other meters.
    Deferred,
    /// Old rows of the daily and monthly profiles.
    Billing,
    /// Old intervals and events.
    Other,
}
