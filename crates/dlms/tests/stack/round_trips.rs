//! What is encoded decodes to the same. `codecs` has values and frames.

use dlms::apdu::*;
use dlms::hdlc::Parameters;
use dlms::iec21::{self, Check, DataSet, Identification, Message, faham};
use dlms::security::{Ciphering, Envelope, Form, Protection, unwrap_aes_key, wrap_aes_key};
use dlms::wrapper::{self, Packet};
use dlms::{
    Attribute, CaptureObject, Conformance, Data, DateTime, Notification, NotificationKind, Obis, Selection,
};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::codecs::any_data;
use crate::harness::*;

fn any_bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 1..200)
}

fn any_attribute() -> impl Strategy<Value = Attribute> {
    any::<(u16, [u8; 6], i8)>().prop_map(|(class, obis, index)| Attribute { class, obis: Obis(obis), index })
}

fn any_column() -> impl Strategy<Value = CaptureObject> {
    (any_attribute(), any::<u16>()).prop_map(|(attribute, element)| CaptureObject { attribute, element })
}

fn any_selection() -> impl Strategy<Value = Selection> {
    prop_oneof![
        (any_column(), any_data(), any_data(), vec(any_column(), 0..4))
            .prop_map(|(by, from, to, columns)| Selection::Range { by, from, to, columns }),
        any::<(u32, u32, u16, u16)>().prop_map(|(from, to, first_column, last_column)| Selection::Entries {
            from,
            to,
            first_column,
            last_column
        }),
    ]
}

/// With its encoding.
fn any_apdu() -> impl Strategy<Value = (Vec<u8>, Apdu)> {
    let secret = || any_bytes().prop_map(Into::into);
    let credentials = || {
        (any::<Option<[u8; 8]>>(), 1..10u8, secret()).prop_map(|(system_title, mechanism, value)| {
            Credentials { system_title, mechanism, value: Some(value) }
        })
    };
    let conformance = || (0..1u32 << 24).prop_map(Conformance);
    let kind = prop_oneof![
        any::<u32>().prop_map(|invoke| NotificationKind::Data { invoke }),
        any_attribute().prop_map(NotificationKind::Event)
    ];
    let response =
        prop_oneof![
            vec(any_data(), 1..4).prop_map(|values| ResponseBody::Whole {
                list: values.len() > 1,
                outcomes: values.into_iter().map(|value| Ok(Some(value))).collect()
            }),
            (any::<(bool, u32)>(), any_bytes())
                .prop_map(|((last, number), data)| ResponseBody::Block(Block { last, number, data })),
        ];
    prop_oneof![
        (1..5u8, credentials(), option::of(secret()))
            .prop_map(|(context, credentials, user_information)| Aarq {
                context,
                credentials,
                user_information
            })
            .prop_map(|it| (it.encode(), Apdu::Aarq(it))),
        (1..5u8, 0..3u8, 0..15u8, credentials(), option::of(secret()))
            .prop_map(|(context, result, diagnostic, credentials, user_information)| Aare {
                context,
                result,
                diagnostic,
                credentials,
                user_information
            })
            .prop_map(|it| (it.encode(), Apdu::Aare(it))),
        (option::of(secret()), conformance(), any::<u16>())
            .prop_map(|(dedicated_key, conformance, max_pdu)| InitiateRequest {
                dedicated_key,
                conformance,
                max_pdu
            })
            .prop_map(|it| (it.encode(), Apdu::InitiateRequest(it))),
        (conformance(), any::<u16>())
            .prop_map(|(conformance, max_pdu)| InitiateResponse { conformance, max_pdu })
            .prop_map(|it| (it.encode(), Apdu::InitiateResponse(it))),
        (select(&[Service::Get, Service::Action][..]), any::<u8>(), response)
            .prop_map(|(service, invoke, body)| Response { service, invoke, body })
            .prop_map(|it| (it.encode(), Apdu::Response(it))),
        (kind, any::<Option<[u8; 12]>>(), any_data())
            .prop_map(|(kind, time, body)| Notification {
                kind,
                time: time.map(DateTime::from_bytes),
                body,
                seal: None
            })
            .prop_map(|it| (it.encode(), Apdu::Notification(it))),
        any::<(u8, u8, u8)>()
            .prop_map(|(service, class, code)| ServiceError { service, class, code })
            .prop_map(|it| (it.encode(), Apdu::ServiceError(it))),
        (any::<(bool, bool, u16, u16)>(), 0..64u8, any_bytes())
            .prop_map(|((last, streaming, number, acknowledged), window, data)| GeneralBlock {
                last,
                streaming,
                window,
                number,
                acknowledged,
                data
            })
            .prop_map(|it| (it.encode(), Apdu::GeneralBlock(it))),
    ]
}

