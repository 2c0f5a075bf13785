use dlms::Data;
use dlms::client::{Error, Reply, Request, Settings};
use dlms::security::{Authentication, Ciphering, Form, Keys, Protection, Secret};
use dlms::server::{Event, Policy};

use crate::harness::*;

fn mechanisms(word: &[u8]) -> [Authentication; 5] {
    let make: [fn(Secret) -> Authentication; 5] = [
        Authentication::Low,
        Authentication::High,
        Authentication::Md5,
        Authentication::Sha1,
        Authentication::Sha256,
    ];
    make.map(|make| make(word.into()))
}

#[test]
fn opening_takes_the_fewest_bytes_and_marks_the_password() {
    let mut pair = Pair::matched(hdlc(128, 1), with_password());
    pair.open().unwrap();
    let aarq = "6036 A109060760857405080101 8A020780 8B0760857405080201 AC0A80083132333435363738 \
                BE10040E01000000065F1F0400001E9F0400";
    assert_eq!(pair.sent[0], (bytes("7E A0 08 02 21 41 93 50 B4 7E"), false));
    assert_eq!(pair.meter.requests, [bytes(aarq)]);
    assert!(pair.sent[1].1);
    assert_eq!(pair.client.round_trip(), Some(LATENCY));
}

#[test]
fn each_mechanism_admits_the_right_secret_only() {
    for (right, wrong) in mechanisms(b"right").into_iter().zip(mechanisms(b"wrong")) {
        let policy = Policy { authentication: right, ..Policy::default() };
        let mut pair = Pair::matched(STREAM, policy.clone()).opened();
        assert_eq!(pair.run(get([register(1)])), values([Data::U32(1)]));

        let mut pair = Pair::new(Settings { authentication: wrong, ..settings(STREAM, &policy) }, policy);
        assert_eq!(pair.open(), Err(Error::AuthenticationFailed));
        assert!(!pair.client.is_usable());
        assert_eq!(pair.meter.objects.events, [Event::AuthenticationFailed]);
        assert_eq!(pair.run(get([register(1)])), Err(Error::Exception { state: 1, service: 1 }));
    }
}

#[test]
fn gmac_works_in_the_plain_context_and_the_meter_must_prove_itself_too() {
    let policy = ciphered(Protection::Clear, Form::Global);
    assert_eq!(Pair::matched(STREAM, policy.clone()).open(), Ok(Reply::Done));
    let mut pair = Pair::matched(STREAM, policy);
    pair.meter.rewrite = Box::new(|mut apdu| {
        *apdu.last_mut().unwrap() ^= u8::from(apdu[0] == 0xC7);
        apdu
    });
    assert_eq!(pair.open(), Err(Error::AuthenticationFailed));
}

#[test]
fn nothing_is_served_before_pass_3() {
    let mut pair = Pair::matched(STREAM, ciphered(Protection::Clear, Form::Global));
    pair.to_meter = Box::new(|packet| if packet[8] == 0x60 { intact(packet) } else { Vec::new() });
    assert_eq!(pair.open(), Err(Error::NoAnswer));
    assert_eq!(pair.meter.answer(bytes("C001C1 0003 0100010800FF 02 00")), bytes("D80101"));
}

#[test]
fn a_stale_counter_is_reported_with_the_one_expected() {
    let mut pair = Pair::matched(hdlc(128, 1), ciphered(Protection::Both, Form::Global));
    pair.meter.objects.next_accepted = 1000;
    assert_eq!(pair.open(), Err(Error::StaleCounter { expected: Some(1000) }));
    pair.next_counter = 1000;
    assert_eq!(pair.open(), Ok(Reply::Done));
}

#[test]
fn a_counter_granted_twice_is_used_once() {
    let mut pair = Pair::matched(STREAM, ciphered(Protection::Both, Form::Global)).opened();
    pair.next_counter = 0;
    assert_eq!(pair.run(get([register(1)])), values([Data::U32(1)]));
    assert_eq!(pair.meter.requests[0][3..7], 3u32.to_be_bytes());
}

