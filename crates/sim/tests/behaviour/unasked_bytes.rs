//! Bytes that no request called for.

use std::time::Duration;

use dlms::wrapper::Packet;
use sim::{Line, LineSpec, Meter};
use tokio::io::AsyncWriteExt;
use tokio::time::sleep;

use crate::head_end::*;

fn request() -> Vec<u8> {
    Packet { source: 16, destination: 1, apdu: PUBLIC_AARQ.into() }.to_bytes()
}

fn wrapper_line() -> Line {
    Line::wrapper(LineSpec::default(), Meter::new(spec(), &clock()))
}

#[tokio::test(start_paused = true)]
async fn they_reach_every_client_that_is_connected() {
    let line = wrapper_line();
    assert!(!line.inject(b"lost".into()));
    let mut streams = [line.connect(), line.connect()];
    assert!(line.inject(b"push".into()));
    for stream in &mut streams {
        assert_eq!(exchange(stream, &[]).await, b"push");
    }
    drop(streams);
    sleep(Duration::from_millis(1)).await;
    assert!(!line.inject(b"lost".into()));
}

#[tokio::test(start_paused = true)]
async fn they_wait_for_a_reply_under_way_or_go_before_the_next() {
    let line = wrapper_line();
    let mut stream = line.connect();
    let reply = exchange(&mut stream, &request()).await;

    stream.write_all(&request()).await.unwrap();
    sleep(Duration::from_millis(1)).await;
    assert!(line.inject(b"after".into()));
    assert_eq!(exchange(&mut stream, &[]).await, [&reply, &b"after"[..]].concat());

    line.inject_before_next_reply(b"before".into());
    assert!(exchange(&mut stream, &[]).await.is_empty());
    assert_eq!(exchange(&mut stream, &request()).await, [&b"before"[..], &reply].concat());
    assert_eq!(exchange(&mut stream, &request()).await, reply);
}
