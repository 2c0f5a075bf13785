//! The client: one link and one association with one server.

mod error;
mod general_blocks;
mod handshake;
mod link;
mod security_context;
mod session;
mod settings;
mod short_transfer;
mod step;
mod stray_bytes;
mod transfer;
mod xdlms_context;

use std::ops::Range;
use std::time::Duration;

pub use crate::timer::Timing;
pub use error::Error;
pub use link::{Link, LinkStep};
pub use settings::{Framing, Settings};
pub use step::{Reply, Request, Step};

use self::general_blocks::{BlockStep, GeneralBlocks};
use self::session::{Operation, Session};
use crate::apdu::{Apdu, BlockReceiver, Exception, GeneralBlock, Received, Response, ResponseBody};
use crate::short_names::ObjectList;
use crate::{Conformance, Notification};

/// Room for the headers and the ciphering around a reply, or for an AARE.
const APDU_OVERHEAD: usize = 256;
/// How many general blocks a server may stream over the wrapper.
const WRAPPER_BLOCK_WINDOW: u8 = 8;
/// How many unexpected messages may arrive before the request fails.
const MAX_UNEXPECTED_MESSAGES: u8 = 64;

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
    active: Option<ActiveRequest>,
}

/// The request in progress.
#[derive(Default)]
struct ActiveRequest {
    next: Option<Result<Operation, Error>>,
    repeatable: bool,
    /// The next message is a retry of a lost message.
    repeating: bool,
    unexpected_messages: u8,
    /// The error to report if messages came, but the link gives up without the answer.
    fallback_error: Option<Error>,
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
            active: None,
        }
    }

    /// Starts a request. If another request has not finished, it is abandoned, and then only `Connect` or
    /// `Disconnect` is safe.
    pub fn start(&mut self, request: Request) {
        self.link.settle();
        self.active =
            Some(ActiveRequest { next: Some(self.session.start(request)), ..ActiveRequest::default() });
    }

    pub fn receive(&mut self, bytes: &[u8], now: Duration) {
        self.link.receive(bytes, now);
    }

    /// Returns the next step. With no request in progress, the only steps are notifications and waits.
    pub fn poll(&mut self, now: Duration) -> Step {
        loop {
            let outcome = match self.active.as_mut().and_then(|active| active.next.take()) {
                Some(next) => next.and_then(|next| self.perform(next)),
                None => self.follow_link(now),
            };
            match outcome {
                Ok(None) => {}
                Ok(Some(step)) => return step,
                Err(error) => return self.finish(Err(error)),
            }
        }
    }

    /// Gives the client invocation counters, in place of those left from an earlier grant. No counter is used
    /// twice, or after a higher counter.
    pub fn grant_counters(&mut self, range: Range<u32>) {
        self.session.security.grant(range);
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.link.set_timing(timing);
    }

    /// Sets how many general blocks the server may send for one acknowledgement, from 1 to 63.
    pub fn set_block_window(&mut self, window: u8) {
        self.blocks = GeneralBlocks::new(window.clamp(1, 63));
    }

    /// Whether both sides have agreed on general block transfer.
    pub fn takes_general_blocks(&self) -> bool {
        self.session.xdlms.offers(Conformance::GENERAL_BLOCKS)
    }

    /// Accepts any invoke id, for a server that does not echo it. This is safe only on a link that rules out
    /// late answers.
    pub fn ignore_invoke_ids(&mut self) {
        self.session.xdlms.ignores_ids = true;
    }

    /// Lowers the settings' size limit for answers that come in blocks, until the next association.
    pub fn limit_replies(&mut self, bytes: usize) {
        self.session.xdlms.max_reply = bytes.min(self.max_apdu - APDU_OVERHEAD);
    }

    /// Sets the server's system title for a ciphered, pre-established association, which has no AARE to carry
    /// the title.
    pub fn set_server_title(&mut self, system_title: [u8; 8]) {
        self.session.security.server_title = Some(system_title);
    }

    /// Sets the suite id of all that is ciphered from now on. Only suite 1 needs this, because every other suite
    /// follows from the keys.
    pub fn set_suite_id(&mut self, suite_id: u8) {
        self.session.security.suite_id = Some(suite_id);
    }

    /// Makes requests go by short names. Call it with the default list before `Associate`, and again with the
    /// server's [`ObjectList::ATTRIBUTE`]. Requests still give logical names, and the client itself refuses those
    /// that the list lacks. It refuses all requests over datagrams, where a late answer could not be recognised.
    pub fn use_short_names(&mut self, objects: ObjectList) {
        self.session.use_short_names(objects);
    }

    /// The list that was given to [`use_short_names`](Self::use_short_names).
    pub fn short_names(&self) -> Option<&ObjectList> {
        self.session.objects.as_ref()
    }

    /// Whether the latest `Associate` has failed in a way that suggests the other kind of referencing.
    pub fn wants_other_referencing(&self) -> bool {
        self.session.wants_other_referencing()
    }

    pub fn server_title(&self) -> Option<[u8; 8]> {
        self.session.security.server_title
    }

    /// Whether the server has offered lists, and has not refused one since.
    pub fn takes_lists(&self) -> bool {
        self.session.xdlms.takes_lists()
    }

    pub fn takes_selection(&self) -> bool {
        let is_short = self.short_names().is_some();
        self.session.xdlms.offers(if is_short {
            Conformance::PARAMETERIZED_ACCESS
        } else {
            Conformance::SELECTION
        })
    }

    /// Whether there is an association, and no error has put it in doubt.
    pub fn is_usable(&self) -> bool {
        self.session.established
    }

    /// The latest measured time from our last byte to the first byte of an answer. Answers that needed a
    /// retry are not measured.
    pub fn round_trip(&self) -> Option<Duration> {
        self.link.round_trip()
    }

    /// Suggests a slightly lower `max_pdu`, if each of the server's blocks has needed an extra HDLC frame for
    /// only a few bytes.
    pub fn fitting_pdu(&self) -> Option<u16> {
        self.fitting_pdu
    }

    fn perform(&mut self, next: Operation) -> Result<Option<Step>, Error> {
        if self.session.lacks_counter_for(&next) {
            self.set_next(Some(next));
            return Ok(Some(Step::NeedCounters));
        }
        match next {
            Operation::Connect => self.link.connect(),
            Operation::Disconnect => self.link.disconnect(),
            Operation::SendAarq => {
                let (aarq, repeatable) = self.session.aarq()?;
                self.send_apdu(aarq.to_vec(), repeatable, usize::MAX);
            }
            Operation::SendProof => {
                let next = self.session.prove()?;
                self.set_next(next);
            }
            Operation::SendRequest { apdu, repeatable } => {
                let sealed = self.session.security.seal(&apdu, self.session.established)?;
                let xdlms = &self.session.xdlms;
                let cut_at =
                    if xdlms.offers(Conformance::GENERAL_BLOCKS) { xdlms.max_pdu } else { usize::MAX };
                self.send_apdu(sealed, repeatable, cut_at);
            }
            Operation::Release => {
                let rlrq = self.session.release()?;
                self.send_apdu(rlrq, true, usize::MAX);
            }
            Operation::Finish(reply) => return Ok(Some(self.finish(Ok(reply)))),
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
                self.set_next(next);
                self.active.iter_mut().for_each(|active| active.repeating = true);
                None
            }
            LinkStep::Failed(error) => {
                self.session.established = false;
                let fallback_error = self.active.as_mut().and_then(|active| active.fallback_error.take());
                return Err(fallback_error.filter(|_| error == Error::NoAnswer).unwrap_or(error));
            }
        })
    }

    fn send_apdu(&mut self, apdu: Vec<u8>, repeatable: bool, cut_at: usize) {
        let apdu = zeroize::Zeroizing::new(self.blocks.begin(apdu, cut_at));
        match &mut self.active {
            Some(active) if active.repeating => {
                active.repeating = false;
                self.link.resend(&apdu);
            }
            active => {
                *active = Some(ActiveRequest { repeatable, ..ActiveRequest::default() });
                self.link.send(&apdu, repeatable);
            }
        }
    }

    /// Handles an APDU that may be the answer. If it is a notification instead, returns the notification.
    fn take(&mut self, bytes: &[u8], in_one_piece: bool) -> Result<Option<Notification>, Error> {
        if let Some((apdu, seal)) = self.short_names().and_then(|_| self.session.security.open_short(bytes)) {
            match self.session.answer_short(&apdu, seal)? {
                None => self.count_unexpected(Some(Error::Unexpected))?,
                next => self.set_next(next),
            }
            return Ok(None);
        }
        let (apdu, seal) = match self.session.security.open(bytes, self.session.awaits_single_value()) {
            Ok(opened) => opened,
            // A push under other keys, or a datagram of an earlier association, does not fail the request.
            Err(error) if self.datagrams || !self.session.security.may_be_answer(bytes) => {
                return self.count_unexpected(Some(error)).map(|()| None);
            }
            Err(error) => return Err(error),
        };
        if matches!(&apdu, Apdu::Response(Response { body: ResponseBody::Block(block), .. }) if !block.last) {
            self.fitting_pdu = self
                .link
                .last_frame_remainder(bytes.len())
                .and_then(|rest| (bytes.len() - rest).try_into().ok());
        }
        match apdu {
            Apdu::Notification(notification) => {
                self.count_unexpected(None)?;
                return Ok(Some(Notification { seal, ..notification }));
            }
            Apdu::GeneralBlock(block) if in_one_piece && seal.is_none() => return self.take_block(&block),
            // The exception may refer to our acknowledgement of a late block, so the request is tried again.
            Apdu::Exception(exception)
                if self.datagrams
                    && exception.service == Exception::NOT_POSSIBLE
                    && self.session.xdlms.offers(Conformance::GENERAL_BLOCKS) =>
            {
                self.blocks.abandon_answer();
                self.count_unexpected(Some(exception.into()))?;
            }
            apdu => match self.session.answer(apdu, seal, in_one_piece)? {
                None => self.count_unexpected(Some(Error::Unexpected))?,
                next => self.set_next(next),
            },
        }
        Ok(None)
    }

    fn take_block(&mut self, block: &GeneralBlock) -> Result<Option<Notification>, Error> {
        let is_push = block.window == 0 && block.acknowledged == 0;
        if is_push || !self.session.xdlms.offers(Conformance::GENERAL_BLOCKS) {
            self.count_unexpected(None)?;
            return Ok(self.take_pushed_block(block));
        }
        match self.blocks.take(block, self.session.xdlms.max_reply.saturating_add(APDU_OVERHEAD))? {
            BlockStep::Answer(apdu) => return self.take(&apdu, false),
            BlockStep::Continue(block) => {
                self.link.send(&block, self.active.as_ref().is_some_and(|active| active.repeatable))
            }
            BlockStep::Acknowledge { after_gap } => {
                match &mut self.active {
                    Some(active) if !after_gap => active.unexpected_messages = 0,
                    _ => self.count_unexpected(None)?,
                }
                self.link.send(&self.blocks.acknowledgement(), true);
            }
            BlockStep::Wait => {}
            BlockStep::Ignored => self.count_unexpected(None)?,
        }
        Ok(None)
    }

    fn take_push(&mut self, bytes: &[u8]) -> Option<Notification> {
        match Apdu::decode(bytes) {
            Ok(Apdu::GeneralBlock(block)) => self.take_pushed_block(&block),
            _ => self.session.security.open_notification(bytes),
        }
    }

    fn take_pushed_block(&mut self, block: &GeneralBlock) -> Option<Notification> {
        match self.pushed_blocks.push(block, self.max_apdu) {
            Ok(Received::Whole(apdu)) => self.session.security.open_notification(&apdu),
            _ => None,
        }
    }

    fn count_unexpected(&mut self, fallback_error: Option<Error>) -> Result<(), Error> {
        let Some(active) = &mut self.active else { return Ok(()) };
        active.fallback_error = fallback_error.or(active.fallback_error.take());
        active.unexpected_messages += 1;
        if active.unexpected_messages > MAX_UNEXPECTED_MESSAGES {
            Err(active.fallback_error.take().unwrap_or(Error::Stalled))
        } else {
            Ok(())
        }
    }

    fn set_next(&mut self, next: Option<Operation>) {
        if let Some(active) = &mut self.active {
            active.next = next.map(Ok);
        }
    }

    fn finish(&mut self, result: Result<Reply, Error>) -> Step {
        self.session.established &= result.as_ref().err().is_none_or(Error::keeps_association);
        self.session.stop();
        self.link.settle();
        self.active = None;
        Step::Finished(result)
    }
}
