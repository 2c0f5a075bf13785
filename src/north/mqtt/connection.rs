//! One connection to the broker. After a loss all packet ids are forgotten, and the store says what to send.

use super::{
    messages::Message,
    packets::{self, Packet, Reader, Received, Version, explain},
};
use crate::{
    config::Mqtt,
    link::{Dialer, Line},
};
use bytes::{Buf, BytesMut};
use std::{
    io::{self, ErrorKind},
    time::Duration,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf},
    time::{Instant, sleep_until, timeout},
};

/// Far above any message but the configuration of a very large site.
const MAX_PACKET_BYTES: usize = 4 << 20;
/// Cellular links need this long.
const CONNECT_TIME: Duration = Duration::from_secs(30);
/// Nothing more is read from a broker that leaves this much unread.
const MAX_UNSENT: usize = 4 * MAX_PACKET_BYTES;
const FAILURE: u8 = 0x80;
const TOO_LARGE: u8 = 0x95;
/// What Mosquitto 1.6 says of a message past its `message_size_limit`.
const UNEXPLAINED: u8 = 0x83;

pub(super) enum Event {
    Acknowledged { id: u16, refusal: Option<String>, may_be_too_large: bool },
    Subscribed { id: u16, refusal: Option<String> },
    Received(Received),
}

pub(super) struct Lost {
    pub(super) cause: String,
    pub(super) kind: Loss,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loss {
    /// The broker has said that it does not speak MQTT 5.
    Version,
    /// As some older brokers do at MQTT 5, and as any link may.
    HungUp,
    NotListening,
    Other,
}

impl Lost {
    fn new(kind: Loss, cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), kind }
    }

    fn of_refusal(code: u8) -> Self {
        match code {
            0x01 | 0x84 => Self::new(Loss::Version, "the broker does not speak this version of MQTT"),
            0x04 | 0x05 | 0x86 | 0x87 => Self::new(
                Loss::Other,
                "the broker refuses this login; check `username`, `password` and the client certificate",
            ),
            _ => Self::new(Loss::Other, format!("the broker refuses the connection: {}", explain(code))),
        }
    }
}

impl From<io::Error> for Lost {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionRefused => {
                Self::new(Loss::NotListening, "nothing listens at the broker's address")
            }
            ErrorKind::ConnectionAborted
            | ErrorKind::ConnectionReset
            | ErrorKind::UnexpectedEof
            | ErrorKind::BrokenPipe => Self::new(Loss::HungUp, "the broker hung up"),
            _ => Self::new(Loss::Other, error),
        }
    }
}

pub(super) struct Connection {
    version: Version,
    halves: (ReadHalf<Line>, WriteHalf<Line>),
    reader: Reader,
    unsent: BytesMut,
    is_flushed: bool,
    last_id: u16,
    keep_alive: Duration,
    /// When bytes last came and left, and since when a ping has waited for any.
    heard: Instant,
    sent: Instant,
    pinged: Option<Instant>,
    /// The broker remembers this client, and so has not lost its memory.
    pub(super) resumed: bool,
    pub(super) max_packet: usize,
    /// Messages that the broker lets wait for their acknowledgement.
    pub(super) max_in_flight: usize,
}

impl Connection {
    pub(super) async fn open(
        dialer: &dyn Dialer,
        mqtt: &Mqtt,
        version: Version,
        will: &Message,
    ) -> Result<Self, Lost> {
        let opened = timeout(CONNECT_TIME, Self::greet(dialer, mqtt, version, will)).await;
        opened.unwrap_or_else(|_| Err(Lost::new(Loss::Other, "the broker does not answer")))
    }

