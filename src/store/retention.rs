//! Upkeep: packing recent rows, and removing old ones by age and by disk budget.

use super::{Result, Sql, State, Store, blocks};
use crate::{config::Retention, model::Utc};
use rusqlite::Connection;

/// Work for one call, so that the buses never wait long.
const STREAMS_AT_ONCE: i64 = 64;
const BLOCKS_AT_ONCE: usize = 256;

impl Store {
    /// One step of upkeep; `true` while there is more. With an uplink, rows that it has not
    /// delivered are kept past their age, and are the last to give way to the budget.
    pub(crate) fn tidy(&self, retention: Retention, has_uplink: bool) -> Result<bool> {
        let now = self.0.clock.now();
        let excess = self.read(|state| used_bytes(&state.db))? > retention.max_size.0;
        if self.sweep_recent(now, excess)? {
            return Ok(true);
        }
        let delivered = if self.lock().sends_cim { "min(delivered, cim_delivered)" } else { "delivered" };
        if self.0.clock.is_trusted() {
            let cutoff = now.0 - retention.keep.whole_seconds();
            // A block stored while the unit's clock stood in the past is as young as its newest row.
            let expired =
                &format!("stored < ?1 AND newest < ?1 AND (archive.last_seq <= {delivered} OR NOT ?2)");
            if self.remove_blocks(expired, [cutoff, has_uplink.into()], u64::MIN)? > 0 {
                return Ok(true);
            }
        }
        if excess {
            let allowed = &format!("?1 AND (archive.last_seq <= {delivered} OR ?2)");
            for undelivered in [false, true] {
                let removed = self.remove_blocks(allowed, [1, undelivered.into()], retention.max_size.0)?;
                if removed > 0 && undelivered && has_uplink {
                    tracing::error!(
                        "the store is over its budget: {removed} rows that were never delivered are lost"
                    );
                }
                if removed > 0 {
                    return Ok(true);
                }
            }
        }
        self.shrink_file(retention.max_size.0).map(|()| false)
    }

    /// Bytes in use, without free pages.
    pub(crate) fn size(&self) -> Result<u64> {
        self.read(|state| used_bytes(&state.db))
    }

    /// Once `recent` has grown to about a day of blocks, seals every stream and empties it in one go.
    fn sweep_recent(&self, now: Utc, regardless: bool) -> Result<bool> {
        let due = self.read(|State { db, .. }| {
            let blocks =
                db.number("SELECT (SELECT max(id) FROM recent) - (SELECT min(id) FROM recent) + 1", [])?;
            let meters = db.number("SELECT max(id) FROM meters", [])?.unwrap_or(0);
            Ok(blocks.is_some_and(|blocks| regardless || blocks >= (48 * meters).clamp(256, 65_536)))
        })?;
        if due {
            self.write(|State { db, .. }| {
                let open: Vec<(i64,)> =
                    db.all("SELECT id FROM streams WHERE recent IS NOT NULL LIMIT ?", [STREAMS_AT_ONCE])?;
                open.iter().try_for_each(|(stream,)| blocks::seal(db, *stream, None, now))?;
                if (open.len() as i64) < STREAMS_AT_ONCE {
                    db.run("DELETE FROM recent", [])?;
                }
                Ok(())
            })?;
        }
        Ok(due)
    }

    /// Removes the oldest blocks that meet `condition` while more than `floor` bytes are in use.
    /// Returns the number of rows.
    fn remove_blocks(&self, condition: &str, values: [i64; 2], floor: u64) -> Result<i64> {
        let sql = format!(
            "SELECT archive.id, stream, first_seq, archive.last_seq, oldest, newest
             FROM archive INDEXED BY archive_by_age CROSS JOIN streams ON streams.id = stream
             WHERE {condition} ORDER BY stored, newest LIMIT {BLOCKS_AT_ONCE}"
        );
        let doomed: Vec<(i64, i64, i64, i64, i64, i64)> = self.read(|state| state.db.all(&sql, values))?;
        if doomed.is_empty() {
            return Ok(0);
        }
        self.write(|State { db, .. }| {
            let mut rows = 0;
            for (id, stream, first_seq, last_seq, oldest, newest) in doomed {
                if used_bytes(db)? <= floor {
                    break;
                }
                db.run("DELETE FROM archive WHERE id = ?", [id])?;
                db.run(
                    "UPDATE streams SET pruned_from = min(ifnull(pruned_from, ?2), ?2), pruned_to = max(ifnull(pruned_to, ?3), ?3)
                     WHERE id = ?1",
                    [stream, oldest, newest],
                )?;
                skip_removed(db, stream)?;
                rows += last_seq - first_seq + 1;
            }
            Ok(rows)
        })
    }

    /// Free pages are kept for new rows, unless the budget has been lowered below the file's size.
    fn shrink_file(&self, budget: u64) -> Result<()> {
        let (pages, free) =
            self.read(|state| Ok((pragma(&state.db, "page_count")?, pragma(&state.db, "freelist_count")?)))?;
        let spare = pages
            .saturating_sub(budget / self.read(|state| pragma(&state.db, "page_size"))?.max(1))
            .min(free);
        if spare == 0 {
            return Ok(());
        }
        self.write(|state| {
            let mut vacuum = state.db.prepare(&format!("PRAGMA incremental_vacuum({spare})"))?;
            let mut steps = vacuum.raw_query();
            while steps.next()?.is_some() {}
            Ok(())
        })
    }
}

/// Moves the cursor past rows that no longer exist, so that they do not count as backlog for ever.
pub(super) fn skip_removed(db: &Connection, stream: i64) -> Result<()> {
    let in_recent = blocks::recent(db, stream, 0)?.map(|run| run.first_seq);
    db.run(
        "UPDATE streams SET delivered = max(delivered, coalesce(
             (SELECT first_seq FROM archive WHERE stream = ?1 AND archive.last_seq > delivered ORDER BY archive.last_seq LIMIT 1),
             ?2, last_seq + 1) - 1)
         WHERE id = ?1",
        rusqlite::params![stream, in_recent],
    )
    .map(drop)
}

fn pragma(db: &Connection, name: &str) -> Result<u64> {
    Ok(db.number(&format!("PRAGMA {name}"), [])?.unwrap_or(0).unsigned_abs())
}

fn used_bytes(db: &Connection) -> Result<u64> {
    Ok(pragma(db, "page_count")?.saturating_sub(pragma(db, "freelist_count")?) * pragma(db, "page_size")?)
}
