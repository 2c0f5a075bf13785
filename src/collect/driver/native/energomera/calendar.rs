//! The meter's clock, and the times of rows. Archives are asked for by date, and their values carry no time.

use crate::{
    collect::driver::{batch::BufferQuery, error::Refusal, session::Session},
    model::{Column, DAY, HOUR, Local, Mapping, Utc, Zone},
};
use dlms::{Data, DateTime, Obis};
use std::ops::Range;
use tokio::time::Instant;

/// Clocks are read in whole seconds.
const RESOLUTION: i64 = 2;
/// The clock is read at most this often for one result.
pub(super) const CLOCK_READS: usize = 5;
const SUMMER: u8 = 0x80;

/// The bits of a row's status. The family file names them.
pub(super) const PARTIAL: u8 = 1;
pub(super) const CLOCK_INVALID: u8 = 2;
pub(super) const NOT_VALID: u8 = 4;
const AMBIGUOUS: u8 = 8;

pub(super) fn status_column() -> Column {
    Column::data(Obis([0, 0, 96, 10, 1, 255]))
}

/// One reading of the meter's clock.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    shown: Local,
    asked: Instant,
    answered: Instant,
}

impl Clock {
    /// Returns `None` if there is no such date or time.
    pub(super) fn new(fields: &DateTime, asked: Instant) -> Option<Self> {
        Some(Self { shown: Local::from_fields(fields)?, asked, answered: Instant::now() })
    }

    /// The least that the clock shows by now.
    pub(super) fn now(&self) -> Local {
        self.shown.plus(self.answered.elapsed().as_secs().cast_signed())
    }

    pub(super) fn today(&self) -> Local {
        midnight(self.now())
    }

    /// A reading is believed if the unit's clock or the reading `before` agrees with it.
    pub(super) fn is_confirmed(&self, before: Option<Self>, session: &Session<'_>) -> bool {
        let now = session.collector.clock.now();
        let follows = |before: Self| {
            let most = before.asked.elapsed().as_secs().cast_signed() + RESOLUTION;
            (0..=most).contains(&(self.shown.0 - before.shown.0))
        };
        (self.shown.0 - local(now, &session.meter.zone).0).abs() <= RESOLUTION || before.is_some_and(follows)
    }

    /// The meter does not say which pass of the repeated hour it is in, so the unit's clock does.
    pub(super) fn fields(&self, session: &Session<'_>) -> DateTime {
        let is_summer = session.meter.zone.is_summer(session.collector.clock.now());
        DateTime { status: is_summer.then_some(SUMMER), ..self.now().fields() }
    }
}

pub(super) fn midnight(time: Local) -> Local {
    time.plus(-time.0.rem_euclid(DAY))
}

fn local(time: Utc, zone: &Zone) -> Local {
    Local(time.0 + i64::from(zone.offset_at(time)))
}

/// The day, the month and the year of the century.
pub(super) fn date(time: Local) -> [u8; 3] {
    let time = time.civil();
    [time.day().cast_unsigned(), time.month().cast_unsigned(), time.year().rem_euclid(100) as u8]
}

pub(super) fn row(time: DateTime, cells: impl IntoIterator<Item = Data>) -> Data {
    Data::Structure([time.to_data()].into_iter().chain(cells).collect())
}

/// The days, by the name of their archive, of which the meter has said in this conversation that it has no
/// record. The ranges of a back-fill overlap, and each such day would be asked for several times.
#[derive(Default)]
pub(super) struct BlankDays(Vec<(String, Local)>);

impl BlankDays {
    pub(super) fn has(&self, archive: &str, day: Local) -> bool {
        self.0.iter().any(|it| it.1 == day && it.0 == archive)
    }

    pub(super) fn add(&mut self, archive: &str, day: Local) {
        self.0.push((archive.to_owned(), day));
    }
}

/// The times of the rows that a query asks for, and that the meter can have closed.
pub(super) struct Span {
    from: Local,
    to: Local,
    now: Utc,
    zone: Zone,
}

impl Span {
    /// The archive reaches back by at most `days`.
    pub(super) fn new(
        query: BufferQuery,
        clock: &Clock,
        days: i64,
        session: &Session<'_>,
    ) -> Result<Self, Refusal> {
        // A date has two digits for its year.
        let oldest = clock.today().plus((1 - days) * DAY).max(Local(946_684_800 + DAY));
        let newest = clock.now().plus(-RESOLUTION);
        let (from, to) = match query {
            BufferQuery::Range { from, to, .. } => (from.max(oldest), to.min(newest)),
            BufferQuery::Whole => (oldest, newest),
            BufferQuery::Count | BufferQuery::Entries { .. } => return Err(Refusal::MISSING),
        };
        let zone = session.meter.zone.clone();
        Ok(Self { from, to, now: zone.to_utc(newest, &clock.fields(session)), zone })
    }