    async fn greet(dialer: &dyn Dialer, mqtt: &Mqtt, version: Version, will: &Message) -> Result<Self, Lost> {
        let mut connection = Self {
            version,
            halves: tokio::io::split(dialer.dial_broker(mqtt).await?),
            reader: Reader::new(version),
            unsent: BytesMut::new(),
            is_flushed: true,
            last_id: 0,
            keep_alive: CONNECT_TIME,
            heard: Instant::now(),
            sent: Instant::now(),
            pinged: None,
            resumed: false,
            max_packet: MAX_PACKET_BYTES,
            max_in_flight: usize::MAX,
        };
        version.connect(&mut connection.unsent, mqtt, will);
        match connection.next_packet().await? {
            Packet::Welcome { code: 0, resumed, terms } => {
                let terms = terms.as_deref();
                let asked = terms.and_then(|terms| terms.server_keep_alive).filter(|seconds| *seconds > 0);
                Ok(Self {
                    resumed,
                    keep_alive: asked.map_or(mqtt.keep_alive, |seconds| {
                        mqtt.keep_alive.min(Duration::from_secs(seconds.into()))
                    }),
                    max_packet: terms
                        .and_then(|terms| terms.max_packet_size)
                        .map_or(MAX_PACKET_BYTES, |limit| MAX_PACKET_BYTES.min(limit as usize)),
                    max_in_flight: terms
                        .and_then(|terms| terms.receive_max)
                        .map_or(usize::MAX, |limit| limit.max(1).into()),
                    ..connection
                })
            }
            Packet::Welcome { code, .. } => Err(Lost::of_refusal(code)),
            _ => Err(Lost::new(Loss::Other, packets::Unreadable)),
        }
    }

    /// It also sends what waits, and may be cancelled at any point.
    pub(super) async fn next(&mut self) -> Result<Event, Lost> {
        let refusal = |code| (code >= FAILURE).then(|| explain(code));
        loop {
            return Ok(match self.next_packet().await? {
                // The next connection tries smaller ones.
                Packet::Acknowledged { code: TOO_LARGE, .. } => {
                    return Err(Lost::new(Loss::Other, "a message was too large for the broker"));
                }
                Packet::Acknowledged { id, code } => {
                    Event::Acknowledged { id, refusal: refusal(code), may_be_too_large: code == UNEXPLAINED }
                }
                Packet::Subscribed { id, code } => Event::Subscribed { id, refusal: refusal(code) },
                Packet::Received(message) => Event::Received(message),
                Packet::Dismissed { code } => {
                    return Err(Lost::new(
                        Loss::Other,
                        format!("the broker ended the connection: {}", explain(code)),
                    ));
                }
                Packet::Welcome { .. } | Packet::Other => continue,
            });
        }
    }

    async fn next_packet(&mut self) -> Result<Packet, Lost> {
        loop {
            if let Some(packet) = self.reader.next().map_err(|error| Lost::new(Loss::Other, error))? {
                return Ok(packet);
            }
            let (input, output) = &mut self.halves;
            // A ping waits behind whatever is still leaving.
            let alarm = self.pinged.map_or(self.heard.min(self.sent), |pinged| pinged.max(self.sent))
                + self.keep_alive;
            self.reader.unread.reserve(4096);
            let write = async {
                if self.unsent.is_empty() {
                    output.flush().await.map(|()| 0)
                } else {
                    output.write(&self.unsent).await
                }
            };
            tokio::select! {
                biased;
                written = write, if !self.unsent.is_empty() || !self.is_flushed => {
                    let count = written?;
                    self.unsent.advance(count);
                    if self.unsent.is_empty() {
                        // Or it would keep the size of the largest message, such as a long `config`.
                        self.unsent = BytesMut::new();
                    }
                    (self.is_flushed, self.sent) = (count == 0, Instant::now());
                }
                read = input.read_buf(&mut self.reader.unread), if self.unsent.len() < MAX_UNSENT => {
                    if read? == 0 {
                        return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
                    }
                    (self.heard, self.pinged) = (Instant::now(), None);
                }
                () = sleep_until(alarm) => {
                    if self.pinged.replace(Instant::now()).is_some() {
                        return Err(Lost::new(Loss::Other, "the broker has stopped answering"));
                    }
                    self.unsent.extend_from_slice(&packets::PING);
                }
            }
        }
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    /// Returns the id under which it will be acknowledged.
    pub(super) fn publish(&mut self, message: Message) -> u16 {
        let id = self.next_id();
        self.version.publish(&mut self.unsent, id, message);
        id
    }

    pub(super) fn subscribe(&mut self, filter: &str) -> u16 {
        let id = self.next_id();
        self.version.subscribe(&mut self.unsent, id, filter);
        id
    }

    pub(super) fn acknowledge(&mut self, id: u16) {
        packets::acknowledge(&mut self.unsent, id);
    }

    /// Waits for the broker to hang up, or a reset could overtake the goodbye and set off the will.
    pub(super) async fn disconnect(&mut self) {
        self.unsent.extend_from_slice(&packets::DISCONNECT);
        while self.next_packet().await.is_ok() {}
    }
}
