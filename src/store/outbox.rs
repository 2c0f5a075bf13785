//! The store as the outbox: each stream has a cursor, and only an acknowledgement moves it.

use super::{Error, Result, Source, Sql, State, Store, blocks, query::Sources};
use crate::model::Row;
use std::sync::Arc;

/// Durable rows with consecutive numbers that fit one message: one device, and for readings one layout
/// and the same sub-meters.
pub(crate) struct Batch {
    pub(crate) stream: i64,
    pub(crate) meter: String,
    pub(crate) first_seq: i64,
    /// See [`Store::redatings`].
    pub(crate) redatings: i64,
    pub(crate) rows: Vec<(Arc<Source>, Row)>,
}

impl Store {
    /// The next undelivered rows, up to about `max_values` values. Streams take turns, starting after the
    /// stream `after`. A stream for which `is_busy` is true is skipped.
    pub(crate) fn next_batch(
        &self,
        after: i64,
        max_values: usize,
        is_busy: impl Fn(i64) -> bool,
    ) -> Result<Option<Batch>> {
        self.next_batch_by("delivered", after, max_values, is_busy)
    }

    pub(super) fn next_batch_by(
        &self,
        cursor: &'static str,
        after: i64,
        max_values: usize,
        is_busy: impl Fn(i64) -> bool,
    ) -> Result<Option<Batch>> {
        let sql = &format!(
            "SELECT id, {cursor} FROM streams WHERE {cursor} < last_seq AND id > ? AND id <= ? ORDER BY id LIMIT 1"
        );
        self.read(|state| {
            for (mut from, to) in [(after, i64::MAX), (0, after)] {
                while let Some((stream, delivered)) = state.db.one::<(i64, i64)>(sql, [from, to])? {
                    from = stream;
                    if !is_busy(stream)
                        && let Some(batch) = batch(state, stream, delivered + 1, max_values)
                            .map_err(|error| name_damage(state, stream, error))?
                    {
                        state.outdated_batches.borrow_mut().remove(&(cursor, stream));
                        return Ok(Some(batch));
                    }
                }
            }
            Ok(None)
        })
    }

    /// Records that the broker has acknowledged the stream up to and including `seq`.
    pub(crate) fn mark_delivered(&self, stream: i64, seq: i64) -> Result<()> {
        if self.is_outdated("delivered", stream) {
            return Ok(());
        }
        self.write(|state| {
            state
                .db
                .run("UPDATE streams SET delivered = ?2 WHERE id = ?1 AND delivered < ?2", [stream, seq])
                .map(drop)
        })
    }

    pub(super) fn is_outdated(&self, cursor: &'static str, stream: i64) -> bool {
        self.lock().outdated_batches.borrow().contains(&(cursor, stream))
    }

    /// Sends the stream again from `seq` on.
    pub(crate) fn rewind(&self, stream: i64, seq: i64) -> Result<()> {
        self.write(|state| {
            state.db.run(
                "UPDATE streams SET delivered = ?2 - 1 WHERE id = ?1 AND delivered >= ?2",
                [stream, seq],
            )?;
            super::retention::skip_removed(&state.db, stream)
        })
    }

    pub(crate) fn speaks_mqtt_5(&self, broker: &str) -> Result<bool> {
        self.read(|state| {
            Ok(state.db.number("SELECT 1 FROM meta WHERE key = 'mqtt_5' AND value = ?", [broker])?.is_some())
        })
    }

    pub(crate) fn save_mqtt_5(&self, broker: &str) -> Result<()> {
        if self.speaks_mqtt_5(broker)? {
            return Ok(());
        }
        self.write(|state| state.db.set_meta("mqtt_5", broker))
    }

