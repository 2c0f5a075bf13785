use dlms::apdu::{Apdu, GeneralBlock, Request as Asked, RequestBody, Response, ResponseBody};
use dlms::client::{Request, Settings};
use dlms::hdlc::Frame;
use dlms::inspect::{Content, Decoder, Error, KeySource, Message, Route};
use dlms::security::{Envelope, Form, Keys, Protection};
use dlms::server::Policy;
use dlms::{Data, Notification, NotificationKind};

use crate::harness::*;

struct KnownKeys;

impl KeySource for KnownKeys {
    fn keys(&mut self, _: Route, _: &Envelope, sender: Option<[u8; 8]>) -> Option<(Keys, [u8; 8])> {
        Some((aes_keys(), sender?))
    }
}

fn overhear(general_blocks: bool, keys: &mut dyn KeySource) -> Vec<Message> {
    let policy = Policy { max_pdu: 200, ..ciphered(Protection::Both, Form::Global) };
    let mut pair = Pair::new(Settings { general_blocks, ..settings(hdlc(64, 1), &policy) }, policy);
    let (tap, line) = std::sync::mpsc::channel();
    let tapped = || -> Fault {
        let tap = tap.clone();
        Box::new(move |bytes| {
            tap.send(Frame::decode_prefix(&bytes).unwrap().0).unwrap();
            intact(bytes)
        })
    };
    (pair.to_meter, pair.to_client) = (tapped(), tapped());
    pair.open().unwrap();
    pair.run(get([register(1), PROFILE])).unwrap();
    pair.run(Request::Set(vec![(WRITABLE, rows(1..=20))])).unwrap();
    let mut decoder = Decoder::new(10_000);
    let messages = line.try_iter().filter_map(|frame| decoder.frame(&frame, keys).unwrap()).collect();
    assert_eq!(decoder.finish(), []);
    messages
}

#[test]
fn an_overheard_conversation_comes_out_whole() {
    for general_blocks in [false, true] {
        let mut found = Vec::new();
        for message in overhear(general_blocks, &mut KnownKeys) {
            match message.content {
                _ if message.blocks + message.general_blocks == 0 => {}
                Content::Apdu(Apdu::Response(Response {
                    body: ResponseBody::Whole { outcomes, .. },
                    ..
                })) => {
                    found.extend(outcomes.into_iter().flatten().flatten());
                }
                Content::Apdu(Apdu::Request(Asked { body: RequestBody::Whole { values, .. }, .. })) => {
                    found.extend(values)
                }
                other => panic!("{other:?}"),
            }
        }
        assert_eq!(found, [Data::U32(1), rows(1..=40), rows(1..=20)]);
    }
}

#[test]
fn without_keys_only_the_envelopes_show() {
    let messages = overhear(false, &mut ());
    assert!(messages.iter().any(|message| matches!(message.content, Content::Apdu(Apdu::Ciphered(_)))));
    assert!(
        messages.iter().flat_map(|message| &message.ciphered).all(|ciphered| ciphered.plaintext.is_none())
    );
}

#[test]
fn a_push_that_lost_a_segment_does_not_spoil_the_next() {
    let push = Notification {
        kind: NotificationKind::Data { invoke: 1 },
        time: None,
        body: rows(1..=4),
        seal: None,
    };
    let frames = Frame::unnumbered(client_address(), server_address(), &push.encode(), 50);
    let mut decoder = Decoder::new(10_000);
    let mut last_of =
        |frames: &[Frame]| frames.iter().map(|frame| decoder.frame(frame, &mut ())).last().unwrap();
    assert_eq!(last_of(&frames[1..]), Err(Error::MissingSegment));
    assert_eq!(last_of(&frames[..2]), Ok(None));
    assert_eq!(last_of(&frames).unwrap().unwrap().notification(), Some(&push));
}

#[test]
fn the_blocks_of_two_damaged_pushes_are_not_joined() {
    let blocks = |body| {
        let push = Notification { kind: NotificationKind::Data { invoke: 1 }, time: None, body, seal: None };
        GeneralBlock::unconfirmed(&push.encode(), 50)
    };
    let (first, second) = (blocks(rows(1..=4)), blocks(rows(5..=8)));
    let mut decoder = Decoder::new(10_000);
    let mut pushes_in = |blocks: &[GeneralBlock]| {
        let messages = blocks.iter().filter_map(|block| decoder.apdu(&block.encode(), &mut ()).unwrap());
        messages.filter(|message| message.notification().is_some()).count()
    };
    assert_eq!([pushes_in(&first[..2]), pushes_in(&second[1..]), pushes_in(&second)], [0, 0, 1]);
}
