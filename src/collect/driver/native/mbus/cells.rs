//! Records as columns and cells.

use crate::model::{Column, Decimal, Printed, Scale, Scaling};
use dlms::{Data, Obis};
use native::mbus::{Meaning, Record, Value};

/// The code of DLMS for a count.
const NO_UNIT: u8 = 255;

/// Columns, each with its cell.
#[derive(Default)]
pub(super) struct Cells(pub(super) Vec<(Column, Data)>);

impl Cells {
    /// `code` is the record's register. If it has none, or that is taken, the record gets a plain address, which
    /// ends with `storage` unless that is 0.
    pub(super) fn add(&mut self, record: &Record, code: Option<Obis>, storage: u64) {
        if let Some(obis) = code.filter(|obis| self.0.iter().all(|(column, _)| column.obis != *obis)) {
            self.0.push(register(record, obis));
        } else if record.value != Value::Bytes(Vec::new()) {
            let (name, period) =
                (plain_name(record), if storage > 0 { format!("*{storage}") } else { String::new() });
            let is_namesake = |address: &str| {
                let rest = address.strip_prefix(&name).and_then(|rest| rest.strip_suffix(&period));
                rest.is_some_and(|it| {
                    it.is_empty() || it.strip_prefix('_').is_some_and(|it| it.parse::<u16>().is_ok())
                })
            };
            let address = match self.0.iter().filter(|(it, _)| it.address().is_some_and(is_namesake)).count()
            {
                0 => format!("{name}{period}"),
                earlier => format!("{name}_{}{period}", earlier + 1),
            };
            let printed = Printed { address: Some(address), unit: record.meaning.unit.map(str::to_owned) };
            self.0
                .push((Column { printed: Some(printed), ..Column::data(Obis([0; 6])) }, plain_cell(record)));
        }
    }

    pub(super) fn get(&self, wanted: &Column) -> Option<&Data> {
        self.0.iter().find(|(column, _)| column == wanted).map(|(_, cell)| cell)
    }

    /// A cell for each column, which is null if there is no such column.
    pub(super) fn row<'c>(&'c self, columns: &'c [Column]) -> impl Iterator<Item = Data> + 'c {
        columns.iter().map(|column| self.get(column).cloned().unwrap_or(Data::Null))
    }
}

fn register(record: &Record, obis: Obis) -> (Column, Data) {
    let Meaning { unit, exponent, factor, .. } = record.meaning;
    let scale =
        Scale { scaler: exponent, unit: unit.and_then(Scale::of_symbol).map_or(NO_UNIT, |it| it.unit) };
    let scaling =
        if record.meaning.is_from_calories() { Scaling::Assumed(scale) } else { Scaling::Known(scale) };
    let cell = match record.value {
        Value::Integer(number) => number.checked_mul(factor.into()).map(Data::I64),
        Value::Float(number) if factor == 1 => Some(Data::F32(number)),
        _ => number(record).and_then(|number| number.to_string().parse().ok()).map(Data::F64),
    };
    (Column { scaling, ..Column::register(obis, scale.scaler, scale.unit) }, cell.unwrap_or(Data::Null))
}

/// The record's number, without its power of ten.
fn number(record: &Record) -> Option<Decimal> {
    let sent = match record.value {
        Value::Integer(number) => Data::I64(number),
        Value::Float(number) => Data::F32(number),
        _ => return None,
    };
    Decimal::from_data(&sent)?.times(Decimal::new(record.meaning.factor.into(), 0))
}

/// Such as `mbus_volume_max_t2_u1_x3c`: the quantity, the function, the tariff, the subunit and the VIFEs.
fn plain_name(Record { meaning, function, tariff, subunit, .. }: &Record) -> String {
    let prefix = if meaning.is_named_by_meter { "mbus_text" } else { "mbus" };
    let words =
        meaning.name.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|it| !it.is_empty());
    let mut parts =
        Vec::from_iter([prefix].into_iter().chain(words).chain(function.name()).map(str::to_owned));
    parts.extend((*tariff > 0).then(|| format!("t{tariff}")));
    parts.extend((*subunit > 0).then(|| format!("u{subunit}")));
    parts.extend((!meaning.extensions.is_empty()).then(|| format!("x{}", hex::encode(&meaning.extensions))));
    parts.join("_")
}

pub(super) fn plain_cell(record: &Record) -> Data {
    let text = match &record.value {
        Value::Missing => return Data::Null,
        Value::Time(time) => time.to_string(),
        Value::Text(text) => text.clone(),
        Value::Bytes(bytes) => hex::encode(bytes),
        Value::Integer(_) | Value::Float(_) => number(record)
            .map(|number| number.scaled(record.meaning.exponent).to_string())
            .unwrap_or_default(),
    };
    let as_number = || {
        let places = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
        Decimal::printed(text.replace('.', "").parse().ok()?, places.try_into().ok()?)
    };
    // A number with too many digits for a cell is kept as text.
    number(record).and_then(|_| as_number()).unwrap_or_else(|| Data::Utf8(text.into_bytes()))
}
