//! The gateway's addresses of meters and buses: assigned once, and kept.

use super::{Result, Sql, Store};
use crate::config::{Config, Number};
use rusqlite::params;
use std::collections::{BTreeMap, HashMap};

const KINDS: [Number; 3] = [Number::Cache, Number::Direct, Number::Network];

type Owner<'a> = (Number, &'a str);

impl Store {
    pub(crate) fn number(&self, kind: Number, name: &str) -> Result<Option<u16>> {
        let sql = "SELECT number FROM numbers WHERE kind = ? AND name = ?";
        Ok(self.read(|state| state.db.one(sql, params![kind as i64, name]))?.map(|(number,)| number))
    }

    /// It may have left the configuration.
    pub(crate) fn owner_of(&self, kind: Number, number: u16) -> Result<Option<String>> {
        let sql = "SELECT name FROM numbers WHERE number = ? AND kind = ?";
        Ok(self.read(|state| state.db.one(sql, params![number, kind as i64]))?.map(|(name,)| name))
    }

    /// Gives each meter and bus its numbers, durably.
    pub(crate) fn assign_numbers(&self, config: &Config) -> Result<()> {
        let stored: Vec<(i64, String, u16)> =
            self.read(|state| state.db.all("SELECT kind, name, number FROM numbers", []))?;
        let known = stored.iter().filter_map(|(kind, name, number)| {
            Some(((KINDS.into_iter().find(|it| *it as i64 == *kind)?, name.as_str()), *number))
        });
        let before: BTreeMap<Owner<'_>, u16> = known.collect();
        let given: BTreeMap<Owner<'_>, u16> =
            config.gateway.numbers.iter().map(|((kind, name), it)| ((*kind, name.as_str()), *it)).collect();
        let after = assign(&before, given.clone(), config);
        if after == before {
            return Ok(());
        }
        self.write(|state| {
            for (kind, name) in before.keys().filter(|owner| !after.contains_key(owner)) {
                state
                    .db
                    .run("DELETE FROM numbers WHERE kind = ? AND name = ?", params![*kind as i64, name])?;
            }
            for (owner @ (kind, name), number) in
                after.iter().filter(|(owner, it)| before.get(owner) != Some(it))
            {
                if let Some(old) = before.get(owner).filter(|_| !given.contains_key(owner)) {
                    tracing::warn!(
                        "the {} of \"{name}\" is now {number}, as {old} has been given away",
                        kind.key()
                    );
                }
                state.db.run(
                    "INSERT OR REPLACE INTO numbers (kind, name, number) VALUES (?, ?, ?)",
                    params![*kind as i64, name, number],
                )?;
                if *kind == Number::Network {
                    let on_it = config.meters.values().filter(|meter| meter.bus.name == *name);
                    state.changing_meters.extend(on_it.map(|meter| meter.name.clone()));
                } else {
                    state.changing_meters.insert((*name).to_owned());
                }
            }
            Ok(())
        })?;
        self.commit()
    }
}

/// `after` starts with the numbers that the configuration gives.
fn assign<'a>(
    before: &BTreeMap<Owner<'a>, u16>,
    mut after: BTreeMap<Owner<'a>, u16>,
    config: &'a Config,
) -> BTreeMap<Owner<'a>, u16> {
    let is_present = |&(kind, name): &Owner<'_>| match kind {
        Number::Network => config.buses.contains_key(name),
        Number::Cache | Number::Direct => config.meters.contains_key(name),
    };
    let place = |kind: Number, number: u16| (kind == Number::Network, number);
    let mut taken: HashMap<_, _> = after.iter().map(|(owner, it)| (place(owner.0, *it), *owner)).collect();
    for (owner, &number) in before {
        let is_free = !taken.contains_key(&place(owner.0, number))
            && place(owner.0, number) != place(Number::Cache, config.gateway.address);
        if is_free && !after.contains_key(owner) {
            taken.insert(place(owner.0, number), *owner);
            after.insert(*owner, number);
        }
    }
    for (kind, first, lowest) in
        [(Number::Direct, 200, 200), (Number::Cache, 8200, 200), (Number::Network, 1, 1)]
    {
        let names: Vec<&String> = if kind == Number::Network {
            config.buses.keys().collect()
        } else {
            config.meters.keys().collect()
        };
        let order = || (first..=*kind.range().end()).chain(lowest..first);
        // Those of the departed are used again only when there are no others.
        let unused = order().filter(|number| !taken.contains_key(&place(kind, *number)));
        let left =
            order().filter(|number| taken.get(&place(kind, *number)).is_some_and(|it| !is_present(it)));
        let lacking =
            names.into_iter().map(|name| (kind, name.as_str())).filter(|it| !after.contains_key(it));
        for (owner, number) in lacking.zip(unused.chain(left)).collect::<Vec<_>>() {
            taken.insert(place(kind, number), owner).and_then(|departed| after.remove(&departed));
            after.insert(owner, number);
        }
    }
    after
}