    /// The meters whose `info` the broker may still hold.
    pub(crate) fn announced_meters(&self) -> Result<Vec<String>> {
        let sql = "SELECT name FROM (
                       SELECT name FROM meters UNION SELECT substr(key, 13) FROM meta WHERE key GLOB 'former_name/*')
                   WHERE NOT EXISTS (SELECT 1 FROM meta WHERE key = 'withdrawn/' || name)";
        Ok(self.read(|state| state.db.all(sql, []))?.into_iter().map(|(name,)| name).collect())
    }

    pub(crate) fn set_info_withdrawn(&self, meter: &str, is_withdrawn: bool) -> Result<()> {
        let key = [format!("withdrawn/{meter}")];
        let was =
            self.read(|state| state.db.number("SELECT 1 FROM meta WHERE key = ?", key.clone()))?.is_some();
        let sql = if is_withdrawn {
            "INSERT INTO meta (key, value) VALUES (?, 1)"
        } else {
            "DELETE FROM meta WHERE key = ?"
        };
        if was == is_withdrawn { Ok(()) } else { self.write(|state| state.db.run(sql, key).map(drop)) }
    }

    /// Each meter that the uplink has announced, with the text that the uplink needs to withdraw it.
    pub(crate) fn announcements(&self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT substr(key, 11), value FROM meta WHERE key GLOB 'discovery/*'";
        self.read(|state| state.db.all(sql, []))
    }

    pub(crate) fn set_announcement(&self, meter: &str, text: Option<&str>) -> Result<()> {
        let key = format!("discovery/{meter}");
        self.write(|state| match text {
            Some(text) => state.db.set_meta(&key, text),
            None => state.db.run("DELETE FROM meta WHERE key = ?", [&key]).map(drop),
        })
    }

    /// Up to `count` of the durable rows of a profile that were stored last. All have the layout of the last
    /// row.
    pub(crate) fn last_stored(&self, meter: &str, profile: &str, count: i64) -> Result<Option<Batch>> {
        Ok(self.last_batches(meter, profile, count)?.pop())
    }

    /// Like [`Self::last_stored`], with the rows of every layout.
    pub(crate) fn last_batches(&self, meter: &str, profile: &str, count: i64) -> Result<Vec<Batch>> {
        let sql = "SELECT streams.id, last_seq FROM streams JOIN meters ON meters.id = meter
                   WHERE meters.name = ? AND streams.name = ?";
        self.read(|state| {
            let Some((stream, last_seq)) = state.db.one::<(i64, i64)>(sql, [meter, profile])? else {
                return Ok(Vec::new());
            };
            let (mut from, mut last) = ((last_seq - count).max(0) + 1, Vec::new());
            while let Some(next) = batch(state, stream, from, usize::MAX)? {
                from = next.first_seq + next.rows.len() as i64;
                last.push(next);
            }
            Ok(last)
        })
    }

    /// How many rows the broker has not acknowledged.
    pub fn backlog(&self) -> Result<i64> {
        let sql = "SELECT sum(last_seq - delivered) FROM streams WHERE delivered < last_seq";
        self.read(|state| Ok(state.db.number(sql, [])?.unwrap_or(0)))
    }
}

fn name_damage(state: &State, stream: i64, error: Error) -> Error {
    let sql = "SELECT meters.name || ', ' || iif(streams.name = '', 'events', streams.name) FROM streams JOIN meters ON meters.id = meter WHERE streams.id = ?";
    match (error, state.db.one::<(String,)>(sql, [stream])) {
        (Error::Damaged(what), Ok(Some((name,)))) => Error::DamagedStream { stream, name, what },
        (error, _) => error,
    }
}

pub(super) fn batch(
    state @ State { db, uncommitted, .. }: &State,
    stream: i64,
    from_seq: i64,
    max_values: usize,
) -> Result<Option<Batch>> {
    let end = uncommitted.get(&stream).copied().unwrap_or(i64::MAX);
    if from_seq >= end {
        return Ok(None);
    }
    let sql = "SELECT meters.name, streams.name = '' FROM streams JOIN meters ON meters.id = meter WHERE streams.id = ?";
    let Some((meter, is_events)) = db.one::<(String, bool)>(sql, [stream])? else { return Ok(None) };
    let mut batch =
        Batch { stream, meter, first_seq: from_seq, redatings: state.redatings()?, rows: Vec::new() };
    let (mut sources, mut values, mut next) = (Sources::default(), 0, from_seq);
    'blocks: loop {
        let sql = "SELECT id FROM archive WHERE stream = ? AND last_seq >= ? ORDER BY last_seq LIMIT 1";
        let archived = db.number(sql, [stream, next])?.map(|id| blocks::archived(db, id)).transpose()?;
        let is_last = archived.is_none();
        let Some(run) = (if is_last { blocks::recent(db, stream, next)? } else { archived }) else { break };
        let before = next;
        for (seq, record) in (run.first_seq..).zip(run.records).skip_while(|(seq, _)| *seq < before) {
            let source = sources.get(state, record.source)?;
            let fits = batch.rows.first().is_none_or(|(first, row)| {
                let is_alike = first.id == source.id && source.has_same_sub_meters(row, &record.row);
                seq == next && (is_alike || (is_events && first.device == source.device))
            });
            if seq >= end || values >= max_values || !fits {
                break 'blocks;
            }
            if batch.rows.is_empty() {
                // This is above `from_seq` only if retention has removed rows.
                batch.first_seq = seq;
            }
            // An event is published with the names of its values, so it counts as many values.
            values += if is_events { 16 + 3 * record.row.cells.len() } else { 4 + record.row.cells.len() };
            batch.rows.push((source, record.row));
            next = seq + 1;
        }
        if is_last || next == before {
            break;
        }
    }
    Ok((!batch.rows.is_empty()).then_some(batch))
}
