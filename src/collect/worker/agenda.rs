//! When each meter is due, and whose back-fill is next.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
};
use tokio::time::Instant;

#[derive(Default)]
pub(super) struct Agenda {
    by_name: HashMap<Arc<str>, Instant>,
    by_time: BTreeSet<(Instant, Arc<str>)>,
    backfill: VecDeque<String>,
}

impl Agenda {
    pub(super) fn put(&mut self, name: &str, due: Instant) {
        let name = Arc::<str>::from(name);
        if let Some(before) = self.by_name.insert(name.clone(), due) {
            self.by_time.remove(&(before, name.clone()));
        }
        self.by_time.insert((due, name));
    }

    pub(super) fn queue_backfill(&mut self, name: &str) {
        self.backfill.push_back(name.to_owned());
    }

    /// Returns when it would have had the line.
    pub(super) fn remove(&mut self, name: &str) -> Option<Instant> {
        let due = self.by_name.remove_entry(name).map(|(name, due)| (due, name));
        due.iter().for_each(|entry| _ = self.by_time.remove(entry));
        let place = self.backfill.iter().position(|other| other == name);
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

    pub(super) fn has_backfill(&self) -> bool {
        !self.backfill.is_empty()
    }

    /// Who gets the line now.
    pub(super) fn first(&self) -> Option<&str> {
        let due = self.by_time.first().filter(|(due, _)| *due <= Instant::now());
        due.map(|(_, name)| &**name).or(self.backfill.front().map(String::as_str))
    }
}
