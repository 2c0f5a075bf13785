//! Whether a clock has jumped, and by how much. Nothing else in the daemon judges that.
//!
//! The unit can only compare the meter's clock with its own, and either of them may have been set.
//! A visit makes that comparison once, as a [`ClockView`]. For each profile, a [`ClockChange`] then
//! says what may have happened to the meter's clock since the profile was last read.

use super::{DAY, Local, Mapping, MeterState, Position, Utc, Zone};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// A change of more seconds than this is a jump. A smaller one is drift, or the delay of the line.
pub(crate) const CLOCK_JUMP: i64 = 60;
/// Both clocks are read in whole seconds, so two comparisons differ by this much without any cause.
const RESOLUTION: i64 = 2;
/// If the unit's clock has gained more than this on the meter's, it is the unit's that has jumped.
const MAX_GAIN: i64 = 31 * DAY;
/// How far the meter's clock may have gone back unseen while the unit's clock has jumped too.
const MAX_UNSEEN_SET_BACK: i64 = 7 * DAY;

/// The meter's clock, as one visit sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockView {
    /// Seconds by which the meter's local time is ahead of the unit's UTC.
    offset: i64,
    /// Seconds by which the meter's clock is fast, if it has ever been read.
    error: Option<i64>,
    /// When this visit read the meter's clock, by the unit's clock and by the monotonic clock.
    asked: Option<(Utc, Instant)>,
    /// The seconds that the answer has taken. The meter may have read its clock at any moment of them.
    pub(crate) answer_time: i64,
}

impl ClockView {
    /// The view before the meter's clock has been read: neither clock has moved since the last visit.
    pub(crate) fn assumed(state: &MeterState, zone: &Zone, unit_now: Utc) -> Self {
        let offset = state.clock_offset.unwrap_or_else(|| zone.offset_at(unit_now).into());
        Self { offset, error: state.clock_error, asked: None, answer_time: 0 }
    }

    /// The view after the meter has answered `shown` to a request sent at `asked`. It is noted in `state`.
    /// A right clock would be `zone_offset` seconds ahead of UTC.
    pub(crate) fn measured(
        state: &mut MeterState,
        zone_offset: i32,
        shown: Local,
        asked: (Utc, Instant),
    ) -> Self {
        let offset = shown.0 - asked.0.0;
        // Keeping an offset that is a second off saves a write to the flash.
        let offset = state.clock_offset.filter(|known| (offset - known).abs() < RESOLUTION).unwrap_or(offset);
        let error = offset - i64::from(zone_offset);
        (state.clock_offset, state.clock_error) = (Some(offset), Some(error));
        let answer_time = asked.1.elapsed().as_secs().cast_signed();
        Self { offset, error: Some(error), asked: Some(asked), answer_time }
    }

    /// Whether either clock has jumped between the two views.
    pub(crate) fn has_jumped_from(&self, earlier: &Self) -> bool {
        is_jump(self.offset - earlier.offset)
    }

    /// What the meter's clock shows now, even if the unit's clock has been set during the visit.
    pub(crate) fn reading(&self, unit_now: Utc) -> ClockReading {
        let jump = self.unit_jump(unit_now).filter(|jump| is_jump(*jump)).unwrap_or(0);
        ClockReading { now: Local(unit_now.0 - jump + self.offset), offset: self.offset }
    }

    /// Whether the meter's clock suggests that the unit's is more than a day off.
    pub(crate) fn contradicts_unit(&self, unit_now: Utc) -> bool {
        let jump = self.unit_jump(unit_now);
        self.error.is_some_and(|error| jump.is_none_or(|jump| (error - jump).abs() > DAY))
    }

    /// Seconds by which the unit's clock has been moved since this visit read the meter's.
    fn unit_jump(&self, unit_now: Utc) -> Option<i64> {
        let (then, instant) = self.asked?;
        Some(unit_now.0 - then.0 - instant.elapsed().as_secs().cast_signed())
    }
}

/// The meter's clock at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ClockReading {
    pub(crate) now: Local,
    /// Seconds by which the meter's local time is ahead of the unit's UTC.
    pub(crate) offset: i64,
}

impl ClockReading {
    /// What the unit's clock shows at the same moment.
    pub(crate) fn unit_now(self) -> Utc {
        Utc(self.now.0 - self.offset)
    }

