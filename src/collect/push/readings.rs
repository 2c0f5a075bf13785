//! Pushed readings. They have profiles of their own, so they never stand in for collected ones.

use crate::{
    collect::{
        driver::{PushContents, PushedValue},
        profile::rows,
    },
    config::Meter,
    family::Family,
    model::{CapturePeriod, Column, Decimal, Kind, Layout, Quality, Row, Scaling, Utc},
    store::{MeterStore, Result, Store, StoredProfile},
};
use dlms::Data;
use std::mem::discriminant;

/// One device may push this many layouts, or twice as many if it authenticates its pushes. Without a
/// limit, anyone could fill the store with made-up layouts.
const MAX_LAYOUTS: usize = 16;

pub(super) struct Readings {
    pub(super) layout: Layout,
    pub(super) rows: Vec<Row>,
}

/// If a push carries no scaler, the scaler of the same register in a profile is assumed.
pub(super) fn scaling(item: &PushedValue<'_>, family: &Family, profiles: &[StoredProfile]) -> Scaling {
    let attribute = item.object.attribute;
    let mut layouts: Vec<&Layout> = profiles.iter().map(|profile| &*profile.source.layout).collect();
    layouts.sort_by_key(|layout| (!layout.is_listed(), layout.capture_period != CapturePeriod::OnDemand));
    let same = layouts
        .into_iter()
        .flat_map(|layout| &layout.columns)
        .filter(|it| (it.obis, it.attribute) == (attribute.obis, attribute.index));
    let borrowed = || same.filter_map(|column| column.scaling.scale()).next().map(Scaling::Assumed);
    item.scale.map(Scaling::Known).or_else(borrowed).unwrap_or_else(|| family.unstated_scaling(attribute))
}

fn parse_rows(answer: Data, layout: &Layout, now: Utc) -> Option<Vec<Row>> {
    rows::parse(answer, layout, now, None).ok()?.into_iter().map(|parsed| parsed.row).collect()
}

/// Whether a row of the right width also has the profile's period and types. `sample` is a row that
/// has been collected from the profile.
fn could_belong_to(layout: &Layout, row: &Row, sample: Option<&Row>) -> bool {
    let is_on_time = !matches!(layout.capture_period, CapturePeriod::Every(period) if row.local().0 % i64::from(period.clamp(1, 3600)) != 0);
    let is_like = |(cell, known): (&Data, &Data)| {
        *cell == Data::Null || *known == Data::Null || discriminant(cell) == discriminant(known)
    };
    let is_code = |(cell, column): (&Data, &Column)| {
        !matches!(column.obis.0, [0, _, 96, 11, ..])
            || matches!(cell, Data::Enum(_) | Data::U8(_) | Data::U16(_))
    };
    is_on_time
        && sample.map_or_else(
            || row.cells.iter().zip(&layout.columns).all(is_code),
            |sample| row.cells.iter().zip(&sample.cells).all(is_like),
        )
}

impl Readings {
    /// Returns `None` if the push holds no readings. `time` is the push's own, if it has one.
    pub(super) fn of_values(
        contents: &PushContents<'_>,
        time: Option<Data>,
        meter: &Meter,
        family: &Family,
        profiles: &[StoredProfile],
        now: Utc,
    ) -> Option<Self> {
        let is_measured = |item: &&PushedValue<'_>| {
            Decimal::from_data(item.value).is_some()
                && (item.scale.is_some() || family.unstated_scaling(item.object.attribute) != Scaling::None)
        };
        let measured: Vec<_> = contents.values.iter().filter(is_measured).collect();
        measured.first()?;
        let mut layout = Layout {
            family: family.name.clone(),
            name: Layout::PUSHED.to_owned(),
            obis: Layout::code_of_listed(Layout::PUSHED),
            kind: Kind::Readings,
            capture_period: CapturePeriod::Irregular,
            zone: meter.zone.clone(),
            clock: Some((0, Column::clock())),
            columns: measured
                .iter()
                .map(|item| Column { scaling: scaling(item, family, profiles), ..Column::new(item.object) })
                .collect(),
            ratios_applied: profiles.iter().any(|profile| profile.source.layout.ratios_applied),
        };
        let row = |time: Option<Data>| {
            Data::Array(vec![Data::Structure(
                time.into_iter().chain(measured.iter().map(|it| it.value.clone())).collect(),
            )])
        };
        let rows = time.and_then(|time| parse_rows(row(Some(time)), &layout, now)).or_else(|| {
            layout.clock = None;
            parse_rows(row(None), &layout, now)
        })?;
        Some(Self { layout, rows })
    }

    /// Returns `None` unless the rows fit exactly one of the meter's profiles, which is not a journal.
    pub(super) fn of_rows(
        rows: &Data,
        meter_store: &MeterStore,
        profiles: &[StoredProfile],
        now: Utc,
    ) -> Result<Option<Self>> {
        let mut fitting = Vec::new();
        for profile in profiles.iter().filter(|profile| profile.source.layout.clock.is_some()) {
            let Some(rows) = parse_rows(rows.clone(), &profile.source.layout, now) else { continue };
            let newest = profile
                .position
                .newest
                .map(|time| meter_store.rows_between(&profile.source, time, time))
                .transpose()?;
            let sample = newest.and_then(|mut stored| stored.rows.pop());
            if rows
                .iter()
                .all(|row| could_belong_to(&profile.source.layout, row, sample.as_ref().map(|(_, row)| row)))
            {
                fitting.push((&*profile.source.layout, rows));
            }
        }
        let only = fitting
            .pop()
            .filter(|(layout, rows)| layout.kind == Kind::Readings && !rows.is_empty() && fitting.is_empty());
        Ok(only.map(|(layout, rows)| {
            let name = format!("{}_{}", Layout::PUSHED, layout.name);
            Self { layout: Layout { obis: Layout::code_of_listed(&name), name, ..layout.clone() }, rows }
        }))
    }

    /// Returns the times of the new rows, or `None` if the readings cannot be stored. A row that is pushed again
    /// is kept once.
    pub(super) fn save(
        mut self,
        store: &Store,
        meter: &str,
        serial: &str,
        is_authenticated: bool,
    ) -> Result<Option<Vec<Utc>>> {
        let meter_store = store.meter_store(meter)?;
        let device = meter_store.device(serial)?;
        let mut sources = meter_store.sources(device)?;
        let pushed = sources.iter().filter(|source| Layout::is_pushed(&source.layout.name)).count();
        if sources.iter().all(|source| *source.layout != self.layout)
            && pushed < MAX_LAYOUTS * (1 + usize::from(is_authenticated))
        {
            meter_store.source(device, &self.layout)?;
            sources = meter_store.sources(device)?;
        }
        let (source, times) = (sources.iter().find(|source| *source.layout == self.layout), || {
            self.rows.iter().map(|row| row.time)
        });
        let Some((source, (from, to))) = source.zip(times().min().zip(times().max())) else {
            return Ok(None);
        };
        self.rows
            .iter_mut()
            .filter(|_| !is_authenticated)
            .for_each(|row| row.stamp.quality.set(Quality::UNAUTHENTICATED));
        let stored = meter_store.rows_between(source, from, to)?.rows;
        self.rows.retain(|row| !stored.iter().any(|(other, known)| other.id == source.id && known == row));
        let times = self.rows.iter().map(|row| row.time).collect();
        meter_store.append_pushed(source, self.rows).map(|()| Some(times))
    }
}
