//! Fuzz targets for the two Mercury protocols. An input is a request and its answer, without address and CRC.

use super::{Fixture, bytes, joined, messages};
use native::mercury::{single_phase as single, slots, three_phase as three};
use std::hint::black_box;

fn exchanges(pairs: &[(&str, &str)]) -> Vec<Vec<u8>> {
    pairs.iter().map(|(request, answer)| joined(&[bytes(request), bytes(answer)])).collect()
}

pub(super) fn three_phase_seeds(_: &Fixture) -> Vec<Vec<u8>> {
    exchanges(&[
        ("01 01 010101010101", "00"),
        ("08 01", "28000011 160114 090000 B4E3C297D740"),
        ("04 00", "00 07 13 01 02 03 26 01"),
        ("08 13", "0010 08 1300 020326 1E"),
        ("06 03 0100 0F", "08 1300 020326 1E 1001 FFFF 2000 0000"),
        ("04 14 FF", "000713020326 000000000200 03"),
        ("18 00 020326 01", "01001027 FFFFFFFF 00000001 00000000"),
        ("08 16 00", "801027 401027 001027 000000"),
        ("08 14 08", "00401027 00401027 00000000 00000000"),
        ("08 11 70", "FFFB"),
    ])
}

pub(super) fn three_phase(_: &Fixture, input: &[u8]) -> bool {
    let [request, answer] = messages(input)[..] else { return false };
    black_box((three::serial(answer), three::firmware(answer), three::ratios(answer), three::clock(answer)));
    black_box((three::log_times(answer), three::self_test_errors(answer), three::Relay::of(answer)));
    black_box((
        three::Variant::of(answer).map(three::Variant::constant),
        answer.first_chunk().map(three::Record::of),
    ));
    assert!(three::Pointer::of(answer).iter().flat_map(|it| it.slots(4096)).all(|slot| slot < 4096));
    let Some(parsed) = three::Request::from_body(request) else { return false };
    assert_eq!(parsed.to_body(), request);
    black_box((parsed.measured(answer), three::answer(17, &parsed, answer)));
    three::answer(17, &parsed, &three::frame(17, answer)).is_some()
}

pub(super) fn single_phase_seeds(_: &Fixture) -> Vec<Vec<u8>> {
    exchanges(&[
        ("2F", "02625A11"),
        ("21", "01 130700 020326"),
        ("32 02", "00123456 00000100 FFFFFFFF FFFFFFFF"),
        ("63", "2301 0150 000340"),
        ("28", "0803 00 010310"),
        ("86 01", "0155"),
    ])
}

pub(super) fn single_phase(_: &Fixture, input: &[u8]) -> bool {
    let [&[command, ref data @ ..], answer] = messages(input)[..] else { return false };
    black_box((single::serial(answer), single::firmware(answer), single::date(answer), single::time(answer)));
    let measured = single::measured(command, answer).unwrap_or_default();
    let totals = Vec::from_iter(measured.iter().filter_map(|it| it.value));
    assert_eq!(slots::in_order(&totals, command.into()).len(), totals.len());
    let request = single::Frame { address: 17, command, data };
    black_box((request.answer_in(answer), single::Frame::first(answer, 0..=single::MAX_DATA)));
    request.answer_in(&single::Frame { data: answer, ..request }.to_bytes()).is_some()
}
