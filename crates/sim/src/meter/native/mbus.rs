//! Wired M-Bus meters. One with an odd address counts cold water, and one with an even address counts heat.
//! From address 200 on, it counts gas, and is otherwise like a water meter.
//!
//! The water meter sends BCD, and names a month by its last day. The heat meter sends binary numbers, and names a
//! month by the first day of the next. The first telegram has the present values and the due date, and the further
//! ones have the months. [`Meter::raise_alarm`](crate::Meter::raise_alarm) sets bits of the status byte.

use dlms::{Data, Obis};

use super::Responder;
use crate::MeterSpec;
use crate::calendar::{DAY, Period, fields};
use crate::heating::{Amount, Heat, Level};
use crate::meter::State;
use crate::meter::buffer::Row;
use crate::model::attribute::VALUE;
use crate::model::{ALARMS, Capture, Column, Field, Model, Number, Object, Reading, Source};

const DUE_DATE: Obis = Obis([0, 0, 98, 1, 0, 255]);
const MONTHLY: Obis = Obis([1, 0, 98, 1, 0, 255]);
const MONTHS_IN_A_TELEGRAM: usize = 8;
/// The maker `SIM`, and the version.
const MODEL: [u8; 3] = [0x2D, 0x4D, 1];
const SELECTED: u8 = 0xFD;

/// Groups A and C of the OBIS code, the source, the scaler and unit in DLMS, and the VIF that says the same.
type Register = ([u8; 2], Heat, i8, u8, u8);

const WATER: &[Register] = &[
    ([8, 1], Heat::Amount(Amount::ColdWater, None), -3, 13, 0x13),
    ([8, 2], Heat::Rate(Amount::ColdWater, 3600), -3, 15, 0x3B),
];
const GAS: &[Register] = &[([7, 3], Heat::Amount(Amount::ColdWater, None), -3, 13, 0x13)];
const HEAT: &[Register] = &[
    ([6, 1], Heat::Amount(Amount::Heat, None), 6, 25, 0x0E),
    ([6, 2], Heat::Amount(Amount::Volume, None), -2, 13, 0x14),
    ([6, 8], Heat::Rate(Amount::Heat, 1), 0, 27, 0x2B),
    ([6, 9], Heat::Rate(Amount::Volume, 3600), -3, 15, 0x3B),
    ([6, 10], Heat::Level(Level::Supply, None), -2, 9, 0x59),
    ([6, 11], Heat::Level(Level::Return, None), -2, 9, 0x5D),
];

fn is_gas(spec: &MeterSpec) -> bool {
    spec.address >= 200
}

fn is_heat(spec: &MeterSpec) -> bool {
    spec.address.is_multiple_of(2) && !is_gas(spec)
}

/// The totals come first.
fn registers(spec: &MeterSpec) -> &'static [Register] {
    match medium(spec) {
        0x03 => GAS,
        0x04 => HEAT,
        _ => WATER,
    }
}

fn medium(spec: &MeterSpec) -> u8 {
    if is_gas(spec) {
        0x03
    } else if is_heat(spec) {
        0x04
    } else {
        0x07
    }
}

fn totals(spec: &MeterSpec) -> impl Iterator<Item = &'static Register> {
    registers(spec).iter().filter(|register| matches!(register.1, Heat::Amount(..)))
}

fn reading(&(_, heat, scaler, unit, _): &Register) -> Reading {
    Reading::scaled(Source::Heat(0, heat), Number::U32, scaler, unit)
}

/// Group D is 2 for the value at the due date. Gas has only one code.
fn obis(&([a, c], ..): &Register, d: u8) -> Obis {
    Obis([a, 0, c, if a == 7 { 1 } else { d }, 0, 255])
}

pub(super) fn build(model: &mut Model, spec: &MeterSpec) {
    model.objects.insert(ALARMS, Object::data(Field::Fixed(Data::U32(0))));
    model.objects.extend(registers(spec).iter().map(|it| (obis(it, 0), Object::register(reading(it)))));
    for (profile, period, depth, d) in
        [(DUE_DATE, Period::Year, 1, 2), (MONTHLY, Period::Month, spec.monthly_depth, 0)]
    {
        let column = |register: &Register| {
            let mut column: Column = model.column(obis(register, 0), VALUE)?;
            column.attribute.obis = obis(register, d);
            Some(column)
        };
        let columns = totals(spec).filter_map(column).collect();
        model.add_profile(profile, Capture::AtEndOf(period), depth, columns);
    }
}

#[derive(Default)]
pub(super) struct MBus {
    is_selected: bool,
    /// The FCB of the last request, the number of the telegram that answered it, and that telegram.
    last: Option<(bool, usize, Vec<u8>)>,
    access_number: u8,
    restarts: u32,
}

