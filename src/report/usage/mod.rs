//! What one meter has measured on each day. docs/balance.md gives the rules.

mod series;

use super::{
    Views,
    energy::{EnergyColumns, Flow},
};
use crate::{
    config::{Config, Meter},
    model::{DAY, Decimal, Kind, Utc, Zone},
    store::{self, Source, Store},
};
use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use series::Series;
use std::sync::Arc;

const MAX_DAYS: usize = 3660;

/// A day of the calendar, which has 23 or 25 hours when summer time begins or ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Day {
    pub(crate) date: Date,
    pub(crate) from: Utc,
    pub(crate) to: Utc,
}

impl Day {
    /// The last days that have ended by `now`, oldest first.
    pub(crate) fn last(count: usize, zone: &Zone, now: Utc) -> Vec<Self> {
        let dates = std::iter::successors(Some(zone.date_at(now)), |date| date.yesterday().ok());
        let starts: Vec<_> =
            dates.take(count.min(MAX_DAYS) + 1).map(|date| (date, zone.start_of(date))).collect();
        starts.windows(2).rev().map(|pair| Self { date: pair[1].0, from: pair[1].1, to: pair[0].1 }).collect()
    }
}

/// Why a meter has no figure for a day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MissingReason {
    Doubtful,
    Replaced,
    Backwards,
    RatioUnknown,
    /// The meter and the feeder count different things: electricity, heat or water.
    OtherEnergy,
    #[serde(other)]
    NoData,
}

/// A day's energy, as the meter counts it.
#[derive(Clone)]
pub(super) struct Used {
    pub(super) energy: Decimal,
    pub(super) unit: &'static str,
    pub(super) source: Arc<Source>,
}

/// The profiles from which one flow of a meter's energy can be worked out, the best first.
pub(super) struct EnergyProfiles<'a> {
    meter: &'a str,
    pub(super) flow: Flow,
    pub(super) unit: &'static str,
    profiles: Vec<Arc<Source>>,
    /// When the present device was first seen, if it has replaced another.
    installed: Option<Utc>,
    /// The time of the oldest row in these profiles.
    pub(super) oldest: Option<Utc>,
}

impl<'a> EnergyProfiles<'a> {
    pub(super) const CONSUMPTION: &'static [Flow] =
        &[Flow::Import, Flow::Absolute, Flow::Heat, Flow::ColdWater, Flow::HotWater];

    /// Finds the profiles for the first of `flows` that the meter records.
    pub(super) fn find(
        meter: &'a str,
        flows: &[Flow],
        store: &Store,
        views: &mut Views<'_>,
    ) -> store::Result<Option<Self>> {
        let meter_state = store.meter_state(meter)?;
        let known =
            meter_state.serial.map(|serial| store.device_model(meter, &serial)).transpose()?.flatten();
        let mut stored_profiles =
            known.map(|(_, known)| store.stored_profiles(&known)).transpose()?.unwrap_or_default();
        stored_profiles.retain(|it| {
            let layout = &it.source.layout;
            layout.kind == Kind::Readings
                && layout.capture_period.period().is_some_and(|period| period <= DAY)
        });
        Ok(flows.iter().find_map(|&flow| {
            let mut fitting: Vec<_> = stored_profiles
                .iter()
                .filter_map(|it| Some((EnergyColumns::find(&views.of(&it.source), flow)?, it)))
                .collect();
            fitting.sort_by_key(|(columns, it)| {
                (columns.is_by_tariff, it.source.layout.capture_period.period().map(|it| -it))
            });
            Some(Self {
                meter,
                flow,
                unit: fitting.first()?.0.unit,
                installed: meter_state.replaced.as_ref().map(|(_, since)| *since),
                oldest: fitting.iter().filter_map(|(_, it)| it.position.oldest).min(),
                profiles: fitting.into_iter().map(|(_, it)| it.source.clone()).collect(),
            })
        }))
    }

    /// Returns a result for each of `days`, which must be in order. A further profile is read only for the
    /// days that the better ones lack.
    pub(super) fn measure(
        &self,
        days: &[Day],
        store: &Store,
        views: &mut Views<'_>,
    ) -> store::Result<Vec<Result<Used, MissingReason>>> {
        let mut found: Vec<Result<Used, MissingReason>> = vec![Err(MissingReason::NoData); days.len()];
        for profile in &self.profiles {
            let mut open: Vec<_> = days
                .iter()
                .zip(&mut found)
                .filter(|(_, used)| matches!(used, Err(MissingReason::NoData)))
                .collect();
            // Rows are read a week at a time, so that a year of short intervals is never in memory at once.
            for run in
                open.chunk_by_mut(|one, next| one.0.to == next.0.from).flat_map(|run| run.chunks_mut(7))
            {
                let (from, to) = (run[0].0.from, run[run.len() - 1].0.to);
                let series = Series::read(self.meter, profile, self.flow, from..=to, store, views)?;
                for (day, used) in run {
                    **used = series.used_on(day, self.installed);
                }
            }
        }
        Ok(found)
    }
}

/// One meter's daily use, with exactly its digits and without transformer ratios.
#[derive(Serialize)]
pub struct Usage {
    pub(crate) meter: String,
    /// What is counted, such as `active_import`. `None` if the meter has shown no energy.
    pub(crate) name: Option<&'static str>,
    pub(crate) unit: Option<&'static str>,
    pub(crate) days: Vec<UsageDay>,
}

#[derive(Serialize)]
pub(crate) struct UsageDay {
    pub(crate) date: Date,
    pub(crate) value: Option<Decimal>,
    /// Why there is no value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<MissingReason>,
}

impl Usage {
    /// Reports the last `days` days that have ended in the meter's zone.
    pub fn new(meter: &Meter, store: &Store, config: &Config, days: usize, now: Utc) -> store::Result<Self> {
        let (days, mut views) = (Day::last(days, &meter.zone, now), Views::new(&config.families));
        let profiles = EnergyProfiles::find(&meter.name, EnergyProfiles::CONSUMPTION, store, &mut views)?;
        let (name, unit) = profiles.as_ref().map(|it| (it.flow.name(), it.unit)).unzip();
        let found = match profiles {
            Some(profiles) => profiles.measure(&days, store, &mut views)?,
            None => vec![Err(MissingReason::NoData); days.len()],
        };
        let days = days.iter().zip(found).map(|(day, used)| {
            let value =
                used.and_then(|used| used.in_unit(unit.unwrap_or(used.unit)).ok_or(MissingReason::Doubtful));
            UsageDay { date: day.date, value: value.ok(), reason: value.err() }
        });
        Ok(Self { meter: meter.name.clone(), name, unit, days: days.collect() })
    }
}

impl Used {
    /// Joules become watt-hours to three decimal places. All else is exact.
    pub(super) fn in_unit(&self, unit: &str) -> Option<Decimal> {
        let hour = Decimal::new(3600, 0);
        match (self.unit, unit) {
            ("Wh", "J") => self.energy.times(hour),
            ("J", "Wh") => self.energy.divided_by(hour, 3),
            _ => Some(self.energy),
        }
    }
}
