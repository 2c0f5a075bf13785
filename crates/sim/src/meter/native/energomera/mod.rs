//! Energomera meters. The category selects the model.
//!
//! | Category | IEC dialect | Binary protocol |
//! |---|---|---|
//! | A | CE308 | CE307 R33, which has no archives here |
//! | B | CE303 | The same |
//! | C | CE301 | CE301M |
//! | D | CE102M | CE102 |

mod binary;
mod text;

use dlms::Obis;
use jiff::civil::Date;

pub(super) use self::{binary::Binary, text::Text};
use crate::calendar::{ClientTime, DAY, Period, fields};
use crate::household::{Flow, Quantity, Span};
use crate::meter::State;
use crate::meter::buffer::Row;
use crate::model::{Capture, Column, EventKind, Field, Model, Number, Object, Reading, Source};
use crate::{Category, MeterSpec, Protocol};

const LOAD: Obis = Obis([1, 0, 99, 1, 0, 255]);
const DAILY: Obis = Obis([1, 0, 98, 2, 0, 255]);
const MONTHLY: Obis = Obis([1, 0, 98, 1, 0, 255]);
const STATUS: Obis = Obis([0, 0, 96, 10, 1, 255]);
const FLOWS: [Flow; 4] = [Flow::ActiveImport, Flow::ActiveExport, Flow::ReactiveImport, Flow::ReactiveExport];

/// What a model counts.
#[derive(Clone, Copy)]
struct Registers {
    kinds: u8,
    tariffs: u8,
    /// Of kWh.
    decimals: i8,
}

impl Registers {
    fn of(is_binary: bool, category: Category) -> Self {
        let (kinds, tariffs, decimals) = match category {
            Category::C if is_binary => (1, 4, 3),
            _ if is_binary => (1, 4, 2),
            Category::A => (4, 8, 5),
            Category::B => (4, 5, 7),
            Category::C => (1, 5, 7),
            Category::D => (1, 5, 2),
        };
        Self { kinds, tariffs, decimals }
    }
}

pub(super) fn build(protocol: Protocol, model: &mut Model, spec: &MeterSpec) {
    let is_binary = protocol == Protocol::EnergomeraCe;
    let Registers { kinds, tariffs, decimals } = Registers::of(is_binary, spec.category);
    let mut add = |obis: Obis, object: Object| -> Option<Column> {
        model.objects.insert(obis, object);
        model.column(obis, 2)
    };
    let minutes = (spec.load_period.as_secs() / 60).cast_signed();
    let (mut totals, mut intervals) = (Vec::new(), Vec::new());
    for (kind, flow) in (1..=kinds).zip(FLOWS) {
        let register = |source, scaler| {
            Object::register(Reading::scaled(source, Number::U64, scaler, if kind <= 2 { 30 } else { 32 }))
        };
        let energy = |tariff, span| Quantity::Energy { flow, phase: None, tariff, span };
        for tariff in 0..=if kind <= 2 { tariffs } else { 0 } {
            let total = register(Source::Measured(energy(tariff, Span::Ever)), 3 - decimals);
            totals.extend(add(Obis([1, 0, kind, 8, tariff, 255]), total));
        }
        let used = energy(0, Span::During((Period::Interval, 0)));
        let interval = match minutes {
            _ if is_binary || spec.category == Category::A => register(Source::Measured(used), 3 - decimals),
            // The meter prints the mean power with seven decimals, and this is the energy that they give.
            15 => register(Source::InStepsOf(25, used), -6),
            30 => register(Source::InStepsOf(5, used), -5),
            60 => register(Source::Measured(used), -4),
            _ => panic!("a period of {minutes} minutes is not simulated"),
        };
        intervals.extend(add(Obis([1, 0, kind, 29, 0, 255]), interval));
    }
    let status = if is_binary { Source::Constant(0) } else { Source::IsPartial };
    intervals.extend(add(STATUS, Object::data(Field::Live(Reading::plain(status, Number::U8)))));
    if is_binary && !spec.has_relay() {
        return;
    }
    let (days, months) = if is_binary { (45, 13) } else { (120, 36) };
    let periods = spec.load_depth.min(60 * (24 * 60 / minutes) as usize);
    model.add_profile(LOAD, Capture::AtEndOf(Period::Interval), periods, intervals);
    model.add_profile(DAILY, Capture::AtEndOf(Period::Day), spec.daily_depth.min(days), totals.clone());
    model.add_profile(MONTHLY, Capture::AtEndOf(Period::Month), spec.monthly_depth.min(months), totals);
    model.has_one_row_per_time = true;
}