    /// Whether either clock has jumped since the profile's fresh rows were last read.
    pub(crate) fn has_jumped_since(self, position: &Position) -> bool {
        position.undone_jump.is_some()
            || position.clock_offset.is_some_and(|offset| is_jump(offset - self.offset))
    }

    /// Whether the clock now shows an earlier time than `earlier`, by more than the line's delay.
    pub(crate) fn is_back_before(self, earlier: Local) -> bool {
        earlier.0 - self.now.0 > CLOCK_JUMP
    }

    /// The change since the profile's fresh rows were last read, at `read_at` by the meter's clock.
    pub(crate) fn change_since(
        self,
        position: &Position,
        read_at: Option<Local>,
        zone: &Zone,
    ) -> ClockChange {
        let lost =
            position.clock_offset.or(position.salvaged_offset).map_or(0, |offset| offset - self.offset);
        let by_meter = read_at.map_or(0, |read_at| self.now.0 - read_at.0);
        let by_unit = by_meter + lost;
        // The end of summer time repeats stamps, but it repeats no times.
        let summer_time = read_at.map_or(0, |read_at| fall_back(zone, read_at, self.now));
        let is_unit_steady = (-CLOCK_JUMP..=by_meter.max(0) + MAX_GAIN).contains(&by_unit);
        let (least, most, shift) = if is_unit_steady || read_at.is_none() {
            let least = (lost - summer_time).max(0);
            (least, least.max(lost), if is_jump(lost) { lost } else { lost.max(0) })
        } else {
            // The meter's clock shows only the part of a set-back that it has not made up for since.
            let shown = (-by_meter).max(0);
            // A meter that has lost its time may also have been out of reach for long.
            let after_reset = if shown > MAX_GAIN { lost } else { 0 };
            ((shown - summer_time).max(0), (shown + MAX_UNSEEN_SET_BACK).max(after_reset), shown)
        };
        let undone = position.undone_jump.unwrap_or_default();
        ClockChange {
            reading: self,
            read_at,
            has_jumped: self.has_jumped_since(position),
            set_back: SetBack { least: least.max(undone.least), most: most.max(undone.most) },
            without_jumps: self.now.plus(shift),
        }
    }
}

/// Seconds by which the meter's clock has gone back. The bounds differ if the clocks leave that open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SetBack {
    /// The meter has certainly passed this much time twice.
    pub(crate) least: i64,
    /// The meter may have repeated the stamps of this much time.
    pub(crate) most: i64,
}

impl SetBack {
    pub(crate) fn may_be_jump(self) -> bool {
        is_jump(self.most)
    }

    /// Whether a stamp may come twice. A few seconds are enough for that, at the end of a period.
    pub(crate) fn may_repeat_stamps(self) -> bool {
        self.most > RESOLUTION
    }
}

/// What has happened to the meter's clock since one profile's fresh rows were last read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockChange {
    pub(crate) reading: ClockReading,
    /// When the fresh rows were last read, by the meter's clock.
    pub(crate) read_at: Option<Local>,
    /// Either clock has jumped, in either direction.
    pub(crate) has_jumped: bool,
    pub(crate) set_back: SetBack,
    /// What the meter's clock would show if it had not jumped. This gives the number of rows written.
    pub(crate) without_jumps: Local,
}

impl ClockChange {
    /// The stamp above which the meter has written its new rows, as far as the clocks show for certain.
    /// `latest` is the stamp of the last row that was read.
    pub(crate) fn new_after(&self, latest: Local) -> Local {
        let least = self.set_back.least;
        self.bound(latest, if is_jump(least) { -least - CLOCK_JUMP } else { CLOCK_JUMP })
    }

    /// Like [`Self::new_after`], but for the largest possible set-back. No new row has a lower stamp.
    pub(crate) fn lowest_new(&self, latest: Local) -> Local {
        self.bound(latest, -self.set_back.most - CLOCK_JUMP)
    }

    fn bound(&self, latest: Local, shift: i64) -> Local {
        // A row from the meter's future says nothing about the stamps before it.
        latest.min(self.read_at.unwrap_or(latest).plus(shift)).min(self.reading.now)
    }

    /// Notes in `position` that the meter's rows have been read up to this moment.
    pub(crate) fn note_as_read(&self, position: &mut Position) {
        let offset = self.reading.offset;
        if position.clock_offset.is_none_or(|known| (known - offset).abs() > RESOLUTION) {
            position.clock_offset = Some(offset);
        }
        (position.undone_jump, position.salvaged_offset) = (None, None);
    }

