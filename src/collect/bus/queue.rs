//! When each meter is due, and whose back-fill is next.

use crate::collect::context::Backlog;
use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    ops::Bound::{Excluded, Included, Unbounded},
    sync::Arc,
};
use tokio::time::Instant;

#[derive(Default)]
pub(super) struct VisitQueue {
    by_name: HashMap<Arc<str>, Instant>,
    by_time: BTreeSet<(Instant, Arc<str>)>,
    /// The meters that were due at the time `checked_at`. They are visited in the order of their names, as the
    /// store has them. Any other order would write each of the store's pages again at every commit.
    ready: BTreeSet<Arc<str>>,
    checked_at: Option<Instant>,
    last: Arc<str>,
    urgent: VecDeque<Arc<str>>,
    /// The meters with a backlog, the most urgent kind first, and each kind in the order of its arrival.
    backfill: VecDeque<(Backlog, String)>,
}

impl VisitQueue {
    pub(super) fn put(&mut self, name: &str, due: Instant) {
        let name = Arc::<str>::from(name);
        if let Some(before) = self.by_name.insert(name.clone(), due) {
            self.by_time.remove(&(before, name.clone()));
        }
        if Some(due) <= self.checked_at {
            self.ready.insert(name.clone());
        } else {
            self.ready.remove(&name);
        }
        self.by_time.insert((due, name));
    }

    /// Puts the meter ahead of all that are only due.
    pub(super) fn put_first(&mut self, name: &str) {
        self.put(name, Instant::now());
        self.urgent.push_back(name.into());
    }

    pub(super) fn queue_backfill(&mut self, name: &str, backlog: Backlog) {
        let place = self.backfill.partition_point(|(other, _)| *other <= backlog);
        self.backfill.insert(place, (backlog, name.to_owned()));
    }

    /// Returns the time at which the meter would have got the line.
    pub(super) fn remove(&mut self, name: &str) -> Option<Instant> {
        let due = self.by_name.remove_entry(name).map(|(name, due)| (due, name));
        due.iter().for_each(|entry| _ = self.by_time.remove(entry));
        self.ready.remove(name);
        self.urgent.retain(|other| **other != *name);
        let place = self.backfill.iter().position(|(_, other)| other == name);
        place
            .and_then(|place| self.backfill.remove(place))
            .map(|_| Instant::now())
            .or(due.map(|(due, _)| due))
    }

    pub(super) fn due(&self, name: &str) -> Option<Instant> {
        self.by_name.get(name).copied()
    }

    pub(super) fn due_after(&self, time: Instant) -> Vec<String> {
        self.by_time.range((time, "".into())..).map(|(_, name)| name.to_string()).collect()
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.by_time.first().map(|(due, _)| *due)
    }

    pub(super) fn most_urgent_backlog(&self) -> Option<Backlog> {
        self.backfill.front().map(|(backlog, _)| *backlog)
    }

    /// The meter that gets the line now.
    pub(super) fn choose(&mut self) -> Option<&str> {
        let now = Instant::now();
        let from =
            self.checked_at.replace(now).map_or(Unbounded, |checked_at| Included((checked_at, "".into())));
        let now_due = self.by_time.range((from, Unbounded)).take_while(|(due, _)| *due <= now);
        self.ready.extend(now_due.map(|(_, name)| name.clone()));
        if let Some(name) = self.urgent.front() {
            return Some(name);
        }
        let next =
            self.ready.range::<str, _>((Excluded(&*self.last), Unbounded)).next().or(self.ready.first());
        self.last = next.cloned().unwrap_or_default();
        next.map(|name| &**name).or(self.backfill.front().map(|(_, name)| name.as_str()))
    }
}