/// Midnight of that date, in local seconds.
fn midnight(day: i8, month: i8, year: i8) -> Option<i64> {
    let date = Date::new(2000 + i16::from(year), month, day).ok()?;
    Some(date.duration_since(Date::constant(1970, 1, 1)).as_secs())
}

/// The midnight that ends a month, in local seconds.
fn month_end(month: i8, year: i8) -> Option<i64> {
    let first = midnight(1, month, year)?;
    Some(first + i64::from(fields(first).days_in_month()) * DAY)
}

/// What both protocols ask of the meter.
struct Memory<'m>(&'m mut State);

impl Memory<'_> {
    fn local(&self) -> i64 {
        self.0.calendar.local(self.0.time())
    }

    fn today(&self) -> i64 {
        self.local() - self.local().rem_euclid(DAY)
    }

    fn period(&self) -> i64 {
        self.0.calendar.length(Period::Interval)
    }

    /// Oldest first.
    fn rows(&self, profile: Obis) -> impl DoubleEndedIterator<Item = &Row> {
        let buffer = self.0.profile(profile).map(|index| &self.0.buffers[index]);
        buffer.into_iter().flatten().map(|row| &self.0.rows[*row])
    }

    fn row_at(&self, profile: Obis, local: i64) -> Option<&Row> {
        self.rows(profile).rfind(|row| row.local == local)
    }

    /// The total and the tariffs of a kind of energy, in a row or now.
    fn readings(&self, row: Option<&Row>, kind: u8) -> Vec<i64> {
        let codes = (0..=8).map(|tariff| Obis([1, 0, kind, 8, tariff, 255]));
        let value = |obis| match row {
            Some(row) => row.cells().find(|(column, _)| column.attribute.obis == obis).map(|(_, raw)| raw),
            None => self.0.field_value(obis, 2)?.as_integer().map(|raw| raw as i64),
        };
        codes.map_while(value).collect()
    }

    /// For each period of a day: its energy, and whether it is partial. The repeated hour keeps its first pass.
    /// The period that is running shows what it has so far.
    fn day(&self, start: i64, kind: u8) -> Vec<Option<(i64, bool)>> {
        let (period, meter) = (self.period(), &*self.0);
        let mut periods = vec![None; (DAY / period) as usize];
        let end = meter.ends[Period::Interval as usize];
        let running = meter.profile(LOAD).map(|index| meter.present_row(index, end));
        for row in self.rows(LOAD).chain(&running).filter(|row| (start..start + 2 * DAY).contains(&row.local))
        {
            let index = (meter.calendar.local(row.time - period) - start).div_euclid(period);
            if let Some(place) = usize::try_from(index).ok().and_then(|index| periods.get_mut(index)) {
                place.get_or_insert((row.raw[usize::from(kind) - 1], row.raw.last() != Some(&0)));
            }
        }
        periods
    }

    fn measure(&self, quantity: Quantity, millionths: i64) -> i64 {
        self.0.household.read(quantity, millionths)
    }

    fn set_clock(&mut self, local: i64) {
        let seconds = self.0.calendar.moment(&ClientTime { local, utc: None }) - self.0.time();
        self.0.move_clock(seconds, EventKind::ClockSet);
    }
}
