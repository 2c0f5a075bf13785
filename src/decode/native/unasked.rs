//! P1 telegrams and SML frames.

use super::{Context, Unreadable};
use crate::{
    decode::report::{NamedValue, Report},
    model::{Decimal, Local},
};
use dlms::{DateTime, security::Keys};
use native::{
    p1::{self, Content, Line, Number},
    sml::{self, Entry, Value},
    unasked::Error,
};

impl From<Error> for Unreadable {
    fn from(error: Error) -> Self {
        match error {
            Error::Truncated => Self::Truncated,
            Error::NoKey => Self::Wrong("it is ciphered; give --encryption-key".to_owned()),
            other => Self::Wrong(other.to_string()),
        }
    }
}

pub(super) fn p1(bytes: &[u8], context: Context<'_>) -> Result<(Report, usize), Unreadable> {
    let keys = context.encryption_key.map(|key| Keys::Aes {
        encryption: key.into(),
        authentication: context.authentication_key.unwrap_or(&p1::USUAL_AUTHENTICATION_KEY).into(),
    });
    let (telegram, length) = among_noise(bytes, context, |bytes| p1::first(bytes, keys.as_ref()))?;
    let mut report = Report::new("p1-telegram");
    report.add("identification", &*telegram.identification);
    report.add("crc", if telegram.is_checked { "ok" } else { "none" });
    telegram.system_title.inspect(|title| report.add("system_title", hex::encode(title)));
    report.values = telegram.lines.iter().flat_map(line_values).collect();
    Ok((report, length))
}

pub(super) fn sml(bytes: &[u8], context: Context<'_>) -> Result<(Report, usize), Unreadable> {
    let (frame, length) = among_noise(bytes, context, sml::first)?;
    let mut report = Report::new("sml-frame");
    report.add("identification", frame.serial());
    report.add("server_id", hex::encode(&frame.server_id));
    report.values = frame.entries.iter().map(entry_value).collect();
    Ok((report, length))
}

/// A dump begins and ends anywhere, so the bytes around a message count as part of it. The line monitor shows
/// them as noise.
fn among_noise<T>(
    bytes: &[u8],
    context: Context<'_>,
    first: impl Fn(&[u8]) -> Result<(T, usize), Error>,
) -> Result<(T, usize), Error> {
    if context.is_sent.is_some() {
        return first(bytes);
    }
    let next = |from: usize| {
        let mut results = (from..bytes.len()).map(|start| (start, first(&bytes[start..])));
        results.find(|(_, result)| !matches!(result, Err(Error::NoStart)))
    };
    let (start, result) = next(0).ok_or(Error::NoStart)?;
    let (message, length) = result?;
    let following = next(start + length).filter(|(_, result)| !matches!(result, Err(Error::Truncated)));
    Ok((message, following.map_or(bytes.len(), |(start, _)| start)))
}

fn named(name: &str, value: String, unit: Option<String>) -> NamedValue {
    NamedValue { name: name.to_owned(), value, unit, ..NamedValue::default() }
}

fn shown(time: &DateTime) -> Option<String> {
    Local::from_fields(time).map(|time| time.civil().to_string())
}

fn line_values(line: &Line) -> Vec<NamedValue> {
    let name = line.code.and_then(|_| line.address().split('*').next()).unwrap_or("unparsed");
    let number = |it: &Number| {
        named(name, Decimal::new(it.digits.into(), -i32::from(it.decimals)).to_string(), it.unit.clone())
    };
    let with = |mut value: NamedValue, key: &str, time: Option<&DateTime>| {
        value.details.insert(key.to_owned(), time.and_then(shown).into());
        let is_summer = time.and_then(|time| time.status).map(|status| status != 0);
        value.details.extend(is_summer.map(|it| ("summer".to_owned(), it.into())));
        value
    };
    match &line.content {
        Content::Number(value) => vec![number(value)],
        Content::Text(text) => vec![named(name, text.clone(), None)],
        Content::Time(time) => {
            vec![with(named(name, shown(time).unwrap_or_default(), None), "time", Some(time))]
        }
        Content::Timed(time, value) => vec![with(number(value), "time", time.as_ref())],
        Content::Failures(failures) => Vec::from_iter(failures.iter().map(|(end, seconds)| {
            with(named(name, seconds.to_string(), Some("s".to_owned())), "end", Some(end))
        })),
        Content::Peaks(peaks) => Vec::from_iter(peaks.iter().map(|peak| {
            let mut value = with(number(&peak.demand), "time", peak.time.as_ref());
            value.details.insert("closed".to_owned(), shown(&peak.closed).into());
            value
        })),
        Content::Raw if line.code.is_some() => vec![named(name, line.brackets().to_owned(), None)],
        Content::Raw => vec![named(name, line.text.clone(), None)],
    }
}

fn entry_value(entry: &Entry) -> NamedValue {
    let name = entry.code.map(|dlms::Obis([a, b, c, d, e, f])| format!("{a}-{b}:{c}.{d}.{e}*{f}"));
    let value = match &entry.value {
        Value::Absent => String::new(),
        Value::Boolean(flag) => flag.to_string(),
        Value::Integer(integer) => Decimal::new(*integer, entry.scaler.into()).to_string(),
        Value::Bytes(bytes) | Value::Raw(bytes) => hex::encode(bytes),
    };
    let unit = entry.unit.and_then(dlms::unit_symbol).map(str::to_owned);
    let mut value = named(name.as_deref().unwrap_or("unparsed"), value, unit);
    value.details.extend(entry.status.map(|status| ("status".to_owned(), status.into())));
    value
}
