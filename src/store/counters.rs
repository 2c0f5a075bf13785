//! Invocation counters. None is handed out twice for one key, whenever the power goes.
//!
//! Meters that share a key share its counters. These are kept in 256 lanes, so that a meter which
//! demands a very high counter uses up its own lane and not everyone's.

use super::{Error, Result, Sql, Store};
use rusqlite::params;
use std::{collections::HashMap, ops::Range};

const LANE: i64 = 1 << 24;
/// One sync buys this many, and a restart skips what is left of them.
const RESERVATION: i64 = 4096;
const GRANT: i64 = 16;
/// The highest value is never valid.
const END: i64 = u32::MAX as i64;

/// Counters that are durably ours, by key and lane.
pub(super) type Reserved = HashMap<([u8; 16], i64), Range<i64>>;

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
            let next = state
                .db
                .number("SELECT next FROM counters WHERE key = ? AND lane = ?", params![key, lane])?;
            let start = next.unwrap_or(lane * LANE).max(floor);
            let range = start..(start + RESERVATION).min((lane + 1) * LANE).min(END);
            if !range.is_empty() {
                state
                    .db
                    .run("INSERT OR REPLACE INTO counters VALUES (?, ?, ?)", params![key, lane, range.end])?;
            }
            Ok(range)
        })?;
        self.commit().map(|()| range)
    }
}
