//! What is known of one message, in a form that serves both programs and people.

use dlms::iec21::DataSet;
use dlms::{Attribute, Data};
use serde_json::{Map, Value};

pub(super) struct Report {
    pub(super) kind: String,
    pub(super) fields: Vec<Field>,
    /// The attributes or methods that the message names.
    pub(super) targets: Vec<Attribute>,
    pub(super) data: Option<Data>,
    /// The text for a person shows these data sets in place of `data`.
    pub(super) sets: Vec<DataSet>,
    /// What a frame of a native protocol says.
    pub(super) values: Vec<NamedValue>,
    /// The data may be a password or a key.
    pub(super) is_secret: bool,
}

pub(super) struct Field {
    pub(super) name: &'static str,
    pub(super) value: Value,
    /// The value as text for a person. With `None`, the field appears only in JSON.
    pub(super) words: Option<String>,
}

#[derive(Default)]
pub(super) struct NamedValue {
    pub(super) name: String,
    /// An exact decimal, a date or time in the form of ISO 8601, or a text.
    pub(super) value: String,
    pub(super) unit: Option<String>,
    /// Further fields, such as `obis` or `tariff`.
    pub(super) details: Map<String, Value>,
}

impl Report {
    pub(super) fn new(kind: impl Into<String>) -> Self {
        Self {
            kind: kind.into(),
            fields: Vec::new(),
            targets: Vec::new(),
            data: None,
            sets: Vec::new(),
            values: Vec::new(),
            is_secret: false,
        }
    }

    pub(super) fn add(&mut self, name: &'static str, value: impl Into<Value>) {
        let value = value.into();
        let words = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.add_with_words(name, value, words);
    }

    pub(super) fn add_with_words(
        &mut self,
        name: &'static str,
        value: impl Into<Value>,
        words: impl Into<String>,
    ) {
        self.fields.push(Field { name, value: value.into(), words: Some(words.into()) });
    }

    pub(super) fn add_code(&mut self, name: &'static str, code: u8, meaning: impl std::fmt::Display) {
        self.add_with_words(name, code, format!("{code} ({meaning})"));
    }

    pub(super) fn add_to_json(&mut self, name: &'static str, value: impl Into<Value>) {
        self.fields.push(Field { name, value: value.into(), words: None });
    }

    pub(super) fn to_json(&self) -> Value {
        let mut object = Map::from_iter([("kind".to_owned(), self.kind.as_str().into())]);
        object.extend(self.fields.iter().map(|field| (field.name.to_owned(), field.value.clone())));
        object.extend(self.data.iter().map(|data| ("data".to_owned(), json(data))));
        let named = |it: &NamedValue| {
            let own = [
                ("name", it.name.as_str().into()),
                ("value", it.value.as_str().into()),
                ("unit", it.unit.clone().into()),
            ];
            Value::Object(
                own.into_iter()
                    .map(|(key, value)| (key.to_owned(), value))
                    .chain(it.details.clone())
                    .collect(),
            )
        };
        if !self.values.is_empty() {
            object.insert("values".to_owned(), self.values.iter().map(named).collect());
        }
        object.into()
    }
}

pub(super) fn json(data: &Data) -> Value {
    match *data {
        Data::Null | Data::DontCare => Value::Null,
        Data::Array(ref items) | Data::Structure(ref items) => items.iter().map(json).collect(),
        Data::Bool(value) => value.into(),
        Data::BitString { bits, ref bytes } => {
            let digits = bytes
                .iter()
                .flat_map(|byte| (0..8).rev().map(move |bit| char::from(b'0' + (byte >> bit & 1))));
            String::from_iter(digits.take(bits)).into()
        }
        Data::I8(value) => value.into(),
        Data::I16(value) => value.into(),
        Data::I32(value) => value.into(),
        Data::I64(value) => value.into(),
        Data::U8(value) | Data::Enum(value) | Data::Bcd(value) => value.into(),
        Data::U16(value) => value.into(),
        Data::U32(value) => value.into(),
        Data::U64(value) => value.into(),
        Data::F32(value) => float(value.into()),
        Data::F64(value) => float(value),
        Data::Octets(ref bytes) => hex::encode(bytes).into(),
        Data::Visible(ref bytes) | Data::Utf8(ref bytes) => text(bytes).into(),
        Data::DateTime(bytes) => hex::encode(bytes).into(),
        Data::Date(bytes) => hex::encode(bytes).into(),
        Data::Time(bytes) => hex::encode(bytes).into(),
    }
}

/// JSON has no number for NaN or infinity. They become strings, because null would be mistaken for null-data.
fn float(value: f64) -> Value {
    if value.is_finite() { value.into() } else { value.to_string().into() }
}

/// Meters that do not write UTF-8 write Windows-1251.
pub(super) fn text(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => encoding_rs::WINDOWS_1251.decode_without_bom_handling(bytes).0.into_owned(),
    }
}
