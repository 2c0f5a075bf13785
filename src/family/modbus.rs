//! `[modbus]`: where a meter keeps its values, and how it writes them. docs/modbus.md describes the keys.

use super::{MAX_COLUMNS, in_order::InOrder, object::Code};
use crate::{
    document::{ConfigError, Document},
    model::{Column, Decimal, Scale},
};
use dlms::Data;
use native::modbus::{MAX_REGISTERS, Number, READ_HOLDING, READ_INPUT, Type, WordOrder};
use serde::Deserialize;
use serde_json::Value;

const TYPES: [(&str, Type); 8] = [
    ("u16", Type::U16),
    ("i16", Type::I16),
    ("u32", Type::U32),
    ("i32", Type::I32),
    ("u64", Type::U64),
    ("i64", Type::I64),
    ("f32", Type::F32),
    ("f64", Type::F64),
];
const ORDERS: [(&str, WordOrder); 2] =
    [("high-first", WordOrder::HighFirst), ("low-first", WordOrder::LowFirst)];
const MARKS: [(&str, Mark); 3] =
    [("largest", Mark::Largest), ("smallest", Mark::Smallest), ("all-ones", Mark::AllOnes)];
/// The code of DLMS for a number without a unit.
const NO_UNIT: u8 = 255;

#[derive(Debug)]
pub(crate) struct RegisterMap {
    pub(crate) model: Option<String>,
    pub(crate) max_registers: u16,
    /// How many registers in a row a request may span without needing them.
    pub(crate) max_gap: u16,
    /// A meter that also fits the map of this family does not belong to this one.
    pub(crate) excluded_by: Option<String>,
    pub(crate) serial: Option<Register>,
    pub(crate) values: Vec<Register>,
}

/// One number, in one to four registers.
#[derive(Debug)]
pub(crate) struct Register {
    pub(crate) column: Column,
    pub(crate) function: u8,
    pub(crate) address: u16,
    pub(crate) is_optional: bool,
    kind: Type,
    order: WordOrder,
    /// The digits of the step. Its power of ten is the column's scaler.
    factor: i128,
    not_available: Vec<Mark>,
}

/// An integer that stands for no value.
#[derive(Clone, Copy, Debug)]
enum Mark {
    Largest,
    Smallest,
    AllOnes,
}

impl Register {
    pub(crate) fn count(&self) -> u16 {
        self.kind.registers()
    }

    /// The cell for the registers at the start of `bytes`. It is null if they hold no value.
    pub(crate) fn cell(&self, bytes: &[u8]) -> Data {
        let ((smallest, largest), is_signed) = (self.kind.limits(), self.kind.is_signed());
        let is_marked = |number: i128| {
            self.not_available.iter().any(|mark| match mark {
                Mark::Largest => number == largest,
                Mark::Smallest => is_signed && number == smallest,
                Mark::AllOnes => number == if is_signed { -1 } else { largest },
            })
        };
        let integer = |number: i128| match (is_signed, self.count() <= 2 && self.factor == 1) {
            (true, true) => number.try_into().ok().map(Data::I32),
            (true, false) => number.try_into().ok().map(Data::I64),
            (false, true) => number.try_into().ok().map(Data::U32),
            (false, false) => number.try_into().ok().map(Data::U64),
        };
        match self.kind.decode(bytes, self.order) {
            Some(Number::F32(float)) => Data::F32(float),
            Some(Number::F64(float)) => Data::F64(float),
            Some(Number::Integer(number)) if !is_marked(number) => {
                number.checked_mul(self.factor).and_then(integer).unwrap_or(Data::Null)
            }
            _ => Data::Null,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    model: Option<String>,
    function: Option<u8>,
    word_order: Option<String>,
    #[serde(default)]
    not_available: Vec<String>,
    max_registers: Option<u16>,
    #[serde(default)]
    max_gap: u16,
    excluded_by: Option<String>,
    /// This and each of `registers` is a table, or `false` to remove an inherited one.
    serial: Option<Value>,
    #[serde(default)]
    registers: InOrder<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RegisterKeys {
    address: u16,
    #[serde(rename = "type")]
    kind: String,
    step: Option<serde_json::Number>,
    unit: Option<String>,
    function: Option<u8>,
    word_order: Option<String>,
    not_available: Option<Vec<String>>,
    #[serde(default)]
    optional: bool,
}

/// A table of the family file.
struct Table<'a>(&'a Document, &'a [&'a str]);

impl Table<'_> {
    fn error(&self, key: &str, cause: impl std::fmt::Display) -> ConfigError {
        self.0.error(&[self.1, &[key]].concat(), cause)
    }

    fn choose<T: Copy>(&self, key: &str, given: &str, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        choices.iter().find(|(name, _)| *name == given).map(|(_, choice)| *choice).ok_or_else(|| {
            let names = Vec::from_iter(choices.iter().map(|(name, _)| *name));
            self.error(key, format!("`{given}` is not one of {}", names.join(", ")))
        })
    }
}

