//! The HDLC primary station.

use std::collections::VecDeque;
use std::time::Duration;

use super::LinkStep;
use super::wire::{Heard, Wire};
use crate::apdu;
use crate::client::Error;
use crate::hdlc::{
    Address, Control, Deframer, Frame, LLC_REQUEST, Parameters, Segment, advance, distance, pushed_apdu,
    segments, strip_llc,
};
use crate::joiner::Joiner;
use crate::timer::Expiry;

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Connect,
    Exchange { repeatable: bool },
    Disconnect,
}

pub(super) struct Primary {
    server: Address,
    client: Address,
    proposal: Parameters,
    max_information: usize,
    deframer: Deframer,
    push: Joiner,
    goal: Goal,
    link: Numbering,
}

/// What lasts from one SNRM to the next.
#[derive(Default)]
struct Numbering {
    agreed: Parameters,
    /// The server has acknowledged a frame, so nothing on the line is from before this link.
    proven: bool,
    /// Segments not yet acknowledged, the number of the first, and how many have been sent.
    outgoing: VecDeque<Segment>,
    first_outgoing: u8,
    in_flight: usize,
    /// Our last frame asked which frames have arrived.
    enquired: bool,
    incoming: Joiner,
    expected: u8,
    /// Some servers count a push in an I frame and some do not, so after one, two numbers will do.
    also_expected: Option<u8>,
    unacknowledged: u8,
}

impl Primary {
    pub(super) fn new(
        server: Address,
        client: u16,
        max_info: u16,
        window: u8,
        max_apdu: usize,
    ) -> Option<Self> {
        Some(Self {
            server,
            client: Address::client(client).ok()?,
            proposal: Parameters::symmetric(max_info, window),
            max_information: max_apdu.saturating_add(LLC_REQUEST.len()),
            deframer: Deframer::new(),
            push: Joiner::default(),
            goal: Goal::Connect,
            link: Numbering::default(),
        })
    }

    pub(super) fn pending(&self) -> usize {
        self.deframer.pending()
    }

    /// The bytes of an APDU of this size that do not fill a frame, if they are few and follow one that is full.
    pub(super) fn overhang(&self, apdu: usize) -> Option<usize> {
        let (size, frame) = (LLC_REQUEST.len() + apdu, usize::from(self.link.agreed.max_info_rx));
        Some(size % frame).filter(|rest| size > frame && (1..=frame / 8).contains(rest))
    }

    pub(super) fn connect(&mut self, wire: &mut Wire) {
        (self.goal, self.link) = (Goal::Connect, Numbering::default());
        Frame { information: self.proposal.encode_shortest(), ..self.frame(Control::Snrm) }
            .encode(&mut wire.outbox);
    }

    pub(super) fn disconnect(&mut self, wire: &mut Wire) {
        self.goal = Goal::Disconnect;
        self.frame(Control::Disc).encode(&mut wire.outbox);
    }

    pub(super) fn send(&mut self, wire: &mut Wire, apdu: &[u8], repeatable: bool) {
        if !self.link.outgoing.is_empty() {
            // An abandoned request may or may not have arrived, so our next number is unknown.
            return wire.fail(Error::LinkRefused);
        }
        self.goal = Goal::Exchange { repeatable };
        self.link.outgoing = segments(LLC_REQUEST, apdu, self.link.agreed.max_info_tx).into();
        self.link.incoming = Joiner::default();
        self.send_window(wire);
    }

    /// RR is short, and can do no harm. The frames themselves follow only for servers that ignore it.
    pub(super) fn try_again(&mut self, wire: &mut Wire, expiry: Expiry) {
        let enquiry_ignored = expiry == Expiry::Silence && self.link.enquired;
        match self.goal {
            Goal::Connect => self.connect(wire),
            Goal::Disconnect => self.disconnect(wire),
            Goal::Exchange { repeatable: true } if enquiry_ignored && !self.link.outgoing.is_empty() => {
                self.send_window(wire);
            }
            Goal::Exchange { .. } => self.send_ready(wire),
        }
    }

    pub(super) fn receive(&mut self, wire: &mut Wire, bytes: &[u8], now: Duration) {
        self.deframer.push(bytes);
        loop {
            let skipped = self.deframer.skipped();
            let frame = self.deframer.next_frame();
            if self.deframer.skipped() != skipped {
                wire.note(Heard::Noise);
            }
            let Some(frame) = frame else { return };
            if !self.take(wire, &frame, now) {
                wire.timer.discount(self.pending() > 0, now);
            }
        }
    }

    /// Whether the frame moved the exchange on.
    fn take(&mut self, wire: &mut Wire, frame: &Frame, now: Duration) -> bool {
        let from_server = self.server.is_meant_by(frame.source);
        let is_ours = from_server && self.client.is_meant_by(frame.destination);
        let is_echo = (frame.source, frame.destination) == (self.client, self.server);
        if is_echo && (!is_ours || frame.information.starts_with(&LLC_REQUEST)) {
            wire.note(Heard::Echo);
            return false;
        }
        wire.note(if is_ours { Heard::Server } else { Heard::OtherAddress });
        if is_ours && wire.is_listening() && self.follow(wire, frame, now) {
            return true;
        }
        if from_server {
            self.take_push(wire, frame);
        }
        false
    }

