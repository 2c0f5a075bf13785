#![allow(clippy::unwrap_used)]

use super::{
    Error, binary,
    text::{Frame, MAX_FRAME, Style},
    values::{self, answer, number},
};

const STYLES: [Style; 3] = [
    Style { xor: false, parity: false },
    Style { xor: false, parity: true },
    Style { xor: true, parity: false },
];

#[test]
fn requests_have_the_bytes_that_meters_have_answered() {
    assert_eq!(Frame::command("R1", "ENMPE(04.22)").encode(STYLES[0]), b"\x01R1\x02ENMPE(04.22)\x03D");
    assert_eq!(Frame::command("B0", "").encode(STYLES[0]), b"\x01B0\x03u");
    let (kind, command) = (binary::Kind::Request { password: 777_777 }, binary::command::TARIFF);
    let request = binary::Frame { to: 0xD569, from: binary::CLIENT, kind, command, data: vec![0, 0] };
    assert_eq!(hex::encode(request.encode()), "c04869d5fd0031de0b00d2013000001fc0");
}

#[test]
fn an_answer_counts_only_for_its_own_name() {
    let two = Some(Ok(vec!["1.5".to_owned(), "0.0".to_owned()]));
    assert_eq!(answer("ET0PE(1.5)\r\nET0PE(0.0)\r\n", "ET0PE"), two);
    assert_eq!(answer("ET0PE(1.5)\r\n(0.0)\r\n", "ET0PE"), two);
    for other in ["ENDPE(1.5)\r\n", "(1.5)\r\n", "ET0PE(1.5)ENDPE(2)", "ET0PE(1.5", "ENDPE(ERR18)"] {
        assert_eq!(answer(other, "ET0PE"), None, "{other}");
    }
    assert_eq!(answer("(ERR12)\r\n", "ET0PE"), Some(Err(12)));
    assert_eq!(answer("ET0PE(1.5)\r\n(ERR31)\r\n", "ET0PE"), Some(Err(31)));
}

#[test]
fn a_number_is_exact_or_refused() {
    assert_eq!(number("8032.5160368"), Some(8_032_516_036_800));
    assert_eq!(number("-0.05"), Some(-50_000_000));
    for bad in ["", "-", ".5", "1.2.3", "1e3", "+1", "1,5", "0.0000000001", "99999999999"] {
        assert_eq!(number(bad), None, "{bad}");
    }
}

#[test]
fn a_frame_that_never_ends_is_refused_at_its_limit() {
    let text = [&[2][..], &[b'0'; MAX_FRAME]].concat();
    assert_eq!(Frame::decode(&text, STYLES[0]), Err(Error::Wrong("the frame is too long")));
    let bytes = [&[binary::END][..], &[1; binary::MAX_FRAME]].concat();
    assert_eq!(binary::Frame::decode(&bytes).err(), Some(Error::Wrong("the frame is too long")));
}

#[test]
fn frames_come_back_whole_and_no_flipped_bit_passes() {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..600 {
        let text = format!("GRAPE({}.{})\r\n", random.u32(..), random.u16(..));
        let address = Some(random.u32(..).to_string());
        let command = Frame::Command { address, name: "R1".to_owned(), text: text.clone() };
        let (answer, style) = (Frame::Answer(text), STYLES[round % 3]);
        for frame in [&command, &answer] {
            let bytes = frame.encode(style);
            assert_eq!(Frame::decode(&bytes, style), Ok((frame.clone(), bytes.len())));
            assert_eq!(Frame::decode(&bytes[..random.usize(..bytes.len())], style), Err(Error::Truncated));
        }
        let mut bytes = answer.encode(style);
        let place = random.usize(..bytes.len());
        bytes[place] ^= 1 << random.u8(..8);
        assert!(!matches!(Frame::decode(&bytes, style), Ok((Frame::Answer(_), _))));

        let data =
            Vec::from_iter((0..random.usize(..16)).map(|_| random.choice([0xC0, 0xDB, 0xD0, 7]).unwrap()));
        let (to, from, kind) = match round % 2 {
            0 => (random.u16(256..), binary::CLIENT, binary::Kind::Request { password: random.u32(..) }),
            _ => (binary::CLIENT, random.u16(..), binary::Kind::Answer),
        };
        let frame = binary::Frame { to, from, kind, command: random.u16(..), data };
        let mut bytes = frame.encode();
        assert!(binary::Frame::decode(&bytes) == Ok((frame, bytes.len())));
        let place = random.usize(..bytes.len());
        bytes[place] ^= 1 << random.u8(..8);
        assert!(binary::Frame::decode(&bytes).is_err());
    }
}

#[test]
fn the_clock_and_the_profile_setup_are_read_as_the_manuals_give_them() {
    let time = binary::clock(&[0x36, 0x04, 0x20, 0x06, 0x04, 0x04, 0x20]).unwrap();
    assert_eq!(Some(time), values::clock("06.04.04.20", "20:04:36"));
    let sunday = dlms::DateTime { weekday: Some(7), ..time };
    assert_eq!(binary::encode_clock(&sunday), Some([0x36, 0x04, 0x20, 0, 0x04, 0x04, 0x20]));
    assert_eq!(values::profile_setup("1E:71,72,73,74,0,0"), Some([30, 0x71, 0x72, 0x73, 0x74, 0, 0]));
}
