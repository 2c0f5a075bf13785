//! One data record: the DIF and its DIFEs, the VIF and its VIFEs, and the value.

use super::{Meaning, Time};
use crate::bcd;

const MAX_EXTENSIONS: usize = 10;
const EXTENSION_BIT: u8 = 0x80;
const TEXT_VIF: u8 = 0x7C;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Present,
    Maximum,
    Minimum,
    DuringError,
}

impl Function {
    pub fn name(self) -> Option<&'static str> {
        [None, Some("max"), Some("min"), Some("during_error")][self as usize]
    }
}

/// A value as it is sent. The record's [`Meaning`] has its scale.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// The record has no data, or has error digits, a float that is no number, or a date that names no day.
    Missing,
    Integer(i64),
    Float(f32),
    Time(Time),
    Text(String),
    Bytes(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// 0 is the present value, and 1 is usually the value at the last due date.
    pub storage: u64,
    pub tariff: u32,
    pub subunit: u16,
    pub function: Function,
    pub meaning: Meaning,
    pub value: Value,
    /// The bytes before the value, and those of the value.
    pub head: Vec<u8>,
    pub data: Vec<u8>,
}

impl Record {
    /// Takes a record from the start of `rest`. Returns `None` if it is cut short, or its length is not known.
    pub(super) fn take(rest: &mut &[u8]) -> Option<Self> {
        let whole = *rest;
        let dif = *rest.split_off_first()?;
        let (mut storage, mut tariff, mut subunit) = (u64::from(dif >> 6 & 1), 0, 0);
        for (place, dife) in extensions(dif, rest)?.iter().enumerate() {
            storage |= u64::from(dife & 0x0F) << (1 + 4 * place);
            tariff |= u32::from(dife >> 4 & 3) << (2 * place);
            subunit |= u16::from(dife >> 6 & 1) << place;
        }
        let vif = *rest.split_off_first()?;
        let mut label = None;
        if vif & !EXTENSION_BIT == TEXT_VIF {
            let length = usize::from(*rest.split_off_first()?);
            label = Some(text(rest.split_off(..length)?));
        }
        let meaning = Meaning::of(&[&[vif], extensions(vif, rest)?].concat(), label);
        let (head, data) = whole.split_at(whole.len() - rest.len());
        let value = value(dif & 0x0F, &meaning, rest)?;
        let functions = [Function::Present, Function::Maximum, Function::Minimum, Function::DuringError];
        let (function, data) =
            (functions[usize::from(dif >> 4 & 3)], data[..data.len() - rest.len()].to_vec());
        Some(Self { storage, tariff, subunit, function, meaning, value, head: head.to_vec(), data })
    }

    /// Bytes at the end of a telegram that have no known structure.
    pub(super) fn raw(name: &str, head: &[u8], data: &[u8]) -> Self {
        Self {
            storage: 0,
            tariff: 0,
            subunit: 0,
            function: Function::Present,
            meaning: Meaning::named(name),
            value: Value::Bytes(data.to_vec()),
            head: head.to_vec(),
            data: data.to_vec(),
        }
    }

    /// Whether the record says when the values of its storage number held. For storage 0, that is the clock.
    pub fn is_date_of_storage(&self) -> bool {
        is_time(&self.meaning) && self.function == Function::Present && self.meaning.extensions.is_empty()
    }
}

fn is_time(meaning: &Meaning) -> bool {
    meaning.is("date") || meaning.is("date_time")
}

fn extensions<'b>(first: u8, rest: &mut &'b [u8]) -> Option<&'b [u8]> {
    let mut chain = [&first].into_iter().chain(rest.iter().take(MAX_EXTENSIONS));
    let count = chain.position(|byte| byte & EXTENSION_BIT == 0)?;
    rest.split_off(..count)
}

fn value(coding: u8, meaning: &Meaning, rest: &mut &[u8]) -> Option<Value> {
    let mut take = |length: u8| rest.split_off(..usize::from(length));
    Some(match coding {
        0x0 | 0x8 => Value::Missing,
        0x2 | 0x4 | 0x6 if is_time(meaning) => {
            Time::decode(take(coding)?).map_or(Value::Missing, Value::Time)
        }
        0x1..=0x4 | 0x6 => integer(take(coding)?, meaning),
        0x7 => integer(take(8)?, meaning),
        0x5 => match f32::from_le_bytes(take(4)?.try_into().ok()?) {
            float if float.is_finite() => Value::Float(float),
            _ => Value::Missing,
        },
        0x9..=0xC | 0xE => decimal(take(coding - 8)?, 1),
        0xD => match *take(1)?.first()? {
            length @ ..=0xBF => Value::Text(text(take(length)?)),
            form @ 0xC0..=0xCF => decimal(take(form - 0xC0)?, 1),
            form @ 0xD0..=0xDF => decimal(take(form - 0xD0)?, -1),
            form @ 0xE0..=0xEF => Value::Bytes(take(form - 0xE0)?.to_vec()),
            form @ 0xF0..=0xF4 => Value::Bytes(take(16 + 4 * (form - 0xF0))?.to_vec()),
            _ => return None,
        },
        _ => return None,
    })
}

fn integer(bytes: &[u8], meaning: &Meaning) -> Value {
    let is_unsigned = ["errors", "inputs", "outputs", "bus_address"].iter().any(|name| meaning.is(name));
    let is_negative = !is_unsigned && bytes.last().is_some_and(|highest| *highest >= 0x80);
    Value::Integer(bytes.iter().rfold(-i64::from(is_negative), |number, byte| number << 8 | i64::from(*byte)))
}

/// A leading F is a minus sign. Any other digit above 9 marks an error.
fn decimal(bytes: &[u8], sign: i64) -> Value {
    let Some((&highest, lower)) = bytes.split_last() else { return Value::Missing };
    let (highest, sign) = if highest >= 0xF0 { (highest & 0x0F, -1) } else { (highest, sign) };
    let number = bcd::number([highest].into_iter().chain(lower.iter().rev().copied()));
    number.and_then(|it| i64::try_from(it).ok()).map_or(Value::Missing, |it| Value::Integer(sign * it))
}

/// Text is in ISO 8859-1, with its last character first.
fn text(bytes: &[u8]) -> String {
    bytes.iter().rev().copied().map(char::from).collect()
}
