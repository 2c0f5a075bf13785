//! One register's readings: which of them stands for a time, and how far the register has risen.

use super::register::Register;
use crate::{
    model::{ActReadings, DAY, Decimal, HOUR, STAMP_SLACK, Utc},
    report::DevicePeriod,
    store::Source,
};
use std::sync::Arc;

/// A reading may stand in for one that is missing up to this far away.
pub(super) const MAX_DISTANCE: i64 = 3 * DAY;
/// A counter has wrapped only if that means at most this many times its highest rate of rise.
const MAX_RATE_FACTOR: f64 = 5.0;
/// An act is suspect if it means this many times the highest daily use, and also this much a day in the bill's unit.
const SUSPECT_RATE_FACTOR: f64 = 10.0;
const LEAST_SUSPECT_RATE: i128 = 100;
/// No counter wraps below this, in the unit of the bill.
const LOWEST_WRAP: f64 = 1000.0;

/// Where a reading comes from. Of two readings with one time, the earlier kind is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Act,
    Daily,
    Monthly,
    Frequent,
}

#[derive(Clone)]
pub(super) struct Point {
    pub(super) time: Utc,
    /// In Wh, J or m³.
    pub(super) value: Decimal,
    pub(super) origin: Origin,
    /// A reading from an act has none.
    pub(super) source: Option<Arc<Source>>,
}

impl Point {
    pub(super) fn is_at(&self, time: Utc) -> bool {
        (self.time.0 - time.0).abs() <= STAMP_SLACK
    }
}

#[derive(Clone)]
pub(super) struct Series {
    pub(super) register: Register,
    /// What a value as `export` shows it is multiplied by.
    pub(super) factor: Decimal,
    pub(super) totals: Vec<Point>,
    /// What was used on each day, for a meter whose archive has no totals.
    pub(super) amounts: Vec<Point>,
}

impl Series {
    pub(super) fn new(register: Register) -> Self {
        Self { register, factor: Decimal::ONE, totals: Vec::new(), amounts: Vec::new() }
    }

    pub(super) fn has_point_at(&self, time: Utc) -> bool {
        self.totals.iter().chain(&self.amounts).any(|point| point.is_at(time))
    }

    /// Adds the readings of the acts, and puts all in order.
    pub(super) fn complete(&mut self, device: &DevicePeriod) {
        let of_act = |time: Option<Utc>, readings: &ActReadings| {
            let value = readings.get(&self.register.0.to_string())?.times(self.factor)?;
            Some(Point { time: time?, value, origin: Origin::Act, source: None })
        };
        let acts = [of_act(device.from, &device.initial_readings), of_act(device.to, &device.final_readings)];
        self.totals.extend(acts.into_iter().flatten());
        self.totals.sort_by_key(|point| (point.time, point.origin));
        self.totals.dedup_by_key(|point| point.time);
    }

    /// The last reading up to `time`, and the first after it.
    pub(super) fn around(&self, time: Utc) -> [Option<&Point>; 2] {
        let (before, after) = self.totals.split_at(self.totals.partition_point(|point| point.time <= time));
        [before.last(), after.first()]
    }

    /// The reading that stands for `time`. It depends on nothing else, so one period begins with the reading with
    /// which the period before it ends. Another reading stands in only where the true one cannot still come: between
    /// two readings, or at an end of the device's time.
    pub(super) fn at(&self, time: Utc, device: &DevicePeriod) -> Option<&Point> {
        let distance = |point: &Point, time: Utc| (point.time.0 - time.0).abs();
        let exact = self.totals.iter().filter(|point| point.is_at(time));
        if let Some(point) = exact.min_by_key(|point| (point.origin, distance(point, time))) {
            return Some(point);
        }
        let (nearest, edge) = match self.around(time) {
            [Some(before), Some(after)] if before.value.reduced() == after.value.reduced() => {
                return Some(before);
            }
            [Some(before), Some(after)] if distance(after, time) < distance(before, time) => (after, time),
            [Some(before), Some(_)] => (before, time),
            [Some(last), None] => (last, device.to?),
            [None, Some(first)] => (first, device.from?),
            [None, None] => return None,
        };
        (distance(nearest, edge) <= MAX_DISTANCE).then_some(nearest)
    }

    /// What the counter has lost by wrapping between two readings. The error is the time at which it has fallen
    /// for another reason.
    pub(super) fn wrapped_between(&self, start: &Point, end: &Point) -> Result<Decimal, Utc> {
        // The times of other profiles, and of an act, may be off against each other.
        let between =
            self.totals.iter().filter(|it| (start.time.0 + HOUR..end.time.0 - HOUR).contains(&it.time.0));
        let best = between.clone().map(|point| point.origin).min();
        let inner = between.filter(|point| Some(point.origin) == best);
        let points = Vec::from_iter([start].into_iter().chain(inner).chain([end]));
        let days = |pair: &[&Point]| (pair[1].time.0 - pair[0].time.0).max(DAY) as f64 / DAY as f64;
        let falls = |pair: &&[&Point]| {
            pair[1].value.is_less_than(pair[0].value) && !self.is_rounding(pair[0], pair[1])
        };
        points.windows(2).filter(falls).try_fold(Decimal::ZERO, |lost, pair| {
            let rates = points.windows(2).map(|it| (it[1].value.to_f64() - it[0].value.to_f64()) / days(it));
            let highest = rates.reduce(f64::max).filter(|rate| *rate > 0.0);
            let is_plausible = |wrap: &Decimal| {
                let rise = wrap.to_f64() - pair[0].value.to_f64() + pair[1].value.to_f64();
                let usual = highest.map_or(wrap.to_f64() / 100.0, |rate| MAX_RATE_FACTOR * rate * days(pair));
                self.register.billed(*wrap).is_some_and(|wrap| wrap.to_f64() >= LOWEST_WRAP)
                    && rise <= usual.min(wrap.to_f64() / 10.0)
            };
            let wraps = pair[0].value.overflow_points(self.factor);
            wraps
                .filter(is_plausible)
                .min_by(|one, other| one.to_f64().total_cmp(&other.to_f64()))
                .and_then(|wrap| lost.plus(wrap))
                .ok_or(pair[1].time)
        })
    }

