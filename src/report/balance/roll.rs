//! The meters that a balance has had. One that has left the configuration still used its share before.

use crate::{
    config::{Balance, Config},
    store::{self, Alias, Store},
};
use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Roll {
    meters: BTreeSet<String>,
    /// Each with the last day on which it counts.
    retired: BTreeMap<String, Date>,
}

impl Roll {
    /// A meter that is only taken off the list was there by mistake, and counts on no day.
    pub(super) fn follow(&mut self, balance: &Balance, today: Date, config: &Config) {
        let gone = self.meters.iter().filter(|name| !config.meters.contains_key(*name));
        self.retired.extend(gone.map(|name| (name.clone(), today)));
        self.retired.retain(|name, _| !config.meters.contains_key(name));
        self.meters.clone_from(&balance.meters);
    }

    /// Under a new name a device brings its history again, which must not count twice.
    pub(super) fn still_counting(
        &self,
        balance: &Balance,
        store: &Store,
    ) -> store::Result<BTreeMap<String, Date>> {
        let mut counting = BTreeMap::new();
        for (name, last) in &self.retired {
            let serial = store.alias(name, Alias::Serial)?;
            let names = serial.map(|serial| store.meters_known_as(Alias::Serial, &serial)).transpose()?;
            if !names.iter().flatten().any(|name| balance.meters.contains(name)) {
                counting.insert(name.clone(), *last);
            }
        }
        Ok(counting)
    }
}
