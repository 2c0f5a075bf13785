use super::*;
use dlms::Obis;
use fastrand::Rng;

const WATER: &str = "78563412 2d2c 01 07 05 00 0000";

fn bytes(hex: &str) -> Vec<u8> {
    hex::decode(hex.replace(' ', "")).unwrap()
}

fn telegram(header: &str, records: &str) -> Telegram {
    Telegram::decode(0x72, &bytes(&format!("{header}{records}"))).unwrap()
}

fn record(hex: &str) -> Record {
    let [record] = telegram(WATER, hex).records.try_into().unwrap();
    record
}

fn codes(medium: &str, records: &str) -> String {
    let codes = telegram(&format!("78563412 2d2c 01 {medium} 05 00 0000"), records).codes();
    Vec::from_iter(codes.iter().map(|code| code.map_or("-".to_owned(), |code| code.to_string()))).join(" ")
}

#[test]
fn requests_have_the_bytes_of_the_standard() {
    assert_eq!(Frame::reset(5), bytes("10 40 05 45 16"));
    assert_eq!(Frame::request(SELECTED, true), bytes("10 7b fd 78 16"));
    assert_eq!(Frame::request(1, false), bytes("10 5b 01 5c 16"));
    let select = Frame::select("11490378".parse().unwrap());
    assert_eq!(select, bytes("68 0b 0b 68 73 fd 52 78034911 ffff ff ff 93 16"));
    assert_eq!(Frame::decode(&select).unwrap().0.selection(), Some(Secondary(0x1149_0378_FFFF_FFFF)));
}

#[test]
fn a_frame_with_one_wrong_or_missing_byte_is_refused() {
    let frame = Frame::select(Secondary::ANY);
    for place in 0..frame.len() {
        assert_eq!(Frame::decode(&frame[..place]), Err(FrameError::Truncated));
        for error in 1..=u8::MAX {
            let mut damaged = frame.clone();
            damaged[place] ^= error;
            assert!(!matches!(Frame::decode(&damaged), Ok((Frame::Long { .. }, _))), "{damaged:02x?}");
        }
    }
}

#[test]
fn a_secondary_address_is_a_number_or_all_its_digits() {
    let whole: Secondary = "123456782d2c0107".parse().unwrap();
    assert_eq!(Some(whole), telegram(WATER, "").identity);
    assert_eq!(
        (whole.id(), whole.manufacturer(), whole.medium_name()),
        ("12345678".into(), "KAM".into(), "water")
    );
    assert_eq!("182007".parse(), Ok(Secondary(0x0018_2007_FFFF_FFFF)));
    assert!(["", "+1", "123456789", "1234567F", "12 34"].iter().all(|it| it.parse::<Secondary>().is_err()));
    assert!(whole.fits(Secondary(0x12FF_FF7F_FFFF_FF07)) && !whole.fits(Secondary(0x1234_5678_FFFF_FFF7)));
}

#[test]
fn each_coding_gives_its_value() {
    let integers = [
        ("01 13 fe", -2),
        ("03 13 beffff", -66),
        ("06 13 010000000080", -(1 << 47) + 1),
        ("07 13 ffffffffffffff7f", i64::MAX),
        ("01 fd17 80", 128),
        ("0e 13 563412907856", 567_890_123_456),
        ("0b 61 1800f0", -18),
        ("0d 13 d2 3412", -1234),
    ];
    for (hex, number) in integers {
        assert_eq!(record(hex).value, Value::Integer(number), "{hex}");
    }
    assert_eq!(record("05 5b 0000b842").value, Value::Float(92.0));
    assert_eq!(record("0d 78 02 3147").value, Value::Text("G1".to_owned()));
    let dates = ["02 6c 0000", "02 6c e1f1", "02 6c 1e02", "04 6d 800ccd13", "04 6d 0018cd13"];
    for hex in ["00 13", "0a 5a bdeb", "0a 5a ffff", "05 5b 0000c07f"].into_iter().chain(dates) {
        assert_eq!(record(hex).value, Value::Missing, "{hex}");
    }
}

#[test]
fn extensions_give_the_storage_and_change_the_scale() {
    let Record { storage, tariff, subunit, function, .. } = record("d2 9f 61 13 0000");
    assert_eq!((storage, tariff, subunit, function), (63, 9, 2, Function::Maximum));
    let scale = |hex| {
        let Meaning { unit, factor, exponent, .. } = record(hex).meaning;
        (unit, factor, exponent)
    };
    assert_eq!(scale("01 93 7d 01"), (Some("m3"), 1, 0));
    assert_eq!(scale("01 93 ff 7d 01"), (Some("m3"), 1, -3));
    assert_eq!(scale("01 93 22 01"), (None, 1, -3));
    assert_eq!(scale("01 fb0d 01"), (Some("J"), 41_868, 2));
}

