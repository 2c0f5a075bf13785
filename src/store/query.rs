//! Reading what is stored: meters, their profiles, and rows in order of time.

use super::{Error, Result, Sql, State, Store, blocks};
use crate::model::{
    DeviceModel, Discovered, Gap, GapCause, Layout, MeterState, Position, Row, SubMeters, Utc,
};
use rusqlite::{Connection, params};
use std::{
    collections::BTreeMap,
    ops::{ControlFlow, RangeInclusive},
    sync::Arc,
};

const CACHED_LAYOUTS: usize = 256;
const BLOCKS_IN_A_READ: usize = 4;

/// The name of the stream that holds all of a meter's journals.
pub(super) const EVENTS: &str = "";

/// A device's rows under one layout.
#[derive(Debug)]
pub struct Source {
    pub(crate) id: i64,
    pub(crate) device: i64,
    pub serial: String,
    pub(crate) layout: Arc<Layout>,
    /// The device's sub-meters, if the layout has values of any.
    pub(crate) sub_meters: Option<SubMeters>,
}

/// One profile of a device, and how much of it is stored.
pub(crate) struct StoredProfile {
    pub(crate) source: Arc<Source>,
    pub(crate) capacity: u32,
    pub(crate) position: Position,
}

#[derive(Default)]
pub(super) struct Sources(BTreeMap<i64, Arc<Source>>);

impl Sources {
    pub(super) fn get(&mut self, state: &State, id: i64) -> Result<Arc<Source>> {
        if let Some(source) = self.0.get(&id) {
            return Ok(source.clone());
        }
        let (device, serial, layout): (i64, String, i64) = state.db
            .one(
                "SELECT device, serial, layout FROM sources JOIN devices ON devices.id = device WHERE sources.id = ?",
                [id],
            )?
            .ok_or_else(|| Error::Damaged(format!("source {id} is missing")))?;
        self.add(state, (id, device, serial, layout))
    }

    /// The sources of a device's profiles, with one query.
    fn of(state: &State, DeviceModel { profiles, .. }: &DeviceModel) -> Result<Self> {
        let sql =
            "SELECT sources.id, device, serial, layout FROM devices CROSS JOIN sources ON device = devices.id
                   WHERE devices.id = (SELECT device FROM sources WHERE id = ?)";
        let mut sources = Self::default();
        for found @ (id, ..) in
            state.db.all::<(i64, i64, String, i64)>(sql, [profiles.first().map(|listed| listed.source)])?
        {
            if profiles.iter().any(|listed| listed.source == id) {
                sources.add(state, found)?;
            }
        }
        Ok(sources)
    }

    fn add(
        &mut self,
        state: &State,
        (id, device, serial, layout): (i64, i64, String, i64),
    ) -> Result<Arc<Source>> {
        let layout = with_present_family(&state.db, device, state.layout(layout)?)?;
        let has_channels = layout.channels().next().is_some();
        let sub_meters = if has_channels { super::sub_meters::load(&state.db, device)? } else { None };
        let source = Arc::new(Source { id, device, serial, layout, sub_meters });
        Ok(self.0.entry(id).or_insert(source).clone())
    }
}

/// Otherwise the reports would miss the events from before the device's family was known.
fn with_present_family(db: &Connection, device: i64, layout: Arc<Layout>) -> Result<Arc<Layout>> {
    if layout.family != Layout::GENERIC {
        return Ok(layout);
    }
    let sql = "SELECT catalogue ->> '$.family' FROM devices
               WHERE id = ? AND json_valid(catalogue) AND catalogue ->> '$.succeeds_generic'";
    let family: Option<(String,)> = db.one(sql, [device])?;
    Ok(family.map(|(family,)| Arc::new(Layout { family, ..Layout::clone(&layout) })).unwrap_or(layout))
}

