//! What lines do to bytes, and the switches that change HDLC.

use std::time::Duration;

use dlms::client::{Error, Framing, Settings, Timing};
use dlms::hdlc::{Address, Control, Deframer, Frame, LLC_REQUEST};
use dlms::wrapper::Packet;
use sim::{Category, DiscReply, Line, LineSpec, Meter, MeterSpec, Quirks, UaParameters};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep};

use crate::head_end::*;

fn frame(control: Control, width: u8) -> Frame {
    Frame::new(Address::new(1, 17, width).unwrap(), Address::client(16).unwrap(), control)
}

fn snrm() -> Vec<u8> {
    frame(Control::Snrm, 2).to_bytes()
}

fn frames(bytes: &[u8]) -> Vec<Frame> {
    let mut deframer = Deframer::new();
    deframer.push(bytes);
    std::iter::from_fn(|| deframer.next_frame()).collect()
}

/// The replies to `requests`, sent one after another on a clean line.
async fn replies(change: impl FnOnce(&mut Quirks), requests: &[Frame]) -> Vec<Frame> {
    let mut stream = line(&quirky(change)).connect();
    let mut replies = Vec::new();
    for request in requests {
        replies.extend(frames(&exchange(&mut stream, &request.to_bytes()).await));
    }
    replies
}

async fn reply_on(spec: LineSpec) -> Vec<u8> {
    exchange(&mut Line::hdlc(spec, vec![quirky(|_| ())]).connect(), &snrm()).await
}

#[tokio::test(start_paused = true)]
async fn bytes_take_the_time_that_the_baud_rate_gives() {
    let meter = quirky(|_| ());
    let line = Line::hdlc(
        LineSpec { baud: 4800, latency: Duration::ZERO, ..LineSpec::default() },
        vec![meter.clone()],
    );
    let started = Instant::now();
    HeadEnd::open(&line, settings(&meter, 32)).await.unwrap().rows(LOAD, None).await.unwrap();
    let stats = line.stats();
    let due = Duration::from_secs(stats.bytes_to_meters + stats.bytes_from_meters) / 480;
    assert!(started.elapsed().abs_diff(due) <= Duration::from_millis(stats.turns), "{due:?}");
}

#[tokio::test(start_paused = true)]
async fn a_bad_line_costs_turns_bends_nothing_and_repeats_from_its_seed() {
    let read = async |spec: LineSpec| {
        let meter = quirky(|it| it.max_info = 128);
        let line = Line::hdlc(spec, vec![meter.clone()]);
        let timing = Timing { reply: Duration::from_secs(8), per_byte: Duration::ZERO, retries: 9 };
        let mut head_end = HeadEnd::open(&line, Settings { timing, ..settings(&meter, 32) }).await.unwrap();
        (head_end.rows(LOAD, entries(1, 140)).await.unwrap(), line.stats())
    };
    let (rows, clean) = read(LineSpec::default()).await;
    let noisy = LineSpec {
        noise: 0.001,
        loss: 0.05,
        false_starts: 0.2,
        echo: true,
        echo_damage: 0.1,
        ..LineSpec::default()
    };
    for spec in [noisy, LineSpec::plc_modem(1)] {
        let (found, stats) = read(spec.clone()).await;
        assert_eq!(found, rows);
        assert!(stats.spoilt_frames > 0 && stats.turns > clean.turns, "{stats:?}");
        assert_eq!(read(spec).await.1, stats);
    }
}

#[tokio::test(start_paused = true)]
async fn echo_doubling_false_starts_and_lateness() {
    let clean = LineSpec::default;
    let ua = reply_on(clean()).await;
    assert_eq!(reply_on(LineSpec { echo: true, ..clean() }).await, [snrm(), ua.clone()].concat());
    assert_eq!(reply_on(LineSpec { doubling: 1.0, ..clean() }).await, ua.repeat(2));
    let stuttered = reply_on(LineSpec { false_starts: 1.0, ..clean() }).await;
    assert!(stuttered.len() > ua.len() && stuttered.ends_with(&ua));

    let mut stream = Line::hdlc(LineSpec { late: 1.0, ..clean() }, vec![quirky(|_| ())]).connect();
    let started = Instant::now();
    stream.write_all(&snrm()).await.unwrap();
    stream.read_u8().await.unwrap();
    assert_eq!(started.elapsed().as_secs(), clean().lateness.as_secs());
}