#[test]
fn a_record_of_no_known_length_is_kept_raw_and_the_earlier_ones_stay() {
    let too_many = format!("81{}00 13 01", "80".repeat(10));
    for tail in ["04 13 0102", "3f 01 02", "0d 13 fb 00", &too_many] {
        let records = telegram(WATER, &format!("2f 01 13 07 {tail}")).records;
        assert_eq!(
            Vec::from_iter(records.into_iter().map(|it| it.value)),
            [Value::Integer(7), Value::Bytes(bytes(tail))]
        );
    }
}

#[test]
fn only_a_record_that_is_certain_gets_a_code() {
    // A maximum, a tariff, a subunit, an unknown VIFE, the maker's VIFE, and a text that reads "volume".
    let others = "11 13 01 8110 13 01 8140 13 01 01 9345 01 01 937f 01 01 7c06656d756c6f76 01";
    assert_eq!(codes("07", &format!("{others} 01 13 01")), "- - - - - - 8.0.1.0.0.255");
    assert_eq!(codes("06", "01 933b 01 01 933c 01"), "9.0.1.0.0.255 -");
    assert_eq!(codes("04", "01 863b 01 01 06 01 41 06 01"), "- 6.0.1.0.0.255 6.0.1.0.0.255");
    assert_eq!(codes("02", "01 2b 01 01 2b 02 8120 833c 01 01 0e 01"), "- - 1.0.2.8.2.255 -");
    assert_eq!(codes("03", "01 933a 01 01 13 01"), "7.0.3.0.0.255 7.0.3.1.0.255");
    assert_eq!(codes("00", "01 13 01"), "-");
    assert_eq!(at_due_date(Obis([8, 0, 2, 0, 0, 255])), None);
}

#[test]
fn encrypted_data_gives_no_records() {
    let decode = |rest: &str| Telegram::decode(0x72, &bytes(&format!("78563412 2d2c 01 07 05 00 {rest}")));
    assert_eq!(decode("1005 011307"), Err(NoRecords::Encrypted(5)));
    for plain in ["27b6 011307", "1005 2f2f 011307", "0005 011307"] {
        assert_eq!(decode(plain).unwrap().records[0].value, Value::Integer(7));
    }
}

#[test]
fn any_bytes_decode_to_records_that_hold_all_but_the_fillers() {
    let mut random = Rng::with_seed(13_757);
    for _ in 0..3000 {
        let length = random.usize(..240);
        let mut byte =
            |_| if random.bool() { random.u8(..) } else { random.choice(*b"\x01\x04\x6d\xfd\xf0").unwrap() };
        let mut data = Vec::from_iter((0..length).map(&mut byte));
        let telegram = telegram(WATER, &hex::encode(&data));
        assert_eq!(telegram.codes().len(), telegram.records.len());
        let mut kept =
            Vec::from_iter(telegram.records.into_iter().flat_map(|it| [it.head, it.data].concat()));
        [&mut data, &mut kept].into_iter().for_each(|bytes| bytes.retain(|byte| *byte != 0x2F));
        assert_eq!(kept, data);
    }
}

fn search(mut answer: impl FnMut(Secondary) -> Outcome) -> Search {
    let mut search = Search::default();
    while let Some(mask) = search.mask() {
        search.note(answer(mask));
    }
    search
}

fn outcome(meters: &[Secondary], mask: Secondary) -> Outcome {
    match Vec::from_iter(meters.iter().filter(|meter| meter.fits(mask)))[..] {
        [] => Outcome::Silence,
        [meter] => Outcome::One(*meter),
        _ => Outcome::Collision,
    }
}

#[test]
fn the_search_finds_every_meter_once_even_if_noise_looks_like_a_collision() {
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let mut meter = |_| {
            let id = (0..8).fold(0, |id, _| id << 4 | random.choice([0, 0, 0, 0, 9, 0xE]).unwrap());
            Secondary(id << 32 | 0x2D2C_0100 | random.u64(6..8))
        };
        let mut meters = Vec::from_iter((0..seed).map(&mut meter));
        meters.sort();
        meters.dedup();
        let mut asked = Vec::new();
        let found = search(|mask| {
            let is_noise = !asked.contains(&mask) && random.u8(..100) == 0;
            asked.extend(is_noise.then_some(mask));
            if is_noise { Outcome::Collision } else { outcome(&meters, mask) }
        });
        assert_eq!((&found.found, found.is_complete()), (&meters, true), "seed {seed}");
    }
}

#[test]
fn a_search_that_cannot_separate_the_answers_ends_and_says_so() {
    let meters = [0x1000_0000_2D2C_0107, 0x1000_0000_7704_0107, 0x2000_0000_7704_0107].map(Secondary);
    let twins = search(|mask| outcome(&meters, mask));
    assert_eq!(
        (&twins.found[..], &twins.unresolved[..]),
        (&meters[2..], &[Secondary(0x1000_0000_FFFF_FF07)][..])
    );
    let babble = search(|_| Outcome::Collision);
    assert!(!twins.is_complete() && !babble.is_complete() && babble.masks_tried < 20);
}
