use std::time::Duration;

use dlms::Data;
use dlms::client::{Error, Framing, Reply, Request, Settings};
use dlms::security::{Form, Protection};
use dlms::server::Policy;

use crate::harness::*;

const LATE: Duration = Duration::from_millis(1500);

/// Loses, delays or doubles one transmission in twenty each. HDLC, which has checksums, also gets
/// flipped bits and lost tails.
fn noise(seed: u64, framing: Framing, may_double: bool) -> Fault {
    let mut random = fastrand::Rng::with_seed(seed);
    let checksummed = matches!(framing, Framing::Hdlc { .. });
    Box::new(move |mut bytes| {
        let at = random.usize(..bytes.len());
        match random.u8(..20) {
            0 => return Vec::new(),
            1 => return vec![(LATE, bytes)],
            2 if may_double => return vec![(Duration::ZERO, bytes.clone()), (LATENCY / 2, bytes)],
            3 if checksummed => bytes[at] ^= 1 << random.u8(..8),
            4 if checksummed => bytes.truncate(at),
            _ => {}
        }
        intact(bytes)
    })
}

fn patient(framing: Framing, policy: Policy, general_blocks: bool) -> Pair {
    let mut settings = Settings { general_blocks, ..settings(framing, &policy) };
    settings.timing.retries = 20;
    Pair::new(settings, Policy { max_pdu: 200, ..policy })
}

#[test]
fn over_noisy_hdlc_everything_arrives_and_is_executed_once() {
    for seed in 0..240u64 {
        let framing = hdlc([32, 128][seed as usize % 2], [1, 3, 7][seed as usize % 3]);
        let policy =
            if seed % 5 == 0 { ciphered(Protection::Both, Form::Dedicated) } else { with_password() };
        let mut pair = patient(framing, policy, seed % 7 == 0);
        pair.echo = seed % 4 == 0;
        (pair.to_meter, pair.to_client) = (noise(seed, framing, true), noise(!seed, framing, true));
        assert_eq!(pair.open(), Ok(Reply::Done), "seed {seed}");
        let long = Data::Octets(vec![0x7E; 500]);
        for number in 1..=3 {
            assert_eq!(pair.run(get([register(number)])), values([Data::U32(number.into())]), "seed {seed}");
            assert_eq!(pair.run(get([PROFILE])), values([rows(1..=40)]), "seed {seed}");
            assert_eq!(pair.run(Request::Set(vec![(WRITABLE, long.clone())])), Ok(Reply::Set(vec![Ok(())])));
            let reply = pair.run(Request::Action(vec![(ECHO, Some(long.clone()))]));
            assert_eq!(reply, Ok(Reply::Action(vec![Ok(Some(long.clone()))])), "seed {seed}");
        }
        assert_eq!(pair.run(Request::Disconnect), Ok(Reply::Done), "seed {seed}");
        assert_eq!(pair.meter.objects.written.len(), 6, "seed {seed}");
        assert_eq!(pair.meter.requests.iter().filter(|apdu| apdu[0] == 0x60).count(), 1, "seed {seed}");
    }
}

#[test]
fn over_lossy_datagrams_no_answer_is_taken_for_another() {
    for seed in 0..240u64 {
        let policy = if seed % 2 == 0 { ciphered(Protection::Both, Form::Global) } else { Policy::default() };
        let mut pair = patient(DATAGRAMS, Policy { block_window: 4, ..policy }, seed % 3 == 0).opened();
        (pair.to_meter, pair.to_client) =
            (noise(seed, DATAGRAMS, seed % 4 < 2), noise(!seed, DATAGRAMS, true));
        for number in 1..=6 {
            pair.meter.objects.rows = 30 + u32::from(number);
            assert_eq!(pair.run(get([register(number)])), values([Data::U32(number.into())]), "seed {seed}");
            assert_eq!(pair.run(get([PROFILE])), values([rows(1..=30 + u32::from(number))]), "seed {seed}");
        }
    }
}

#[test]
fn a_lost_aare_is_polled_for_and_a_lost_aarq_is_sent_again() {
    for (loses_request, frames) in [(false, 2), (true, 3)] {
        let mut pair = Pair::matched(hdlc(128, 1), with_password());
        pair.run(Request::Connect).unwrap();
        *(if loses_request { &mut pair.to_meter } else { &mut pair.to_client }) = once(|_| Vec::new());
        assert_eq!(pair.run(Request::Associate), Ok(Reply::Done));
        assert_eq!(pair.sent.len(), 1 + frames);
        assert_eq!(pair.sent[2].0.len(), 10, "a bare RR comes first");
    }
}

#[test]
fn passwords_and_writes_are_not_repeated_over_datagrams() {
    let mut pair = Pair::matched(DATAGRAMS, with_password());
    pair.to_client = once(|_| Vec::new());
    assert_eq!(pair.open(), Err(Error::NoAnswer));
    assert_eq!(pair.sent.len(), 1);
    for request in [Request::Set(vec![(WRITABLE, Data::Null)]), Request::Action(vec![(ECHO, None)])] {
        pair = pair.opened();
        pair.to_client = once(|_| Vec::new());
        assert_eq!(pair.run(request), Err(Error::NoAnswer));
        assert_eq!(pair.sent.len(), 1);
    }
}

#[test]
fn a_stream_is_framed_by_length_alone() {
    let mut pair = Pair::matched(STREAM, Policy::default());
    pair.deliver(Duration::ZERO, bytes("FF 0001 0200 4444 99"));
    pair.to_client =
        Box::new(|bytes| bytes.chunks(3).map(|piece| (Duration::ZERO, piece.to_vec())).collect());
    pair = pair.opened();
    pair.to_client = Box::new(|bytes| intact(bytes.repeat(2)));
    assert_eq!(pair.run(get([PROFILE])), values([rows(1..=40)]));
    assert_eq!(pair.run(get([register(2)])), values([Data::U32(2)]));
}

#[test]
fn a_slow_frame_is_waited_for() {
    let mut pair = Pair::matched(hdlc(1024, 1), Policy::default()).opened();
    pair.to_client = Box::new(|bytes| {
        (0..).zip(bytes).map(|(n, byte)| (Duration::from_millis(33 * n), vec![byte])).collect()
    });
    assert_eq!(pair.run(get([PROFILE])), values([rows(1..=40)]));
    assert_eq!(pair.sent.len(), 3);
}

#[test]
fn only_the_lost_general_blocks_are_sent_again() {
    for lost in [&[][..], &[2], &[2, 3], &[2, 4]] {
        let policy = Policy { block_window: 16, ..ciphered(Protection::Both, Form::Global) };
        let mut pair = patient(DATAGRAMS, policy, true).opened();
        pair.meter.objects.rows = 60;
        let numbers = std::rc::Rc::new(std::cell::RefCell::new(Vec::new()));
        let seen = numbers.clone();
        pair.to_client = Box::new(move |bytes| {
            // The wrapper's header, the tag, the control byte, and the block number.
            let (number, mut seen) = (bytes[11], seen.borrow_mut());
            let is_lost = lost.contains(&number) && !seen.contains(&number);
            seen.push(number);
            if is_lost { Vec::new() } else { intact(bytes) }
        });
        assert_eq!(pair.run(get([PROFILE])), values([rows(1..=60)]));
        let numbers = numbers.borrow();
        let last = usize::from(*numbers.iter().max().unwrap());
        assert!(last > 4 && numbers.len() == last + lost.len(), "{lost:?}: {numbers:?}");
    }
}