impl Responder for MBus {
    fn answer(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>> {
        if self.restarts != meter.restarts {
            *self = Self { restarts: meter.restarts, ..Self::default() };
        }
        let body = match request {
            [0x10, body @ .., sum, 0x16] | [0x68, 11, 11, 0x68, body @ .., sum, 0x16]
                if checksum(body) == *sum =>
            {
                body
            }
            _ => return None,
        };
        let is_meant = |address: u8| {
            u16::from(address) == meter.spec.address
                || address == 0xFE
                || (address == SELECTED && self.is_selected)
        };
        match *body {
            [0x53 | 0x73, SELECTED, 0x52, ref mask @ ..] if mask.len() == 8 => {
                self.is_selected = fits(&identity(&meter.spec), mask);
                self.last.take_if(|_| self.is_selected);
                self.is_selected.then(|| vec![0xE5])
            }
            [0x40, address] if is_meant(address) => {
                (self.last, self.is_selected) = (None, self.is_selected && address != SELECTED);
                Some(vec![0xE5])
            }
            [control @ (0x5B | 0x7B), address] if is_meant(address) => {
                Some(self.telegram(meter, control == 0x7B))
            }
            _ => None,
        }
    }
}

impl MBus {
    fn telegram(&mut self, meter: &State, fcb: bool) -> Vec<u8> {
        let months = stored(meter, MONTHLY);
        let count = 1 + months.len().div_ceil(MONTHS_IN_A_TELEGRAM);
        let number = match &self.last {
            Some((before, _, telegram)) if *before == fcb => return telegram.clone(),
            Some((_, number, _)) => (number + 1) % count,
            None => 0,
        };
        self.access_number = self.access_number.wrapping_add(1);
        let status = meter.field_value(ALARMS, VALUE).and_then(|word| word.as_integer()).unwrap_or(0) as u8;
        let mut body = vec![0x08, meter.spec.address as u8, 0x72];
        body.extend(identity(&meter.spec));
        body.extend([self.access_number, status, 0, 0]);
        if let Some(page) = number.checked_sub(1) {
            for (storage, row) in
                (2..).zip(months).skip(page * MONTHS_IN_A_TELEGRAM).take(MONTHS_IN_A_TELEGRAM)
            {
                body.extend(period(&meter.spec, storage, Some(row)));
            }
        } else {
            body.extend(present(meter));
            body.extend(period(&meter.spec, 1, stored(meter, DUE_DATE).first().copied()));
        }
        body.extend((number + 1 < count).then_some(0x1F));
        let length = body.len() as u8;
        let telegram = [&[0x68, length, length, 0x68], &body[..], &[checksum(&body), 0x16]].concat();
        self.last.insert((fcb, number, telegram)).2.clone()
    }
}

fn checksum(bytes: &[u8]) -> u8 {
    bytes.iter().map(|byte| u32::from(*byte)).sum::<u32>() as u8
}

/// The number is the end of the serial number, which may have the digits A to E.
fn identity(spec: &MeterSpec) -> Vec<u8> {
    let id = spec.serial.chars().filter_map(|digit| digit.to_digit(16)).fold(0, |id, digit| id << 4 | digit);
    [&id.to_le_bytes()[..], &MODEL, &[medium(spec)]].concat()
}

fn fits(identity: &[u8], mask: &[u8]) -> bool {
    let digit_fits = |place: usize, bits: u8| [bits, identity[place] & bits].contains(&(mask[place] & bits));
    (0..4).all(|place| digit_fits(place, 0x0F) && digit_fits(place, 0xF0))
        && [4..6, 6..7, 7..8].into_iter().all(|field| {
            mask[field.clone()].iter().all(|byte| *byte == 0xFF) || mask[field.clone()] == identity[field]
        })
}

/// The newest row comes first.
fn stored(meter: &State, profile: Obis) -> Vec<&Row> {
    meter.buffers[meter.expect_profile(profile)].iter().rev().map(|row| &meter.rows[*row]).collect()
}

fn present(meter: &State) -> Vec<u8> {
    let value = |it: &Register| number(&meter.spec, 0, it.4, meter.raw(obis(it, 0), reading(it), false));
    let local = meter.calendar.local(meter.time());
    let (time, summer) = (fields(local), u8::from(meter.calendar.is_summer(meter.time())) << 7);
    let clock = [&[time.minute() as u8, time.hour() as u8 | summer][..], &date(local)].concat();
    registers(&meter.spec).iter().flat_map(value).chain(record(0x4, 0, 0x6D, &clock)).collect()
}

/// A period that has not ended yet has zeros for its date and its values.
fn period(spec: &MeterSpec, storage: u32, row: Option<&Row>) -> Vec<u8> {
    let day = row.map_or([0; 2], |row| date(row.local - if !is_heat(spec) { DAY } else { 0 }));
    let value =
        |(place, it): (usize, &Register)| number(spec, storage, it.4, row.map_or(0, |row| row.raw[place]));
    totals(spec).enumerate().flat_map(value).chain(record(0x2, storage, 0x6C, &day)).collect()
}

fn number(spec: &MeterSpec, storage: u32, vif: u8, value: i64) -> Vec<u8> {
    if !is_heat(spec) {
        let pair = |place: u32| (value / 100_i64.pow(place) % 100) as u8;
        record(0xC, storage, vif, &[0, 1, 2, 3].map(|place| pair(place) / 10 * 16 + pair(place) % 10))
    } else {
        record(0x4, storage, vif, &(value as i32).to_le_bytes())
    }
}

fn date(local: i64) -> [u8; 2] {
    let time = fields(local);
    let year = (time.year() % 100) as u8;
    [time.day() as u8 | (year & 7) << 5, time.month() as u8 | (year >> 3) << 4]
}

fn record(coding: u8, storage: u32, vif: u8, data: &[u8]) -> Vec<u8> {
    let (mut head, mut rest) = (vec![coding | (storage as u8 & 1) << 6], storage >> 1);
    while rest > 0 {
        head.iter_mut().for_each(|byte| *byte |= 0x80);
        head.push(rest as u8 & 0x0F);
        rest >>= 4;
    }
    [&head[..], &[vif], data].concat()
}
