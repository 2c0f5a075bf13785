use super::*;
use crate::unasked::take_next;

const POWER: &str = "77 070100100700ff 01 01 621b 52fe 538b28 01";

fn messages(number: u32, entries: &[&str]) -> Vec<u8> {
    // The list has a UNIX time, and a message of an unknown type comes before it.
    let text = format!(
        "76 0201 6200 6200 72 630f01 7101 630000 00 \
         76 0202 6200 6200 72 630701 77 01 0b0a01445a4700{number:08x} 01 7262026560000000 7{:x} {} 01 01 630000 00",
        entries.len(),
        entries.concat()
    );
    hex::decode(text.replace(' ', "")).unwrap()
}

fn framed(messages: &[u8]) -> Vec<u8> {
    sml_rs::transport::encode::<Vec<u8>>(messages).unwrap()
}

#[test]
fn only_the_faulty_meters_get_their_sign_mended() {
    let power = |number| first(&framed(&messages(number, &[POWER]))).unwrap().0.entries[0].value.clone();
    assert_eq!([42_082_910, 55_000_000].map(power), [35_624, 35_624].map(Value::Integer));
    assert_eq!([40_051_478, 60_694_611].map(power), [-29_912, -29_912].map(Value::Integer));
}

#[test]
fn an_unknown_entry_is_kept_raw_and_costs_no_other() {
    let (frame, _) = first(&framed(&messages(1, &["72 6201 6202", POWER]))).unwrap();
    assert_eq!(frame.serial(), "1DZG0000000001");
    assert_eq!(frame.entries[0].value, Value::Raw(vec![0x72, 0x62, 1, 0x62, 2]));
    assert_eq!((frame.entries[1].unit, frame.entries[1].scaler), (Some(27), -2));
}

#[test]
fn every_flipped_bit_is_noticed_and_the_next_frame_is_found() {
    let sound = framed(&messages(1, &[POWER]));
    for bit in 0..sound.len() * 8 {
        let mut stream = sound.clone();
        stream[bit / 8] ^= 1 << (bit % 8);
        assert!(!is_in(&stream), "{bit}");
        stream.extend(&sound);
        let found = std::iter::from_fn(|| take_next(&mut stream, first)).flatten();
        assert_eq!(found.count(), 1, "{bit}");
    }
}

#[test]
fn no_content_under_a_right_crc_causes_a_panic() {
    let (mut random, mut understood) = (fastrand::Rng::with_seed(20), 0);
    for _ in 0..3000 {
        let mut content = messages(1, &[POWER, POWER]);
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..content.len());
            content[at] = random.u8(..);
        }
        understood += usize::from(first(&framed(&content)).is_ok());
    }
    assert!((100..2900).contains(&understood));
    assert_eq!(first(&framed(&[0x71; 4000])), Err(MALFORMED));
}
