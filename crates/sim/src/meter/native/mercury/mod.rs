//! Incotex Mercury meters, after the maker's manuals.

mod logs;
mod ring;
mod single_phase;
mod three_phase;

use dlms::Obis;

pub(super) use self::single_phase::{SinglePhase, build as build_single_phase};
pub(super) use self::three_phase::{ThreePhase, build as build_three_phase};
use crate::Oddity;
use crate::calendar::{ClientTime, HOUR, fields};
use crate::household::{Flow, Quantity, Span};
use crate::meter::State;
use crate::meter::buffer::Row;
use crate::model::{Column, EventKind, Model, Number, Object, Reading, Source};

const LOAD: Obis = Obis([1, 0, 99, 1, 0, 255]);
const DAILY: Obis = Obis([1, 0, 98, 2, 0, 255]);
const MONTHLY: Obis = Obis([1, 0, 98, 1, 0, 255]);
/// A+, A-, R+ and R-, which have the value groups C from 1 to 4.
const FLOWS: [Flow; 4] = [Flow::ActiveImport, Flow::ActiveExport, Flow::ReactiveImport, Flow::ReactiveExport];

fn crc(bytes: &[u8]) -> [u8; 2] {
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xA001 } else { crc >> 1 };
    bytes.iter().fold(0xFFFF, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift)).to_le_bytes()
}

fn sealed(head: &[u8], data: &[u8]) -> Vec<u8> {
    let frame = [head, data].concat();
    [&frame[..], &crc(&frame)].concat()
}

fn unsealed(frame: &[u8]) -> Option<&[u8]> {
    frame.split_last_chunk().filter(|(body, check)| crc(body) == **check).map(|(body, _)| body)
}

/// The last `2 * N` digits, with the highest first.
fn bcd<const N: usize>(number: i64) -> [u8; N] {
    std::array::from_fn(|place| {
        let pair = (number.abs() / 100_i64.pow((N - 1 - place) as u32) % 100) as u8;
        pair / 10 * 16 + pair % 10
    })
}

/// The year, month, day, hour, minute and second of a local time, in BCD.
fn bcd_time(local: i64) -> [u8; 6] {
    let time = fields(local);
    let small = [time.month(), time.day(), time.hour(), time.minute(), time.second()].map(i64::from);
    std::array::from_fn(|place| bcd::<1>(if place == 0 { time.year().into() } else { small[place - 1] })[0])
}

/// The reverse of `bcd_time`.
fn local_time(fields: [u8; 6]) -> Option<i64> {
    let [year, month, day, hour, minute, second] =
        fields.map(|byte| (byte / 16 * 10 + byte % 16).cast_signed());
    let time =
        jiff::civil::DateTime::new(2000 + i16::from(year), month, day, hour, minute, second, 0).ok()?;
    Some(jiff::tz::Offset::UTC.to_timestamp(time).ok()?.as_second())
}

/// `kind` counts from 1.
fn energy(kind: u8, tariff: u8, span: Span) -> Source {
    Source::Measured(Quantity::Energy { flow: FLOWS[usize::from(kind - 1)], phase: None, tariff, span })
}

fn add_energy(model: &mut Model, obis: Obis, source: Source, scaler: i8) -> Option<Column> {
    let unit = if obis.0[2] <= 2 { 30 } else { 32 };
    model.objects.insert(obis, Object::register(Reading::scaled(source, Number::U32, scaler, unit)));
    model.column(obis, 2)
}

fn total(kind: u8, tariff: u8) -> Obis {
    Obis([1, 0, kind, 8, tariff, 255])
}

/// The value of a register in a row, or else now.
fn register(meter: &State, row: Option<&Row>, obis: Obis) -> Option<i64> {
    match row {
        Some(row) => row.cells().find(|(column, _)| column.attribute.obis == obis).map(|(_, raw)| raw),
        None => meter.model.column(obis, 2).map(|column| meter.raw(obis, column.reading, false)),
    }
}

/// The row of an archive that is in a slot. A later row with the same slot has replaced an earlier one.
fn row_in_slot(meter: &mut State, profile: Obis, slot_of: impl Fn(i64) -> i64, slot: i64) -> Option<usize> {
    let (mut later, time, now) = (Vec::<(i64, usize)>::new(), meter.time(), meter.now);
    for &index in meter.buffers[meter.profile(profile)?].iter().rev() {
        let own = slot_of(meter.rows[index].local);
        let replaced =
            later.iter().rfind(|(slot, _)| *slot == own).map(|(_, other)| meter.rows[*other].captured);
        // Nobody can tell the date of a row that lies in the clock's future.
        let lost = replaced.or((meter.rows[index].time > time).then_some(now));
        meter.rows[index].overwritten = meter.rows[index].overwritten.or(lost);
        later.push((own, index));
    }
    later.iter().find(|(own, _)| *own == slot).map(|(_, index)| *index)
}

fn month_of(local: i64) -> i64 {
    fields(local).month().into()
}

fn set_clock(meter: &mut State, local: i64, is_winter: bool) {
    let time = meter.calendar.moment(&ClientTime { local, utc: None });
    let is_second_pass = is_winter && meter.calendar.local(time + HOUR) == local;
    if !meter.has(Oddity::IgnoresCommands) {
        meter.move_clock(time + if is_second_pass { HOUR } else { 0 } - meter.time(), EventKind::ClockSet);
    }
}

fn switch_relay(meter: &mut State, close: bool) -> bool {
    meter.has(Oddity::IgnoresCommands) || meter.switch_relay(close).is_ok()
}