fn any_message() -> impl Strategy<Value = Message> {
    let text = || "[ -~]{0,40}".prop_map(String::into_bytes);
    prop_oneof![
        "[0-9A-Z]{0,32}".prop_map(|address| Message::SignOn { address }),
        (
            "[A-Za-z]{3}",
            proptest::char::range('0', '9'),
            vec(proptest::char::range('0', '9'), 0..3),
            "[0-9A-Z .]{0,16}"
        )
            .prop_map(|(manufacturer, baud_char, escapes, model)| Message::Identification(
                Identification { manufacturer, baud_char, escapes, model }
            )),
        prop::array::uniform3(b'0'..=b'9').prop_map(|[protocol, baud, mode]| Message::Options {
            protocol,
            baud,
            mode
        }),
        Just(Message::Nak),
        (prop::array::uniform2(b'0'..=b'Z'), text(), any::<bool>())
            .prop_map(|(name, data, partial)| Message::Command { name, data, partial }),
        (text(), any::<bool>()).prop_map(|(data, partial)| Message::Block { data, partial }),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn apdus((encoded, apdu) in any_apdu()) {
        prop_assert_eq!(Apdu::decode(&encoded), Ok(apdu));
    }

    #[test]
    fn requests_as_the_server_hears_them(attribute in any_attribute(), selection in option::of(any_selection())) {
        let mut pair = Pair::matched(STREAM, with_password()).opened();
        let asked = dlms::Get { attribute, selection };
        pair.run(dlms::client::Request::Get(vec![asked.clone()])).unwrap();
        let heard = Apdu::decode(&Packet::decode_prefix(&pair.sent[0].0).unwrap().0.apdu);
        if let Ok(Apdu::Request(Request { body: RequestBody::Whole { targets, .. }, .. })) = heard {
            prop_assert_eq!(targets, [asked]);
        } else {
            prop_assert!(false, "{heard:?}");
        }
    }

    #[test]
    fn obis_codes(code: [u8; 6]) {
        prop_assert_eq!(Obis(code).to_string().parse(), Ok(Obis(code)));
    }

    #[test]
    fn link_parameters(max_info_tx in 1..=2030u16, max_info_rx in 1..=2030u16, window_tx in 1..=7u8, window_rx in 1..=7u8) {
        let parameters = Parameters { max_info_tx, max_info_rx, window_tx, window_rx };
        for encoded in [parameters.encode(), parameters.encode_shortest()] {
            prop_assert_eq!(Parameters::decode(&encoded), Ok(parameters));
        }
    }

    #[test]
    fn packets_however_they_are_cut(packets in vec((any::<(u16, u16)>(), any_bytes()), 1..5), size in 1..50usize) {
        let packets = Vec::from_iter(packets.into_iter().map(|((source, destination), apdu)| Packet { source, destination, apdu }));
        let (mut deframer, mut found) = (wrapper::Deframer::new(), Vec::new());
        for piece in Vec::from_iter(packets.iter().flat_map(Packet::to_bytes)).chunks(size) {
            deframer.push(piece);
            found.extend(std::iter::from_fn(|| deframer.next_packet()));
        }
        prop_assert_eq!(found, packets);
    }

    #[test]
    fn ciphered_apdus_and_no_changed_bit_of_them(is_gost: bool, title: [u8; 8], counter: u32, data in any_bytes(), bit: prop::sample::Index) {
        let (keys, plain) = (if is_gost { gost_keys(3) } else { aes_keys() }, [&[0xC0], &data[..]].concat());
        let ciphering = Ciphering { keys: keys.clone(), protection: Protection::Both, form: Form::Global };
        let open = |sealed: &[u8]| Some(Envelope::decode(sealed).ok()??.open(&keys, Some(title)).ok()?.0);
        let mut sealed = ciphering.protect(title, counter, &plain).unwrap();
        prop_assert_eq!(open(&sealed), Some(plain.clone()));
        // Behind the tag, the length and the control byte.
        let bit = 32 + bit.index(8 * sealed.len() - 32);
        sealed[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(open(&sealed), None);
    }

    #[test]
    fn wrapped_keys(master: [u8; 16], key: [u8; 16]) {
        let master = master.to_vec().into();
        let wrapped = wrap_aes_key(&master, &key.to_vec().into()).unwrap();
        prop_assert!(unwrap_aes_key(&master, &wrapped).unwrap().matches(&key));
    }

    #[test]
    fn text_messages_with_parity_however_they_are_cut(messages in vec(any_message(), 1..5), check in select(&[Check::Xor, Check::Sum][..]), size in 1..20usize) {
        let mut stream = Vec::from_iter(messages.iter().flat_map(|message| message.encode(check)));
        iec21::add_parity(&mut stream);
        let (mut deframer, mut found) = (iec21::Deframer::new(true), Vec::new());
        for piece in stream.chunks(size) {
            deframer.push(piece);
            loop {
                // A choice of options begins as an ACK does, so the reader has to know which is due.
                let next = messages.get(found.len()).map(|message| message.encode(check));
                deframer.expect_options(matches!(next.as_deref(), Some([6, _, ..])));
                let Some(received) = deframer.next_message() else { break };
                found.push(received);
            }
        }
        prop_assert!(found.iter().all(|received| received.checks.contains(&check)));
        prop_assert_eq!(Vec::from_iter(found.into_iter().map(|received| received.message)), messages);
    }

    #[test]
    fn data_sets(sets in vec((option::of("[0-9A-F.:*&-]{1,16}"), "[0-9A-Z .,:-]{0,16}", option::of("[a-zA-Z]{1,5}")), 0..6)) {
        let sets = Vec::from_iter(sets.into_iter().map(|(address, value, unit)| DataSet { address, value, unit, starts_line: true }));
        let text = String::from_iter(sets.iter().map(|set| format!("{set}\r\n")));
        prop_assert_eq!(DataSet::parse_all(text.as_bytes()), Ok(sets));
    }

    #[test]
    fn faham_times(year in 0..10_000u16, month in 1..=12u8, day in 1..=31u8, hour in 0..24u8, minute in 0..60u8, second in 0..60u8) {
        let time = faham::Time { year, month, day, hour, minute, second };
        for text in [time.to_stamp(), time.to_date_time(3)] {
            prop_assert_eq!(faham::Time::parse(&text), Some(time));
        }
    }
}

#[test]
fn what_would_fill_the_memory_is_refused() {
    let nulls = |count| Data::decode(&Data::Array(vec![Data::Null; count]).to_bytes()).map(drop);
    let sets = |count| DataSet::parse_all("()".repeat(count).as_bytes()).map(drop);
    assert_eq!([nulls(1 << 18), sets(1 << 16)], [Ok(()); 2]);
    assert_eq!([nulls((1 << 18) + 1), sets((1 << 16) + 1)], [Err(dlms::DecodeError::TooManyElements); 2]);
}
