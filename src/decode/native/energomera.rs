//! The frames of Energomera's two protocols.

use super::{
    super::{
        explain::MASK,
        report::{NamedValue, Report},
    },
    Unreadable,
};
use dlms::DateTime;
use native::energomera::{
    Error,
    binary::{self, Configuration, Kind, command},
    text::{Frame, Style},
    values::{self, Item},
};

impl From<Error> for Unreadable {
    fn from(error: Error) -> Self {
        match error {
            Error::Truncated => Self::Truncated,
            Error::Wrong(cause) => Self::Wrong(cause.to_owned()),
        }
    }
}

pub(super) fn text(bytes: &[u8]) -> Result<(Report, usize), Unreadable> {
    let decode = |(parity, xor)| Frame::decode(bytes, Style { xor, parity });
    let attempts = [(false, false), (true, false), (false, true), (true, true)].map(decode);
    let best = attempts.iter().min_by_key(|it| (it.is_err(), **it != Err(Error::Truncated)));
    let (frame, length) = best.cloned().unwrap_or(Err(Error::Truncated))?;
    let with = |kind: &str, field, value: String| {
        let mut report = Report::new(kind);
        report.add(field, value);
        report
    };
    let report = match frame {
        Frame::SignOn(address) => with("sign-on", "address", address),
        Frame::Identification(text) => with("identification", "identification", text),
        Frame::Options(text) => with("options", "options", text),
        Frame::Ack => Report::new("ack"),
        Frame::Nak => Report::new("nak"),
        Frame::Command { address, name, text } => {
            let kind = match name.as_bytes() {
                [b'R', _] => "read-request",
                [b'W', _] => "write-request",
                _ => "command",
            };
            let is_secret = (name.starts_with('P') && name != "P0") || names_password(&text);
            let words = if is_secret { format!("{name} {MASK}") } else { format!("{name} {text}") };
            let mut report = Report { is_secret, ..Report::new(kind) };
            report.add_with_words("command", name, words.trim_end());
            report.add_to_json("text", if is_secret { MASK.to_owned() } else { text });
            address.into_iter().for_each(|address| report.add("address", address));
            report
        }
        Frame::Answer(text) => {
            let items = values::items(&text).ok_or(Error::Wrong("the answer is not names and values"))?;
            let is_secret = names_password(&text);
            let values = items.iter().map(|item| named(item, is_secret)).collect();
            Report { values, is_secret, ..Report::new("answer") }
        }
    };
    Ok((report, length))
}

fn names_password(text: &str) -> bool {
    text.contains("PASSW") || text.contains("PSW")
}

fn named(&Item { name, place, value }: &Item<'_>, is_secret: bool) -> NamedValue {
    let error = values::error(value);
    let unit = match name.as_bytes() {
        _ if error.is_some() => None,
        [b'E', _, _, b'P', b'E' | b'I'] => Some("kWh"),
        [b'E', _, _, b'Q', b'E' | b'I'] => Some("kvarh"),
        b"POWEP" | b"POWPP" | b"GRAPE" | b"GRAPI" => Some("kW"),
        b"VOLTA" => Some("V"),
        b"CURRE" => Some("A"),
        b"FREQU" => Some("Hz"),
        _ => None,
    };
    NamedValue {
        name: format!("{name} {}", place + 1).trim_start().to_owned(),
        value: if is_secret { MASK } else { value }.to_owned(),
        unit: unit.map(str::to_owned),
        details: error.iter().map(|code| ("error".to_owned(), values::error_meaning(*code).into())).collect(),
    }
}

pub(super) fn binary(bytes: &[u8]) -> Result<(Report, usize), Unreadable> {
    let (binary::Frame { to, from, kind, command, data }, length) = binary::Frame::decode(bytes)?;
    let mut report = match kind {
        Kind::Request { password } => Report { is_secret: password != 0, ..Report::new("request") },
        Kind::Answer => Report { values: binary_values(command, &data), ..Report::new("answer") },
        Kind::Error => Report::new("error"),
    };
    report.add("destination", to);
    report.add("source", from);
    let code = format!("{command:04X}");
    report.add_with_words("command", code.as_str(), format!("{code} ({})", command::name(command)));
    match kind {
        Kind::Error => report.add("result", binary::error_meaning(data.first().copied())),
        _ if data.is_empty() => {}
        // An unknown command may read or write a password.
        _ if command::name(command) == command::name(0) => {
            report.is_secret = true;
            report.add("bytes", MASK);
        }
        _ => report.add("bytes", hex::encode(data)),
    }
    Ok((report, length))
}

fn iso(time: DateTime) -> String {
    let [month, day, hour, minute, second] =
        [time.month, time.day, time.hour, time.minute, time.second].map(Option::unwrap_or_default);
    format!("{}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}", time.year.unwrap_or_default())
}

/// A count has no unit, because only the meter's configuration says where its point is.
fn binary_values(code: u16, data: &[u8]) -> Vec<NamedValue> {
    let value = |name: &str, value: String, unit: Option<&str>| NamedValue {
        name: name.to_owned(),
        value,
        unit: unit.map(str::to_owned),
        ..NamedValue::default()
    };
    let hundredths = |count: u32| format!("{}.{:02}", count / 100, count % 100);
    let one = |name, text: Option<String>| Vec::from_iter(text.map(|text| value(name, text, None)));
    match (code, data.len()) {
        (command::ADDRESS, 2) => one("address", Some(binary::integer(data).to_string())),
        (command::SERIAL, _) => one("part of the serial number", binary::serial(data)),
        (command::CLOCK, _) => one("clock", binary::clock(data).map(iso)),
        (command::CONFIGURATION, _) => {
            one("decimals", Configuration::decode(data).map(|it| it.decimals.to_string()))
        }
        (command::RELAY, 1) => one("relay", Some(if data[0] & 1 == 0 { "off" } else { "on" }.to_owned())),
        (command::TARIFF, 7) => Vec::from_iter(
            binary::energy(data).map(|count| value("energy A+", hundredths(count), Some("kWh"))),
        ),
        (command::TARIFF | command::TOTAL | command::DAY_TARIFF | command::DAY_TOTAL, _) => {
            one("count of energy A+", binary::energy(data).map(|count| count.to_string()))
        }
        (command::POWER, 3) => one("count of power", Some(binary::integer(data).to_string())),
        (command::PROFILE, _) => {
            let text = |count: Option<u32>| count.map_or("absent".to_owned(), |count| count.to_string());
            binary::periods(data)
                .into_iter()
                .map(|count| value("count of energy A+", text(count), None))
                .collect()
        }
        (command::VOLTAGE, _) => data
            .chunks_exact(2)
            .map(|it| value("voltage", hundredths(binary::integer(it)), Some("V")))
            .collect(),
        _ => Vec::new(),
    }
}