impl State {
    /// The stream of a profile, or the stream of the events if `profile` is `None`.
    pub(super) fn stream_named(&self, meter: &str, profile: Option<&str>) -> Result<Option<i64>> {
        let Some(meter) = meter_id(&self.db, meter)? else { return Ok(None) };
        stream_id(&self.db, meter, profile.unwrap_or(EVENTS))
    }

    /// Meters of one model share their layouts and a layout never changes, so a small cache saves most
    /// parsing.
    pub(super) fn layout(&self, id: i64) -> Result<Arc<Layout>> {
        let mut cache = self.layouts.borrow_mut();
        if let Some(layout) = cache.get(&id) {
            return Ok(layout.clone());
        }
        if cache.len() >= CACHED_LAYOUTS {
            cache.clear();
        }
        let layout = self.db.json("SELECT layout FROM layouts WHERE id = ?", [id])?;
        let layout = layout.ok_or_else(|| Error::Damaged(format!("layout {id} is missing")))?;
        Ok(cache.entry(id).or_insert(Arc::new(layout)).clone())
    }
}

pub(super) fn meter_id(db: &Connection, name: &str) -> Result<Option<i64>> {
    db.number("SELECT id FROM meters WHERE name = ?", [name])
}

pub(super) fn stream_id(db: &Connection, meter: i64, name: &str) -> Result<Option<i64>> {
    db.number("SELECT id FROM streams WHERE meter = ? AND name = ?", params![meter, name])
}

impl Store {
    /// Every meter that was ever configured, by name.
    pub(crate) fn meter_names(&self) -> Result<Vec<String>> {
        let names: Vec<(String,)> =
            self.read(|state| state.db.all("SELECT name FROM meters ORDER BY name", []))?;
        Ok(names.into_iter().map(|(name,)| name).collect())
    }

    /// Returns 0 for a meter that the store does not know.
    pub(crate) fn meter_number(&self, meter: &str) -> Result<i64> {
        self.read(|state| Ok(meter_id(&state.db, meter)?.unwrap_or(0)))
    }

    pub fn discovered(&self) -> Result<Vec<Discovered>> {
        let lists: Vec<(String,)> =
            self.read(|state| state.db.all("SELECT value FROM meta WHERE key GLOB 'discovered/*'", []))?;
        let lists = lists
            .iter()
            .map(|(list,)| serde_json::from_str(list))
            .collect::<serde_json::Result<Vec<Vec<_>>>>()?;
        Ok(lists.concat())
    }

    pub fn meter_state(&self, meter: &str) -> Result<MeterState> {
        self.read(|state| {
            Ok(state.db.json("SELECT contact FROM meters WHERE name = ?", [meter])?.unwrap_or_default())
        })
    }

    /// A device's number, and what the last discovery found in it.
    pub(crate) fn device_model(&self, meter: &str, serial: &str) -> Result<Option<(i64, DeviceModel)>> {
        let sql = "SELECT devices.id, catalogue FROM devices JOIN meters ON meters.id = meter WHERE name = ? AND serial = ?";
        let found: Option<(i64, String)> = self.read(|state| state.db.one(sql, [meter, serial]))?;
        found.map(|(device, text)| Ok((device, serde_json::from_str(&text)?))).transpose()
    }

    /// The profiles of the device that answered last for this meter.
    pub(crate) fn stored_profiles_of(&self, meter: &str) -> Result<Vec<StoredProfile>> {
        let serial = self.meter_state(meter)?.serial;
        let device_model = serial.map(|serial| self.device_model(meter, &serial)).transpose()?.flatten();
        device_model.map_or(Ok(Vec::new()), |(_, device_model)| self.stored_profiles(&device_model))
    }

