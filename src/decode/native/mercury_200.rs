//! The frames of Mercury 200 and 206. The length of the data tells a request from an answer.

use super::{
    Unreadable,
    mercury::{add, add_measured, add_time},
};
use crate::decode::report::Report;
use native::mercury::single_phase::{self as codec, Frame, MAX_DATA, OVERHEAD};

pub(super) fn first(bytes: &[u8], is_sent: Option<bool>) -> Result<(Report, usize), Unreadable> {
    let command = *bytes.get(4).ok_or(Unreadable::Truncated)?;
    // For a command that is not known, only the line monitor can tell the direction.
    let (request, answer) = match codec::lengths(command) {
        Some((length, answer)) => (Frame::first(bytes, length..=length), answer),
        None => (Frame::first(bytes, 0..=MAX_DATA).filter(|_| is_sent == Some(true)), 0..=MAX_DATA),
    };
    let longest = codec::lengths(command).map_or(0, |(length, _)| length).max(*answer.end());
    let Some(frame) = request.or_else(|| Frame::first(bytes, answer)) else {
        let is_short = bytes.len() < longest + OVERHEAD;
        return Err(if is_short {
            Unreadable::Truncated
        } else {
            Unreadable::Wrong("its CRC is wrong".to_owned())
        });
    };
    let mut report = Report::new(match (request, codec::lengths(command), is_sent) {
        (Some(_), ..) => "mercury-200-request",
        (None, None, None) => "mercury-200-frame",
        _ => "mercury-200-answer",
    });
    report.add("address", frame.address);
    report.add("command", format!("{command:02X}"));
    match request {
        Some(_) if command == codec::SET_CLOCK => add_time(&mut report, "clock", codec::time(frame.data)),
        Some(_) => {}
        None => explain(&mut report, frame),
    }
    if report.values.is_empty() && !frame.data.is_empty() {
        report.add("bytes", hex::encode(frame.data));
    }
    Ok((report, frame.data.len() + OVERHEAD))
}

fn explain(report: &mut Report, Frame { command, data, .. }: Frame<'_>) {
    match command {
        codec::SERIAL => add(report, "serial_number", codec::serial(data)),
        codec::MADE => add(report, "manufactured", codec::date(data)),
        codec::CLOCK => add_time(report, "clock", codec::time(data)),
        codec::LAST_POWER_OFF => add_time(report, "last_power_off_time", codec::time(data)),
        codec::LAST_POWER_ON => add_time(report, "last_power_on_time", codec::time(data)),
        codec::PARAMETER => add(report, "relay_closed", codec::is_relay_on(data).map(u8::from)),
        codec::FIRMWARE => {
            let (version, date) = codec::firmware(data).unzip();
            add(report, "firmware", version);
            add(report, "firmware_date", date.flatten());
        }
        _ => add_measured(report, &codec::measured(command, data).unwrap_or_default(), true),
    }
}
