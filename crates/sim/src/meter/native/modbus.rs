//! An Eastron SDM630. It answers RTU frames, and TCP frames as if a gateway stood before it.
//!
//! Its totals are floats in kWh, so `Meter::value` gives them as that, with the scaler 3.

use dlms::{Data, Obis};

use super::{Responder, State};
use crate::household::{Flow, Quantity, Span};
use crate::model::{Model, Number, Object, Reading, Source};

const SERIAL_NUMBER: u16 = 0xFC00;
const MOST_REGISTERS: u16 = 80;
const ILLEGAL_FUNCTION: u8 = 1;
const ILLEGAL_ADDRESS: u8 = 2;
const ILLEGAL_VALUE: u8 = 3;

/// Each value's register, groups C and D of its OBIS code, its quantity and its unit.
fn values() -> Vec<(u16, [u8; 2], Quantity, u8)> {
    let energy = |flow, phase| Quantity::Energy { flow, phase, tariff: 0, span: Span::Ever };
    let mut all = vec![
        (0x34, [16, 7], Quantity::Power(Flow::ActiveImport, None), 27),
        (0x38, [9, 7], Quantity::Power(Flow::Apparent, None), 28),
        (0x3C, [3, 7], Quantity::Power(Flow::ReactiveImport, None), 29),
        (0x3E, [13, 7], Quantity::PowerFactor, 255),
        (0x46, [14, 7], Quantity::Frequency, 44),
        (0x48, [1, 8], energy(Flow::ActiveImport, None), 30),
        (0x4A, [2, 8], energy(Flow::ActiveExport, None), 30),
        (0x4C, [3, 8], energy(Flow::ReactiveImport, None), 32),
        (0x4E, [4, 8], energy(Flow::ReactiveExport, None), 32),
    ];
    for number in 0..3_u8 {
        let phase = usize::from(number);
        let of_l1 = [
            (0x00, [32, 7], Quantity::Voltage(phase), 35),
            (0x06, [31, 7], Quantity::Current(phase), 33),
            (0x0C, [36, 7], Quantity::Power(Flow::ActiveImport, Some(phase)), 27),
            (0x12, [29, 7], Quantity::Power(Flow::Apparent, Some(phase)), 28),
            (0x18, [23, 7], Quantity::Power(Flow::ReactiveImport, Some(phase)), 29),
            (0x1E, [33, 7], Quantity::PowerFactor, 255),
            (0x15A, [21, 8], energy(Flow::ActiveImport, Some(phase)), 30),
            (0x160, [22, 8], energy(Flow::ActiveExport, Some(phase)), 30),
        ];
        all.extend(of_l1.map(|(register, [c, d], quantity, unit)| {
            (register + 2 * u16::from(number), [c + 20 * number, d], quantity, unit)
        }));
    }
    all
}

fn code([c, d]: [u8; 2]) -> Obis {
    Obis([1, 0, c, d, 0, 255])
}

pub(super) fn build(model: &mut Model) {
    for (_, groups, quantity, unit) in values() {
        let scaler = if groups[1] == 8 { 3 } else { 0 };
        let reading = Reading::scaled(Source::Measured(quantity), Number::F32, scaler, unit);
        model.objects.insert(code(groups), Object::register(reading));
    }
}

pub(super) struct Sdm630;

impl Responder for Sdm630 {
    fn answer(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>> {
        let (transaction, body) = match request {
            [high, low, 0, 0, 0, 6, body @ ..] if body.len() == 6 => (Some([*high, *low]), body),
            [body @ .., low, high] if crc(body) == [*low, *high] => (None, body),
            _ => return None,
        };
        let &[unit, function, a, b, c, d] = body else { return None };
        if u16::from(unit) != meter.spec.address {
            return None;
        }
        let mut answer = match read(meter, function, u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])) {
            Ok(bytes) => [&[unit, function, bytes.len() as u8], &bytes[..]].concat(),
            Err(code) => vec![unit, function | 0x80, code],
        };
        match transaction {
            Some([high, low]) => answer = [&[high, low, 0, 0, 0, answer.len() as u8], &answer[..]].concat(),
            None => answer.extend(crc(&answer)),
        }
        Some(answer)
    }
}

fn read(meter: &State, function: u8, first: u16, count: u16) -> Result<Vec<u8>, u8> {
    match (function, first, count) {
        (3, SERIAL_NUMBER, 2) => {
            Ok(meter.spec.serial.parse::<u32>().or(Err(ILLEGAL_ADDRESS))?.to_be_bytes().into())
        }
        (3, ..) => Err(ILLEGAL_ADDRESS),
        (4, _, 1..=MOST_REGISTERS) if count.is_multiple_of(2) => {
            let values = values();
            let float = |offset: u16| {
                let value = values.iter().find(|value| Some(value.0) == first.checked_add(offset));
                match value.and_then(|value| meter.peek(code(value.1), 2)) {
                    Some(Data::F32(float)) => Ok(float.to_be_bytes()),
                    _ => Err(ILLEGAL_ADDRESS),
                }
            };
            Ok((0..count).step_by(2).map(float).collect::<Result<Vec<_>, _>>()?.concat())
        }
        (4, ..) => Err(ILLEGAL_VALUE),
        _ => Err(ILLEGAL_FUNCTION),
    }
}

fn crc(bytes: &[u8]) -> [u8; 2] {
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xA001 } else { crc >> 1 };
    bytes.iter().fold(0xFFFF, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift)).to_le_bytes()
}