#[test]
fn replayed_requests_are_refused() {
    for form in [Form::Global, Form::Dedicated] {
        let mut pair = Pair::matched(STREAM, ciphered(Protection::Both, form)).opened();
        pair.run(Request::Action(vec![(ECHO, None)])).unwrap();
        let replay = pair.meter.requests[0].clone();
        assert_eq!(pair.meter.answer(replay), bytes("D80106 00000004"));
        assert_eq!(pair.meter.objects.written.len(), 1);
    }
}

#[test]
fn wrong_keys_and_weaker_protection_are_refused() {
    let other = || Secret::from(vec![9; 16]);
    let wrong_keys = Keys::Aes { encryption: other(), authentication: other() };
    for (required, keys, protection) in [
        (Protection::Both, wrong_keys.clone(), Protection::Both),
        (Protection::Encrypted, wrong_keys, Protection::Encrypted),
        (Protection::Both, aes_keys(), Protection::Encrypted),
    ] {
        let policy = ciphered(required, Form::Global);
        let ciphering = Some(Ciphering { keys, protection, form: Form::Global });
        let mut pair = Pair::new(Settings { ciphering, ..settings(STREAM, &policy) }, policy);
        assert_eq!(pair.open(), Err(Error::Rejected { permanent: true, diagnostic: 1 }));
    }
}

#[test]
fn answers_with_too_little_protection_are_refused() {
    let plain = bytes("C401C2 00 0600000001");
    let weak = Ciphering { keys: aes_keys(), protection: Protection::Encrypted, form: Form::Global };
    for forged in [weak.protect(METER_TITLE, 99, &plain).unwrap(), plain] {
        let mut pair = Pair::matched(STREAM, ciphered(Protection::Both, Form::Global)).opened();
        pair.meter.rewrite = Box::new(move |_| forged.clone());
        assert_eq!(pair.run(get([register(1)])), Err(Error::Deciphering));
        assert!(!pair.client.is_usable());
    }
}

#[test]
fn a_dedicated_key_is_never_sent_in_the_clear_or_used_twice() {
    let policy = ciphered(Protection::Authenticated, Form::Dedicated);
    let random = settings(STREAM, &policy).random;
    let mut pair = Pair::matched(STREAM, policy);
    pair.open().unwrap();
    pair.open().unwrap();
    let holds = |apdu: &[u8], part: &[u8]| apdu.windows(part.len()).any(|window| window == part);
    assert!(
        holds(&pair.meter.requests[0], &random[..16]) && !holds(&pair.meter.requests[0], &random[32..48])
    );
    assert!(!holds(&pair.meter.requests[2], &random[..16]));
}

#[test]
fn unusable_keys_are_found_before_anything_is_sent() {
    let policy = Policy { authentication: Authentication::Gmac, ..Policy::default() };
    let mut pair = Pair::matched(STREAM, policy);
    assert!(matches!(pair.open(), Err(Error::Settings(_))));
    assert!(pair.sent.is_empty());
}

#[test]
fn a_pre_established_association_needs_no_aarq() {
    for policy in [Policy::default(), ciphered(Protection::Both, Form::Global)] {
        let policy = Policy { pre_established: true, client_title: Some(CLIENT_TITLE), ..policy };
        let mut pair = Pair::matched(STREAM, policy);
        pair.client.set_server_title(METER_TITLE);
        assert_eq!(pair.run(Request::AssumeAssociated), Ok(Reply::Done));
        assert_eq!(pair.run(get([register(1)])), values([Data::U32(1)]));
        assert_eq!(pair.sent.len(), 1);
    }
}

#[test]
fn secrets_are_not_printed() {
    let policy = Policy {
        authentication: Authentication::Low(vec![77; 8].into()),
        ..ciphered(Protection::Both, Form::Global)
    };
    let write = Request::Set(vec![(WRITABLE, Data::Octets(vec![77; 8]))]);
    let printed = format!("{:?} {policy:?} {write:?}", settings(STREAM, &policy));
    assert!(!printed.contains("77") && !printed.contains("208"), "{printed}");
}
