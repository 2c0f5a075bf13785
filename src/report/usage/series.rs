//! One profile's values over some days, and what they prove of each day.

use super::{Day, MissingReason, Used};
use crate::report::CrossCheck;
use crate::{
    model::{DAY, Decimal, HOUR, Quality, STAMP_SLACK, Utc},
    report::{
        Views,
        energy::{EnergyColumns, Flow},
    },
    store::{self, Source, Store},
};
use std::{
    collections::HashMap,
    ops::{ControlFlow, RangeInclusive},
    sync::Arc,
};

struct Point {
    time: i64,
    /// This is `None` if the value is in doubt.
    value: Option<Decimal>,
    source: Arc<Source>,
    unit: &'static str,
    is_interval_value: bool,
}

pub(super) struct Series {
    /// The points of every device that has answered for the meter, in order of time.
    points: Vec<Point>,
    present_device: i64,
}

impl Series {
    pub(super) fn read(
        meter: &str,
        profile: &Source,
        flow: Flow,
        times: RangeInclusive<Utc>,
        store: &Store,
        views: &mut Views<'_>,
    ) -> store::Result<Self> {
        let (mut points, mut columns_by_source) = (Vec::new(), HashMap::new());
        let times = Utc(times.start().0 - STAMP_SLACK)..=Utc(times.end().0 + STAMP_SLACK);
        let holds_totals = CrossCheck::found_totals(meter, &profile.serial, store)?;
        let _ = store.scan(meter, Some(&profile.layout.name), times, |source, row| {
            let view = views.of(source);
            if let Some(columns) =
                columns_by_source.entry(source.id).or_insert_with(|| EnergyColumns::find(&view, flow))
            {
                let value =
                    columns.read(&view, row).filter(|_| !row.stamp.quality.has(Quality::TIME_OF_READING));
                let is_total = holds_totals && source.device == profile.device;
                let (unit, is_interval_value) = (columns.unit, columns.is_interval_value && !is_total);
                points.push(Point {
                    time: row.time.0,
                    value,
                    source: source.clone(),
                    unit,
                    is_interval_value,
                });
            }
            ControlFlow::<()>::Continue(())
        })?;
        Ok(Self { points, present_device: profile.device })
    }

    /// A new device's rows from before it was `installed` are ignored, because they were measured somewhere
    /// else.
    pub(super) fn used_on(&self, day: &Day, installed: Option<Utc>) -> Result<Used, MissingReason> {
        let within = self
            .points
            .iter()
            .filter(|it| (day.from.0 - STAMP_SLACK..=day.to.0 + STAMP_SLACK).contains(&it.time));
        let is_earlier = installed.is_some_and(|installed| day.from < installed);
        let device = if is_earlier {
            let devices = within.clone().map(|it| it.source.device);
            devices.filter(|device| *device != self.present_device).min().ok_or(MissingReason::Replaced)?
        } else {
            self.present_device
        };
        let points: Vec<&Point> = within.filter(|it| it.source.device == device).collect();
        used(&points, day).map_err(|reason| {
            if is_earlier && reason == MissingReason::NoData { MissingReason::Replaced } else { reason }
        })
    }
}

fn used(points: &[&Point], day: &Day) -> Result<Used, MissingReason> {
    let [first, .., last] = points else { return Err(MissingReason::NoData) };
    if first.time > day.from.0 + STAMP_SLACK || last.time < day.to.0 - STAMP_SLACK {
        return Err(MissingReason::NoData);
    }
    let meaning = |it: &Point| (it.unit, it.is_interval_value, it.source.layout.ratios_applied);
    // A clock that was set back has made the day longer than that of any other meter.
    let repeats = |pair: &[&Point]| {
        pair[0].time == pair[1].time
            && (last.is_interval_value
                || pair[0].value.map(Decimal::reduced) != pair[1].value.map(Decimal::reduced))
    };
    if points.iter().any(|it| meaning(it) != meaning(last)) || points.windows(2).any(repeats) {
        return Err(MissingReason::Doubtful);
    }
    let energy = if last.is_interval_value { sum(points)? } else { rise(points)? };
    Ok(Used { energy, unit: last.unit, source: last.source.clone() })
}

