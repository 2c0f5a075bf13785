//! The binary CE protocol.

use super::{Error, values::date_time};
use crate::bcd;
use dlms::DateTime;

/// The service byte counts the data in four bits.
pub const MAX_DATA: usize = 15;
/// The longest frame, if every byte between its ends is escaped.
pub const MAX_FRAME: usize = 2 + 2 * (13 + MAX_DATA);
/// The address that recorded clients give themselves.
pub const CLIENT: u16 = 253;

pub const END: u8 = 0xC0;
const ESCAPE: u8 = 0xDB;
const START: u8 = 0x48;
const REQUEST: u8 = 0x80;
const NORMAL: u8 = 0x50;
const FAILED: u8 = 0x70;

pub mod command {
    pub const ADDRESS: u16 = 0x0001;
    pub const VERSION: u16 = 0x0100;
    pub const CONFIGURATION: u16 = 0x0101;
    pub const SERIAL: u16 = 0x011A;
    pub const RELAY: u16 = 0x011C;
    pub const CLOCK: u16 = 0x0120;
    pub const SET_CLOCK: u16 = 0x0121;
    pub const RELAY_ON: u16 = 0x012B;
    pub const RELAY_OFF: u16 = 0x012C;
    pub const DAY_TOTAL: u16 = 0x012F;
    pub const TARIFF: u16 = 0x0130;
    pub const TOTAL: u16 = 0x0131;
    pub const POWER: u16 = 0x0132;
    pub const DAY_TARIFF: u16 = 0x0133;
    pub const PROFILE: u16 = 0x0134;
    pub const VOLTAGE: u16 = 0x0180;

    pub fn name(command: u16) -> &'static str {
        match command {
            ADDRESS => "the address",
            VERSION => "the version",
            CONFIGURATION => "the configuration",
            SERIAL => "the serial number",
            RELAY => "the relay",
            CLOCK => "the clock",
            SET_CLOCK => "a new time",
            RELAY_ON => "reconnection",
            RELAY_OFF => "disconnection",
            DAY_TOTAL | DAY_TARIFF => "a day's reading",
            TARIFF | TOTAL => "a reading",
            POWER => "the power",
            PROFILE => "the profile",
            VOLTAGE => "the voltage",
            _ => "something unknown",
        }
    }
}

pub const NO_SUCH_COMMAND: u8 = 0x00;
pub const NO_ACCESS: u8 = 0x02;
pub const BAD_PARAMETER: u8 = 0x10;

/// Old firmware gives no code.
pub fn error_meaning(code: Option<u8>) -> &'static str {
    match code {
        Some(NO_SUCH_COMMAND) => "no such command",
        Some(0x01) => "bad frame",
        Some(NO_ACCESS) => "access refused",
        Some(0x03) => "wrong number of parameters",
        Some(0x04) => "the configuration forbids it",
        Some(0x05) => "the access button is not pressed",
        Some(BAD_PARAMETER) => "bad parameter",
        _ => "unknown error",
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Request { password: u32 },
    Answer,
    Error,
}

/// It has no `Debug`, because a request holds the password.
#[derive(Clone, PartialEq, Eq)]
pub struct Frame {
    pub to: u16,
    pub from: u16,
    pub kind: Kind,
    pub command: u16,
    /// Up to [`MAX_DATA`] bytes.
    pub data: Vec<u8>,
}

fn crc(bytes: &[u8]) -> u8 {
    let shift = |crc: u8, _| crc << 1 ^ if crc & 0x80 == 0 { 0 } else { 0xB5 };
    bytes.iter().fold(0, |crc, byte| (0..8).fold(crc ^ byte, shift))
}

