//! What the gateway keeps for its head-end: the unit's own events, and meters' alarms to be pushed.

use super::{Class, Result, Sql, Store};
use crate::model::Utc;
use rusqlite::{Connection, params};
use serde::{Serialize, de::DeserializeOwned};

/// Of one journal.
pub(crate) const MAX_EVENTS: u32 = 1000;
pub(crate) const MAX_RELAYED: u32 = 8192;
const ALARMS_AT_ONCE: i64 = 256;
const ALARM_CURSOR: &str = "alarms";

pub(crate) struct OwnEvent {
    pub(crate) time: Utc,
    pub(crate) code: u16,
    pub(crate) channel: u8,
    pub(crate) client: u16,
    /// Seconds that the unit had run.
    pub(crate) running: u32,
}

/// The numbers are those of SPODUS, and are stored.
#[derive(Clone, Copy)]
pub(crate) enum Delivery {
    Waiting = 0,
    Sent = 1,
    Confirmed = 2,
    Off = 3,
}

pub(crate) struct Relayed {
    /// Given by the store.
    pub(crate) number: i64,
    pub(crate) meter_id: String,
    pub(crate) model: String,
    pub(crate) stored: Utc,
    pub(crate) time: Utc,
    pub(crate) journal: u8,
    pub(crate) code: u16,
    pub(crate) delivery: u8,
}

fn keep_memo(db: &Connection, key: &str, value: &impl Serialize) -> Result<()> {
    db.set_meta(&format!("gateway/{key}"), serde_json::to_string(value)?)
}

impl Store {
    pub(crate) fn memo<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.read(|state| state.db.json("SELECT value FROM meta WHERE key = 'gateway/' || ?", [key]))
    }

    pub(crate) fn keep_memo(&self, key: &str, value: &impl Serialize) -> Result<()> {
        self.write(|state| keep_memo(&state.db, key, value))
    }

    pub(crate) fn add_own_event(&self, journal: u8, event: &OwnEvent) -> Result<()> {
        let OwnEvent { time, code, channel, client, running } = event;
        self.write(|state| {
            let last = state.db.number("SELECT max(number) FROM own_events WHERE journal = ?", [journal])?;
            let number = last.unwrap_or(0) + 1;
            let values = params![journal, number, time.0, code, channel, client, running];
            state.db.run("INSERT INTO own_events (journal, number, time, code, channel, client, running) VALUES (?, ?, ?, ?, ?, ?, ?)", values)?;
            let sql = "DELETE FROM own_events WHERE journal = ? AND number <= ? - ?";
            state.db.run(sql, params![journal, number, MAX_EVENTS]).map(drop)
        })
    }

    /// Oldest first.
    pub(crate) fn own_events(&self, journal: u8) -> Result<Vec<OwnEvent>> {
        let sql =
            "SELECT time, code, channel, client, running FROM own_events WHERE journal = ? ORDER BY number";
        let event = |(time, code, channel, client, running)| OwnEvent {
            time: Utc(time),
            code,
            channel,
            client,
            running,
        };
        Ok(self.read(|state| state.db.all(sql, [journal]))?.into_iter().map(event).collect())
    }

    /// The next alarm messages, each with the cursor that follows it. Those from before the first
    /// call are history, and are left out.
    pub(crate) fn alarms_to_relay(&self) -> Result<Vec<(i64, String)>> {
        let class = Class::Alarm as i64;
        let Some(cursor) = self.memo(ALARM_CURSOR)? else {
            return self.write(|state| {
                let end = state.db.number("SELECT max(upto) FROM notices WHERE class = ?", [class])?;
                keep_memo(&state.db, ALARM_CURSOR, &end.unwrap_or(0)).map(|()| Vec::new())
            });
        };
        let sql = "SELECT upto, body FROM notices WHERE class = ? AND upto > ? ORDER BY upto LIMIT ?";
        self.read(|state| state.db.all(sql, [class, cursor, ALARMS_AT_ONCE]))
    }

    /// Returns how many unconfirmed ones had to give way.
    pub(crate) fn add_relayed(&self, events: &[Relayed], cursor: i64) -> Result<usize> {
        self.write(|state| {
            for Relayed { meter_id, model, stored, time, journal, code, delivery, .. } in events {
                let values = params![meter_id, model, stored.0, time.0, journal, code, delivery];
                state.db.run("INSERT INTO relayed (number, meter_id, model, stored, time, journal, code, delivery) VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", values)?;
            }
            keep_memo(&state.db, ALARM_CURSOR, &cursor)?;
            let removed: Vec<(bool,)> = state.db.all(
                "DELETE FROM relayed WHERE number IN (
                     SELECT number FROM relayed ORDER BY delivery < 2, number
                     LIMIT max((SELECT count(*) FROM relayed) - ?, 0))
                 RETURNING delivery < 2",
                [MAX_RELAYED],
            )?;
            Ok(removed.into_iter().filter(|(is_lost,)| *is_lost).count())
        })
    }

    /// Oldest first.
    pub(crate) fn relayed(&self) -> Result<Vec<Relayed>> {
        self.select_relayed("", MAX_RELAYED)
    }

    pub(crate) fn unconfirmed(&self, limit: u32) -> Result<Vec<Relayed>> {
        self.select_relayed("WHERE delivery < 2", limit)
    }

    fn select_relayed(&self, filter: &str, limit: u32) -> Result<Vec<Relayed>> {
        let sql = format!(
            "SELECT number, meter_id, model, stored, time, journal, code, delivery FROM relayed {filter} ORDER BY number LIMIT ?"
        );
        let event = |(number, meter_id, model, stored, time, journal, code, delivery)| Relayed {
            number,
            meter_id,
            model,
            stored: Utc(stored),
            time: Utc(time),
            journal,
            code,
            delivery,
        };
        Ok(self.read(|state| state.db.all(&sql, [limit]))?.into_iter().map(event).collect())
    }

    /// Of the unconfirmed ones up to `last`.
    pub(crate) fn set_delivery(&self, last: i64, delivery: Delivery) -> Result<()> {
        let sql = "UPDATE relayed SET delivery = ?2 WHERE delivery < 2 AND delivery != ?2 AND number <= ?1";
        self.write(|state| state.db.run(sql, [last, delivery as i64]).map(drop))
    }

    pub(crate) fn remove_relayed(&self, numbers: &[i64]) -> Result<()> {
        let sql = "DELETE FROM relayed WHERE number = ?";
        self.write(|state| numbers.iter().try_for_each(|number| state.db.run(sql, [number]).map(drop)))
    }
}
