//! The columns of an SML frame. SML has the codes, scalers and units of DLMS.

use super::Message;
use crate::model::Column;
use dlms::Data;
use native::sml::{Entry, Frame, Value};

const NO_UNIT: u8 = 255;

pub(super) fn message(frame: &Frame) -> Message {
    let identification = frame.maker().map(str::to_owned);
    let mut message = Message { serial: Some(frame.serial()), identification, ..Message::default() };
    let mut unparsed = Vec::new();
    for Entry { code, unit, scaler, value, .. } in &frame.entries {
        let cell = match value {
            Value::Absent => Data::Null,
            Value::Boolean(flag) => Data::Bool(*flag),
            Value::Integer(integer) => i64::try_from(*integer).map_or(Data::U64(*integer as u64), Data::I64),
            Value::Bytes(bytes) | Value::Raw(bytes) => Data::Octets(bytes.clone()),
        };
        match code.filter(|code| !message.has(*code)) {
            Some(code) if unit.is_some() || *scaler != 0 => {
                message.present.push((Column::register(code, *scaler, unit.unwrap_or(NO_UNIT)), cell));
            }
            Some(code) => message.present.push((Column::data(code), cell)),
            None => unparsed.push(match (code, value) {
                (None, Value::Raw(bytes)) => hex::encode(bytes),
                _ => format!(
                    "{} {}",
                    code.map(|it| it.to_string()).unwrap_or_default(),
                    hex::encode(cell.to_bytes())
                ),
            }),
        }
    }
    message.keep_unparsed(&unparsed);
    message
}
