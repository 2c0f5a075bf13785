//! Reads and writes the state, the rows and the read positions of one meter.

use super::{Error, Record, Result, Source, Sql, State, Store, blocks, integrity, packed::pack, query};
use crate::model::{
    DeviceModel, Discovered, Gap, GapCause, Kind, Layout, MeterState, Position, Row, SubMeters, Utc,
};
use rusqlite::params;
use std::sync::Arc;

/// This handle lasts for one visit. After a rollback it refuses to write, because what the visit knows of the
/// store is then out of date.
pub(crate) struct MeterStore {
    store: Store,
    epoch: u64,
    name: String,
    meter: i64,
}

/// The rows that one response adds to a profile, with the gaps and the read position that follow from them.
pub(crate) struct ProfileUpdate<'a> {
    pub(crate) source: &'a Source,
    pub(crate) rows: Vec<Row>,
    pub(crate) gaps: &'a [Gap],
    pub(crate) position: &'a Position,
}

fn stream_name(layout: &Layout) -> &str {
    if layout.kind == Kind::Events { query::EVENTS } else { &layout.name }
}

/// The stream that holds a meter's rows of this layout. It is created if there is none.
pub(super) fn stream_for(db: &rusqlite::Connection, meter: i64, layout: &Layout) -> Result<i64> {
    let key = params![meter, stream_name(layout)];
    if let Some(stream) = query::stream_id(db, meter, stream_name(layout))? {
        return Ok(stream);
    }
    db.run(&format!("INSERT INTO streams (id, meter, name) VALUES ({}, ?1, ?2)", next_id("streams")), key)?;
    Ok(db.last_insert_rowid())
}

/// SQL for a free id close to the other ids of meter `?1`. The meters of one bus then share database pages,
/// which a poll of another bus does not rewrite. When the meter's 256 ids are used up, SQLite chooses.
fn next_id(table: &str) -> String {
    format!(
        "(SELECT nullif(ifnull(max(id) + 1, ?1 * 256), ?1 * 256 + 256) FROM {table} WHERE id BETWEEN ?1 * 256 AND ?1 * 256 + 255)"
    )
}

impl Store {
    pub(crate) fn set_discovered(&self, bus: &str, found: &[Discovered]) -> Result<()> {
        if self.discovered()?.iter().filter(|known| known.bus == bus).eq(found) {
            return Ok(());
        }
        let list = serde_json::to_string(found)?;
        self.write(|state| state.db.set_meta(&format!("discovered/{bus}"), list))
    }

    pub(crate) fn meter_store(&self, name: &str) -> Result<MeterStore> {
        let meter = match self.read(|state| query::meter_id(&state.db, name))? {
            Some(id) => id,
            None => self.write(|state| {
                state.db.run("INSERT INTO meters (name, contact) VALUES (?, '{}')", [name])?;
                Ok(state.db.last_insert_rowid())
            })?,
        };
        Ok(MeterStore { store: self.clone(), epoch: self.lock().epoch, name: name.to_owned(), meter })
    }
}