    fn follow(&mut self, wire: &mut Wire, frame: &Frame, now: Duration) -> bool {
        match (self.goal, frame.control) {
            (Goal::Connect, Control::Ua) | (Goal::Disconnect, Control::Ua | Control::Dm) => {
                self.agree(frame);
                wire.timer.answered(now);
                wire.finish(LinkStep::Done);
                return true;
            }
            // The UA that we went by was left over from an earlier link; this is the real one.
            (Goal::Exchange { .. }, Control::Ua) if !self.link.proven => self.agree(frame),
            (Goal::Exchange { .. }, Control::Dm | Control::Frmr)
                if self.link.proven || self.link.enquired =>
            {
                wire.fail(Error::LinkRefused);
            }
            // It may be a leftover too, so it counts only if nothing better comes.
            (_, Control::Dm | Control::Frmr) => wire.note(Heard::Refusal),
            (Goal::Exchange { .. }, Control::Rr { expected } | Control::Rnr { expected }) => {
                return self.take_supervisory(wire, frame, expected, now);
            }
            (Goal::Exchange { .. }, Control::I { sequence, expected }) => {
                return self.take_information(wire, frame, sequence, expected, now);
            }
            _ => {}
        }
        false
    }

    fn agree(&mut self, ua: &Frame) {
        self.link.agreed = self.proposal.agree(Parameters::decode(&ua.information).unwrap_or_default());
    }

    fn take_supervisory(&mut self, wire: &mut Wire, frame: &Frame, expected: u8, now: Duration) -> bool {
        let Some(count) = self.link.acknowledge(expected) else { return false };
        if count > 0 {
            wire.timer.answered(now);
            wire.progress();
        }
        // An old RR that we did not ask for says nothing about the frames sent since.
        if count > 0 || self.link.enquired {
            if self.link.outgoing.is_empty() || matches!(frame.control, Control::Rnr { .. }) {
                wire.timer.pause(now);
            } else {
                self.send_window(wire);
            }
        }
        count > 0
    }

    fn take_information(
        &mut self,
        wire: &mut Wire,
        frame: &Frame,
        sequence: u8,
        expected: u8,
        now: Duration,
    ) -> bool {
        let link = &mut self.link;
        // Only a frame that acknowledges the whole request can be its answer.
        let sent_all = link.in_flight == link.outgoing.len();
        if !sent_all || expected != advance(link.first_outgoing, link.in_flight) {
            return false;
        }
        let apdu_start = strip_llc(&frame.information);
        if sequence != link.expected && (link.also_expected != Some(sequence) || apdu_start.is_none()) {
            if frame.poll && distance(link.expected, sequence) < link.agreed.window_rx {
                wire.timer.pause(now);
            }
            return false;
        }
        link.acknowledge(expected);
        link.expected = advance(sequence, 1);
        link.unacknowledged = link.unacknowledged.saturating_add(1);
        if link.incoming.pieces() == 0 {
            link.also_expected = apdu_start.is_some_and(apdu::is_plain_push).then_some(sequence);
        }
        wire.timer.answered(now);
        wire.progress();
        if let Err(error) = link.incoming.push(&frame.information, self.max_information) {
            wire.fail(error.into());
        } else if !frame.segmented {
            let information = link.incoming.take();
            wire.report(LinkStep::Apdu(strip_llc(&information).unwrap_or(&information).to_vec()));
            wire.timer.pause(now);
        } else if frame.poll || link.unacknowledged >= link.agreed.window_rx {
            self.send_ready(wire);
        }
        true
    }

    /// Pushes come in UI or I frames, to any address, and are not acknowledged.
    fn take_push(&mut self, wire: &mut Wire, frame: &Frame) {
        let find_apdu = if self.push.pieces() == 0 { pushed_apdu } else { strip_llc };
        let begins = find_apdu(&frame.information).is_some_and(apdu::may_be_push);
        if !matches!(frame.control, Control::Ui | Control::I { .. }) || (!begins && self.push.pieces() == 0) {
            return;
        }
        if begins {
            self.push = Joiner::default();
        }
        if let Control::I { sequence, .. } = frame.control
            && sequence == self.link.also_expected.unwrap_or(self.link.expected)
        {
            self.link.also_expected = Some(advance(sequence, 1));
        }
        if self.push.push(&frame.information, self.max_information).is_ok()
            && !frame.segmented
            && let Some(apdu) = pushed_apdu(&self.push.take())
        {
            wire.report(LinkStep::Unasked(apdu.to_vec()));
        }
    }

    fn send_window(&mut self, wire: &mut Wire) {
        let link = &self.link;
        let count = link.outgoing.len().min(link.agreed.window_tx.into());
        for (index, segment) in link.outgoing.iter().take(count).enumerate() {
            let control =
                Control::I { sequence: advance(link.first_outgoing, index), expected: link.expected };
            let information = segment.information.clone();
            Frame { poll: index + 1 == count, segmented: segment.more, information, ..self.frame(control) }
                .encode(&mut wire.outbox);
        }
        (self.link.in_flight, self.link.enquired, self.link.unacknowledged) = (count, false, 0);
    }

    fn send_ready(&mut self, wire: &mut Wire) {
        self.frame(Control::Rr { expected: self.link.expected }).encode(&mut wire.outbox);
        (self.link.enquired, self.link.unacknowledged) = (true, 0);
    }

    fn frame(&self, control: Control) -> Frame {
        Frame::new(self.server, self.client, control)
    }
}

impl Numbering {
    /// How many more frames the server has acknowledged; `None` if it names one never sent.
    fn acknowledge(&mut self, expected: u8) -> Option<usize> {
        let count = usize::from(distance(self.first_outgoing, expected));
        self.in_flight = self.in_flight.checked_sub(count)?;
        self.outgoing.drain(..count);
        self.first_outgoing = expected;
        self.proven |= count > 0;
        Some(count)
    }
}