#[tokio::test(start_paused = true)]
async fn silence_garbage_and_a_replaced_meter() {
    let meter = quirky(|it| it.babbles = true);
    let line = line(&meter);
    assert_eq!(HeadEnd::open(&line, settings(&meter, 32)).await.err(), Some(Error::Garbled));
    meter.set_reachable(false);
    assert_eq!(HeadEnd::open(&line, settings(&meter, 32)).await.err(), Some(Error::NoAnswer));

    line.replace(
        &meter,
        Meter::new(MeterSpec { serial: "7".into(), ..MeterSpec::spodes(Category::D, 17) }, &clock()),
    );
    let mut head_end = HeadEnd::open(&line, settings(&meter, 32)).await.unwrap();
    assert_eq!(head_end.get(1, obis("0.0.96.1.0"), 2).await, Ok(dlms::Data::Octets(b"7".into())));
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_missed_a_frame_needs_a_quiet_bus() {
    let meter = quirky(|it| it.quiet_time = Duration::from_secs(5));
    let line = line(&meter);
    line.change_spec(|spec| spec.loss = 1.0);
    assert!(HeadEnd::open(&line, settings(&meter, 32)).await.is_err());
    line.change_spec(|spec| spec.loss = 0.0);
    assert!(HeadEnd::open(&line, settings(&meter, 32)).await.is_err());
    sleep(Duration::from_secs(5)).await;
    assert!(HeadEnd::open(&line, settings(&meter, 32)).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn address_widths() {
    let all = [1, 2, 4].map(|width| frame(Control::Snrm, width));
    let widths = |replies: Vec<Frame>| Vec::from_iter(replies.iter().map(|reply| reply.source.width()));
    assert_eq!(widths(replies(|_| (), &all).await), [1, 2, 4]);
    assert_eq!(widths(replies(|it| it.address_width = Some(4), &all).await), [4]);
    assert_eq!(widths(replies(|it| it.wide_address = true, &all).await), [2, 4, 4]);
}

#[tokio::test(start_paused = true)]
async fn forms_of_ua_and_answers_to_disc() {
    let requests = [frame(Control::Snrm, 2), frame(Control::Disc, 2)];
    for (ua, disc, expected) in [
        (UaParameters::Short, DiscReply::Ua, [(Control::Ua, 21), (Control::Ua, 0)]),
        (UaParameters::TwoBytes, DiscReply::Dm, [(Control::Ua, 19), (Control::Dm, 0)]),
        (UaParameters::Absent, DiscReply::UaWithParameters, [(Control::Ua, 0), (Control::Ua, 21)]),
    ] {
        let replies = replies(|it| (it.ua_parameters, it.disc_reply) = (ua, disc), &requests).await;
        assert_eq!(Vec::from_iter(replies.iter().map(|it| (it.control, it.information.len()))), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_bare_rr_can_come_before_the_answer() {
    let information = [&LLC_REQUEST[..], &PUBLIC_AARQ].concat();
    let aarq = Frame { information, ..frame(Control::I { sequence: 0, expected: 0 }, 2) };
    let requests = [frame(Control::Snrm, 2), aarq, frame(Control::Rr { expected: 0 }, 2)];
    let controls = replies(|it| it.bare_rr_first = true, &requests).await.into_iter().map(|it| it.control);
    let expected = [Control::Ua, Control::Rr { expected: 1 }, Control::I { sequence: 0, expected: 1 }];
    assert_eq!(Vec::from_iter(controls), expected);
}

#[tokio::test(start_paused = true)]
async fn frames_are_as_long_as_the_meter_allows() {
    for max_info in [32, 581] {
        let mut head_end = HeadEnd::at(&quirky(|it| (it.max_info, it.window) = (max_info, 3)), 32).await;
        assert_eq!(head_end.rows(LOAD, None).await.unwrap().len(), 144);
        assert_eq!(
            frames(&head_end.heard).iter().map(|it| it.information.len()).max(),
            Some(max_info.into())
        );
    }
}

#[tokio::test(start_paused = true)]
async fn wrapper_packets_come_in_pieces_and_in_pairs() {
    let meter = quirky(|_| ());
    let line =
        Line::wrapper(LineSpec { packet_size: Some(7), doubling: 0.5, ..LineSpec::default() }, meter.clone());
    let settings =
        Settings { framing: Framing::Wrapper { server: 1, datagrams: false }, ..settings(&meter, 16) };
    let mut head_end = HeadEnd::open(&line, settings).await.unwrap();
    for _ in 0..8 {
        assert!(head_end.get(8, CLOCK, 2).await.is_ok());
    }
    assert!(head_end.heard.len() as u64 > line.stats().bytes_from_meters);
}

#[tokio::test]
async fn a_line_serves_tcp() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    tokio::spawn(async { Line::wrapper(LineSpec::default(), quirky(|_| ())).serve(listener).await });
    stream
        .write_all(&Packet { source: 16, destination: 1, apdu: PUBLIC_AARQ.into() }.to_bytes())
        .await
        .unwrap();
    let mut head = [0; 9];
    stream.read_exact(&mut head).await.unwrap();
    assert_eq!((&head[..6], head[8]), (&[0, 1, 0, 1, 0, 16][..], 0x61));
}

#[tokio::test]
async fn a_meter_calls_in_and_serves_until_the_call_ends() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let call = tokio::spawn(async move { line(&quirky(|_| ())).call(address).await });
    let (mut stream, _) = listener.accept().await.unwrap();
    stream.write_all(&snrm()).await.unwrap();
    let mut heard = Vec::new();
    while frames(&heard).is_empty() {
        assert!(stream.read_buf(&mut heard).await.unwrap() > 0);
    }
    assert_eq!(frames(&heard)[0].control, Control::Ua);
    drop(stream);
    call.await.unwrap().unwrap();
}
