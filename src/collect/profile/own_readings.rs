//! The unit's own readings of a meter that has no archive. They go by the unit's clock.
//!
//! A row has the time for which it was due, so that it can be billed and balanced like any other. Its quality
//! says that the unit has read it, and its last cell how much later that was.

use crate::{
    model::{
        ByTime, CapturePeriod, DAY, Decimal, Gap, GapCause, Layout, Local, Position, Quality, Row,
        SelectiveAccess, Stamp, Utc,
    },
    store::{self, MeterStore, Source},
};
use dlms::Data;

/// A reading may be late by a third of its period, and by no more than these seconds.
const LATEST: i64 = 1800;

/// The last time for which a reading has been due.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::collect) struct Slot {
    pub(in crate::collect) time: Utc,
    /// The time of the next slot.
    pub(in crate::collect) next: Utc,
    /// After this time, a reading would be too late for the slot.
    closes: Utc,
    offset: i32,
    period: i64,
}

impl Slot {
    pub(in crate::collect) fn at(now: Utc, layout: &Layout) -> Self {
        let (zone, period) = (&layout.zone, layout.capture_period.period().unwrap_or(DAY));
        let (time, next) = if layout.capture_period == CapturePeriod::Every(DAY as u32) {
            let today = zone.date_at(now);
            (zone.start_of(today), zone.start_of(today.tomorrow().unwrap_or(today)))
        } else {
            let time = now.0 - (now.0 + i64::from(zone.offset_at(now))).rem_euclid(period);
            (Utc(time), Utc(time + period))
        };
        let closes = Utc(time.0 + (period / 3).min(LATEST));
        Self { time, next, closes, offset: zone.offset_at(time), period }
    }

    /// Whether the slot has no row yet, and can still get one.
    pub(in crate::collect) fn is_open(self, now: Utc, position: &Position) -> bool {
        // `newest` alone would stop all readings after the unit's clock has once been far ahead.
        let has_row = position.latest == Some(self.local()) && position.newest >= Some(self.time);
        (self.time..=self.closes).contains(&now) && !has_row
    }

    /// Makes the row from the values that have been read at `now`, and notes it in the position.
    pub(in crate::collect) fn fill(
        self,
        mut cells: Vec<Data>,
        now: Utc,
        position: &mut Position,
    ) -> (Row, Option<Gap>) {
        cells.push(Decimal::printed((now.0 - self.time.0).into(), 0).unwrap_or(Data::Null));
        let mut stamp = Stamp { offset: self.offset, quality: Quality::READ_BY_UNIT, ..Stamp::default() };
        stamp.quality.set(Quality::IN_UTC);
        // If the unit's clock has once been ahead, the newest row is not the one that was taken last.
        let last = position.latest.map(|latest| Utc(latest.0 - i64::from(self.offset)));
        let before = if position.newest > Some(self.time) { last } else { position.newest };
        let after = before.filter(|before| Gap::lies_between(*before, self.time, self.period));
        position.access_mode = SelectiveAccess::Time(ByTime::default());
        position.rows += 1;
        position.oldest = Some(position.oldest.map_or(self.time, |oldest| oldest.min(self.time)));
        (position.newest, position.latest) = (position.newest.max(Some(self.time)), Some(self.local()));
        let gap = after.map(|after| Gap { after, before: self.time, cause: GapCause::NotRecorded });
        (Row { time: self.time, stamp, cells }, gap)
    }

    fn local(self) -> Local {
        Local(self.time.0 + i64::from(self.offset))
    }
}

/// A gateway or a meter that is starting may give zeros. Such a row would begin the next bill at 0. `newest` is
/// the time of the last reading.
pub(in crate::collect) fn have_fallen_to_zero(
    totals: &[Data],
    meter_store: &MeterStore,
    source: &Source,
    newest: Option<Utc>,
) -> store::Result<bool> {
    let has_energy = |cells: &[Data]| {
        let number = |cell| Decimal::from_printed(cell).or_else(|| Decimal::from_data(cell));
        cells.iter().filter_map(number).any(|it| it.to_f64() != 0.0)
    };
    let Some(newest) = newest.filter(|_| !has_energy(totals)) else { return Ok(false) };
    let last = meter_store.rows_between(source, newest, newest)?.rows;
    // The last cell is the delay of the reading.
    Ok(last.iter().any(|(_, row)| row.cells.split_last().is_some_and(|(_, totals)| has_energy(totals))))
}