impl Keys {
    pub(super) fn resolve(&self, document: &Document) -> Result<RegisterMap, ConfigError> {
        let table = Table(document, &["modbus"]);
        let max_registers = self.max_registers.unwrap_or(MAX_REGISTERS);
        if !(1..=MAX_REGISTERS).contains(&max_registers) {
            return Err(
                table.error("max_registers", format!("{max_registers} is outside 1 to {MAX_REGISTERS}"))
            );
        }
        let is_kept = |keys: &&Value| **keys != Value::Bool(false);
        let mut values = Vec::<Register>::new();
        for (code, keys) in self.registers.0.iter().filter(|(_, keys)| is_kept(&keys)) {
            let path = ["modbus", "registers", code];
            let Code(obis) = code.parse().map_err(|cause| document.error(&path, cause))?;
            let register = self.register(obis, keys, &Table(document, &path))?;
            let end = |it: &Register| u32::from(it.address) + u32::from(it.count());
            let overlaps = |other: &&Register| {
                (other.function, other.address) != (register.function, register.address)
                    && other.function == register.function
                    && u32::from(other.address.max(register.address)) < end(other).min(end(&register))
            };
            let cause = if values.iter().any(|other| other.column.obis == obis) {
                format!("{obis} is in the map twice")
            } else if let Some(other) = values.iter().find(overlaps) {
                format!("its registers overlap those of {}", other.column.obis)
            } else if register.count() > max_registers {
                "it has more registers than max_registers".to_owned()
            } else if values.len() == MAX_COLUMNS {
                format!("a map takes up to {MAX_COLUMNS} values")
            } else {
                values.push(register);
                continue;
            };
            return Err(document.error(&path, cause));
        }
        if values.iter().all(|register| register.is_optional) {
            return Err(table.error("registers", "a map needs at least one value that is not optional"));
        }
        let serial_table = Table(document, &["modbus", "serial"]);
        let serial = self.serial.as_ref().filter(is_kept);
        let serial = serial.map(|keys| self.register(dlms::Obis([0; 6]), keys, &serial_table)).transpose()?;
        if serial.as_ref().is_some_and(|serial| serial.kind.is_signed()) {
            return Err(serial_table.error("type", "a serial number is u16, u32 or u64"));
        }
        let (model, excluded_by) = (self.model.clone(), self.excluded_by.clone().filter(|it| !it.is_empty()));
        Ok(RegisterMap { model, max_registers, max_gap: self.max_gap, excluded_by, serial, values })
    }

    fn register(&self, obis: dlms::Obis, keys: &Value, table: &Table<'_>) -> Result<Register, ConfigError> {
        let keys: RegisterKeys = table.0.deserialize_part(keys, table.1)?;
        // An error names the table that gives the key.
        let map = Table(table.0, &["modbus"]);
        let source = |is_own: bool| if is_own { table } else { &map };
        let kind = table.choose("type", &keys.kind, &TYPES)?;
        let function = keys.function.or(self.function).filter(|it| [READ_HOLDING, READ_INPUT].contains(it));
        let function = function.ok_or_else(|| {
            source(keys.function.is_some())
                .error("function", "give 3 for holding registers, or 4 for input registers")
        })?;
        let order = keys.word_order.as_deref().or(self.word_order.as_deref()).unwrap_or(ORDERS[0].0);
        let order = source(keys.word_order.is_some()).choose("word_order", order, &ORDERS)?;
        let mark = |name: &String| source(keys.not_available.is_some()).choose("not_available", name, &MARKS);
        let marks = keys.not_available.as_ref().unwrap_or(&self.not_available);
        let not_available = marks.iter().map(mark).collect::<Result<_, _>>()?;
        if keys.address.checked_add(kind.registers() - 1).is_none() {
            return Err(table.error("address", "the value would end after the last register, 0xFFFF"));
        }
        let scale = keys.unit.as_ref().map_or(Ok(Scale { scaler: 0, unit: NO_UNIT }), |unit| {
            Scale::of_symbol(unit).ok_or_else(|| {
                table.error("unit", format!("`{unit}` is not a unit such as kWh, W, V, A or m3"))
            })
        })?;
        let step = keys.step.map_or(Some(Decimal::ONE), |step| Decimal::parse(&step.to_string()));
        let step = step.map(|step| step.scaled(scale.scaler));
        let digits =
            |scaler| Some((scaler, step?.in_steps(scaler).filter(|it| (1..=999_999_999).contains(it))?));
        let (scaler, factor) = (-18..=18).rev().find_map(digits).ok_or_else(|| {
            table.error("step", "a step is above 0, and has up to 9 digits and up to 18 decimal places")
        })?;
        if kind.is_float() && factor != 1 {
            return Err(table.error("step", "the step of a float is a power of ten, such as 0.1"));
        }
        let column = Column::register(obis, scaler, scale.unit);
        if crate::model::has_usual_unit(obis) && (column.unit().is_none() || column.has_wrong_unit()) {
            return Err(
                table.error("unit", format!("{obis} needs the unit of the quantity that it stands for"))
            );
        }
        let (address, is_optional) = (keys.address, keys.optional);
        Ok(Register { column, function, address, is_optional, kind, order, factor, not_available })
    }
}
