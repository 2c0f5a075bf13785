//! The client: one link and one association with one server.

mod error;
mod general_blocks;
mod handshake;
mod link;
mod session;
mod settings;
mod shield;
mod step;
mod terms;
mod transfer;

use std::ops::Range;
use std::time::Duration;

pub use crate::timer::Timing;
pub use error::Error;
pub use link::{Link, LinkStep};
pub use settings::{Framing, Settings};
pub use step::{Reply, Request, Step};

use self::general_blocks::{GeneralBlocks, Turn};
use self::session::{Move, Session};
use crate::apdu::{Apdu, BlockReceiver, Exception, GeneralBlock, Received, Response, ResponseBody};
use crate::{Conformance, Notification};

/// Room for the headers and the ciphering around a reply, or for an AARE.
const APDU_OVERHEAD: usize = 256;
/// How many general blocks a server may stream over the wrapper.
const WRAPPER_BLOCK_WINDOW: u8 = 8;
/// How many messages may come in place of the one that is due.
const MAX_STRAYS: u8 = 64;

/// Call [`start`](Self::start), then [`poll`](Self::poll) until it gives [`Step::Finished`], doing
/// what each step says and passing all that is read to [`receive`](Self::receive). Times count from
/// any fixed instant and never go back. Every request finishes in bounded time.
///
/// Items are packed into as few requests as the server allows, and blocks are handled both ways. An
/// AARQ with credentials, a SET or an ACTION is never sent so that it could be executed twice.
pub struct Client {
    link: Link,
    session: Session,
    blocks: GeneralBlocks,
    pushed_blocks: BlockReceiver,
    max_apdu: usize,
    datagrams: bool,
    fitting_pdu: Option<u16>,
    job: Option<Job>,
}

/// The request in hand.
#[derive(Default)]
struct Job {
    next: Option<Result<Move, Error>>,
    repeatable: bool,
    /// The next message takes the place of a lost one.
    repeating: bool,
    strays: u8,
    /// What to report if the link ends with no answer, though messages came.
    complaint: Option<Error>,
}

impl Client {
    pub fn new(settings: Settings) -> Self {
        let block_window =
            if matches!(settings.framing, Framing::Hdlc { .. }) { 1 } else { WRAPPER_BLOCK_WINDOW };
        let datagrams = settings.uses_datagrams();
        let max_apdu = settings.max_reply.saturating_add(APDU_OVERHEAD);
        Self {
            link: Link::new(settings.framing, settings.client, settings.timing, max_apdu),
            session: Session::new(settings),
            blocks: GeneralBlocks::new(block_window),
            pushed_blocks: BlockReceiver::default(),
            max_apdu,
            datagrams,
            fitting_pdu: None,
            job: None,
        }
    }

    /// A request that has not finished is abandoned; then only `Connect` or `Disconnect` is safe.
    pub fn start(&mut self, request: Request) {
        self.link.settle();
        self.job = Some(Job { next: Some(self.session.start(request)), ..Job::default() });
    }

    pub fn receive(&mut self, bytes: &[u8], now: Duration) {
        self.link.receive(bytes, now);
    }

    /// With no request in hand, this gives only notifications and waits.
    pub fn poll(&mut self, now: Duration) -> Step {
        loop {
            let outcome = match self.job.as_mut().and_then(|job| job.next.take()) {
                Some(next) => next.and_then(|next| self.make(next)),
                None => self.follow_link(now),
            };
            match outcome {
                Ok(None) => {}
                Ok(Some(step)) => return step,
                Err(error) => return self.finish(Err(error)),
            }
        }
    }

    /// Replaces what is left of an earlier grant. No counter is used twice, or after a higher one.
    pub fn grant_counters(&mut self, range: Range<u32>) {
        self.session.shield.grant(range);
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.link.set_timing(timing);
    }

    /// For a server that does not echo invoke ids. Only safe on a link that rules out late answers.
    pub fn ignore_invoke_ids(&mut self) {
        self.session.terms.ignores_ids = true;
    }