impl MeterStore {
    fn write<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.store.write(|state| {
            if state.epoch != self.epoch {
                return Err(Error::RolledBack);
            }
            state.changing_meters.insert(self.name.clone());
            work(state)
        })
    }

    pub(crate) fn save_meter_state(&self, meter_state: &MeterState) -> Result<()> {
        if self.store.meter_state(&self.name)? == *meter_state {
            return Ok(());
        }
        let text = pack(meter_state)?;
        self.write(|state| {
            state
                .db
                .run(
                    "UPDATE meters SET contact = ?, answering = ? WHERE id = ?",
                    params![text, meter_state.serial, self.meter],
                )
                .map(drop)
        })
    }

    /// The number of the device with this serial number. A new serial number starts a new history.
    pub(crate) fn device(&self, serial: &str) -> Result<i64> {
        self.write(|state| {
            let key = params![self.meter, serial];
            let sql = format!(
                "INSERT OR IGNORE INTO devices (id, meter, serial, catalogue) VALUES ({}, ?1, ?2, '{{}}')",
                next_id("devices")
            );
            state.db.run(&sql, key)?;
            Ok(state
                .db
                .number("SELECT id FROM devices WHERE meter = ? AND serial = ?", key)?
                .unwrap_or_default())
        })
    }

    /// Gives a device its true serial number, unless another device of the meter has that.
    pub(crate) fn name_device(&self, stand_in: &str, serial: &str) -> Result<()> {
        let sql = "UPDATE OR IGNORE devices SET serial = ? WHERE meter = ? AND serial = ?";
        self.write(|state| state.db.run(sql, params![serial, self.meter, stand_in]).map(drop))
    }

    pub(crate) fn save_device_model(&self, device: i64, device_model: &DeviceModel) -> Result<()> {
        let text = serde_json::to_string(device_model)?;
        self.write(|state| {
            state.db.run("UPDATE devices SET catalogue = ? WHERE id = ?", params![text, device])?;
            super::devices::save_ratios(&state.db, device, device_model)
        })
    }

    pub(crate) fn save_sub_meters(&self, device: i64, sub_meters: &SubMeters) -> Result<()> {
        let text = serde_json::to_string(sub_meters)?;
        self.write(|state| state.db.set_meta(&super::sub_meters::key(device), text))
    }

    /// The number under which this device's rows of this layout are stored. Meters of one model share a
    /// layout.
    pub(crate) fn source(&self, device: i64, layout: &Layout) -> Result<i64> {
        self.write(|state| source_id(&state.db, device, layout))
    }

    /// Stores the rows, the gaps and the position, all or none.
    pub(crate) fn append(
        &self,
        ProfileUpdate { source, rows, gaps, position }: ProfileUpdate<'_>,
    ) -> Result<()> {
        let (device, profile) = (source.device, source.layout.obis.0);
        let position = pack(position)?;
        self.store.prepare_for_rows()?;
        self.write(|state| {
            let db = &state.db;
            db.run(
                "INSERT OR REPLACE INTO positions (profile, device, position) VALUES (?, ?, ?)",
                params![profile, device, position],
            )?;
            fill_gaps(db, source, &rows)?;
            for gap in gaps {
                add_gap(
                    db,
                    (device, profile),
                    [gap.after.0, gap.before.0],
                    gap.cause == GapCause::Overwritten,
                )?;
            }
            self.add_rows(state, source, rows)
        })
    }

    /// Stores rows that the meter has pushed. They have no position in a buffer.
    pub(crate) fn append_pushed(&self, source: &Source, rows: Vec<Row>) -> Result<()> {
        self.store.prepare_for_rows()?;
        self.write(|state| self.add_rows(state, source, rows))
    }

    fn add_rows(&self, state: &mut State, source: &Source, rows: Vec<Row>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let stream = stream_for(&state.db, self.meter, &source.layout)?;
        state.uncommitted_rows += rows.len();
        let records: Vec<_> = rows.into_iter().map(|row| Record { source: source.id, row }).collect();
        let first_seq = blocks::append(&state.db, stream, records, self.store.0.clock.now())?;
        state.uncommitted.entry(stream).or_insert(first_seq);
        Ok(())
    }

    /// Every layout under which rows of this device have been stored, oldest first.
    pub(crate) fn sources(&self, device: i64) -> Result<Vec<Arc<Source>>> {
        self.store.sources_of(device)
    }

    /// The rows of this device's profile from `from` to `to`, under whatever layout they were read,
    /// and the times between which retention has removed rows.
    pub(crate) fn rows_between(&self, source: &Source, from: Utc, to: Utc) -> Result<StoredRows> {
        self.store.read(|state @ State { db, .. }| {
            let mut stored = StoredRows::default();
            let found: Option<(i64, Option<i64>, Option<i64>)> = db.one(
                "SELECT id, pruned_from, pruned_to FROM streams WHERE meter = ? AND name = ?",
                params![self.meter, stream_name(&source.layout)],
            )?;
            let Some((stream, pruned_from, pruned_to)) = found else { return Ok(stored) };
            stored.pruned = pruned_from.zip(pruned_to).map(|(from, to)| Utc(from)..=Utc(to));
            let mut runs = Vec::new();
            for blocks::Listed { id, .. } in blocks::archived_between(db, stream, from, to)? {
                runs.push(blocks::archived(db, id)?);
            }
            runs.extend(blocks::recent(db, stream, 0)?);
            let mut sources = query::Sources::default();
            for record in runs
                .into_iter()
                .flat_map(|run| run.records)
                .filter(|record| (from..=to).contains(&record.row.time))
            {
                let other = sources.get(state, record.source)?;
                if other.device == source.device && other.layout.obis == source.layout.obis {
                    stored.rows.push((other, record.row));
                }
            }
            Ok(stored)
        })
    }
}

#[derive(Default)]
pub(crate) struct StoredRows {
    pub(crate) rows: Vec<(Arc<Source>, Row)>,
    pub(crate) pruned: Option<std::ops::RangeInclusive<Utc>>,
}

pub(super) fn source_id(db: &rusqlite::Connection, device: i64, layout: &Layout) -> Result<i64> {
    let text = serde_json::to_string(layout)?;
    let digest = &integrity::digest_of(&text);
    db.run("INSERT OR IGNORE INTO layouts (digest, layout) VALUES (?, ?)", params![digest, text])?;
    let key = params![device, db.number("SELECT id FROM layouts WHERE digest = ?", [digest])?];
    db.run("INSERT OR IGNORE INTO sources (device, layout) VALUES (?, ?)", key)?;
    Ok(db.number("SELECT id FROM sources WHERE device = ? AND layout = ?", key)?.unwrap_or_default())
}

pub(super) fn add_gap(
    db: &rusqlite::Connection,
    (device, profile): (i64, [u8; 6]),
    [after, before]: [i64; 2],
    overwritten: bool,
) -> Result<()> {
    let sql =
        "INSERT OR IGNORE INTO gaps (device, profile, after, before, overwritten) VALUES (?, ?, ?, ?, ?)";
    db.run(sql, params![device, profile, after, before, overwritten]).map(drop)
}

/// Shrinks or splits the gaps that these rows fall into. That happens when a meter's clock ran ahead and was
/// then set back.
fn fill_gaps(db: &rusqlite::Connection, source: &Source, rows: &[Row]) -> Result<()> {
    let (device, profile) = (source.device, source.layout.obis.0);
    let mut times: Vec<i64> = rows.iter().map(|row| row.time.0).collect();
    times.sort_unstable();
    let (Some(first), Some(last), Some(period)) =
        (times.first(), times.last(), source.layout.capture_period.period())
    else {
        return Ok(());
    };
    let touched: Vec<(i64, i64, bool)> = db.all(
        "DELETE FROM gaps WHERE device = ? AND profile = ? AND after < ? AND before > ? RETURNING after, before, overwritten",
        params![device, profile, last, first],
    )?;
    for (after, before, overwritten) in touched {
        let inside = times.iter().copied().filter(|time| after < *time && *time < before);
        let edges: Vec<i64> = [after].into_iter().chain(inside).chain([before]).collect();
        for pair in edges.windows(2).filter(|pair| Gap::lies_between(Utc(pair[0]), Utc(pair[1]), period)) {
            add_gap(db, (device, profile), [pair[0], pair[1]], overwritten)?;
        }
    }
    Ok(())
}
