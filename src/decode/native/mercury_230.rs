//! The frames of Mercury 230, 234 and 236. An answer has a meaning only beside its request.

use super::{
    Context, Unreadable,
    mercury::{ENERGIES, add, add_measured, add_time},
};
use crate::decode::report::Report;
use dlms::Data;
use native::mercury::three_phase::{
    self as codec, Header, MAX_BODY, OVERHEAD, Pointer, Record, Relay, Request, SLOT, Status, Variant, log,
};

fn request_in(bytes: &[u8]) -> Option<Request> {
    (1..=Request::MAX_LENGTH).find_map(|length| Request::from_body(codec::body(bytes, length)?))
}

pub(super) fn first(bytes: &[u8], context: Context<'_>) -> Result<(Report, usize), Unreadable> {
    let address = *bytes.first().ok_or(Unreadable::Truncated)?;
    let asked = request_in(context.request).filter(|_| context.request.first() == Some(&address));
    // The answer to a test of the link equals its echo.
    let is_echo = bytes.starts_with(context.request) && asked != Some(Request::Test);
    let asked = asked.filter(|_| context.is_sent != Some(true) && !is_echo);
    let report = |kind: &str| {
        let mut report = Report::new(format!("mercury-230-{kind}"));
        report.add("address", address);
        report
    };
    if let Some(request) = asked {
        let status =
            || codec::body(bytes, 1).filter(|body| Status::of(body).is_some() && context.is_sent.is_none());
        if let Some(body) = codec::answer(address, &request, bytes).or_else(status) {
            let mut report = report("answer");
            report.add("command", request.subject());
            explain(&mut report, request, body);
            return Ok((report, body.len() + OVERHEAD));
        }
    }
    if context.is_sent == Some(false) {
        let is_short = asked.is_some_and(|it| bytes.len() < it.answer_length() + OVERHEAD);
        let may_be_echo = context.request.starts_with(bytes);
        let cause = || Unreadable::Wrong("it does not answer the request".to_owned());
        return Err(if is_short || may_be_echo { Unreadable::Truncated } else { cause() });
    }
    if let Some(request) = request_in(bytes) {
        let (mut report, body) = (report("request"), request.to_body());
        report.add("command", request.subject());
        match request {
            Request::Open { level, password } => {
                report.add("level", level);
                (report.data, report.is_secret) = (Some(Data::Octets(password.to_vec())), true);
            }
            _ => report.add("bytes", hex::encode(&body)),
        }
        return Ok((report, body.len() + OVERHEAD));
    }
    let Some(body) = (1..=MAX_BODY).find_map(|length| codec::body(bytes, length)) else {
        let is_short = bytes.len() < asked.map_or(1, |it| it.answer_length()) + OVERHEAD;
        return Err(if is_short {
            Unreadable::Truncated
        } else {
            Unreadable::Wrong("its CRC is wrong".to_owned())
        });
    };
    // The request that changes a password is not known here, and must not be shown.
    let is_secret = body.starts_with(&[0x03, 0x1F]);
    Ok((
        Report { data: Some(Data::Octets(body.to_vec())), is_secret, ..report("frame") },
        body.len() + OVERHEAD,
    ))
}

fn explain(report: &mut Report, request: Request, body: &[u8]) {
    if let (Some(status), [code]) = (Status::of(body), body) {
        return report.add_with_words("status", code & 0x0F, status.to_string());
    }
    match request {
        Request::Serial | Request::Passport => {
            let (serial, made) = codec::serial(body).unzip();
            add(report, "serial_number", serial);
            add(report, "manufactured", made.flatten());
            add(report, "firmware", body.get(7..).and_then(codec::firmware));
            add_variant(report, body.get(10..).unwrap_or_default());
        }
        Request::Firmware => add(report, "firmware", codec::firmware(body)),
        Request::Variant => add_variant(report, body),
        Request::Address => add(report, "address", body.get(1)),
        Request::Clock => add_time(report, "clock", codec::clock(body)),
        Request::Ratios => {
            add(report, "vt_ratio", codec::ratios(body).map(|[voltage, _]| voltage));
            add(report, "ct_ratio", codec::ratios(body).map(|[_, current]| current));
        }
        Request::Relay => add(report, "relay_open", Relay::of(body).map(|it| u8::from(it.is_off))),
        Request::Pointer => {
            add(report, "byte_address", Pointer::of(body).map(|it| u32::from(it.value) * SLOT));
            Pointer::of(body).into_iter().for_each(|it| add_header(report, it.header));
        }
        Request::Records { .. } => {
            for Record { header, counts } in body.as_chunks().0.iter().filter_map(Record::of) {
                add_header(report, header);
                ENERGIES
                    .iter()
                    .zip(counts)
                    .for_each(|(name, count)| add(report, &format!("{name}_half_pulses"), count));
            }
        }
        Request::Log { log, slot } => {
            body.chunks_exact(log::length(log)).for_each(|record| add_log_record(report, log, record));
            add(report, "slot", body.last().filter(|_| slot == log::NEWEST));
        }
        Request::Energy { array: 0x10..0x60, .. } => add_measured(report, &request.measured(body), false),
        _ => add_measured(report, &request.measured(body), true),
    }
    if report.values.is_empty() {
        report.add("bytes", hex::encode(body));
    }
}

fn add_variant(report: &mut Report, body: &[u8]) {
    let Some(variant) = Variant::of(body) else { return };
    add(report, "pulses_per_kwh", variant.constant().map(|it| it.pulses_per_kwh));
    add(report, "profile_slots", variant.has_profile().then(|| variant.slots()));
    add(report, "has_relay", Some(u8::from(variant.has_relay())));
    add(report, "has_dated_archives", Some(u8::from(variant.has_dated_archives())));
}

fn add_header(report: &mut Report, header: Header) {
    add_time(report, "time", Some(header.time));
    add(report, "period_minutes", Some(header.minutes));
    add(report, "incomplete", Some(u8::from(header.is_incomplete)));
    add(report, "winter", Some(u8::from(header.is_winter())));
}

fn add_log_record(report: &mut Report, log: u8, record: &[u8]) {
    let names: &[&str] = match log {
        log::POWER | 0x03..=0x05 | 0x17..=0x19 => &["on", "off"],
        log::CLOCK => &["before", "after"],
        log::WRITES => &[],
        _ if log == log::SELF_TEST || record.len() == 6 => &["time"],
        _ => &["start", "end"],
    };
    names.iter().zip(codec::log_times(record)).for_each(|(name, time)| add_time(report, name, time));
    let errors = codec::self_test_errors(record).filter(|_| log == log::SELF_TEST).unwrap_or(0);
    (1..=48)
        .filter(|number| errors >> (number - 1) & 1 != 0)
        .for_each(|number| add(report, "error", Some(number)));
}
