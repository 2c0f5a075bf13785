//! Energy, present values and the state of the relay.

use super::{Request, array};
use crate::mercury::{AMPERE, HERTZ, Measured, VAR_HOUR, VOLT, WATT, WATT_HOUR};
use dlms::Obis;

const ONE_VALUE: u8 = 0x11;
/// The values that were last frozen. Each power has four bytes.
const FROZEN: u8 = 0x14;
const ALL_PHASES: u8 = 0x16;
const TEMPERATURE: u8 = 0x70;
const FROZEN_ENERGY: u8 = 0xF0;
const ACTIVE_EXPORT: u8 = 0x80;
const REACTIVE_EXPORT: u8 = 0x40;

struct Quantity {
    /// Value group C of the total. A phase adds 20 to it.
    code: u8,
    scaler: i8,
    unit: u8,
    /// The phases in an answer for all of them, with 0 for the total.
    phases: std::ops::RangeInclusive<u8>,
    /// The bit that makes the value negative. With `None`, the value has no direction bits.
    sign: Option<u8>,
}

fn quantity(selector: u8) -> Option<Quantity> {
    let (code, scaler, unit, phases, sign) = match selector & !3 {
        0x00 => (1, -2, WATT, 0..=3, Some(ACTIVE_EXPORT)),
        0x04 => (3, -2, 29, 0..=3, Some(REACTIVE_EXPORT)),
        0x08 => (9, -2, 28, 0..=3, Some(0)),
        0x10 => (12, -2, VOLT, 1..=3, None),
        0x20 => (11, -3, AMPERE, 1..=3, None),
        0x30 => (13, -3, 255, 0..=3, Some(0)),
        0x40 => (14, -2, HERTZ, 0..=0, None),
        _ => return None,
    };
    Some(Quantity { code, scaler, unit, phases, sign })
}

fn width(form: u8, selector: u8) -> usize {
    if form == FROZEN && selector < 0x10 { 4 } else { 3 }
}

pub(super) fn present_length(form: u8, selector: u8) -> Option<usize> {
    match (form, selector) {
        (_, TEMPERATURE) => Some(2),
        (FROZEN, FROZEN_ENERGY..=0xF4) => Some(16),
        (ONE_VALUE, _) => quantity(selector).map(|_| 3),
        _ => Some(quantity(selector)?.phases.len() * width(form, selector)),
    }
}

/// The requests that give all present values but the energy.
pub fn present_requests() -> impl Iterator<Item = Request> {
    let phases = [0x00, 0x04, 0x08, 0x11, 0x21, 0x30].map(|selector| (ALL_PHASES, selector));
    let single = [0x40, TEMPERATURE].map(|selector| (ONE_VALUE, selector));
    phases.into_iter().chain(single).map(|(form, selector)| Request::Present { form, selector })
}

/// `codes` are the value groups C. The bytes come in the order 2 1 4 3.
fn energy(codes: &[u8], tariff: u8, body: &[u8]) -> Vec<Measured> {
    let register = |(&code, &[b, a, d, c]): (&u8, &[u8; 4])| Measured {
        obis: Obis([1, 0, code, 8, tariff, 255]),
        value: Some(u32::from_be_bytes([a, b, c, d])).filter(|it| *it != u32::MAX).map(i64::from),
        scaler: 0,
        unit: if code % 20 <= 2 { WATT_HOUR } else { VAR_HOUR },
    };
    codes.iter().zip(body.as_chunks().0).map(register).collect()
}

fn present(form: u8, selector: u8, body: &[u8]) -> Vec<Measured> {
    let Some(Quantity { code, scaler, unit, phases, sign }) = quantity(selector) else { return Vec::new() };
    let register = |(phase, bytes): (u8, &[u8])| {
        let mut number = match *bytes {
            [b, a, d, c] => [a, b, c, d],
            [a, c, b] => [0, a, b, c],
            _ => return None,
        };
        let top = &mut number[4 - bytes.len()];
        let is_negative = sign.is_some_and(|bit| *top & bit != 0);
        if sign.is_some() {
            *top &= !(ACTIVE_EXPORT | REACTIVE_EXPORT);
        }
        let size = i64::from(u32::from_be_bytes(number));
        let value = bytes.iter().any(|byte| *byte != 0xFF).then_some(if is_negative { -size } else { size });
        Some(Measured { obis: Obis([1, 0, code + 20 * phase, 7, 0, 255]), value, scaler, unit })
    };
    let phases = if form == ONE_VALUE { selector & 3..=selector & 3 } else { phases };
    phases.zip(body.chunks_exact(width(form, selector))).filter_map(register).collect()
}

impl Request {
    /// The registers in the answer to this request.
    pub fn measured(&self, body: &[u8]) -> Vec<Measured> {
        match (*self, body) {
            (Self::Energy { array, tariff, .. }, _) if array & 0xF0 == array::PHASES => {
                energy(&[21, 41, 61], tariff, body)
            }
            (Self::Energy { tariff, quadrants, .. } | Self::Dated { tariff, quadrants, .. }, _) => {
                energy(if quadrants { &[5, 6, 7, 8] } else { &[1, 2, 3, 4] }, tariff, body)
            }
            (Self::Present { selector: selector @ FROZEN_ENERGY.., .. }, _) => {
                energy(&[1, 2, 3, 4], selector - FROZEN_ENERGY, body)
            }
            (Self::Present { selector: TEMPERATURE, .. }, &[high, low]) => {
                let value = Some(i16::from_be_bytes([high, low]).into());
                vec![Measured { obis: Obis([0, 0, 96, 9, 0, 255]), value, scaler: 0, unit: 9 }]
            }
            (Self::Present { form, selector }, _) => present(form, selector, body),
            _ => Vec::new(),
        }
    }

    /// The registers that an answer to this request will hold. Their values mean nothing.
    pub fn registers(&self) -> Vec<Measured> {
        self.measured(&vec![0; self.answer_length()])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Relay {
    pub is_off: bool,
    /// The last command has switched the load off. Otherwise a limit has, or the meter waits for its button.
    pub is_off_by_command: bool,
}

impl Relay {
    pub fn of(body: &[u8]) -> Option<Self> {
        let [first, second] = body.first_chunk()?;
        Some(Self { is_off: second & 0x02 != 0, is_off_by_command: first & 0x08 != 0 })
    }
}
