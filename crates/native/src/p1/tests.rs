use super::*;
use crate::unasked::take_next;
use dlms::security::{Ciphering, Form, Protection};

const BODY: &str = "/ABC5 meter\r\n\r\n1-3:0.2.8(50)\r\n0-0:96.1.1(3132)\r\n1-0:1.8.1(001581.123*kWh)\r\n\
    what is this\r\n1-0:99.97.0(2)(0-0:96.7.19)(190326095015S)(0000002014*s)(000101000001W)(2147483647*s)\r\n!";

fn checked() -> Vec<u8> {
    format!("{BODY}{:04X}\r\n", CRC.checksum(BODY.as_bytes())).into()
}

fn old(watt_hours: u32) -> Vec<u8> {
    let total = format!("{:05}.{:03}", watt_hours / 1000, watt_hours % 1000);
    format!("/ABC5\r\n\r\n0-0:96.1.1(3132)\r\n1-0:1.8.1({total}*kWh)\r\n1-0:1.7.0(0000.89*kW)\r\n!\r\n")
        .into()
}

fn keys(byte: u8) -> Keys {
    Keys::Aes { encryption: vec![byte; 16].into(), authentication: USUAL_AUTHENTICATION_KEY.to_vec().into() }
}

fn sealed() -> Vec<u8> {
    let ciphering = Ciphering { keys: keys(1), protection: Protection::Both, form: Form::GeneralGlobal };
    ciphering.protect(*b"ABC12345", 7, &checked()).unwrap()
}

fn in_7e1(text: &[u8]) -> Vec<u8> {
    text.iter().map(|byte| byte | ((byte.count_ones() as u8 % 2) << 7)).collect()
}

fn total(telegram: &Telegram) -> Option<i64> {
    let Content::Number(number) = &telegram.line(Obis([1, 0, 1, 8, 1, 255]))?.content else { return None };
    Some(number.digits)
}

#[test]
fn an_unknown_line_is_kept_and_an_unused_log_entry_is_not() {
    let (telegram, length) = first(&checked(), None).unwrap();
    assert_eq!((length, total(&telegram)), (checked().len(), Some(1_581_123)));
    assert_eq!((&*telegram.lines[3].text, &telegram.lines[3].content), ("what is this", &Content::Raw));
    assert!(
        matches!(&telegram.lines[4].content, Content::Failures(all) if all.len() == 1 && all[0].1 == 2014)
    );
}

#[test]
fn no_flipped_bit_changes_a_telegram_that_has_a_crc_a_tag_or_parity() {
    for sound in [checked(), sealed(), in_7e1(&old(5))] {
        let (expected, _) = first(&sound, Some(&keys(1))).unwrap();
        for bit in 0..sound.len() * 8 {
            let mut bytes = sound.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(first(&bytes, Some(&keys(1))).ok().is_none_or(|(it, _)| it == expected), "{bit}");
        }
    }
    assert_eq!(first(format!("{BODY}\r\n").as_bytes(), None), Err(Error::Damaged("its CRC is missing")));
}

#[test]
fn a_missing_key_and_a_wrong_key_are_told_apart() {
    assert_eq!(first(&sealed(), None), Err(Error::NoKey));
    assert_eq!(first(&sealed(), Some(&keys(2))), Err(Error::WrongKey));
}

#[test]
fn telegrams_are_found_among_noise_however_the_stream_is_cut() {
    let mut random = fastrand::Rng::with_seed(20);
    for round in 0..200 {
        let sound = [checked(), sealed(), in_7e1(&old(5)), old(5)][round % 4].clone();
        let noise = Vec::from_iter((0..random.usize(..300)).map(|_| random.u8(..)));
        let all = [&noise[..], &sound[random.usize(1..sound.len())..], &sound, &sound].concat();
        assert!(is_in(&all) && !is_in(&noise));
        let (mut stream, mut found) = (Vec::new(), 0);
        for piece in all.chunks(random.usize(1..90)) {
            stream.extend(piece);
            while let Some(next) = take_next(&mut stream, |bytes| first(bytes, Some(&keys(1)))) {
                found += usize::from(next.is_ok());
            }
        }
        assert_eq!(found, 2, "{round}");
    }
}

#[test]
fn a_telegram_that_never_ends_is_dropped() {
    let mut stream = [&b"/ABC5\r\n"[..], &[b'0'; MAX_MESSAGE]].concat();
    assert!(matches!(take_next(&mut stream, |bytes| first(bytes, None)), Some(Err(Error::Damaged(_)))));
    assert!(take_next(&mut stream, |bytes| first(bytes, None)).is_none() && stream.is_empty());
}

#[test]
fn without_a_crc_one_damaged_telegram_gives_no_total_outside_the_true_ones() {
    let mut random = fastrand::Rng::with_seed(20);
    for _ in 0..2000 {
        let (step, damaged) = (random.u32(..3), random.u32(..3));
        let (mut confirmation, mut believed) = (Confirmation::default(), Vec::new());
        for place in 0..7 {
            let mut bytes = old(5000 + place * step);
            if place == damaged {
                let at = random.usize(..bytes.len());
                bytes[at] = random.choice(*b"0123456789.*(k").unwrap();
            }
            believed.extend(first(&bytes, None).ok().and_then(|(telegram, _)| confirmation.add(telegram)));
        }
        let truth = 5000..=i64::from(5000 + 6 * step);
        assert!(!believed.is_empty() && believed.iter().all(|it| truth.contains(&total(it).unwrap())));
    }
}
