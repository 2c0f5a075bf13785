//! The frames of wired M-Bus.

use super::Unreadable;
use crate::{
    decode::report::{NamedValue, Report},
    model::Decimal,
};
use dlms::{Data, Obis};
use native::mbus::{Frame, FrameError, Record, Secondary, Telegram, Value, at_due_date};
use serde_json::Map;

pub(super) fn first(bytes: &[u8]) -> Result<(Report, usize), Unreadable> {
    let (frame, length) = Frame::decode(bytes).map_err(|error| match error {
        FrameError::Truncated => Unreadable::Truncated,
        other => Unreadable::Wrong(other.to_string()),
    })?;
    let (Frame::Short { control, address } | Frame::Long { control, address, .. }) = frame else {
        return Ok((Report::new("mbus-acknowledgement"), length));
    };
    let mut report = Report::new(if frame.is_answer() { "mbus-response" } else { "mbus-request" });
    report.add("command", frame.function().map_or_else(|| format!("{control:02X}"), str::to_owned));
    report.add("address", address);
    frame.fcb().into_iter().for_each(|fcb| report.add("fcb", fcb));
    if let Frame::Long { ci, data, .. } = frame {
        report.add_with_words("ci", ci, format!("{ci:02X}"));
        match frame.selection() {
            Some(mask) => report.add("secondary", mask.to_string()),
            None if frame.is_answer() => add_telegram(&mut report, ci, data),
            // A maker's own request may hold a password or a key.
            None => (report.data, report.is_secret) = (Some(Data::Octets(data.to_vec())), !data.is_empty()),
        }
    }
    Ok((report, length))
}

fn add_telegram(report: &mut Report, ci: u8, data: &[u8]) {
    Telegram::identity_in(ci, data).into_iter().for_each(|identity| add_identity(report, identity));
    match Telegram::decode(ci, data) {
        Ok(telegram) => {
            report.add("access_number", telegram.access_number);
            report.add_with_words("status", telegram.status, format!("{:02X}", telegram.status));
            report.add("more_follows", telegram.has_more);
            let records = telegram.records.iter().zip(telegram.codes()).enumerate();
            report.values.extend(records.map(|(place, (record, code))| named_value(place, record, code)));
        }
        Err(why) => {
            report.add("diagnostic", why.to_string());
            report.data = Some(Data::Octets(data.to_vec()));
        }
    }
}

fn add_identity(report: &mut Report, identity: Secondary) {
    report.add("id", identity.id());
    report.add("manufacturer", identity.manufacturer());
    report.add("version", identity.version());
    report.add("medium", identity.medium_name());
    report.add("secondary", identity.to_string());
}

fn named_value(place: usize, record: &Record, code: Option<Obis>) -> NamedValue {
    let Record { meaning, storage, .. } = record;
    let number = |sent: Data| {
        let number =
            Decimal::from_data(&sent).and_then(|it| it.times(Decimal::new(meaning.factor.into(), 0)));
        number.map(|number| number.scaled(meaning.exponent).to_string()).unwrap_or_default()
    };
    let value = match &record.value {
        Value::Missing => String::new(),
        Value::Integer(sent) => number(Data::I64(*sent)),
        Value::Float(sent) => number(Data::F64((*sent).into())),
        Value::Time(time) => time.to_string(),
        Value::Text(text) => text.clone(),
        Value::Bytes(bytes) => hex::encode(bytes),
    };
    let code = match storage {
        0 => code,
        1 => code.and_then(at_due_date),
        _ => None,
    };
    let numbers =
        [("storage", *storage), ("tariff", record.tariff.into()), ("subunit", record.subunit.into())];
    let texts = [
        ("obis", code.map(|obis| obis.to_string())),
        ("function", record.function.name().map(str::to_owned)),
        ("vife", (!meaning.extensions.is_empty()).then(|| hex::encode(&meaning.extensions))),
        ("no_value", (record.value == Value::Missing).then(|| hex::encode(&record.data))),
    ];
    let mut details = Map::from_iter([("record".to_owned(), place.into())]);
    details.extend(numbers.into_iter().filter(|it| it.1 > 0).map(|(key, it)| (key.to_owned(), it.into())));
    details.extend(texts.into_iter().filter_map(|(key, text)| Some((key.to_owned(), text?.into()))));
    NamedValue { name: meaning.name.clone(), value, unit: meaning.unit.map(str::to_owned), details }
}
