use std::time::Duration;

use super::LinkStep;
use super::wire::{Heard, Wire};
use crate::apdu;
use crate::client::Error;
use crate::wrapper::{Deframer, Packet};

/// The client's end of a wrapper connection.
pub(super) struct Wrapped {
    server: u16,
    client: u16,
    datagrams: bool,
    max_apdu: usize,
    deframer: Deframer,
    repeatable: bool,
}

impl Wrapped {
    pub(super) fn new(server: u16, client: u16, datagrams: bool, max_apdu: usize) -> Self {
        Self {
            server,
            client,
            datagrams,
            max_apdu,
            deframer: Deframer::between(server, client),
            repeatable: false,
        }
    }

    pub(super) fn pending(&self) -> usize {
        self.deframer.pending()
    }

    pub(super) fn send(&mut self, wire: &mut Wire, apdu: &[u8], repeatable: bool) {
        if apdu.len() > u16::MAX.into() {
            return wire.fail(Error::RequestTooLarge);
        }
        self.repeatable = repeatable;
        wire.outbox =
            Packet { source: self.client, destination: self.server, apdu: apdu.to_vec() }.to_bytes();
    }

    pub(super) fn try_again(&self, wire: &mut Wire) {
        if self.datagrams && self.repeatable {
            wire.report(LinkStep::Lost);
        }
    }

    pub(super) fn receive(&mut self, wire: &mut Wire, bytes: &[u8], now: Duration) {
        let skipped = self.deframer.skipped();
        self.deframer.push(bytes);
        while let Some(packet) = self.deframer.next_packet() {
            self.take(wire, packet, now);
        }
        if self.datagrams {
            self.deframer.clear();
        }
        if self.deframer.skipped() != skipped {
            wire.note(Heard::Noise);
        }
    }

    fn take(&self, wire: &mut Wire, Packet { source, destination, apdu }: Packet, now: Duration) {
        let is_ours = (source, destination) == (self.server, self.client);
        if is_ours && wire.is_listening() && !apdu::is_plain_push(&apdu) {
            wire.timer.answered(now);
            return if apdu.len() > self.max_apdu {
                wire.fail(Error::TooLarge)
            } else {
                wire.report(LinkStep::Apdu(apdu))
            };
        }
        wire.timer.discount(self.pending() > 0, now);
        if !is_ours && (source, destination) == (self.client, self.server) {
            wire.note(Heard::Echo);
        } else if apdu::may_be_push(&apdu) {
            wire.report(LinkStep::Unasked(apdu));
        } else if !is_ours {
            wire.note(Heard::OtherAddress);
        }
    }
}