/// Adds up interval values. The first row ends the day before, and serves only to show that the second row
/// covers a whole period.
fn sum(points: &[&Point]) -> Result<Decimal, MissingReason> {
    let is_gap = |pair: &[&Point]| {
        let period = pair[1].source.layout.capture_period.period().unwrap_or(0);
        pair[1].time - pair[0].time > period + STAMP_SLACK + if period == DAY { HOUR } else { 0 }
    };
    if points.windows(2).any(is_gap) {
        return Err(MissingReason::NoData);
    }
    points[1..].iter().try_fold(Decimal::ZERO, |sum, it| sum.plus(it.value?)).ok_or(MissingReason::Doubtful)
}

/// How much a running total has risen. Rows between the two ends may be missing or in doubt, but the total
/// must never fall.
fn rise(points: &[&Point]) -> Result<Decimal, MissingReason> {
    let (first, last) = points[0].value.zip(points[points.len() - 1].value).ok_or(MissingReason::Doubtful)?;
    if !points.iter().filter_map(|it| it.value).is_sorted_by(|one, next| !next.is_less_than(*one)) {
        return Err(MissingReason::Backwards);
    }
    last.minus(first).ok_or(MissingReason::Doubtful)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{CapturePeriod, Layout};

    /// Rows as hours from the start of a day of `hours`, with -1 for a value in doubt.
    fn day_of(
        hours: i64,
        period: u32,
        is_interval_value: bool,
        rows: &[(i64, i128)],
    ) -> Result<String, MissingReason> {
        let layout = Layout { capture_period: CapturePeriod::Every(period * 3600), ..Layout::sample() };
        let source = Arc::new(Source {
            id: 1,
            device: 1,
            serial: String::new(),
            layout: layout.into(),
            sub_meters: None,
        });
        let point = |&(hour, value): &(i64, i128)| Point {
            time: hour * HOUR,
            value: (value >= 0).then(|| Decimal::new(value, -1)),
            source: source.clone(),
            unit: "Wh",
            is_interval_value,
        };
        let series = Series { points: rows.iter().map(point).collect(), present_device: 1 };
        let day = Day { date: jiff::civil::Date::ZERO, from: Utc(0), to: Utc(hours * HOUR) };
        series.used_on(&day, None).map(|used| used.energy.to_string())
    }

    #[test]
    fn a_total_needs_both_ends_and_no_fall() {
        let total = |rows| day_of(24, 8, false, rows);
        assert_eq!(total(&[(-8, 1), (0, 10), (8, -1), (24, 35), (32, 0)]).unwrap(), "2.5");
        assert_eq!(total(&[(0, 10), (0, 10), (24, 10)]).unwrap(), "0.0");
        assert_eq!(total(&[(0, 10), (16, 20)]), Err(MissingReason::NoData));
        assert_eq!(total(&[(0, 10), (24, -1)]), Err(MissingReason::Doubtful));
        assert_eq!(total(&[(0, 10), (24, 20), (24, 21)]), Err(MissingReason::Doubtful));
        assert_eq!(total(&[(0, 10), (8, 9), (24, 20)]), Err(MissingReason::Backwards));
    }

    #[test]
    fn amounts_need_every_row_once() {
        let amounts = |rows| day_of(24, 8, true, rows);
        assert_eq!(amounts(&[(0, -1), (8, 1), (16, 2), (24, 4)]).unwrap(), "0.7");
        assert_eq!(amounts(&[(0, 9), (16, 2), (24, 4)]), Err(MissingReason::NoData));
        assert_eq!(amounts(&[(8, 1), (16, 2), (24, 4)]), Err(MissingReason::NoData));
        assert_eq!(amounts(&[(0, 9), (8, -1), (16, 2), (24, 4)]), Err(MissingReason::Doubtful));
        assert_eq!(amounts(&[(0, 9), (8, 1), (8, 1), (16, 2), (24, 4)]), Err(MissingReason::Doubtful));
        assert_eq!(day_of(25, 24, true, &[(0, 9), (25, 4)]).unwrap(), "0.4");
    }
}
