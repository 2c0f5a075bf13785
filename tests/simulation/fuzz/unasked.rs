//! The fuzz targets for P1 and SML. Each input is also tried under a right CRC, which a mutation would break.

use super::{Fixture, bytes};
use crate::talker::{crc16, with_crc};
use dlms::security::{Ciphering, Form, Keys, Protection};
use meterhub::internals::collect::parsers::columns_of_unasked;
use native::{
    p1, sml,
    unasked::{Error, MAX_MESSAGE, take_next},
};

const LINES: &str = "/ABC5\r\n\r\n0-0:1.0.0(200426223325S)\r\n0-0:96.1.1(453030)\r\n1-0:1.8.1*255(002130.115*kWh)\r\n\
    1-0:99.97.0(1)(0-0:96.7.19)(190326095015W)(0000002014*s)\r\n1-0:1.6.0(200509134558S)(02.589*kW)\r\n\
    0-0:98.1.0(1)(1-0:1.6.0)(1-0:1.6.0)(200501000000S)(632525252525W)(03.695*kW)\r\n0-1:24.1.0(3)\r\n\
    0-1:96.1.0(3238)\r\n0-1:24.3.0(160315210000)(00)(60)(1)(0-1:24.2.1)(m3)\r\n(04083.631)\r\n!";

fn keys() -> Keys {
    Keys::Aes { encryption: vec![1; 16].into(), authentication: vec![2; 16].into() }
}

pub(super) fn p1_seeds(_: &Fixture) -> Vec<Vec<u8>> {
    let (old, ciphering) = (
        format!("{LINES}\r\n"),
        Ciphering { keys: keys(), protection: Protection::Both, form: Form::GeneralGlobal },
    );
    let with_parity = old.bytes().map(|byte| byte | ((byte.count_ones() as u8 % 2) << 7)).collect();
    let sealed = ciphering.protect(*b"ABC12345", 1, &with_crc(LINES)).unwrap();
    vec![old.into(), LINES.into(), with_parity, with_crc(LINES), sealed]
}

pub(super) fn p1(_: &Fixture, input: &[u8]) -> bool {
    let (mended, mut confirmation) = (with_crc(&String::from_utf8_lossy(input)), p1::Confirmation::default());
    let telegrams = all([input, &mended].concat(), |bytes| p1::first(bytes, Some(&keys())));
    let found = telegrams.into_iter().map(|telegram| confirmation.add(telegram)).count();
    [input, &mended].map(columns_of_unasked).iter().any(Option::is_some) || found > 0
}

pub(super) fn sml_seeds(_: &Fixture) -> Vec<Vec<u8>> {
    let messages = bytes(
        "76 0202 6200 6200 72 630701 77 01 0b0a01445a47000282225e 01 7262016500000001 73 \
         77 070100010800ff 641c0104 01 621e 52ff 65033c9389 01 77 070100100700ff 01 01 621b 52fe 538b28 01 \
         77 070100603201 01 01 01 01 01 04445a47 01 01 01 630000 00",
    );
    vec![framed(&messages), messages]
}

pub(super) fn sml(_: &Fixture, input: &[u8]) -> bool {
    let mended = framed(input);
    let found = all([input, &mended].concat(), sml::first).len();
    [input, &mended].map(columns_of_unasked).iter().any(Option::is_some) && found > 0
}

fn framed(messages: &[u8]) -> Vec<u8> {
    let padding = &[0; 3][..messages.len().next_multiple_of(4) - messages.len()];
    let mut frame =
        [&sml::START, messages, padding, &[0x1B, 0x1B, 0x1B, 0x1B, 0x1A, padding.len() as u8]].concat();
    frame.extend((!crc16(0x8408, 0xFFFF, &frame)).to_le_bytes());
    frame
}

fn all<T>(mut stream: Vec<u8>, first: impl Fn(&[u8]) -> Result<(T, usize), Error>) -> Vec<T> {
    let found = std::iter::from_fn(|| take_next(&mut stream, &first)).flatten().collect();
    assert!(stream.len() < MAX_MESSAGE);
    found
}
