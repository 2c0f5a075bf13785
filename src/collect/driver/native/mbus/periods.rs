//! Which stored values have a date, and at which time they held.

use super::{cells::Cells, dialogue::Readout};
use crate::model::{CapturePeriod, Column, DAY, Local};
use dlms::{Data, DateTime};
use native::mbus::{Record, Time, Value};

/// The bits of a clock status in DLMS.
pub(super) const INVALID: u8 = 0x01;
const DOUBTFUL: u8 = 0x02;
const SUMMER: u8 = 0x80;

/// When a stored value held.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    time: Local,
    pub(super) status: u8,
}

impl Stamp {
    pub(super) fn fields(self) -> DateTime {
        DateTime { status: (self.status != 0).then_some(self.status), ..self.time.fields() }
    }

    pub(super) fn plus(self, seconds: i64) -> Self {
        Self { time: self.time.plus(seconds), ..self }
    }

    pub(super) fn time(self) -> Local {
        self.time
    }

    /// The first second that fits the time.
    pub(super) fn of(time: Time) -> Option<Self> {
        let (hour, minute) = time.hour_and_minute.unwrap_or_default();
        let fields = DateTime {
            year: Some(time.year),
            month: Some(time.month),
            day: Some(time.day),
            hour: Some(hour),
            minute: Some(minute),
            second: time.second,
            ..DateTime::default()
        };
        Some(Self { time: Local::from_fields(&fields)?, status: if time.is_summer { SUMMER } else { 0 } })
    }

    /// Returns `None` unless the record names a time that has passed by `now`. Some meters show the next due date
    /// beside the last one's values, and some give a due date the year 0.
    fn of_period(record: &Record, now: Local) -> Option<Self> {
        let Value::Time(time) = record.value else { return None };
        let start = Self::of(time).filter(|_| time.year > 2000 || now.civil().year() <= 2001)?;
        let (stamp, has_passed) = match time.hour_and_minute {
            Some((23, 59)) => (start.plus(60 - i64::from(time.second.unwrap_or(0))), 0),
            Some(_) => (start, 0),
            // Makers name the turn of a month either by its last day or by the first day of the next.
            None if time.day == 1 => (start, 0),
            None if time.day == time.last_day() => (start.plus(DAY), 0),
            // Nothing says whether the value is from the start or the end of any other day.
            None => (Self { status: DOUBTFUL, ..start }, DAY),
        };
        (stamp.time.plus(has_passed) <= now).then_some(stamp)
    }
}

/// The records that date a storage number, each with the number of its telegram.
pub(super) struct Dates<'r>(Vec<(usize, &'r Record, Option<Stamp>)>);

impl<'r> Dates<'r> {
    /// `now` is the time by the meter's clock.
    pub(super) fn new(readout: &'r Readout, now: Local) -> Self {
        let mut dates = Vec::new();
        for (place, (telegram, _)) in readout.telegrams.iter().enumerate() {
            let own = telegram.records.iter().filter(|it| it.storage > 0 && it.is_date_of_storage());
            dates.extend(own.map(|record| (place, record, Stamp::of_period(record, now))));
        }
        Self(dates)
    }

    /// The stamp of a record in the telegram at `place`. The nearest date records decide, if they agree.
    pub(super) fn stamp(&self, place: usize, record: &Record) -> Option<Stamp> {
        if record.meaning.is_future() {
            return None;
        }
        if record.is_date_of_storage() {
            let own = self.0.iter().find(|(_, date, _)| std::ptr::eq(*date, record));
            return own?.2;
        }
        let distance = |(other, date, _): &(usize, &Record, _)| {
            let fits = date.storage == record.storage
                && [0, record.tariff].contains(&date.tariff)
                && [0, record.subunit].contains(&date.subunit);
            fits.then_some((*other != place, date.subunit != record.subunit, date.tariff != record.tariff))
        };
        let least = self.0.iter().filter_map(distance).min()?;
        let mut stamps = self.0.iter().filter(|date| distance(date) == Some(least)).filter_map(|date| date.2);
        stamps.next().filter(|first| stamps.all(|other| other.time == first.time))
    }
}

struct Period {
    storage: u64,
    stamp: Stamp,
    cells: Cells,
}

/// The stored periods that make up one profile.
#[derive(Default)]
pub(super) struct Archive(Vec<Period>);

impl Archive {
    pub(super) fn cells_of(&mut self, storage: u64, stamp: Stamp) -> &mut Cells {
        let known = self.0.iter().position(|it| (it.storage, it.stamp) == (storage, stamp));
        let place = known.unwrap_or_else(|| {
            self.0.push(Period { storage, stamp, cells: Cells::default() });
            self.0.len() - 1
        });
        &mut self.0[place].cells
    }

    /// Puts the periods in order. A meter may show one period under several storage numbers, and these are joined.
    /// They differ only if its clock has passed that time twice.
    pub(super) fn finish(&mut self) {
        self.0.retain(|period| period.cells.0.iter().any(|(_, cell)| *cell != Data::Null));
        self.0.sort_by_key(|period| (period.stamp.time, u64::MAX - period.storage));
        self.0.dedup_by(|next, kept| {
            let agrees =
                |(column, cell): &(Column, Data)| kept.cells.get(column).is_none_or(|own| own == cell);
            let is_same = next.stamp.time == kept.stamp.time && next.cells.0.iter().all(agrees);
            if is_same {
                next.cells.0.retain(|(column, _)| kept.cells.get(column).is_none());
                kept.cells.0.append(&mut next.cells.0);
            }
            is_same
        });
    }

    /// The columns of all periods, those of the newest first.
    pub(super) fn columns(&self, most: usize) -> Vec<Column> {
        let mut columns = Vec::new();
        for (column, _) in self.0.iter().rev().flat_map(|period| &period.cells.0) {
            if columns.len() < most && !columns.contains(column) {
                columns.push(column.clone());
            }
        }
        columns
    }

    pub(super) fn capture_period(&self) -> CapturePeriod {
        let begins_month = |it: &Period| it.stamp.time.0 % DAY == 0 && it.stamp.time.civil().day() == 1;
        if self.0.iter().all(begins_month) { CapturePeriod::Monthly } else { CapturePeriod::Irregular }
    }

    /// Each row begins with its time.
    pub(super) fn rows(&self, columns: &[Column]) -> Data {
        let row =
            |it: &Period| [it.stamp.fields().to_data()].into_iter().chain(it.cells.row(columns)).collect();
        Data::Array(self.0.iter().map(row).map(Data::Structure).collect())
    }
}
