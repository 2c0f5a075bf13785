//! Whether one day's intervals add up to the rise of its register.

use crate::{
    model::{DAY, Decimal, HOUR, Local, Quality, Row, STAMP_SLACK, Utc},
    report::{View, energy::EnergyColumns},
};

/// Seconds by which a meter may capture two profiles apart, although it gives them one stamp.
const CAPTURE_DELAY: f64 = 5.0;

pub(super) enum Verdict {
    Agree,
    Disagree { intervals: Decimal, registers: Decimal, unit: &'static str, end: Utc },
}

#[derive(Clone, Copy)]
pub(super) struct Point {
    pub(super) time: Utc,
    pub(super) local: Local,
    /// It is `None` if the row lacks the value, or if the value or its time is in doubt.
    value: Option<Energy>,
}

#[derive(Clone, Copy)]
struct Energy {
    amount: Decimal,
    rounding: f64,
    is_interval_value: bool,
    /// The unit, and whether the transformer ratios are applied. Only like values can be compared.
    meaning: (&'static str, bool),
}

impl Point {
    pub(super) fn new(row: &Row, view: &View, columns: Option<&EnergyColumns>) -> Self {
        let energy = |columns: &EnergyColumns| {
            Some(Energy {
                amount: columns.read(view, row).filter(|_| !row.stamp.quality.has(Quality::AMBIGUOUS))?,
                rounding: columns.rounding(view, row),
                is_interval_value: columns.is_interval_value,
                meaning: (columns.unit, view.source.layout.ratios_applied),
            })
        };
        Self { time: row.time, local: row.local(), value: columns.and_then(energy) }
    }

