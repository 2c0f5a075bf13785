//! Invocation counters. None is handed out twice for one key, whenever the power goes.
//!
//! Meters that share a key share its counters. These are kept in 256 lanes, so that a meter which
//! demands a very high counter uses up its own lane and not everyone's.

use super::{Error, Result, Sql, Store};
use crate::system::replace_file;
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, HashMap},
    io::ErrorKind,
    ops::Range,
    path::Path,
};

const LANE: i64 = 1 << 24;
/// One reservation buys this many, and a restart skips what is left of them.
const RESERVATION: i64 = 4096;
const GRANT: i64 = 16;
/// The highest value is never valid.
const END: i64 = u32::MAX as i64;

/// Counters that are durably ours, by key and lane.
pub(super) type Reserved = HashMap<([u8; 16], i64), Range<i64>>;

/// A second record, in a file beside the store. It shows when the store has been lost or has gone
/// back in time, and which counters are safe then.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Witness {
    reservations: i64,
    /// By lane: no key has used a counter from here on.
    next: BTreeMap<i64, i64>,
}

impl Witness {
    pub(super) fn confront(db: &mut Connection, store: &Path) -> Result<Self> {
        let written: Self = match std::fs::read(store.with_extension("counters")) {
            Err(error) if error.kind() == ErrorKind::NotFound => Self::default(),
            read => serde_json::from_slice(&read?).unwrap_or_default(),
        };
        let known = db.number("SELECT value FROM meta WHERE key = 'reservations'", [])?.unwrap_or(0);
        if known < written.reservations {
            let db = db.transaction()?;
            for (lane, next) in &written.next {
                // The empty key stands for all.
                db.run("INSERT INTO counters (key, lane, next) VALUES (x'', ?1, ?2) ON CONFLICT DO UPDATE SET next = max(next, ?2)", [lane, next])?;
            }
            note_reservations(&db, written.reservations)?;
            // It would give numbers that have been published to other rows.
            db.run("UPDATE meta SET value = lower(hex(randomblob(8))) WHERE key = 'id'", [])?;
            db.commit()?;
        }
        let next = db.all("SELECT lane, max(next) FROM counters GROUP BY lane", [])?.into_iter().collect();
        let witness = Self { reservations: known.max(written.reservations), next };
        if witness != written {
            // The next reservation writes it too, and that may not fail.
            let _ = witness.write(store);
        }
        Ok(witness)
    }

    fn write(&self, store: &Path) -> Result<()> {
        Ok(replace_file(&store.with_extension("counters"), &serde_json::to_vec(self)?)?)
    }
}

fn note_reservations(db: &Connection, count: i64) -> Result<()> {
    db.set_meta("reservations", count)
}

impl Store {
    /// A few unused counters, none below `floor`.
    pub(crate) fn counters(&self, key: [u8; 16], floor: u32) -> Result<Range<u32>> {
        let floor = i64::from(floor).max(1);
        for lane in floor / LANE..=END / LANE {
            let mut ours = self.lock().reserved.remove(&(key, lane)).unwrap_or(0..0);
            ours.start = ours.start.max(floor);
            if ours.is_empty() {
                ours = self.reserve(key, lane, floor)?;
            }
            if !ours.is_empty() {
                let end = ours.end.min(ours.start + GRANT);
                self.lock().reserved.insert((key, lane), end..ours.end);
                return Ok(ours.start as u32..end as u32);
            }
        }
        Err(Error::CountersExhausted)
    }

    fn reserve(&self, key: [u8; 16], lane: i64, floor: i64) -> Result<Range<i64>> {
        let range = self.write(|state| {
            let next = state.db.number(
                "SELECT max(next) FROM counters WHERE key IN (?, x'') AND lane = ?",
                params![key, lane],
            )?;
            let start = next.unwrap_or(lane * LANE).max(floor);
            let range = start..(start + RESERVATION).min((lane + 1) * LANE).min(END);
            if !range.is_empty() {
                state.db.run(
                    "INSERT OR REPLACE INTO counters (key, lane, next) VALUES (?, ?, ?)",
                    params![key, lane, range.end],
                )?;
                let highest = state.witness.next.entry(lane).or_default();
                *highest = range.end.max(*highest);
                state.witness.reservations += 1;
                note_reservations(&state.db, state.witness.reservations)?;
            }
            Ok(range)
        })?;
        self.commit()?;
        let state = self.lock();
        state.path.iter().filter(|_| !range.is_empty()).try_for_each(|path| state.witness.write(path))?;
        Ok(range)
    }
}