    pub(crate) fn stored_profiles(&self, device_model: &DeviceModel) -> Result<Vec<StoredProfile>> {
        self.read(|state @ State { db, .. }| {
            let (mut sources, mut stored_profiles) = (Sources::of(state, device_model)?, Vec::new());
            for listed in &device_model.profiles {
                let source = sources.get(state, listed.source)?;
                let key = params![source.layout.obis.0, source.device];
                let position =
                    db.json("SELECT position FROM positions WHERE profile = ? AND device = ?", key)?;
                stored_profiles.push(StoredProfile {
                    source,
                    capacity: listed.capacity,
                    position: position.unwrap_or_default(),
                });
            }
            Ok(stored_profiles)
        })
    }

    /// The time of the oldest row of a profile, whichever device has written it. Removed rows count too.
    pub(crate) fn oldest_time(&self, meter: &str, profile: dlms::Obis) -> Result<Option<Utc>> {
        let sql = "SELECT devices.id FROM devices JOIN meters ON meters.id = meter WHERE name = ?";
        self.read(|State { db, .. }| {
            let mut oldest = None;
            for (device,) in db.all::<(i64,)>(sql, [meter])? {
                let sql = "SELECT position FROM positions WHERE profile = ? AND device = ?";
                let position: Option<Position> = db.json(sql, params![profile.0, device])?;
                oldest = position.and_then(|it| it.oldest).into_iter().chain(oldest).min();
            }
            Ok(oldest)
        })
    }

    /// The times between which retention has removed rows of a profile.
    pub(crate) fn removed_times(&self, meter: &str, profile: &str) -> Result<Option<RangeInclusive<Utc>>> {
        let sql = "SELECT pruned_from, pruned_to FROM streams WHERE id = ? AND pruned_from IS NOT NULL";
        let found: Option<(i64, i64)> =
            self.read(|state| state.db.one(sql, [state.stream_named(meter, Some(profile))?]))?;
        Ok(found.map(|(from, to)| Utc(from)..=Utc(to)))
    }

    pub(crate) fn profiles_with_gaps(&self, device: i64) -> Result<Vec<dlms::Obis>> {
        let sql = "SELECT DISTINCT profile FROM gaps WHERE device = ?";
        Ok(self
            .read(|state| state.db.all(sql, [device]))?
            .into_iter()
            .map(|(code,)| dlms::Obis(code))
            .collect())
    }

    /// How many gaps a profile has, and the latest `limit` of them, oldest first.
    pub(crate) fn gaps(&self, source: &Source, limit: u32) -> Result<(i64, Vec<Gap>)> {
        let found: Vec<(i64, i64, bool, i64)> = self.read(|state| {
            state.db.all(
                "SELECT after, before, overwritten, count(*) OVER () FROM gaps WHERE device = ? AND profile = ?
                 ORDER BY after DESC LIMIT ?",
                params![source.device, source.layout.obis.0, limit],
            )
        })?;
        let gaps = found.iter().rev().map(|&(after, before, overwritten, _)| Gap {
            after: Utc(after),
            before: Utc(before),
            cause: if overwritten { GapCause::Overwritten } else { GapCause::NotRecorded },
        });
        Ok((found.first().map_or(0, |gap| gap.3), gaps.collect()))
    }

    /// How many rows a profile's gaps would hold, at one each `period` seconds.
    pub(crate) fn missing_rows(&self, source: &Source, period: i64) -> Result<i64> {
        let sql = "SELECT sum(max((before - after + ?3 / 2) / ?3 - 1, 0)) FROM gaps WHERE device = ?1 AND profile = ?2";
        self.read(|state| {
            Ok(state.db.number(sql, params![source.device, source.layout.obis.0, period])?.unwrap_or(0))
        })
    }

    /// The profiles of which a meter has rows, by name.
    pub fn profile_names(&self, meter: &str) -> Result<Vec<String>> {
        let sql = "SELECT streams.name FROM streams JOIN meters ON meters.id = meter
                   WHERE meters.name = ? AND streams.name != '' ORDER BY streams.name";
        let names: Vec<(String,)> = self.read(|state| state.db.all(sql, [meter]))?;
        Ok(names.into_iter().map(|(name,)| name).collect())
    }

