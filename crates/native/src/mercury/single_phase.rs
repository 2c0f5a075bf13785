//! Mercury 200, 201, 203 and 206. A frame has four bytes of address, a command, data and the CRC.
//!
//! An answer repeats the address and the command. A meter does not answer a command that it lacks.

use super::{AMPERE, HERTZ, Measured, VAR_HOUR, VOLT, WATT, WATT_HOUR, bcd_fields, date_time, iso_date};
use crate::{bcd, crc16};
use dlms::{DateTime, Obis};
use std::ops::RangeInclusive;

pub const SET_CLOCK: u8 = 0x02;
pub const CLOCK: u8 = 0x21;
pub const POWER: u8 = 0x26;
pub const ENERGY: u8 = 0x27;
pub const FIRMWARE: u8 = 0x28;
pub const BATTERY: u8 = 0x29;
pub const LAST_POWER_OFF: u8 = 0x2B;
pub const LAST_POWER_ON: u8 = 0x2C;
pub const SERIAL: u8 = 0x2F;
/// It takes the month, with 0 for January.
pub const MONTH: u8 = 0x32;
pub const MAINS: u8 = 0x63;
pub const MADE: u8 = 0x66;
pub const SWITCH: u8 = 0x71;
pub const FREQUENCY: u8 = 0x81;
pub const REACTIVE_ENERGY: u8 = 0x85;
/// It takes the number of a parameter, such as `RELAY`.
pub const PARAMETER: u8 = 0x86;
pub const RELAY: u8 = 0x01;

/// The most data in a frame.
pub const MAX_DATA: usize = 24;
/// The bytes of a frame beside its data.
pub const OVERHEAD: usize = 7;
const OFF: u8 = 0xAA;
const IS_ON: u8 = 0x55;
/// Any value but AA, 55 and 5A switches the load on.
const ON: u8 = 0xFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'f> {
    pub address: u32,
    pub command: u8,
    pub data: &'f [u8],
}

impl<'f> Frame<'f> {
    pub fn to_bytes(self) -> Vec<u8> {
        crc16::append([&self.address.to_be_bytes()[..], &[self.command], self.data].concat())
    }

    /// The frame with which the bytes begin, if its data has one of these lengths.
    pub fn first(bytes: &'f [u8], mut lengths: RangeInclusive<usize>) -> Option<Self> {
        let body = lengths.find_map(|length| crc16::strip(bytes.get(..length.checked_add(OVERHEAD)?)?))?;
        let (&[a, b, c, d, command], data) = body.split_first_chunk()?;
        Some(Self { address: u32::from_be_bytes([a, b, c, d]), command, data })
    }

    /// The length of the answer to this request, if the bytes begin with it.
    pub fn answer_in(self, bytes: &[u8]) -> Option<usize> {
        let is_ours = bytes.starts_with(&self.address.to_be_bytes()) && bytes.get(4) == Some(&self.command);
        let answer = is_ours.then(|| Frame::first(bytes, lengths(self.command)?.1))??;
        Some(answer.data.len() + OVERHEAD)
    }
}

/// The length of the data in a request and in its answer, for the commands that are known here.
pub fn lengths(command: u8) -> Option<(usize, RangeInclusive<usize>)> {
    Some(match command {
        SET_CLOCK => (7, 0..=0),
        SWITCH => (1, 0..=0),
        POWER | BATTERY => (0, 2..=2),
        MADE => (0, 3..=3),
        SERIAL => (0, 4..=4),
        FIRMWARE => (0, 6..=6),
        CLOCK | LAST_POWER_OFF | LAST_POWER_ON | MAINS => (0, 7..=7),
        ENERGY | REACTIVE_ENERGY => (0, 16..=16),
        MONTH => (1, 16..=16),
        // Reserved bytes follow the frequency.
        FREQUENCY => (0, 2..=17),
        PARAMETER => (1, 2..=17),
        _ => return None,
    })
}

/// The addresses that the factory may have given a meter: that of a 206, and that of a 200.
pub fn factory_addresses(serial: u32) -> [u32; 2] {
    [serial, serial % 1_000_000]
}

pub fn serial(data: &[u8]) -> Option<String> {
    Some(format!("{:08}", u32::from_be_bytes(data.try_into().ok()?)))
}

/// The version and its date.
pub fn firmware(data: &[u8]) -> Option<(String, Option<String>)> {
    let &[major, minor, _, day, month, year] = data else { return None };
    Some((format!("{major:x}.{minor:x}"), iso_date([day, month, year])))
}

pub fn date(data: &[u8]) -> Option<String> {
    iso_date(data.try_into().ok()?)
}

pub fn time(data: &[u8]) -> Option<DateTime> {
    let &[_weekday, hour, minute, second, day, month, year] = data else { return None };
    date_time([year, month, day, hour, minute, second])
}

pub fn time_bytes(time: &DateTime) -> [u8; 7] {
    let [year, month, day, hour, minute, second] = bcd_fields(time);
    // Sunday is 0 here, and 7 in DLMS.
    [time.weekday.unwrap_or(0) % 7, hour, minute, second, day, month, year]
}

pub fn switch_byte(on: bool) -> u8 {
    if on { ON } else { OFF }
}

pub fn is_relay_on(data: &[u8]) -> Option<bool> {
    match data {
        [RELAY, IS_ON, ..] => Some(true),
        [RELAY, OFF, ..] => Some(false),
        _ => None,
    }
}

/// The registers in the answer to a command. Returns `None` if it has none, or if a value is not BCD.
pub fn measured(command: u8, data: &[u8]) -> Option<Vec<Measured>> {
    let field = |obis, start: usize, length: usize, scaler, unit| {
        let bytes = data.get(start..start + length)?;
        let is_unused = bytes.iter().all(|byte| *byte == 0xFF);
        let value = if is_unused { None } else { Some(bcd::number(bytes.iter().copied())?.cast_signed()) };
        Some(Measured { obis: Obis(obis), value, scaler, unit })
    };
    let present = |c| [1, 0, c, 7, 0, 255];
    let energy = |c, unit| {
        let tariff = |tariff: u8| field([1, 0, c, 8, tariff, 255], usize::from(tariff - 1) * 4, 4, 1, unit);
        let mut all: Vec<Measured> = (1..=4).map(tariff).collect::<Option<_>>()?;
        // The meter sends no total.
        let value = all.iter().filter_map(|it| it.value).reduce(|sum, it| sum + it);
        all.insert(0, Measured { obis: Obis([1, 0, c, 8, 0, 255]), value, scaler: 1, unit });
        Some(all)
    };
    match command {
        ENERGY | MONTH => energy(1, WATT_HOUR),
        REACTIVE_ENERGY => energy(3, VAR_HOUR),
        MAINS => Some(vec![
            field(present(12), 0, 2, -1, VOLT)?,
            field(present(11), 2, 2, -2, AMPERE)?,
            field(present(1), 4, 3, 0, WATT)?,
        ]),
        POWER => Some(vec![field(present(1), 0, 2, 1, WATT)?]),
        FREQUENCY => Some(vec![field(present(14), 0, 2, -2, HERTZ)?]),
        BATTERY => Some(vec![field([0, 0, 96, 6, 3, 255], 0, 2, -2, VOLT)?]),
        _ => None,
    }
}