impl Frame {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = [&[START][..], &self.to.to_le_bytes(), &self.from.to_le_bytes()].concat();
        let service = match self.kind {
            Kind::Request { password } => {
                body.extend(password.to_le_bytes());
                REQUEST | NORMAL
            }
            Kind::Answer => NORMAL,
            Kind::Error => FAILED,
        };
        let data = &self.data[..self.data.len().min(MAX_DATA)];
        body.push(service | data.len() as u8);
        body.extend(self.command.to_be_bytes().iter().chain(data));
        body.push(crc(&body));
        let mut bytes = vec![END];
        for byte in body {
            match byte {
                END => bytes.extend([ESCAPE, 0xDC]),
                ESCAPE => bytes.extend([ESCAPE, 0xDD]),
                _ => bytes.push(byte),
            }
        }
        bytes.push(END);
        bytes
    }

    /// Decodes the frame at the start of `bytes`, and returns it with its length.
    pub fn decode(bytes: &[u8]) -> Result<(Self, usize), Error> {
        let (body, length) = unescape(bytes)?;
        let [START, to_low, to_high, from_low, from_high, rest @ .., _] = &body[..] else {
            return Err(Error::Wrong("the header is wrong"));
        };
        if crc(&body) != 0 {
            return Err(Error::Wrong("the CRC is wrong"));
        }
        let is = |service: &u8, class: u8, data: &[u8]| {
            data.len() <= MAX_DATA && *service == class | data.len() as u8
        };
        // The first byte of a password can look like the service byte of an answer, so the source decides.
        let (to, from) =
            (u16::from_le_bytes([*to_low, *to_high]), u16::from_le_bytes([*from_low, *from_high]));
        let request = match rest {
            [a, b, c, d, service, high, low, data @ ..] if is(service, REQUEST | NORMAL, data) => {
                Some((Kind::Request { password: u32::from_le_bytes([*a, *b, *c, *d]) }, [*high, *low], data))
            }
            _ => None,
        };
        let answer = match rest {
            [service, high, low, data @ ..] if is(service, NORMAL, data) => {
                Some((Kind::Answer, [*high, *low], data))
            }
            [service, high, low, data @ ..] if is(service, FAILED, data) => {
                Some((Kind::Error, [*high, *low], data))
            }
            _ => None,
        };
        let found = if to == CLIENT { answer.or(request) } else { request.or(answer) };
        let (kind, command, data) = found.ok_or(Error::Wrong("the service byte does not fit the data"))?;
        Ok((Self { to, from, kind, command: u16::from_be_bytes(command), data: data.to_vec() }, length))
    }
}

fn unescape(bytes: &[u8]) -> Result<(Vec<u8>, usize), Error> {
    if *bytes.first().ok_or(Error::Truncated)? != END {
        return Err(Error::Wrong("the frame does not begin with C0"));
    }
    let (mut body, mut is_escaped) = (Vec::new(), false);
    for (place, &byte) in bytes.iter().enumerate().skip(1) {
        match (std::mem::take(&mut is_escaped), byte) {
            _ if place >= MAX_FRAME => return Err(Error::Wrong("the frame is too long")),
            (true, 0xDC) => body.push(END),
            (true, 0xDD) => body.push(ESCAPE),
            (true, _) => return Err(Error::Wrong("an escape is wrong")),
            (false, END) => return Ok((body, place + 1)),
            (false, ESCAPE) => is_escaped = true,
            (false, _) => body.push(byte),
        }
    }
    Err(Error::Truncated)
}

/// An integer of up to four bytes.
pub fn integer(bytes: &[u8]) -> u32 {
    bytes.iter().rev().fold(0, |high, low| high << 8 | u32::from(*low))
}

/// A reading. CE102 R5.1 and CE307 R33 put a date before it.
pub fn energy(data: &[u8]) -> Option<u32> {
    matches!(data.len(), 4 | 7).then(|| integer(&data[data.len() - 4..]))
}

/// The energy of each period, or `None` for a period that is absent.
pub fn periods(data: &[u8]) -> Vec<Option<u32>> {
    data.chunks_exact(3).map(|bytes| Some(integer(bytes)).filter(|energy| *energy != 0xFF_FFFF)).collect()
}

/// `parts` are the two answers, joined.
pub fn serial(parts: &[u8]) -> Option<String> {
    let text = parts.split(|byte| *byte == 0).next()?;
    let is_text = !text.is_empty() && text.iter().all(u8::is_ascii_graphic);
    is_text.then(|| text.iter().rev().copied().map(char::from).collect())
}

/// The weekday is left out, and the ranges are not checked.
pub fn clock(data: &[u8]) -> Option<DateTime> {
    let [second, minute, hour, _weekday, day, month, year] = <[u8; 7]>::try_from(data).ok()?.map(bcd::decode);
    Some(date_time([year?, month?, day?, hour?, minute?, second?]))
}

/// Returns `None` if a field is missing, or the year is not from 2000 to 2099.
pub fn encode_clock(time: &DateTime) -> Option<[u8; 7]> {
    let year = u8::try_from(time.year?.checked_sub(2000)?).ok().filter(|year| *year < 100)?;
    Some(
        [time.second?, time.minute?, time.hour?, time.weekday? % 7, time.day?, time.month?, year]
            .map(bcd::encode),
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Configuration {
    /// Of kWh and kW.
    pub decimals: u8,
    pub has_relay: bool,
    /// The period of the profile.
    pub minutes: Option<u8>,
    pub tariffs: u8,
}

impl Configuration {
    pub fn decode(data: &[u8]) -> Option<Self> {
        let [factory, first, second, _, _, ..] = data else { return None };
        let minutes = [60, 30, 15].get(usize::from(first & 3)).copied();
        Some(Self { decimals: factory & 3, has_relay: factory & 4 != 0, minutes, tariffs: (second & 7) + 1 })
    }
}