    /// Whether the reading of an act means far more use than the device has ever shown, as an extra digit does.
    pub(super) fn is_far_from_stored(&self, act: &Point) -> bool {
        let stored = Vec::from_iter(self.totals.iter().filter(|point| point.origin != Origin::Act));
        let rate = |one: &Point, other: &Point| {
            let (earlier, later) = if one.time < other.time { (one, other) } else { (other, one) };
            (later.value.to_f64() - earlier.value.to_f64()) * DAY as f64
                / (later.time.0 - earlier.time.0).max(DAY) as f64
        };
        let highest = stored.windows(2).map(|pair| rate(pair[0], pair[1])).reduce(f64::max);
        let nearest = stored.iter().min_by_key(|point| (point.time.0 - act.time.0).abs());
        let least = self.register.unbilled(Decimal::new(LEAST_SUSPECT_RATE, 0)).map_or(0.0, Decimal::to_f64);
        highest
            .zip(nearest)
            .is_some_and(|(highest, nearest)| rate(nearest, act) > (SUSPECT_RATE_FACTOR * highest).max(least))
    }

    /// Two profiles may round differently, and an act may give only whole kWh.
    fn is_rounding(&self, earlier: &Point, later: &Point) -> bool {
        let place = |point: &Point| match point.origin {
            Origin::Act => self.register.unbilled(Decimal::ONE).map_or(0.0, Decimal::to_f64),
            _ if earlier.origin == later.origin => 0.0,
            _ => point.value.last_place(),
        };
        earlier.value.to_f64() - later.value.to_f64() < place(earlier).max(place(later))
    }

    /// The sum of the days that end at `ends`, if each has exactly one amount.
    pub(super) fn sum_of_days(&self, ends: impl Iterator<Item = Utc>) -> Option<Decimal> {
        let mut sum = None;
        for end in ends {
            let mut own = self.amounts.iter().filter(|point| point.is_at(end));
            let (Some(point), None) = (own.next(), own.next()) else { return None };
            sum = Some(sum.unwrap_or(Decimal::ZERO).plus(point.value)?);
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Daily readings in tenths of a Wh, by the number of their day.
    fn series(rows: &[(i64, i128)]) -> Series {
        let point = |&(day, digits): &(i64, i128)| Point {
            time: Utc(day * DAY),
            value: Decimal::new(digits, -1),
            origin: Origin::Daily,
            source: None,
        };
        Series { totals: rows.iter().map(point).collect(), ..Series::new(Register::IMPORT) }
    }

    fn used_for(day: i64, rows: &[(i64, i128)], device: &DevicePeriod) -> Option<i64> {
        series(rows).at(Utc(day * DAY), device).map(|point| point.time.0 / DAY)
    }

    #[test]
    fn the_nearest_reading_stands_in_for_a_midnight_that_cannot_still_come() {
        let present = &DevicePeriod::default();
        assert_eq!(used_for(10, &[(9, 1), (10, 2), (11, 3)], present), Some(10));
        assert_eq!(used_for(10, &[(9, 1), (11, 3)], present), Some(9));
        assert_eq!(used_for(10, &[(7, 1), (12, 3)], present), Some(12));
        assert_eq!(used_for(10, &[(6, 1), (14, 3)], present), None);
        assert_eq!(used_for(10, &[(1, 3), (30, 3)], present), Some(1));
        assert_eq!(used_for(10, &[(9, 1)], present), None);
        assert_eq!(used_for(10, &[(11, 1)], present), None);
        let taken_out = |day| DevicePeriod { to: Some(Utc(day * DAY)), ..DevicePeriod::default() };
        assert_eq!(used_for(10, &[(9, 1)], &taken_out(11)), Some(9));
        assert_eq!(used_for(10, &[(9, 1)], &taken_out(20)), None);
    }

    #[test]
    fn a_fall_is_a_wrap_only_at_the_end_of_a_counter_and_at_its_usual_rate() {
        let lost = |rows: &[(i64, i128)]| {
            let series = series(rows);
            let wrapped = series.wrapped_between(&series.totals[0], &series.totals[rows.len() - 1]);
            wrapped.map(|lost| lost.to_string()).map_err(|time| time.0 / DAY)
        };
        assert_eq!(lost(&[(0, 5), (1, 6), (2, 6)]).unwrap(), "0");
        assert_eq!(lost(&[(0, 999_900_000), (1, 999_970_000), (2, 40_000)]).unwrap(), "100000000.0");
        assert_eq!(lost(&[(0, 4_294_860_000), (1, 4_294_930_000), (2, 30_000)]).unwrap(), "429496729.6");
        // A reset near the end of the counter, a reset elsewhere, and a reset of a new meter.
        assert_eq!(lost(&[(0, 995_000_000), (1, 995_070_000), (2, 40_000)]), Err(2));
        assert_eq!(lost(&[(0, 500_000_000), (1, 500_070_000), (2, 40_000)]), Err(2));
        assert_eq!(lost(&[(0, 20_000), (1, 99_000), (2, 100)]), Err(2));
    }
}