    /// With `monthly`, only those that begin a month.
    pub(super) fn midnights(&self, monthly: bool) -> Vec<Local> {
        let all = (midnight(self.from.plus(DAY - 1)).0..=self.to.0).step_by(DAY as usize).map(Local);
        all.filter(|time| !monthly || time.civil().day() == 1).collect()
    }

    /// The days of a profile whose periods last `period` seconds.
    pub(super) fn days(&self, period: i64) -> Vec<Day> {
        let day = |start: i64| {
            let mut day = Day::new(Local(start), period, &self.zone);
            let first = if day.changes_clock() { 0 } else { day.closed_at(self.from.plus(-1)) };
            day.wanted = first..day.closed_at(self.to).min(day.periods());
            day
        };
        let starts = (midnight(self.from.plus(-1)).0..self.to.0).step_by(DAY as usize);
        starts.map(day).filter(|day| !day.wanted.is_empty()).collect()
    }

    /// The row of the period with this index, if it is wanted. The meter has `count` periods on that day.
    pub(super) fn row(
        &self,
        day: &Day,
        index: usize,
        count: usize,
        cells: Vec<Data>,
        status: u8,
    ) -> Option<Data> {
        let (zone, since_midnight) = (&self.zone, index as i64 * day.period);
        let on_wall = day.start.plus(since_midnight);
        let (start, is_ambiguous) = match zone.mapping(on_wall) {
            // The meter has a value for each period that has passed.
            _ if day.changes_clock() && count == day.real_periods() => (day.begins.0 + since_midnight, false),
            Mapping::One(offset) => {
                let start = Utc(on_wall.0 - i64::from(offset));
                // The hour that is skipped in spring has its places, and no energy.
                if local(start, zone) != on_wall && cells.iter().all(|cell| cell.as_integer() == Some(0)) {
                    return None;
                }
                (start.0, local(start, zone) != on_wall)
            }
            // One place serves both passes of the repeated hour. Nothing shows which it holds.
            Mapping::Twice { first, .. } => (on_wall.0 - i64::from(first), true),
        };
        let end = Utc(start + day.period);
        // Stamps go back in autumn, so a row may be new although its stamp lies before the range.
        let slack = if day.changes_clock() { HOUR } else { 0 };
        let (stamp, is_closed) = (local(end, zone), end.0 + i64::from(is_ambiguous) * HOUR <= self.now.0);
        let repeats = matches!(zone.mapping(stamp), Mapping::Twice { .. });
        let time = DateTime {
            status: zone.is_summer(end).then_some(SUMMER),
            deviation: repeats.then(|| (-zone.offset_at(end) / 60) as i16),
            ..stamp.fields()
        };
        let status = Data::U8(status | if is_ambiguous { AMBIGUOUS | NOT_VALID } else { 0 });
        (is_closed && (self.from.plus(-slack)..=self.to.plus(slack)).contains(&stamp))
            .then(|| row(time, cells.into_iter().chain([status])))
    }
}

/// One day of a profile.
pub(super) struct Day {
    pub(super) start: Local,
    /// The indices of the periods to read, from 0.
    pub(super) wanted: Range<usize>,
    period: i64,
    begins: Utc,
    seconds: i64,
}

impl Day {
    pub(super) fn new(start: Local, period: i64, zone: &Zone) -> Self {
        let [begins, ends] = [start, start.plus(DAY)].map(|time| zone.start_of(time.civil().date()));
        Self { start, wanted: 0..(DAY / period) as usize, period, begins, seconds: ends.0 - begins.0 }
    }

    /// Whether summer time begins or ends on this day.
    pub(super) fn changes_clock(&self) -> bool {
        self.seconds != DAY
    }

    pub(super) fn periods(&self) -> usize {
        (DAY / self.period) as usize
    }

    fn real_periods(&self) -> usize {
        (self.seconds / self.period) as usize
    }

    /// The number of periods that have ended by the wall clock.
    pub(super) fn closed_at(&self, now: Local) -> usize {
        (now.0 - self.start.0).div_euclid(self.period).max(0) as usize
    }

    /// Whether the meter can have `count` values for this day. It may leave out the periods that are to come.
    pub(super) fn can_have(&self, count: usize, now: Local) -> bool {
        let is_running =
            now < self.start.plus(DAY) && !self.changes_clock() && count.abs_diff(self.closed_at(now)) <= 1;
        count == self.periods() || count == self.real_periods() || is_running
    }
}