    /// Calls `visit` with the rows of one profile, or with the events if `profile` is `None`, in order of
    /// time. The order does not depend on how the rows were collected. Only blocks whose times overlap are in
    /// memory together.
    pub fn scan<B>(
        &self,
        meter: &str,
        profile: Option<&str>,
        times: RangeInclusive<Utc>,
        visit: impl FnMut(&Arc<Source>, &Row) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B>> {
        self.scan_up_to(meter, profile, times, i64::MAX, visit)
    }

    /// The `seq` of the row that was stored last, or 0 if there is none.
    pub(crate) fn last_seq(&self, meter: &str, profile: Option<&str>) -> Result<i64> {
        self.read(|state| {
            let stream = state.stream_named(meter, profile)?;
            Ok(state.db.number("SELECT last_seq FROM streams WHERE id = ?", [stream])?.unwrap_or(0))
        })
    }

    /// The last `seq` of each of a meter's profiles, and of its `events`.
    pub(crate) fn last_seqs(&self, meter: &str) -> Result<BTreeMap<String, i64>> {
        let sql = "SELECT iif(streams.name = '', 'events', streams.name), last_seq
                   FROM streams JOIN meters ON meters.id = meter WHERE meters.name = ?";
        Ok(self.read(|state| state.db.all(sql, [meter]))?.into_iter().collect())
    }

    /// Does what [`Store::scan`] does, but leaves out the rows after `last_seq`, so that several scans agree.
    pub(crate) fn scan_up_to<B>(
        &self,
        meter: &str,
        profile: Option<&str>,
        times: RangeInclusive<Utc>,
        last_seq: i64,
        mut visit: impl FnMut(&Arc<Source>, &Row) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B>> {
        let (mut sources, mut waiting) = (Sources::default(), BTreeMap::new());
        let mut take =
            |state: &State, run: blocks::Run, seqs: &RangeInclusive<i64>, waiting: &mut BTreeMap<_, _>| {
                for (seq, record) in (run.first_seq..).zip(run.records) {
                    if times.contains(&record.row.time) && seqs.contains(&seq) && seq <= last_seq {
                        let source = sources.get(state, record.source)?;
                        waiting.insert(
                            (record.row.time, source.device, source.layout.obis, seq),
                            (source, record.row),
                        );
                    }
                }
                Ok::<_, Error>(())
            };
        let found = self.read(|state @ State { db, .. }| {
            let Some(stream) = state.stream_named(meter, profile)? else { return Ok(None) };
            blocks::recent(db, stream, 0)?
                .map_or(Ok(()), |run| take(state, run, &(0..=i64::MAX), &mut waiting))?;
            Ok(Some((stream, blocks::archived_between(db, stream, *times.start(), *times.end())?)))
        })?;
        let Some((stream, listed)) = found else { return Ok(ControlFlow::Continue(())) };
        // `visit` may wait for a slow reader. No transaction is open meanwhile, because it would let the WAL grow.
        let mut chunks = listed.chunks(BLOCKS_IN_A_READ);
        loop {
            let next = chunks.next();
            let horizon = next.map_or(Utc::MAX, |chunk| chunk[0].oldest);
            while let Some(entry) = waiting.first_entry().filter(|entry| entry.key().0 < horizon) {
                let (source, row) = entry.remove();
                if let stop @ ControlFlow::Break(_) = visit(&source, &row) {
                    return Ok(stop);
                }
            }
            let Some(chunk) = next else { return Ok(ControlFlow::Continue(())) };
            self.read(|state| {
                for blocks::Listed { seqs, .. } in chunk {
                    blocks::holding(&state.db, stream, seqs)?
                        .into_iter()
                        .try_for_each(|run| take(state, run, seqs, &mut waiting))?;
                }
                Ok(())
            })?;
        }
    }
}