    /// A lower limit than the settings' for answers that come in blocks, until the next association.
    pub fn limit_replies(&mut self, bytes: usize) {
        self.session.terms.max_reply = bytes.min(self.max_apdu - APDU_OVERHEAD);
    }

    /// For a ciphered association that is pre-established, and so has no AARE to tell it.
    pub fn set_server_title(&mut self, system_title: [u8; 8]) {
        self.session.shield.server_title = Some(system_title);
    }

    pub fn server_title(&self) -> Option<[u8; 8]> {
        self.session.shield.server_title
    }

    /// Whether the server has offered lists, and has not refused one since.
    pub fn takes_lists(&self) -> bool {
        self.session.terms.takes_lists()
    }

    pub fn takes_selection(&self) -> bool {
        self.session.terms.offers(Conformance::SELECTION)
    }

    /// Whether there is an association, and no error has put it in doubt.
    pub fn is_usable(&self) -> bool {
        self.session.established
    }

    /// The latest time from our last byte to the first byte of an answer that needed no retry.
    pub fn round_trip(&self) -> Option<Duration> {
        self.link.round_trip()
    }

    /// A slightly lower `max_pdu`, if the server's blocks have each taken a frame more for a few bytes.
    pub fn fitting_pdu(&self) -> Option<u16> {
        self.fitting_pdu
    }

    fn make(&mut self, next: Move) -> Result<Option<Step>, Error> {
        if self.session.lacks_counter_for(&next) {
            self.plan(Some(next));
            return Ok(Some(Step::NeedCounters));
        }
        match next {
            Move::Connect => self.link.connect(),
            Move::Disconnect => self.link.disconnect(),
            Move::Greet => {
                let (aarq, repeatable) = self.session.greet()?;
                self.ask(aarq.to_vec(), repeatable, usize::MAX);
            }
            Move::Prove => {
                let next = self.session.prove()?;
                self.plan(next);
            }
            Move::Ask { apdu, repeatable } => {
                let sealed = self.session.shield.seal(&apdu, self.session.established)?;
                let terms = &self.session.terms;
                let cut_at =
                    if terms.offers(Conformance::GENERAL_BLOCKS) { terms.max_pdu } else { usize::MAX };
                self.ask(sealed, repeatable, cut_at);
            }
            Move::Release => {
                let rlrq = self.session.release()?;
                self.ask(rlrq, true, usize::MAX);
            }
            Move::Finish(reply) => return Ok(Some(self.finish(Ok(reply)))),
        }
        Ok(None)
    }

    fn follow_link(&mut self, now: Duration) -> Result<Option<Step>, Error> {
        Ok(match self.link.poll(now) {
            LinkStep::Send(bytes) => Some(Step::Send { bytes, secret: self.session.may_send_secrets() }),
            LinkStep::Wait { until } => Some(Step::Wait { until }),
            LinkStep::Done => Some(self.finish(Ok(Reply::Done))),
            LinkStep::Apdu(apdu) => self.take(&apdu, true)?.map(Step::Notification),
            LinkStep::Unasked(apdu) => self.take_push(&apdu).map(Step::Notification),
            LinkStep::Lost if self.blocks.is_receiving() => {
                self.link.resend(&self.blocks.acknowledgement());
                None
            }
            LinkStep::Lost => {
                let next = self.session.repeat()?;
                self.plan(next);
                self.job.iter_mut().for_each(|job| job.repeating = true);
                None
            }
            LinkStep::Failed(error) => {
                self.session.established = false;
                let complaint = self.job.as_mut().and_then(|job| job.complaint.take());
                return Err(complaint.filter(|_| error == Error::NoAnswer).unwrap_or(error));
            }
        })
    }

    fn ask(&mut self, apdu: Vec<u8>, repeatable: bool, cut_at: usize) {
        let apdu = zeroize::Zeroizing::new(self.blocks.begin(apdu, cut_at));
        match &mut self.job {
            Some(job) if job.repeating => {
                job.repeating = false;
                self.link.resend(&apdu);
            }
            job => {
                *job = Some(Job { repeatable, ..Job::default() });
                self.link.send(&apdu, repeatable);
            }
        }
    }

