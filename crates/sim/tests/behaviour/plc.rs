//! G3 and PRIME segments.

use std::time::Duration;

use dlms::wrapper::{Deframer, Packet};
use sim::{Category, Meter, MeterSpec, Segment, SegmentSpec};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::{Instant, sleep, timeout};

use crate::head_end::*;

const AARE: u8 = 0x61;

fn segment(spec: SegmentSpec, count: u16) -> (Segment, Vec<Meter>) {
    let meter = |address| MeterSpec { history: HOUR, ..MeterSpec::spodes(Category::D, address) };
    let meters: Vec<_> = (1..=count).map(|address| Meter::new(meter(address), &clock())).collect();
    (Segment::new(spec, meters.clone()), meters)
}

fn aarq(destination: u16) -> Vec<u8> {
    Packet { source: 16, destination, apdu: PUBLIC_AARQ.into() }.to_bytes()
}

fn order(apdu: &[u8]) -> Vec<u8> {
    Packet { source: 1, destination: 0, apdu: apdu.into() }.to_bytes()
}

async fn packets(stream: &mut DuplexStream, request: &[u8]) -> Vec<Packet> {
    let mut deframer = Deframer::new();
    deframer.push(&exchange(stream, request).await);
    std::iter::from_fn(|| deframer.next_packet()).collect()
}

/// The kind and device id of each notice.
fn notices(packets: &[Packet]) -> Vec<(u8, u8)> {
    assert!(packets.iter().all(|packet| (packet.source, packet.destination) == (0, 1)));
    packets.iter().map(|packet| (packet.apdu[0], packet.apdu[2])).collect()
}

#[tokio::test(start_paused = true)]
async fn each_g3_meter_answers_after_its_own_round_trip() {
    let round_trip = Duration::from_secs(1)..=Duration::from_secs(10);
    let (segment, meters) = segment(SegmentSpec { round_trip, bit_rate: 0, ..SegmentSpec::default() }, 5);
    assert_ne!(segment.round_trip(&meters[0]), segment.round_trip(&meters[1]));
    for meter in &meters {
        let (to_meter, mut from_meter) = segment.connect_g3(meter);
        let started = Instant::now();
        to_meter.send(aarq(1)).await.unwrap();
        assert_eq!(from_meter.recv().await.unwrap()[8], AARE);
        assert!((0.89..1.11).contains(&started.elapsed().div_duration_f64(segment.round_trip(meter))));
    }
}

#[tokio::test(start_paused = true)]
async fn g3_loses_and_repeats_datagrams() {
    let (segment, meters) = segment(SegmentSpec { loss: 0.1, duplicates: 0.2, ..SegmentSpec::default() }, 1);
    let (to_meter, mut from_meter) = segment.connect_g3(&meters[0]);
    let mut outcomes = [0; 3];
    for _ in 0..500 {
        to_meter.send(aarq(1)).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        outcomes[std::iter::from_fn(|| from_meter.try_recv().ok()).count()] += 1;
    }
    assert!((30..70).contains(&outcomes[0]) && (60..120).contains(&outcomes[2]), "{outcomes:?}");
    assert_eq!(segment.stats().lost, outcomes[0]);

    segment.set_joined(&meters[0], false);
    to_meter.send(aarq(1)).await.unwrap();
    assert!(timeout(HOUR, from_meter.recv()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_base_node_forwards_once_asked_to_report_and_ids_change_on_rejoin() {
    let (segment, meters) = segment(SegmentSpec::default(), 2);
    let mut stream = segment.connect_prime();
    assert_eq!(packets(&mut stream, &aarq(2)).await, []);

    let joined = packets(&mut stream, &order(&[3])).await;
    let spec = meters[0].spec();
    assert_eq!(
        joined[0].apdu,
        [&[1, 0, 2, 0, 1, 16][..], spec.device_name().as_bytes(), &spec.eui48()].concat()
    );
    assert_eq!(notices(&joined), [(1, 2), (1, 3)]);
    let [reply] = &packets(&mut stream, &aarq(2)).await[..] else { panic!("not one reply") };
    assert_eq!((reply.source, reply.destination, reply.apdu[0]), (2, 16, AARE));

    segment.set_joined(&meters[0], false);
    segment.set_joined(&meters[0], true);
    assert_eq!(notices(&packets(&mut stream, &aarq(2)).await), [(2, 2), (1, 4)]);
    assert_eq!(notices(&packets(&mut stream, &order(&[4, 0, 3])).await), [(2, 3), (1, 5)]);
    assert_eq!(packets(&mut stream, &aarq(0x7F)).await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_base_node_has_one_client_a_short_queue_and_no_reassembly() {
    let (segment, _) = segment(SegmentSpec::default(), 1);
    let mut stream = segment.connect_prime();
    packets(&mut stream, &[order(&[3]), order(&[5, 0, 2])].concat()).await;
    assert!(segment.connect_prime().read_u8().await.is_err());
    assert_eq!(packets(&mut stream, &aarq(2).repeat(25)).await.len(), 20);
    assert_eq!(segment.stats().overflows, 5);
    for half in aarq(2).chunks(20) {
        assert_eq!(packets(&mut stream, half).await, []);
    }

    drop(stream);
    sleep(HOUR).await;
    let after_auto_close = packets(&mut segment.connect_prime(), &order(&[3])).await;
    assert_eq!(notices(&after_auto_close), [(1, 3)]);
}

#[tokio::test]
async fn a_segment_serves_real_sockets() {
    let instant = SegmentSpec { round_trip: Duration::ZERO..=Duration::ZERO, ..SegmentSpec::default() };
    let (segment, meters) = segment(instant, 1);
    let (socket, client) =
        (UdpSocket::bind("127.0.0.1:0").await.unwrap(), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    client.send_to(&aarq(1), socket.local_addr().unwrap()).await.unwrap();
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    tokio::spawn(
        async move { tokio::join!(segment.serve_g3(&meters[0], socket), segment.serve_prime(listener)) },
    );

    let mut reply = [0; 128];
    client.recv(&mut reply).await.unwrap();
    assert_eq!(reply[8], AARE);
    stream.write_all(&order(&[3])).await.unwrap();
    stream.read_exact(&mut reply[..11]).await.unwrap();
    assert_eq!(reply[8..11], [1, 0, 2]);
}
