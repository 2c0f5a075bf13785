//! The client's link layer: it carries APDUs to one server and back, and does not look inside them.

mod primary;
mod wire;
mod wrapped;

use std::time::Duration;

use self::primary::Primary;
use self::wire::Wire;
use self::wrapped::Wrapped;
use super::{Error, Framing, Timing};

pub enum LinkStep {
    Send(Vec<u8>),
    Wait {
        until: Duration,
    },
    /// An APDU for us. If it is not the one awaited, keep polling: the link goes on waiting.
    Apdu(Vec<u8>),
    /// An APDU that cannot be the answer: a push, or one that came while none was due.
    Unasked(Vec<u8>),
    /// A repeatable datagram got no answer. Call [`Link::resend`].
    Lost,
    /// The link is open, or closed, as was asked.
    Done,
    /// The link must be opened again before further use.
    Failed(Error),
}

/// Usable without a [`Client`](super::Client), to pass another party's APDUs through.
///
/// Call `connect`, `send` or `disconnect`; then `poll` in a loop, giving `receive` what is read.
pub struct Link {
    framer: Framer,
    wire: Wire,
}

enum Framer {
    Hdlc(Primary),
    Wrapper(Wrapped),
    /// The client address does not fit into an HDLC frame.
    Unusable,
}

impl Link {
    /// An APDU longer than `max_apdu` fails the link.
    pub fn new(framing: Framing, client: u16, timing: Timing, max_apdu: usize) -> Self {
        let framer = match framing {
            Framing::Hdlc { server, max_info, window } => {
                Primary::new(server, client, max_info, window, max_apdu)
                    .map_or(Framer::Unusable, Framer::Hdlc)
            }
            Framing::Wrapper { server, datagrams } => {
                Framer::Wrapper(Wrapped::new(server, client, datagrams, max_apdu))
            }
        };
        Self { framer, wire: Wire::new(timing) }
    }

    pub fn connect(&mut self) {
        self.begin(Primary::connect, |_, wire| wire.finish(LinkStep::Done));
    }

    pub fn disconnect(&mut self) {
        self.begin(Primary::disconnect, |_, wire| wire.finish(LinkStep::Done));
    }

    /// Sends an APDU and waits for one. Unless `repeatable`, it goes out again only once the
    /// server has shown that it did not arrive.
    pub fn send(&mut self, apdu: &[u8], repeatable: bool) {
        self.begin(
            |primary, wire| primary.send(wire, apdu, repeatable),
            |wrapped, wire| wrapped.send(wire, apdu, repeatable),
        );
    }

    /// After [`LinkStep::Lost`]. The caller supplies the APDU, as a ciphered one needs a new counter.
    pub fn resend(&mut self, apdu: &[u8]) {
        if let Framer::Wrapper(wrapped) = &mut self.framer {
            wrapped.send(&mut self.wire, apdu, true);
        }
    }

    /// Stops waiting: the answer has come.
    pub fn settle(&mut self) {
        self.wire.settle();
    }

    pub fn receive(&mut self, bytes: &[u8], now: Duration) {
        if bytes.is_empty() {
            return;
        }
        self.wire.timer.heard(bytes.len(), now);
        match &mut self.framer {
            Framer::Hdlc(primary) => primary.receive(&mut self.wire, bytes, now),
            Framer::Wrapper(wrapped) => wrapped.receive(&mut self.wire, bytes, now),
            Framer::Unusable => {}
        }
    }

    pub fn poll(&mut self, now: Duration) -> LinkStep {
        loop {
            if let Some(step) = self.wire.next_step(now) {
                return step;
            }
            let pending = match &self.framer {
                Framer::Hdlc(primary) => primary.pending(),
                Framer::Wrapper(wrapped) => wrapped.pending(),
                Framer::Unusable => 0,
            };
            if !self.wire.is_waiting() {
                return LinkStep::Wait { until: now.saturating_add(self.wire.timer.timing.reply) };
            }
            let until = self.wire.timer.deadline(pending);
            if now < until {
                return LinkStep::Wait { until };
            }
            match (self.wire.timer.expire(now), &mut self.framer) {
                (Some(expiry), Framer::Hdlc(primary)) => primary.try_again(&mut self.wire, expiry),
                (Some(_), Framer::Wrapper(wrapped)) => wrapped.try_again(&mut self.wire),
                _ => self.wire.give_up(pending),
            }
        }
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.wire.timer.timing = timing;
    }

    /// The latest time from our last byte to the first byte of an answer that needed no retry.
    pub fn round_trip(&self) -> Option<Duration> {
        self.wire.timer.round_trip()
    }

    pub(super) fn overhang(&self, apdu: usize) -> Option<usize> {
        if let Framer::Hdlc(primary) = &self.framer { primary.overhang(apdu) } else { None }
    }

    fn begin(
        &mut self,
        hdlc: impl FnOnce(&mut Primary, &mut Wire),
        wrapper: impl FnOnce(&mut Wrapped, &mut Wire),
    ) {
        self.wire.begin();
        match &mut self.framer {
            Framer::Hdlc(primary) => hdlc(primary, &mut self.wire),
            Framer::Wrapper(wrapped) => wrapper(wrapped, &mut self.wire),
            Framer::Unusable => self.wire.fail(Error::Settings("an HDLC client address is at most 127")),
        }
    }
}