    /// Takes an APDU that may be the answer, and returns it if it is a notification instead.
    fn take(&mut self, bytes: &[u8], in_one_piece: bool) -> Result<Option<Notification>, Error> {
        let (apdu, seal) = match self.session.shield.open(bytes) {
            Ok(opened) => opened,
            // A push under other keys, or a datagram of an earlier association, spoils nothing.
            Err(error) if self.datagrams || !self.session.shield.may_be_answer(bytes) => {
                return self.stray(Some(error)).map(|()| None);
            }
            Err(error) => return Err(error),
        };
        if matches!(&apdu, Apdu::Response(Response { body: ResponseBody::Block(block), .. }) if !block.last) {
            self.fitting_pdu =
                self.link.overhang(bytes.len()).and_then(|rest| (bytes.len() - rest).try_into().ok());
        }
        match apdu {
            Apdu::Notification(notification) => {
                self.stray(None)?;
                return Ok(Some(Notification { seal, ..notification }));
            }
            Apdu::GeneralBlock(block) if in_one_piece && seal.is_none() => return self.take_block(&block),
            // It may be about our acknowledgement of a late block, so the request gets another try.
            Apdu::Exception(exception)
                if self.datagrams
                    && exception.service == Exception::NOT_POSSIBLE
                    && self.session.terms.offers(Conformance::GENERAL_BLOCKS) =>
            {
                self.blocks.abandon_answer();
                self.stray(Some(exception.into()))?;
            }
            apdu => match self.session.answer(apdu, seal, in_one_piece)? {
                None => self.stray(Some(Error::Unexpected))?,
                next => self.plan(next),
            },
        }
        Ok(None)
    }

    fn take_block(&mut self, block: &GeneralBlock) -> Result<Option<Notification>, Error> {
        let is_push = block.window == 0 && block.acknowledged == 0;
        if is_push || !self.session.terms.offers(Conformance::GENERAL_BLOCKS) {
            self.stray(None)?;
            return Ok(self.take_pushed_block(block));
        }
        match self.blocks.take(block, self.max_apdu)? {
            Turn::Answer(apdu) => return self.take(&apdu, false),
            Turn::Continue(block) => {
                self.link.send(&block, self.job.as_ref().is_some_and(|job| job.repeatable))
            }
            Turn::Acknowledge { after_gap } => {
                match &mut self.job {
                    Some(job) if !after_gap => job.strays = 0,
                    _ => self.stray(None)?,
                }
                self.link.send(&self.blocks.acknowledgement(), true);
            }
            Turn::Wait => {}
            Turn::Ignored => self.stray(None)?,
        }
        Ok(None)
    }

    fn take_push(&mut self, bytes: &[u8]) -> Option<Notification> {
        match Apdu::decode(bytes) {
            Ok(Apdu::GeneralBlock(block)) => self.take_pushed_block(&block),
            _ => self.session.shield.open_notification(bytes),
        }
    }

    fn take_pushed_block(&mut self, block: &GeneralBlock) -> Option<Notification> {
        match self.pushed_blocks.push(block, self.max_apdu) {
            Ok(Received::Whole(apdu)) => self.session.shield.open_notification(&apdu),
            _ => None,
        }
    }

    fn stray(&mut self, complaint: Option<Error>) -> Result<(), Error> {
        let Some(job) = &mut self.job else { return Ok(()) };
        job.complaint = complaint.or(job.complaint.take());
        job.strays += 1;
        if job.strays > MAX_STRAYS { Err(job.complaint.take().unwrap_or(Error::Stalled)) } else { Ok(()) }
    }

    fn plan(&mut self, next: Option<Move>) {
        if let Some(job) = &mut self.job {
            job.next = next.map(Ok);
        }
    }

    fn finish(&mut self, result: Result<Reply, Error>) -> Step {
        self.session.established &= result.as_ref().err().is_none_or(Error::spares_association);
        self.session.stop();
        self.link.settle();
        self.job = None;
        Step::Finished(result)
    }
}