    /// Call this before the unit corrects a clock that is `error` seconds fast. The correction would
    /// hide a jump that no visit has seen, and with it the rows that the meter has written meanwhile.
    pub(crate) fn note_before_correction(&self, position: &mut Position, error: i64) {
        if !self.has_jumped && !self.set_back.may_be_jump() {
            return;
        }
        position.undone_jump = Some(self.set_back);
        if error > CLOCK_JUMP {
            position.note_rows_ahead(self.reading.now.plus(-error), self.reading.now);
        }
    }
}

fn is_jump(seconds: i64) -> bool {
    seconds.abs() > CLOCK_JUMP
}

/// Seconds by which the zone has put its clocks back. In the repeated hour, the larger answer is given.
fn fall_back(zone: &Zone, from: Local, to: Local) -> i64 {
    let (Mapping::One(before) | Mapping::Twice { first: before, .. }) = zone.mapping(from);
    let (Mapping::One(after) | Mapping::Twice { second: after, .. }) = zone.mapping(to);
    i64::from(before - after)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_answer_is_no_jump_of_the_units_clock() {
        let asked = (Utc(100), Instant::now());
        tokio::time::sleep(std::time::Duration::from_secs(900)).await;
        let view = ClockView::measured(&mut MeterState::default(), 0, Local(100), asked);
        assert_eq!(view.reading(Utc(1000)).now, Local(1000));
    }
    use crate::model::HOUR;

    const YEAR: i64 = 365 * DAY;

    /// The bounds and the time that has passed, when 12 hours pass and the clocks jump by so much.
    fn change(read_at: &str, meter: i64, unit: i64) -> (i64, i64, i64) {
        let read_at = Local::from_civil(read_at.parse().unwrap()).unwrap();
        let position = Position { clock_offset: Some(0), ..Position::default() };
        let reading = ClockReading { now: read_at.plus(12 * HOUR + meter), offset: meter - unit };
        let change = reading.change_since(&position, Some(read_at), &"Europe/Berlin".parse().unwrap());
        (change.set_back.least, change.set_back.most, change.without_jumps.0 - read_at.0)
    }

    #[test]
    fn a_steady_clock_in_the_unit_measures_the_meters_jump() {
        assert_eq!(change("2026-06-01", 0, 0), (0, 0, 12 * HOUR));
        assert_eq!(change("2026-06-01", DAY, 0), (0, 0, 12 * HOUR));
        assert_eq!(change("2026-06-01", -HOUR, 0), (HOUR, HOUR, 12 * HOUR));
        assert_eq!(change("2026-06-01", -YEAR, 0), (YEAR, YEAR, 12 * HOUR));
    }

    #[test]
    fn a_jump_of_the_units_clock_leaves_the_set_back_open() {
        for unit in [-56 * YEAR, 10 * YEAR] {
            assert_eq!(change("2026-06-01", 0, unit), (0, 7 * DAY, 12 * HOUR));
            assert_eq!(change("2026-06-01", -DAY, unit), (12 * HOUR, 7 * DAY + 12 * HOUR, 0));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_meters_time_does_not_follow_a_jump_of_the_units_clock_within_a_visit() {
        let (zone, shown) = ("UTC".parse::<crate::model::Zone>().unwrap(), Local(56 * YEAR));
        let view = ClockView::measured(
            &mut MeterState::default(),
            zone.offset_at(Utc(100)),
            shown,
            (Utc(100), Instant::now()),
        );
        tokio::time::sleep(std::time::Duration::from_secs(10)).await;
        for (unit_now, is_wrong) in [(Utc(110), true), (Utc(56 * YEAR + 10), false)] {
            assert_eq!(view.reading(unit_now).now, shown.plus(10));
            assert_eq!(view.contradicts_unit(unit_now), is_wrong);
        }
    }

    #[test]
    fn summer_time_repeats_stamps_but_no_times_and_hides_no_set_back() {
        for read_at in ["2026-10-24T22:00", "2026-10-25T02:30"] {
            assert_eq!(change(read_at, -HOUR, 0), (0, HOUR, 12 * HOUR));
        }
        assert_eq!(change("2026-03-28T22:00", HOUR, 0), (0, 0, 12 * HOUR));
        assert_eq!(change("2026-03-28T22:00", HOUR - 600, 0), (600, 600, 12 * HOUR));
    }
}
