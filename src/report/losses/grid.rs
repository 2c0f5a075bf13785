//! The intervals that all meters of a balance are brought to, and one flow of one meter on them.

use crate::model::Utc;
use std::ops::Range;

/// Seconds by which a stamp may miss its time.
pub(super) const SLACK: i64 = 59;

/// Slots of equal length. They go by UTC, so summer time does not disturb them.
#[derive(Clone, Copy)]
pub(super) struct Grid {
    pub(super) start: Utc,
    pub(super) period: i64,
    pub(super) count: usize,
}

impl Grid {
    pub(super) fn new(times: Range<Utc>, period: i64) -> Self {
        Self {
            start: times.start,
            period,
            count: usize::try_from((times.end.0 - times.start.0) / period).unwrap_or(0),
        }
    }

    pub(super) fn start_of(self, slot: usize) -> Utc {
        Utc(self.start.0 + slot as i64 * self.period)
    }

    /// The slot in which a period that ends at `time` lies.
    pub(super) fn ending_at(self, time: Utc) -> Option<usize> {
        usize::try_from((time.0 - self.start.0 - 1).div_euclid(self.period))
            .ok()
            .filter(|slot| *slot < self.count)
    }

    /// The end of a meter's own period that a stamp stands for, unless the stamp lies between two ends.
    pub(super) fn snap(self, time: Utc, period: i64) -> Option<Utc> {
        let nearest = self.start.0 + (time.0 - self.start.0 + period / 2).div_euclid(period) * period;
        ((time.0 - nearest).abs() <= SLACK).then_some(Utc(nearest))
    }
}

/// Puts rows together to slots. The rows must come in order of time. A value in doubt is NaN.
pub(super) struct Track {
    grid: Grid,
    /// For each slot, its energy and the seconds that this covers.
    slots: Vec<(f64, i64)>,
    last_end: Option<Utc>,
    /// The latest total at the end of a slot.
    last_total: Option<(Utc, f64)>,
}

impl Track {
    pub(super) fn new(grid: Grid) -> Self {
        Self { grid, slots: vec![(0.0, 0); grid.count], last_end: None, last_total: None }
    }

    /// The next total does not continue the last one.
    pub(super) fn restart(&mut self) {
        self.last_total = None;
    }

    fn add(&mut self, end: Utc, energy: f64, seconds: i64) {
        if let Some(slot) = self.grid.ending_at(end) {
            self.slots[slot].0 += energy;
            self.slots[slot].1 += seconds;
        }
    }

    /// Takes the energy of one of the meter's periods.
    pub(super) fn add_interval(&mut self, time: Utc, period: i64, energy: f64) {
        let Some(end) = self.grid.snap(time, period) else { return self.add(time, f64::NAN, 0) };
        let is_repeated = self.last_end.replace(end) == Some(end);
        self.add(end, if is_repeated { f64::NAN } else { energy }, period);
    }

    /// Takes a register's reading. `ratio` applies to its rise.
    pub(super) fn add_total(&mut self, time: Utc, period: i64, total: f64, ratio: f64) {
        let is_end = |end: &Utc| (end.0 - self.grid.start.0) % self.grid.period == 0;
        let Some(end) = self.grid.snap(time, period).filter(is_end) else { return };
        match self.last_total.replace((end, total)) {
            Some((start, before)) if start == end && before != total => {
                self.last_total = Some((end, f64::NAN));
                self.add(end, f64::NAN, 0);
            }
            Some((start, before)) if end.0 - start.0 == self.grid.period && total >= before => {
                self.add(end, (total - before) * ratio, self.grid.period);
            }
            _ => {}
        }
    }

    pub(super) fn energies(&self) -> impl Iterator<Item = f64> {
        self.slots
            .iter()
            .map(|(energy, seconds)| if *seconds == self.grid.period { *energy } else { f64::NAN })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three half-hours from rows at these minutes, with -1 for none.
    fn slots(rows: &[(i64, i32)], add: fn(&mut Track, Utc, f64)) -> Vec<i32> {
        let mut track = Track::new(Grid::new(Utc(0)..Utc(5400), 1800));
        rows.iter().for_each(|(minute, value)| add(&mut track, Utc(minute * 60 - 1), (*value).into()));
        track.energies().map(|it| if it.is_nan() { -1 } else { it as i32 }).collect()
    }

    #[test]
    fn a_slot_needs_each_of_its_periods_once() {
        let quarters = |rows| slots(rows, |track, time, value| track.add_interval(time, 900, value));
        assert_eq!(quarters(&[(0, 9), (15, 1), (30, 2), (60, 4), (75, 5), (90, 6), (105, 9)]), [3, -1, 11]);
        assert_eq!(quarters(&[(15, 1), (15, 1), (45, 3), (52, 1), (60, 4)]), [-1, -1, -1]);
    }

    #[test]
    fn a_total_needs_both_ends_and_no_fall() {
        let totals = |rows| slots(rows, |track, time, value| track.add_total(time, 900, value, 10.0));
        assert_eq!(totals(&[(0, 5), (15, 6), (30, 8), (30, 8), (60, 9), (90, 7)]), [30, 10, -1]);
        assert_eq!(totals(&[(0, 5), (60, 9), (90, 12)]), [-1, -1, 30]);
        assert_eq!(totals(&[(0, 5), (30, 6), (30, 7), (60, 9), (90, 12)]), [-1, -1, 30]);
    }
}
