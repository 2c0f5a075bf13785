use dlms::apdu::Apdu;
use dlms::hdlc::{Address, Control, Deframer, Frame, Parameters};
use dlms::{CaptureObject, Data, DateTime, DecodeError, Obis};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::harness::*;

pub(crate) fn any_data() -> impl Strategy<Value = Data> {
    let text = || vec(any::<u8>(), 0..300);
    let leaf = prop_oneof![
        Just(Data::Null),
        Just(Data::DontCare),
        any::<bool>().prop_map(Data::Bool),
        (1..=8usize, any::<u8>()).prop_map(|(bits, byte)| Data::BitString { bits, bytes: vec![byte] }),
        any::<i8>().prop_map(Data::I8),
        any::<i16>().prop_map(Data::I16),
        any::<i32>().prop_map(Data::I32),
        any::<i64>().prop_map(Data::I64),
        any::<u8>().prop_map(Data::U8),
        any::<u16>().prop_map(Data::U16),
        any::<u32>().prop_map(Data::U32),
        any::<u64>().prop_map(Data::U64),
        any::<u8>().prop_map(Data::Enum),
        any::<u8>().prop_map(Data::Bcd),
        any::<f32>().prop_map(Data::F32),
        any::<f64>().prop_map(Data::F64),
        text().prop_map(Data::Octets),
        text().prop_map(Data::Visible),
        text().prop_map(Data::Utf8),
        any::<[u8; 12]>().prop_map(Data::DateTime),
        any::<[u8; 5]>().prop_map(Data::Date),
        any::<[u8; 4]>().prop_map(Data::Time),
    ];
    leaf.prop_recursive(3, 30, 5, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..5).prop_map(Data::Array),
            vec(inner, 0..5).prop_map(Data::Structure)
        ]
    })
}

fn any_frame() -> impl Strategy<Value = Frame> {
    let address = prop_oneof![(0..128u16, 0..128u16, 1..=2u8), (0..16384u16, 0..16384u16, Just(4))];
    (address, 0..8u8, 0..8u8, any::<[bool; 2]>(), vec(prop_oneof![Just(0x7E), any::<u8>()], 0..600)).prop_map(
        |((logical, physical, width), sequence, expected, [poll, segmented], information)| Frame {
            destination: client_address(),
            source: Address::new(logical, physical, width).unwrap(),
            control: Control::I { sequence, expected },
            poll,
            segmented,
            information,
        },
    )
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn values_survive_encoding_and_no_part_of_one_decodes(data in any_data(), cut: prop::sample::Index) {
        let encoded = data.to_bytes();
        prop_assert_eq!(Data::decode(&encoded), Ok(data));
        prop_assert_eq!(Data::decode(&encoded[..cut.index(encoded.len())]), Err(DecodeError::Truncated));
    }

    #[test]
    fn date_times_are_lossless(bytes in prop::array::uniform12(prop_oneof![Just(0xFF), Just(0x80), Just(0), any::<u8>()])) {
        prop_assert_eq!(DateTime::from_bytes(bytes).to_bytes(), bytes);
    }

    #[test]
    fn a_frame_is_found_behind_a_broken_one(broken in any_frame(), good in any_frame(), cut: prop::sample::Index, size in 1..50usize) {
        let broken = broken.to_bytes();
        let stream = [&broken[..cut.index(broken.len() - 2)], &good.to_bytes()].concat();
        let (mut deframer, mut found) = (Deframer::new(), Vec::new());
        for piece in stream.chunks(size) {
            deframer.push(piece);
            found.extend(std::iter::from_fn(|| deframer.next_frame()));
        }
        prop_assert_eq!(found, [good]);
    }
}

#[test]
fn frames_match_the_examples_of_gost_r_58940() {
    let example = bytes("7E A01A 0221 61 54 1887 E6E600 C00181 0003 0100150700FF 01 00 BFB7 7E");
    let (frame, _) = Frame::decode_prefix(&example).unwrap();
    assert_eq!((frame.destination, frame.source.logical()), (server_address(), 48));
    assert_eq!(frame.control, Control::I { sequence: 2, expected: 2 });
    assert_eq!(frame.to_bytes(), example);
    let ua = Frame::new(client_address(), server_address(), Control::Ua);
    assert_eq!(ua.to_bytes(), bytes("7E A0 08 41 02 21 73 2E E9 7E"));
}

