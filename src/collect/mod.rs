//! Gets from the meters what the store lacks. docs/collection.md explains how.

mod attend;
mod diagnosis;
mod iec21;
mod listed;
mod objects;
mod opening;
mod pace;
mod plan;
mod reader;
mod round_trip;
mod rounds;
mod rows;
mod scan;
mod session;
mod survey;
mod track;
mod visit;
mod worker;

pub(crate) use worker::{Mode, Worker};

use crate::{
    config::{Config, Medium, Meter},
    link::{BaseNode, Dialer, Exchange, Line},
    store::Store,
    system::Clock,
};
use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex, atomic::AtomicU64},
};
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
    started: tokio::time::Instant,
    /// By the name of their bus, with the connection's side until that bus's worker takes it.
    base_nodes: HashMap<String, BaseNode>,
    exchanges: Mutex<HashMap<String, Exchange>>,
}

impl Collector {
    pub(crate) fn new(config: Arc<Config>, store: Store, clock: Clock, dialer: Arc<dyn Dialer>) -> Self {
        let (mut base_nodes, mut exchanges) = (HashMap::new(), HashMap::new());
        for bus in config.buses.values().filter(|bus| matches!(bus.medium, Medium::Prime(_))) {
            let (base_node, exchange) = BaseNode::new();
            base_nodes.insert(bus.name.clone(), base_node);
            exchanges.insert(bus.name.clone(), exchange);
        }
        Self {
            config,
            store,
            clock,
            dialer,
            progress: Progress::default(),
            idle: Notify::new(),
            started: tokio::time::Instant::now(),
            base_nodes,
            exchanges: exchanges.into(),
        }
    }

    async fn dial(&self, meter: &Meter) -> io::Result<Line> {
        match self.base_nodes.get(&meter.bus.name).zip(meter.node.as_ref()) {
            Some((base_node, node)) => base_node.attach(node).await,
            None => self.dialer.dial(&meter.bus, meter.host.as_ref()).await,
        }
    }
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) rows: AtomicU64,
    /// In a single run: meters that are done, and those of them that failed in whole or in part.
    pub(crate) finished: AtomicU64,
    pub(crate) failed: AtomicU64,
}
