//! The columns, archives and sub-meters of a P1 telegram.

use super::{Archive, Message};
use crate::model::{
    CapturePeriod, Channel, Column, Local, Scale, SubMeter, cosem::VALUE, cosem::extended_register,
};
use dlms::{Data, DateTime, Obis};
use native::p1::{Content, Line, Number, Peak, Telegram};

const CHANNELS: std::ops::RangeInclusive<u8> = 1..=4;
const NO_UNIT: u8 = 255;
const SECONDS: u8 = 7;
const FAILURE_DURATION: Obis = Obis([0, 0, 96, 7, 19, 255]);
const MAX_DEMAND: Obis = Obis([1, 0, 1, 6, 0, 255]);
/// The lines that may identify the meter, the best first.
const IDENTIFIERS: [Obis; 5] = [
    Obis([0, 0, 96, 1, 1, 255]),
    Obis([0, 0, 96, 1, 0, 255]),
    Obis([0, 0, 42, 0, 0, 255]),
    Obis([1, 0, 0, 0, 0, 255]),
    Obis([0, 0, 96, 1, 255, 255]),
];

pub(super) fn message(telegram: &Telegram) -> Message {
    let mut message = Message {
        serial: IDENTIFIERS.into_iter().find_map(|code| identifier(telegram, code)),
        identification: Some(telegram.identification.clone()),
        ..Message::default()
    };
    let mut archived = Vec::new();
    for number in CHANNELS {
        let (mut channel, found) = (Channel { number, ..Channel::default() }, sub_meter(telegram, number));
        if let Some((sub_meter, archive, line)) = found {
            let serial = Data::Visible(sub_meter.serial.clone().into()).to_bytes();
            channel.identifier = Some((format!("1/0.{number}.96.1.0.255"), VALUE, serial));
            channel.sub_meter = Some(sub_meter);
            message.archives.push(archive);
            archived.push(line);
        }
        message.channels.push(channel);
    }
    let mut unparsed = Vec::new();
    for line in telegram.lines.iter().filter(|line| !archived.contains(line)) {
        match line.code.filter(|code| !message.has(*code)) {
            Some(code) => add(&mut message, code, line),
            None => unparsed.push(line.text.clone()),
        }
    }
    message.keep_unparsed(&unparsed);
    message
}

fn add(message: &mut Message, code: Obis, line: &Line) {
    let text = |text: &str| vec![(Column::data(code), Data::Utf8(text.into()))];
    let values = match &line.content {
        Content::Number(number) => {
            register(code, number).map(|column| vec![(column, Data::I64(number.digits))])
        }
        Content::Text(value) => Some(text(value)),
        Content::Time(time) => {
            message.clock = Some(*time);
            Some(vec![(Column::clock(), time.to_data())])
        }
        Content::Timed(time, number) => timed(code, *time, number).map(Vec::from),
        Content::Failures(failures) => {
            let rows = failures.iter().map(|(end, seconds)| (*end, vec![Data::U32(*seconds)]));
            let columns = vec![Column::register(FAILURE_DURATION, 0, SECONDS)];
            message.archives.push(log("power_failure", columns, rows.collect()));
            return;
        }
        Content::Peaks(peaks) => peak_log(peaks).map(|log| message.archives.push(log)).map(|()| Vec::new()),
        Content::Raw => None,
    };
    message.present.extend(values.unwrap_or_else(|| text(line.brackets())));
}

/// Returns `None` if the unit is not known.
fn register(code: Obis, number: &Number) -> Option<Column> {
    let Scale { scaler, unit } = match &number.unit {
        Some(symbol) => Scale::of_symbol(symbol)?,
        None if number.decimals == 0 && code.0[0] == 0 => return Some(Column::data(code)),
        None => Scale { scaler: 0, unit: NO_UNIT },
    };
    Some(Column::register(code, scaler - number.decimals.cast_signed(), unit))
}

/// A value and its capture time.
fn timed(code: Obis, time: Option<DateTime>, number: &Number) -> Option<[(Column, Data); 2]> {
    let value = Column { class: extended_register::CLASS, ..register(code, number)? };
    let capture =
        Column { class: value.class, attribute: extended_register::CAPTURE_TIME, ..Column::data(code) };
    Some([(value, Data::I64(number.digits)), (capture, time.map_or(Data::Null, |time| time.to_data()))])
}

/// The meter prints its newest row first.
fn log(name: &str, columns: Vec<Column>, mut rows: Vec<(DateTime, Vec<Data>)>) -> Archive {
    rows.sort_by_key(|(time, _)| Local::from_fields(time));
    Archive { name: name.to_owned(), capture_period: CapturePeriod::Irregular, columns, rows }
}

fn peak_log(peaks: &[Peak]) -> Option<Archive> {
    let (mut columns, mut rows) = (None, Vec::new());
    for peak in peaks {
        let (own, cells): (Vec<_>, Vec<_>) = timed(MAX_DEMAND, peak.time, &peak.demand)?.into_iter().unzip();
        if *columns.get_or_insert_with(|| own.clone()) != own {
            return None;
        }
        rows.push((peak.closed, cells));
    }
    Some(log("billing", columns?, rows))
}

/// Most identifiers are ASCII that is written in hex.
fn identifier(telegram: &Telegram, code: Obis) -> Option<String> {
    let Content::Text(printed) = &telegram.line(code)?.content else { return None };
    let is_legible =
        |text: &String| text.bytes().all(|it| it.is_ascii_alphanumeric() || b" -_\0".contains(&it));
    let decoded = hex::decode(printed).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let decoded = decoded.filter(|text| code.0[0] == 0 && is_legible(text));
    let text = decoded.as_ref().unwrap_or(printed).trim_matches([' ', '\0']);
    text.bytes().any(|letter| letter != b'0').then(|| text.to_owned())
}

/// A channel that is not in use may still have lines, with an empty identifier or without a unit.
fn sub_meter(telegram: &Telegram, channel: u8) -> Option<(SubMeter, Archive, &Line)> {
    let serial = [0, 1].into_iter().find_map(|e| identifier(telegram, Obis([0, channel, 96, 1, e, 255])))?;
    let (line, code, time, number) =
        telegram.lines.iter().find_map(|line| match (line.code?.0, &line.content) {
            ([0, own, 24, group @ (2 | 3), instance, _], Content::Timed(time, number)) if own == channel => {
                // Versions 2.2 and 3 print the value as a profile of one row.
                Some((
                    line,
                    Obis([0, channel, 24, 2, if group == 2 { instance } else { 1 }, 255]),
                    *time,
                    number,
                ))
            }
            _ => None,
        })?;
    let column = register(code, number).filter(|column| column.unit().is_some())?;
    let device_type = match telegram.line(Obis([0, channel, 24, 1, 0, 255])).map(|line| &line.content) {
        Some(Content::Number(medium)) => medium.digits.try_into().ok(),
        _ => None,
    };
    let scales = vec![(code.0[4], column.scaling.scale()?)];
    let archive = Archive {
        name: format!("mbus_ch{channel}"),
        // A telegram has only the latest reading.
        capture_period: CapturePeriod::OnDemand,
        columns: vec![Column { class: extended_register::CLASS, ..column }],
        rows: Vec::from_iter(time.filter(is_set).map(|time| (time, vec![Data::I64(number.digits)]))),
    };
    Some((SubMeter { channel, serial, device_type, scales, ..SubMeter::default() }, archive, line))
}

/// A sub-meter that has not yet been read has a time in 1970 or 2000.
fn is_set(time: &DateTime) -> bool {
    time.year > Some(2000) && Local::from_fields(time).is_some()
}