#[test]
fn link_parameters_come_in_any_width_and_go_in_the_shortest() {
    let mixed = Parameters::decode(&bytes("81800D 05019A 06020100 080400000003")).unwrap();
    assert_eq!(mixed, Parameters { max_info_tx: 154, max_info_rx: 256, window_tx: 1, window_rx: 3 });
    assert_eq!(mixed.encode_shortest(), bytes("81800D 05019A 06020100 080400000003"));
    assert!(Address::new(1, 128, 2).is_err() && Address::new(1, 1, 3).is_err());
}

#[test]
fn compact_arrays_expand() {
    let element = |number, text: &[u8], pair: [u8; 2]| {
        Data::Structure(vec![
            Data::U16(number),
            Data::Octets(text.into()),
            Data::Array(pair.map(Data::U8).into()),
        ])
    };
    assert_eq!(
        Data::decode(&bytes("13 0203 12 09 01000211 0B 0001 0141 0506 0002 00 0708")),
        Ok(Data::Array(vec![element(1, b"A", [5, 6]), element(2, b"", [7, 8])]))
    );
    assert_eq!(Data::decode(&bytes("13 12 03 000100")), Err(DecodeError::Truncated));
}

#[test]
fn a_few_bytes_cannot_claim_much() {
    for (hex, error) in [
        ("01 84 FFFFFFFF 00".to_owned(), DecodeError::Truncated),
        ("04 84 FFFFFFFF 00".to_owned(), DecodeError::Truncated),
        ("13 00 01 00".to_owned(), DecodeError::Invalid("compact array of an empty type")),
        ("13 01FFFF 01FFFF 00 01 00".to_owned(), DecodeError::TooManyElements),
        ("0201".repeat(33) + "00", DecodeError::TooDeep),
        ("13".to_owned() + &"010001".repeat(33) + "11 01 00", DecodeError::TooDeep),
        ("1F 05".to_owned(), DecodeError::Unsupported("delta encoding")),
        ("11 01 00".to_owned(), DecodeError::Trailing(1)),
    ] {
        assert_eq!(Data::decode(&bytes(&hex)), Err(error), "{hex}");
    }
}

#[test]
fn obis_codes_parse_in_every_spelling() {
    for text in [
        "1.0.1.8.0.255",
        "1-0:1.8.0*255",
        "1-0:1.8.0.255",
        " 1-0:1.8.0 ",
        "1.0.1.8.0",
        "1.8.0",
        "0100010800fF",
    ] {
        assert_eq!(text.parse::<Obis>().unwrap().to_string(), "1.0.1.8.0.255");
    }
    assert_eq!("1.8.1*03".parse(), Ok(Obis([1, 0, 1, 8, 1, 3])));
    assert_eq!("C.1.0".parse(), Ok(Obis([0, 0, 96, 1, 0, 255])));
    for text in [
        "",
        "1.8",
        "1.0.1.8",
        "1.0.1.8.0.256",
        "1.0.1.8.0.255*1",
        "1..8.0",
        "1-0:1",
        "+1.8.0",
        "01000108000g",
    ] {
        assert!(text.parse::<Obis>().is_err(), "{text}");
    }
}

#[test]
fn capture_objects_have_four_or_six_elements() {
    let object = CaptureObject { attribute: PROFILE, element: 3 };
    let mut items = object.to_data().as_items().unwrap().to_vec();
    for expected in [Some(object), None, Some(object)] {
        assert_eq!(CaptureObject::from_data(&Data::Structure(items.clone())), expected);
        items.push(Data::Null);
    }
}

#[test]
fn the_time_of_a_push_is_absent_plain_or_tagged() {
    for (time, year) in [
        ("00", None),
        ("0C 07EA0101FF000000FF8000FF", Some(2026)),
        ("090C 07EA0101FF000000FF8000FF", Some(2026)),
    ] {
        let Ok(Apdu::Notification(push)) = Apdu::decode(&bytes(&format!("0F 00000001 {time} 1107"))) else {
            panic!("{time}")
        };
        assert_eq!((push.time.and_then(|time| time.year), push.body), (year, Data::U8(7)));
    }
}
