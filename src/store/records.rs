//! What the store keeps about a meter besides its rows: its replacements, its labels and its former names.
//! All of it is in `meta`, so that the previous release opens the store after a rollback.

use super::{Result, Sql, Store, query::meter_id};
use crate::{
    config::Config,
    model::{MeterRecord, MeterState, Replacement, Utc, text::same_serial},
    system::Clock,
};
use std::collections::BTreeMap;

/// Two meters with one address take each other's place without end, so the oldest entries without an act go.
const MAX_REPLACEMENTS: usize = 64;
/// The keys in `meta` that end with a meter's name, and follow the meter to a new name.
const KEYS_BY_NAME: [&str; 4] = ["cross_check/", "object_lists/", "record/", "replacements/"];

impl Store {
    /// The oldest replacement comes first.
    pub(crate) fn replacements(&self, meter: &str) -> Result<Vec<Replacement>> {
        let sql = "SELECT value FROM meta WHERE key = 'replacements/' || ?";
        Ok(self.read(|state| state.db.json(sql, [meter]))?.unwrap_or_default())
    }

    pub(crate) fn save_replacements(&self, meter: &str, mut all: Vec<Replacement>) -> Result<()> {
        if all.len() > MAX_REPLACEMENTS {
            all.remove(all.iter().position(|it| it.confirmed.is_none()).unwrap_or(0));
        }
        let text = serde_json::to_string(&all)?;
        self.write(|state| {
            state.changing_meters.insert(meter.to_owned());
            state.db.set_meta(&format!("replacements/{meter}"), text)
        })
    }

    /// Notes that another serial number answers. An operator may have entered the act before that.
    pub(crate) fn note_replacement(
        &self,
        meter: &str,
        old: &str,
        new: &str,
        now: Utc,
        was_mistake: bool,
    ) -> Result<()> {
        let mut all = self.replacements(meter)?;
        match all.last_mut() {
            Some(entered) if same_serial(&entered.new, new) => entered.seen = entered.seen.or(Some(now)),
            // The act names another device than the one that has come, so its initial readings may be wrong too.
            Some(entered) if entered.seen.is_none() && same_serial(&entered.old, old) => {
                (entered.new, entered.seen) = (new.to_owned(), Some(now));
                entered.initial_readings.clear();
            }
            _ => {
                let (old, new) = (old.to_owned(), new.to_owned());
                all.push(Replacement {
                    old,
                    new,
                    seen: Some(now),
                    was_mistake: was_mistake && all.is_empty(),
                    ..Replacement::default()
                });
            }
        }
        self.save_replacements(meter, all)
    }

    /// Corrects the replacements that were noted while the unit's clock was wrong. One that is dated years ahead
    /// would keep the new device out of every bill until then. `now` must be right.
    pub(crate) fn redate_replacements(&self, meter: &str, state: &mut MeterState, now: Utc) -> Result<()> {
        let Some((_, since)) = &mut state.replaced else { return Ok(()) };
        let stored = self.replacements(meter)?;
        let (mut all, mut latest) = (stored.clone(), now);
        for seen in [since].into_iter().chain(all.iter_mut().rev().filter_map(|it| it.seen.as_mut())) {
            if !(Clock::EARLIEST..=now).contains(seen) {
                *seen = latest;
            }
            latest = *seen;
        }
        if all == stored { Ok(()) } else { self.save_replacements(meter, all) }
    }

    /// The record that a meter had when it was last configured.
    pub(crate) fn record(&self, meter: &str) -> Result<MeterRecord> {
        let sql = "SELECT value FROM meta WHERE key = 'record/' || ?";
        Ok(self.read(|state| state.db.json(sql, [meter]))?.unwrap_or_default())
    }

    /// Brings the store into line with a configuration that is about to be in force. No task may be visiting
    /// a meter that it renames.
    pub(crate) fn follow(&self, config: &Config) -> Result<()> {
        if let Some((rename, mark)) = config.origin.as_ref().and_then(|origin| origin.rename.as_ref()) {
            // The last good configuration may be from before the rename.
            if config.meters.contains_key(&rename.to) && !config.meters.contains_key(&rename.from) {
                self.rename_meter(&rename.from, &rename.to, mark)?;
            }
        }
        let sql = "SELECT substr(key, 8), CAST(value AS BLOB) FROM meta WHERE key GLOB 'record/*'";
        let stored: Vec<(String, Vec<u8>)> = self.read(|state| state.db.all(sql, []))?;
        let stored = BTreeMap::from_iter(stored);
        for meter in config.meters.values() {
            let text = serde_json::to_string(&meter.record)?;
            if stored.get(&meter.name).map_or(&b"{}"[..], Vec::as_slice) != text.as_bytes() {
                self.write(|state| state.db.set_meta(&format!("record/{}", meter.name), text))?;
            }
        }
        Ok(())
    }

    /// Whether the command with this mark has renamed its meter in the store.
    pub(crate) fn has_renamed(&self, mark: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM meta WHERE key = 'renamed_by' AND value = ?";
        Ok(self.read(|state| state.db.number(sql, [mark]))?.is_some())
    }

    /// Moves a history to a name that has none, once for each `mark`, and commits.
    pub(crate) fn rename_meter(&self, from: &str, to: &str, mark: &str) -> Result<()> {
        if self.has_renamed(mark)? {
            return Ok(());
        }
        let has_history = !self.devices_of(to)?.is_empty();
        self.write(|state| {
            let db = &state.db;
            db.set_meta("renamed_by", mark)?;
            if has_history {
                tracing::warn!("\"{to}\" has a history of its own, so that of \"{from}\" keeps its name");
                return Ok(());
            }
            if meter_id(db, from)?.is_some() {
                db.run("DELETE FROM meters WHERE name = ?", [to])?;
            }
            for sql in [
                "UPDATE meters SET name = ?2 WHERE name = ?1",
                "UPDATE OR REPLACE aliases SET meter = ?2 WHERE meter = ?1",
                "UPDATE OR REPLACE alarm_memories SET meter = ?2 WHERE meter = ?1",
                "UPDATE meta SET value = ?2 WHERE key GLOB 'former_name/*' AND value = ?1",
            ] {
                db.run(sql, [from, to])?;
            }
            let sql = "UPDATE OR REPLACE numbers SET name = ?2 WHERE name = ?1 AND kind != ?3";
            db.run(sql, (from, to, crate::config::Number::Network as i64))?;
            for key in KEYS_BY_NAME {
                db.run("UPDATE OR REPLACE meta SET key = ?1 || ?3 WHERE key = ?1 || ?2", [key, from, to])?;
            }
            db.run("DELETE FROM meta WHERE key = 'former_name/' || ?", [to])?;
            db.set_meta(&format!("former_name/{from}"), to)?;
            state.changing_meters.extend([from, to].map(str::to_owned));
            Ok(())
        })?;
        self.commit()
    }

    /// The present name of a meter that has been renamed, unless another meter has taken the old name since.
    pub(crate) fn present_name(&self, former: &str) -> Result<Option<String>> {
        let sql = "SELECT value FROM meta WHERE key = 'former_name/' || ?1
                   AND NOT EXISTS (SELECT 1 FROM meters WHERE name = ?1)";
        Ok(self.read(|state| state.db.one(sql, [former]))?.map(|(name,)| name))
    }
}
