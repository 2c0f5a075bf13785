//! The fuzz target for M-Bus. Each message is tried as a frame, and as the CI and the data of a telegram, because
//! few mutations keep a checksum right.

use super::{Fixture, bytes, joined, messages};
use meterhub::internals::{collect::parsers::mbus_values, model::Utc};
use native::mbus::{Frame, Secondary, Telegram};

const HEADER: &str = "72 78563412 2d2c 01 04 05 00 0000";

pub(super) fn seeds(_: &Fixture) -> Vec<Vec<u8>> {
    let telegram = |records: &str| bytes(&format!("{HEADER} {records}"));
    let first = telegram(
        "0406 e7910000 0c14 19116201 055b 2b4bac41 046d 1a2f6511 04fb0d 01000000 4406 51820000 426c 5f1c 1f",
    );
    let second = telegram(
        "840106 03000000 8601 6d 000008162700 02fc03485225 74 d411 0d78 02 3147 0d13 d2 3412 2f 0f 0102",
    );
    vec![
        joined(&[first, second]),
        joined(&[Frame::select(Secondary::ANY), telegram("8e9040 84ff00 000000000000")]),
    ]
}

pub(super) fn readout(fixture: &Fixture, input: &[u8]) -> bool {
    let telegram = |message: &[u8]| match Frame::decode(message) {
        Ok((Frame::Long { ci, data, .. }, _)) => Telegram::decode(ci, data).ok(),
        _ => Telegram::decode(*message.first()?, &message[1..message.len().min(253)]).ok(),
    };
    let telegrams = messages(input).into_iter().take(64).filter_map(telegram).collect();
    // The status byte is always a value.
    mbus_values(telegrams, &fixture.zone, Utc(1_800_000_000)) > 1
}
