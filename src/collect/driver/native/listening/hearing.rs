//! Waits for a message that is sound and fresh, and says why none has come.

use super::{Message, p1, sml};
use crate::{
    collect::driver::{error::Failure, native::link::Link, session::Session},
    config::Meter,
    model::{Cause, Protocol},
};
use native::{
    p1::{Confirmation, Telegram},
    unasked::{Error, take_next},
};
use std::time::Duration;

/// What arrives this soon may have lain in the buffer of a converter or of the port.
const BUFFERED: Duration = Duration::from_secs(1);
/// How often the slowest meters send. Both have a margin of two seconds.
const P1_INTERVAL: Duration = Duration::from_secs(12);
const SML_INTERVAL: Duration = Duration::from_secs(6);
/// A line that is never silent is given up after this many intervals, or after this many unusable messages.
/// Two sound telegrams without a CRC may go by before one is confirmed.
const MAX_INTERVALS: u32 = 6;
const MAX_UNUSABLE: u32 = 6;

/// All that one wait has brought.
#[derive(Default)]
struct Heard {
    stream: Vec<u8>,
    bytes: usize,
    /// The number of messages, whether sound or not.
    messages: u32,
    error: Option<Error>,
    confirmation: Confirmation,
    /// The first telegram, if it has no CRC and no other message has followed it.
    lone: Option<Telegram>,
}

impl Heard {
    /// Returns `None` if more bytes are needed, and `Some(None)` for a message that is not usable. With
    /// `confirms`, that includes a telegram without a CRC that its neighbours do not confirm.
    fn next(&mut self, meter: &Meter, confirms: bool) -> Option<Option<Message>> {
        let keys = meter.access.ciphering.as_ref().map(|ciphering| &ciphering.keys);
        let mut lone = None;
        let next = if meter.bus.protocol == Protocol::Sml {
            take_next(&mut self.stream, native::sml::first)?.map(|frame| Some(sml::message(&frame)))
        } else {
            take_next(&mut self.stream, |bytes| native::p1::first(bytes, keys))?.map(|telegram| {
                if telegram.is_checked || !confirms {
                    return Some(p1::message(&telegram));
                }
                lone = (self.messages == 0 && telegram.is_regular()).then(|| telegram.clone());
                self.confirmation.add(telegram).map(|confirmed| p1::message(&confirmed))
            })
        };
        (self.messages, self.lone) = (self.messages + 1, lone);
        Some(next.inspect_err(|error| self.error = Some(*error)).ok().flatten())
    }

    fn add(&mut self, bytes: &[u8]) {
        self.bytes = self.bytes.saturating_add(bytes.len());
        self.stream.extend_from_slice(bytes);
    }
}

/// A message that may be old, or that nothing confirms, is used only if the line then falls silent or closes.
pub(super) async fn fresh_message(session: &mut Session<'_>) -> Result<Message, Failure> {
    Link::default().open(session).await?;
    let meter = session.meter;
    let interval = if meter.bus.protocol == Protocol::Sml { SML_INTERVAL } else { P1_INTERVAL };
    let silence = interval.max(meter.bus.timeout);
    let mut wire = session.channel.wire(&meter.access).ok_or_else(Failure::not_connected)?;
    let (began, mut heard, mut early, mut unusable) = (wire.now(), Heard::default(), None, 0);
    let lost = loop {
        let now = match wire.receive(wire.now() + silence).await {
            Ok(([], _)) => break None,
            Ok((bytes, now)) => {
                heard.add(bytes);
                now
            }
            Err(error) => break Some(error),
        };
        while let Some(message) = heard.next(meter, true) {
            match message {
                _ if now < began + BUFFERED => {
                    heard.confirmation.expire();
                    early = message.or(early);
                }
                Some(message) => return Ok(message),
                None => unusable += 1,
            }
        }
        let is_hopeless = heard.error == Some(Error::NoKey) || unusable >= MAX_UNUSABLE;
        if is_hopeless || now > began + MAX_INTERVALS * silence {
            return Err(failure(&heard, meter, now - began));
        }
    };
    let waited = wire.now() - began;
    let lost = lost.map(|error| session.channel.lose(error));
    let last = early.or_else(|| heard.lone.as_ref().map(p1::message));
    last.ok_or_else(|| lost.filter(|_| heard.messages == 0).unwrap_or_else(|| failure(&heard, meter, waited)))
}

/// Waits for no longer than the bus's timeout. The message shows only what the meter is, so it may be old.
pub(super) async fn any_message(session: &mut Session<'_>) -> Result<Message, Failure> {
    Link::default().open(session).await?;
    let (meter, mut heard) = (session.meter, Heard::default());
    let mut wire = session.channel.wire(&meter.access).ok_or_else(Failure::not_connected)?;
    let end = wire.now() + meter.bus.timeout;
    while wire.now() < end {
        match wire.receive(end).await {
            Ok((bytes, _)) => heard.add(bytes),
            Err(error) => return Err(session.channel.lose(error)),
        }
        if let Some(message) = std::iter::from_fn(|| heard.next(meter, false)).flatten().next() {
            return Ok(message);
        }
        if heard.error == Some(Error::NoKey) {
            let identification = Some("ciphered P1, which needs `encryption_key`".to_owned());
            return Ok(Message { identification, ..Message::default() });
        }
    }
    Err(failure(&heard, meter, meter.bus.timeout))
}

fn failure(heard: &Heard, meter: &Meter, waited: Duration) -> Failure {
    let (protocol, seconds, baud) = (meter.bus.protocol, waited.as_secs(), meter.bus.baud);
    let [settings, connection] = if protocol == Protocol::Sml {
        [
            "SML has 9600 8N1.",
            "Check that the reading head sits on the meter's port with its cable down, and that the port is switched on.",
        ]
    } else {
        [
            "DSMR 2.2 and 3 have 9600 7E1, and later versions 115200 8N1. The cable has to invert the signal.",
            "Check that the cable holds the request pin high, and that the grid operator has switched the port on.",
        ]
    };
    let noise = "Check the cable and its plugs, and keep it short. Daylight disturbs a reading head.";
    let (cause, detail, advice) = match heard.error {
        Some(error @ Error::NoKey) => (
            Cause::Refused,
            error.to_string(),
            "Ask the grid operator for the key of the P1 port, and set it as the meter's `encryption_key`."
                .to_owned(),
        ),
        Some(error @ Error::WrongKey) => (
            Cause::Refused,
            error.to_string(),
            "Check the meter's `encryption_key`. Outside Luxembourg, it needs its `authentication_key` too."
                .to_owned(),
        ),
        Some(error) => {
            (Cause::Garbled, format!("{protocol} messages come damaged: {error}"), noise.to_owned())
        }
        None if heard.messages > 0 => {
            (Cause::Garbled, "the telegrams have no CRC, and do not agree".to_owned(), noise.to_owned())
        }
        None if heard.bytes > 0 => (
            Cause::Garbled,
            format!("{} bytes have come in {seconds} s, and no {protocol} message", heard.bytes),
            format!("Check the meter's `protocol`, and the speed ({baud}) and parity. {settings}"),
        ),
        None => {
            (Cause::NoAnswer, format!("the meter has sent nothing for {seconds} s"), connection.to_owned())
        }
    };
    Failure::Advised { cause, detail, advice }
}