    /// What was used since the row before. A total that has fallen has rolled over, or has an alarm of its own.
    fn used_since(&self, before: Option<&Self>) -> Option<Energy> {
        let own = self.value?;
        if own.is_interval_value {
            return Some(own);
        }
        let earlier = before?.value.filter(|it| !it.is_interval_value && it.meaning == own.meaning)?;
        let amount = own.amount.minus(earlier.amount).filter(|it| !it.is_negative())?;
        Some(Energy { amount, rounding: own.rounding.max(earlier.rounding), is_interval_value: true, ..own })
    }
}

/// Whether archives hold running totals, although their family says that they hold each period's amount. Then the
/// two agree wherever they share a time, and never fall. If so, the points are marked as totals.
pub(super) fn mark_totals(registers: &mut [Point], intervals: &mut [Point]) -> bool {
    let amount = |point: &Point| point.value.filter(|it| it.is_interval_value).map(|it| it.amount.reduced());
    let shared = registers.iter().filter_map(|day| {
        let place = intervals.binary_search_by_key(&day.time, |it| it.time).ok()?;
        amount(day).zip(amount(&intervals[place])).filter(|(day, _)| day.to_f64() > 0.0)
    });
    let shared: Vec<_> = shared.collect();
    let are_totals = shared.len() >= 2
        && shared.iter().all(|(day, interval)| day == interval)
        && intervals.iter().filter_map(amount).is_sorted_by(|one, next| !next.is_less_than(*one));
    let energies = registers.iter_mut().chain(intervals).filter_map(|it| it.value.as_mut());
    energies.for_each(|it| it.is_interval_value &= !are_totals);
    are_totals
}

/// Turns running totals into what was used in each period.
pub(super) fn as_intervals(points: Vec<Point>) -> Vec<Point> {
    let used =
        |(place, point): (usize, &Point)| Point { value: point.used_since(points[..place].last()), ..*point };
    points.iter().enumerate().map(used).collect()
}

/// Judges the day that ends with `registers[place]`. Both lists are in order of time.
pub(super) fn judge(registers: &[Point], place: usize, intervals: &[Point], period: i64) -> Option<Verdict> {
    let (start, end) = (registers[..place].last()?, &registers[place]);
    let rise = end.used_since(Some(start)).filter(|_| (end.time.0 - start.time.0 - DAY).abs() <= 2 * HOUR)?;
    let [first, after] =
        [start, end].map(|it| intervals.partition_point(|row| row.time.0 <= it.time.0 + STAMP_SLACK));
    let day = intervals.get(first..after).filter(|rows| !rows.is_empty())?;
    let energy = |row: &Point| row.value.filter(|it| it.meaning == rise.meaning);
    let values: Vec<_> = day.iter().map(energy).collect::<Option<_>>()?;
    let sum = values.iter().try_fold(Decimal::ZERO, |sum, it| sum.plus(it.amount))?;

    // The share of the interval at `index` that may lie on the other side of a register's time. If no interval
    // ends at that time, the meter was off or its clock was moved, and all of the next interval may.
    let share = |register: &Point, index: usize| {
        let missed = intervals[..index].last().map(|last| (last.time.0 - register.time.0).abs());
        missed
            .filter(|it| *it <= STAMP_SLACK)
            .map_or(1.0, |missed| (missed as f64 + CAPTURE_DELAY) / period as f64)
    };
    let amount = |index: Option<usize>| intervals.get(index?).and_then(energy).map(|it| it.amount.to_f64());
    let edge = |register, index: usize| {
        let (share, next) = (share(register, index), amount(Some(index)));
        let before = if share < 1.0 { amount(index.checked_sub(1)) } else { None };
        Some(share * next.into_iter().chain(before).reduce(f64::max)?)
    };
    let rounding = rise.rounding + values.iter().map(|it| it.rounding).sum::<f64>();
    let difference = sum.minus(rise.amount)?.to_f64();
    let (at_start, at_end) = (edge(start, first)?, edge(end, after)?);
    let is_exact = |register, index| share(register, index) < 1.0;
    let too_much = at_start + if is_exact(end, after) { at_end } else { 0.0 };
    let too_little = at_end + if is_exact(start, first) { at_start } else { 0.0 };
    if (-rounding - too_little..=rounding + too_much).contains(&difference) {
        return Some(Verdict::Agree);
    }
    // A clock that was set back has passed part of the day twice, and nothing shows which rows belong together.
    let repeats = |rows: &[Point]| {
        rows.windows(2).any(|pair| pair[1].time.0 - pair[0].time.0 <= STAMP_SLACK.min(period / 2))
    };
    let neighbours = &registers[place.saturating_sub(2)..registers.len().min(place + 2)];
    let is_set_back = repeats(neighbours) || repeats(&intervals[first.saturating_sub(2)..after]);
    (!is_set_back).then_some(Verdict::Disagree {
        intervals: sum,
        registers: rise.amount,
        unit: rise.meaning.0,
        end: end.time,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(half_hours: i64, tenths: i128, is_interval_value: bool) -> Point {
        let energy = Energy {
            amount: Decimal::new(tenths, -1),
            rounding: 0.1,
            is_interval_value,
            meaning: ("Wh", false),
        };
        Point { time: Utc(half_hours * 1800), local: Local(half_hours * 1800), value: Some(energy) }
    }

    /// A day in which the register rises by `rise` tenths. Each interval has 100.0 Wh.
    fn agrees(rise: i128, change: impl FnOnce(&mut Vec<Point>)) -> Option<bool> {
        let mut intervals: Vec<_> = (0..=50).map(|number| point(number, 1000, true)).collect();
        change(&mut intervals);
        let verdict =
            judge(&[point(0, 70_000, false), point(48, 70_000 + rise, false)], 1, &intervals, 1800)?;
        Some(matches!(verdict, Verdict::Agree))
    }

    #[test]
    fn rounding_is_allowed_for_and_a_lost_row_is_not() {
        assert_eq!(agrees(48_047, |_| {}), Some(true));
        assert_eq!(agrees(48_100, |_| {}), Some(false));
        assert_eq!(agrees(48_000, |rows| _ = rows.remove(20)), Some(false));
        assert_eq!(agrees(47_000, |rows| _ = rows.remove(20)), Some(true));
    }

    #[test]
    fn an_interval_that_a_power_cut_spreads_over_midnight_may_belong_to_either_day() {
        assert_eq!(agrees(44_600, |rows| _ = rows.drain(45..50)), Some(true));
        assert_eq!(agrees(45_600, |rows| _ = rows.drain(45..50)), Some(false));
        assert_eq!(agrees(43_400, |rows| _ = rows.drain(45..50)), Some(false));
        assert_eq!(agrees(44_400, |rows| _ = rows.drain(..4)), Some(true));
    }

    #[test]
    fn a_day_is_not_judged_with_a_doubtful_value_a_second_pass_or_without_its_end() {
        assert_eq!(agrees(1, |rows| rows[7].value = None), None);
        assert_eq!(agrees(48_000, |rows| rows.insert(7, point(7, 1000, true))), None);
        assert_eq!(agrees(48_000, |rows| rows.truncate(40)), None);
    }
}
