//! The four tables that a head-end writes, and their manager (class 8200). They are views of the
//! configuration, and hold nothing themselves.

mod direct;
mod meters;
mod policies;
mod tasks;

use super::{
    draft::{Draft, refusal},
    roster::Roster,
    table_codes::Table,
    wire::{self, fields, items},
};
use crate::north::gateway::model::{Caller, Outcome};
use dlms::{AccessError, Data, Obis, server::Answer};
use std::collections::BTreeSet;

pub(super) use policies::protection_bits;

/// What the tables are read from.
struct Site<'a> {
    caller: &'a Caller,
    roster: Roster,
}

/// The rows that a change removes before it adds any.
enum Removal<'a> {
    Keys(&'a [Data]),
    AllOthers,
}

impl<'a> Site<'a> {
    fn load(caller: &'a Caller) -> Outcome<Self> {
        Ok(Self { caller, roster: Roster::load(&caller.config, caller.store())? })
    }
}

impl Table {
    pub(super) fn get(self, caller: &Caller) -> Outcome<Answer> {
        self.select(caller, &[]).map(wire::array)
    }

    pub(super) fn set(self, caller: &Caller, value: &Data) -> Outcome<()> {
        self.change(caller, &Removal::AllOthers, items(value)?)
    }

    fn rows(self, site: &Site<'_>) -> Outcome<Vec<Data>> {
        match self {
            Self::Meters => meters::rows(site),
            Self::Direct => direct::rows(site),
            Self::Policies => Ok(policies::rows(site)),
            Self::Tasks => Ok(tasks::rows(site)),
        }
    }

    /// The first field, in the one form that all its spellings share. It may come alone, or in a row.
    fn key(self, site: &Site<'_>, entry: &Data) -> Outcome<String> {
        let key = entry.as_items().and_then(<[Data]>::first).unwrap_or(entry);
        if matches!(self, Self::Direct | Self::Tasks) {
            return wire::number::<u16>(key).map(|number| number.to_string());
        }
        let id = wire::label(key)?;
        Ok(site.roster.find(&id).map_or(&id, |member| &member.id).to_ascii_uppercase())
    }

    fn keys(self, site: &Site<'_>, entries: &[Data]) -> Outcome<BTreeSet<String>> {
        entries.iter().map(|entry| self.key(site, entry)).collect()
    }

    /// No keys means all.
    fn select(self, caller: &Caller, keys: &[Data]) -> Outcome<Vec<Data>> {
        let site = &Site::load(caller)?;
        let (keys, mut rows) = (self.keys(site, keys)?, self.rows(site)?);
        rows.retain(|row| keys.is_empty() || self.key(site, row).is_ok_and(|key| keys.contains(&key)));
        Ok(rows)
    }

    fn change(self, caller: &Caller, removal: &Removal<'_>, rows: &[Data]) -> Outcome<()> {
        Draft::change(caller, |draft, caller| {
            let site = &Site::load(caller)?;
            let written = self.keys(site, rows)?;
            if written.len() < rows.len() {
                return Err(refusal("two rows have the same key"));
            }
            let mut doomed = self.keys(site, &self.rows(site)?)?;
            match removal {
                Removal::Keys(keys) => doomed = &doomed & &self.keys(site, keys)?,
                Removal::AllOthers => doomed = &doomed - &written,
            }
            let members = || doomed.iter().filter_map(|id| site.roster.find(id));
            match self {
                Self::Meters => {
                    meters::remove(draft, site, &members().map(|it| &*it.meter.name).collect());
                    meters::write(draft, site, rows)
                }
                Self::Direct => direct::write(draft, site, &doomed, rows),
                Self::Policies => {
                    policies::remove(draft, site, members(), matches!(removal, Removal::Keys(_)))?;
                    rows.iter().try_for_each(|row| policies::write(draft, site, row))
                }
                Self::Tasks => {
                    doomed.iter().for_each(|id| draft.put(&["gateway", "task", id], ()));
                    rows.iter().try_for_each(|row| tasks::write(draft, site, row))
                }
            }
        })
    }
}

/// A method of the table manager.
pub(super) fn manage(caller: &Caller, method: i8, parameter: &Data) -> Outcome<Option<Answer>> {
    let [table, entries] = fields(parameter)?;
    let table = Obis::from_data(table).and_then(Table::at).ok_or(AccessError::OBJECT_UNDEFINED)?;
    let entries = items(entries)?;
    match method {
        1 => table.change(caller, &Removal::Keys(&[]), entries).map(|()| None),
        2 if entries.is_empty() => table.change(caller, &Removal::AllOthers, &[]).map(|()| None),
        2 => table.change(caller, &Removal::Keys(entries), &[]).map(|()| None),
        3 => Ok(Some(wire::count(table.select(caller, entries)?.len()).into())),
        _ => Ok(Some(wire::array(table.select(caller, entries)?))),
    }
}
