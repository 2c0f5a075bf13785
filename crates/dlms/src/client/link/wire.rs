//! What both framings share: bytes to send, steps to report, and what was heard in place of an answer.

use std::collections::VecDeque;
use std::time::Duration;

use super::LinkStep;
use crate::client::{Error, Timing};
use crate::timer::Timer;

/// More than any window of blocks; it only matters if the caller stops polling.
const MAX_QUEUED_APDUS: usize = 256;

/// In rising order of how much it says about why there was no answer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Heard {
    Nothing,
    Echo,
    OtherAddress,
    /// Valid frames of our server, which only lacked the answer.
    Server,
    Noise,
    Refusal,
}

pub(super) struct Wire {
    pub(super) timer: Timer,
    pub(super) outbox: Vec<u8>,
    steps: VecDeque<LinkStep>,
    waiting: bool,
    heard: Heard,
}

impl Wire {
    pub(super) fn new(timing: Timing) -> Self {
        let timer = Timer::new(timing);
        Self { timer, outbox: Vec::new(), steps: VecDeque::new(), waiting: false, heard: Heard::Nothing }
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.waiting
    }

    /// Whether what comes now can be in answer to what we last had to say.
    pub(super) fn is_listening(&self) -> bool {
        self.waiting && self.outbox.is_empty()
    }

    pub(super) fn begin(&mut self) {
        self.settle();
        self.progress();
        self.waiting = true;
    }

    /// APDUs still queued came too early to answer the next request.
    pub(super) fn settle(&mut self) {
        self.waiting = false;
        self.outbox.clear();
        let unasked = |step| match step {
            LinkStep::Apdu(apdu) | LinkStep::Unasked(apdu) => Some(LinkStep::Unasked(apdu)),
            _ => None,
        };
        self.steps = self.steps.drain(..).filter_map(unasked).collect();
    }

    pub(super) fn progress(&mut self) {
        self.timer.forget_tries();
        self.heard = Heard::Nothing;
    }

    pub(super) fn note(&mut self, heard: Heard) {
        self.heard = self.heard.max(heard);
    }

    pub(super) fn report(&mut self, step: LinkStep) {
        if self.steps.len() < MAX_QUEUED_APDUS {
            self.steps.push_back(step);
        }
    }

    pub(super) fn finish(&mut self, step: LinkStep) {
        self.waiting = false;
        self.outbox.clear();
        self.steps.push_back(step);
    }

    pub(super) fn fail(&mut self, error: Error) {
        self.finish(LinkStep::Failed(error));
    }

    pub(super) fn give_up(&mut self, pending: usize) {
        if pending > 0 {
            self.note(Heard::Noise);
        }
        self.fail(match self.heard {
            Heard::Nothing | Heard::Server => Error::NoAnswer,
            Heard::Echo => Error::OnlyEcho,
            Heard::OtherAddress => Error::OtherAddress,
            Heard::Noise => Error::Garbled,
            Heard::Refusal => Error::LinkRefused,
        });
    }

    pub(super) fn next_step(&mut self, now: Duration) -> Option<LinkStep> {
        self.steps.pop_front().or_else(|| {
            let bytes = Some(std::mem::take(&mut self.outbox)).filter(|bytes| !bytes.is_empty())?;
            self.timer.sent(bytes.len(), now);
            Some(LinkStep::Send(bytes))
        })
    }
}
