//! Real conversations with bytes changed behind the checksums, where the parsers get to see them.

use dlms::Data;
use dlms::client::{Reply, Request, Settings};
use dlms::hdlc::Frame;
use dlms::security::{Form, Protection};
use dlms::server::Policy;
use dlms::wrapper::Packet;

use crate::harness::*;

fn mutate(random: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let at = random.usize(..=bytes.len().min(24));
    let byte = [0, 1, 0x7F, 0x80, 0x84, 0xFF, random.u8(..)][random.usize(..7)];
    match random.u8(..3) {
        0 if at < bytes.len() => bytes[at] = byte,
        1 => bytes.truncate(at),
        _ => bytes.insert(at, byte),
    }
}

fn mutating(seed: u64) -> Fault {
    let mut random = fastrand::Rng::with_seed(seed);
    Box::new(move |bytes| {
        if random.u8(..12) > 0 {
            return intact(bytes);
        }
        if let Ok((mut frame, _)) = Frame::decode_prefix(&bytes) {
            mutate(&mut random, &mut frame.information);
            frame.segmented ^= random.u8(..8) == 0;
            return intact(frame.to_bytes());
        }
        let (mut packet, _) = Packet::decode_prefix(&bytes).unwrap();
        mutate(&mut random, &mut packet.apdu);
        intact(packet.to_bytes())
    })
}

#[test]
fn both_sides_survive_and_authenticated_values_stay_true() {
    let mut true_answers = 0;
    for seed in 0..1500u64 {
        let authenticated = seed % 4 == 0;
        let policy =
            if authenticated { ciphered(Protection::Both, Form::GeneralGlobal) } else { with_password() };
        let policy = Policy { max_pdu: 150, block_window: 1 + u8::from(seed % 3 > 0), ..policy };
        let framing = [hdlc(64, 2), STREAM, DATAGRAMS][seed as usize % 3];
        let mut pair =
            Pair::new(Settings { general_blocks: seed % 5 < 2, ..settings(framing, &policy) }, policy);
        (pair.to_meter, pair.to_client) = (mutating(seed), mutating(!seed));
        let long = Data::Array(vec![Data::U16(1); 70]);
        let requests = [
            Request::Connect,
            Request::Associate,
            get([register(1), PROFILE]),
            Request::Set(vec![(WRITABLE, long.clone())]),
            Request::Action(vec![(ECHO, None), (ECHO, None), (ECHO, Some(long))]),
            Request::Release,
        ];
        for request in requests {
            if let Ok(Reply::Get(results)) = pair.run(request) {
                assert_eq!(results.len(), 2);
                if authenticated {
                    assert_eq!(results, [Ok(Data::U32(1)), Ok(rows(1..=40))], "seed {seed}");
                    true_answers += 1;
                }
            }
        }
    }
    assert!(true_answers > 10);
}
