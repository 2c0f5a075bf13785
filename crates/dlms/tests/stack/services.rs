use std::sync::atomic::Ordering;

use dlms::client::{Error, Reply, Request, Settings};
use dlms::security::{Authentication, Form, Protection};
use dlms::server::Policy;
use dlms::{AccessError, CaptureObject, Conformance, Data, Get, Selection};

use crate::harness::*;

fn range(from: u32, to: u32, columns: usize) -> Get {
    let by = CaptureObject::from(register(1));
    let selection =
        Selection::Range { by, from: Data::U32(from), to: Data::U32(to), columns: vec![by; columns] };
    Get { attribute: PROFILE, selection: Some(selection) }
}

/// Each service alone, in a list, and in blocks both ways.
fn exercise(pair: &mut Pair) {
    let (long, short) = (Data::Octets((0..=255).cycle().take(700).collect()), Data::U8(1));
    let entries = Selection::Entries { from: 3, to: 30, first_column: 1, last_column: 0 };
    let list = vec![register(1).into(), MISSING.into(), Get { attribute: PROFILE, selection: Some(entries) }];
    assert_eq!(pair.run(get([PROFILE])), values([rows(1..=40)]));
    assert_eq!(pair.run(Request::Get(vec![range(5, 6, 0)])), values([rows(5..=6)]));
    assert_eq!(
        pair.run(Request::Get(list)),
        Ok(Reply::Get(vec![Ok(Data::U32(1)), Err(AccessError::OBJECT_UNDEFINED), Ok(rows(3..=30))]))
    );
    assert_eq!(
        pair.run(Request::Set(vec![
            (WRITABLE, short.clone()),
            (MISSING, Data::Null),
            (WRITABLE, long.clone())
        ])),
        Ok(Reply::Set(vec![Ok(()), Err(AccessError::READ_WRITE_DENIED), Ok(())]))
    );
    let parameters = [None, Some(short.clone()), Some(long.clone()), None];
    assert_eq!(
        pair.run(Request::Action(parameters.clone().map(|parameter| (ECHO, parameter)).into())),
        Ok(Reply::Action(parameters.map(Ok).into()))
    );
    assert_eq!(
        pair.meter.objects.written,
        [short.clone(), long.clone(), Data::Null, short, long, Data::Null]
    );
    assert_eq!(pair.run(Request::Release), Ok(Reply::Done));
    assert_eq!(pair.run(Request::Disconnect), Ok(Reply::Done));
}

#[test]
fn every_service_works_in_every_form_within_the_pdu_size() {
    let mut policies = vec![Policy::default(), with_password()];
    for protection in [Protection::Authenticated, Protection::Encrypted, Protection::Both] {
        for form in [Form::Global, Form::Dedicated, Form::GeneralGlobal, Form::GeneralDedicated] {
            let mut policy = ciphered(protection, form);
            policies.push(policy.clone());
            policy.authentication = Authentication::Cmac { mechanism: 8 };
            policy.ciphering.as_mut().unwrap().keys = gost_keys(8);
            policies.push(policy);
        }
    }
    let own_blocks = Conformance::GET_BLOCKS | Conformance::SET_BLOCKS | Conformance::ACTION_BLOCKS;
    for policy in policies {
        for (framing, general_blocks) in
            [(hdlc(32, 3), false), (hdlc(128, 1), true), (STREAM, false), (STREAM, true)]
        {
            let conformance = if general_blocks { Conformance::ALL - own_blocks } else { Conformance::ALL };
            let block_window = if framing == STREAM { 4 } else { 1 };
            let policy = Policy { max_pdu: 100, conformance, block_window, ..policy.clone() };
            let mut pair =
                Pair::new(Settings { general_blocks, ..settings(framing, &policy) }, policy).opened();
            pair.meter.rewrite = Box::new(|answer| {
                assert!(answer.len() <= 100);
                answer
            });
            exercise(&mut pair);
            assert!(pair.meter.requests.iter().all(|request| request.len() <= 100));
            assert!(pair.now < LATENCY * 400, "something waited for silence");
        }
    }
}

#[test]
fn items_go_in_as_few_requests_as_the_limits_allow() {
    let no_lists = Conformance::ALL - Conformance::LISTS;
    for (policy, requests) in [
        (Policy::default(), 3),
        (Policy { max_pdu: 104, ..Policy::default() }, 4),
        (Policy { max_pdu: 104, ..ciphered(Protection::Both, Form::Global) }, 5),
        (Policy { conformance: no_lists, ..Policy::default() }, 40),
    ] {
        let mut pair = Pair::matched(STREAM, policy).opened();
        assert_eq!(pair.run(get((0..40).map(register))), values((0..40).map(Data::U32)));
        assert_eq!(pair.meter.requests.len(), requests);
    }
}

#[test]
fn a_refused_list_is_read_singly_from_then_on() {
    let mut by_exception = Pair::matched(STREAM, Policy { max_list: 1, ..Policy::default() }).opened();
    let mut by_result = Pair::matched(STREAM, Policy::default()).opened();
    by_result.meter.rewrite =
        Box::new(|apdu| if apdu[1] == 3 { vec![0xC4, 1, apdu[2], 1, 250] } else { apdu });
    for pair in [&mut by_exception, &mut by_result] {
        assert!(pair.client.takes_lists());
        assert_eq!(pair.run(get([1, 2].map(register))), values([1, 2].map(Data::U32)));
        assert!(!pair.client.takes_lists());
    }
}

#[test]
fn a_get_that_cannot_fit_is_not_sent() {
    let mut pair = Pair::matched(STREAM, Policy { max_pdu: 100, ..Policy::default() }).opened();
    assert_eq!(pair.run(Request::Get(vec![range(1, 2, 9)])), Err(Error::RequestTooLarge));
    assert!(pair.sent.is_empty() && pair.client.is_usable());
}

#[test]
fn an_oversized_answer_fails_alone_and_the_server_draws_only_the_rows_it_sent() {
    let policy = Policy::default();
    let mut pair =
        Pair::new(Settings { max_reply: 5000, ..settings(hdlc(128, 1), &policy) }, policy).opened();
    pair.meter.objects.rows = 1_000_000;
    assert_eq!(pair.run(get([PROFILE])), Err(Error::TooLarge));
    assert!(pair.meter.objects.rows_drawn.load(Ordering::Relaxed) < 250);
    assert!(pair.client.is_usable());
    assert_eq!(pair.run(get([register(7)])), values([Data::U32(7)]));
}

#[test]
fn answers_too_long_for_general_blocks_stream_in_get_blocks() {
    let policy = Policy { max_pdu: 100, max_message: 300, ..Policy::default() };
    let mut pair = Pair::new(Settings { general_blocks: true, ..settings(STREAM, &policy) }, policy).opened();
    assert_eq!(pair.run(get([PROFILE])), values([rows(1..=40)]));
    assert_eq!(pair.meter.requests[1][..2], [0xC0, 0x02]);
}
