//! Commands that change the same thing run in the order in which they came.

use super::Operation;
use crate::system::locked;
use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
};
use tokio::sync::watch;

/// A meter's name, and what is changed in it.
type Key = (String, &'static str);

/// Commands by number, each with the name of its operation.
type Places = BTreeMap<i64, &'static str>;

#[derive(Clone, Default)]
pub(super) struct Lanes(Arc<Mutex<HashMap<Key, watch::Sender<Places>>>>);

/// A command's place in a lane, until it is dropped.
pub(super) struct Ticket {
    lanes: Lanes,
    key: Key,
    number: i64,
    queue: watch::Receiver<Places>,
}

pub(super) const CONFIGURATION: &str = "configuration";

/// A transfer of days must not hold up a relay, so each kind has a lane of its own.
pub(super) fn lane_of(operation: &Operation) -> Option<&'static str> {
    Some(match operation {
        Operation::Configure(_) => CONFIGURATION,
        Operation::Disconnect {} | Operation::Reconnect {} => "relay",
        Operation::UpgradeMeter(_) => "image",
        Operation::Upgrade(_) => "slots",
        Operation::RotateKeys(_) => "keys",
        Operation::SetLimit(_) | Operation::SetTariff(_) | Operation::Set(_) | Operation::Action(_) => {
            "settings"
        }
        _ => return None,
    })
}

impl Lanes {
    pub(super) fn join(
        &self,
        meter: &str,
        lane: &'static str,
        number: i64,
        operation: &'static str,
    ) -> Ticket {
        let (key, mut all) = ((meter.to_owned(), lane), locked(&self.0));
        let queue = all.entry(key.clone()).or_default();
        queue.send_modify(|queue| _ = queue.insert(number, operation));
        Ticket { lanes: self.clone(), key, number, queue: queue.subscribe() }
    }
}

impl Ticket {
    pub(super) async fn first(&self) {
        let _ = self.queue.clone().wait_for(|queue| queue.keys().next() == Some(&self.number)).await;
    }

    /// Whether a later command asks for something else.
    pub(super) fn is_contradicted(&self) -> bool {
        let queue = self.queue.borrow();
        queue.range(self.number..).any(|(_, operation)| queue.get(&self.number) != Some(operation))
    }

    /// Returns when another command joins or leaves.
    pub(super) async fn stirred(&self) {
        let mut queue = self.queue.clone();
        queue.mark_unchanged();
        let _ = queue.changed().await;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut all = locked(&self.lanes.0);
        all.get(&self.key).inspect(|queue| queue.send_modify(|queue| _ = queue.remove(&self.number)));
        if self.queue.borrow().is_empty() {
            all.remove(&self.key);
        }
    }
}
