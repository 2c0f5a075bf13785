//! The client's application layer: which APDU to send next, and what an APDU received means.

use zeroize::Zeroizing;

use super::handshake::Handshake;
use super::shield::Shield;
use super::terms::Terms;
use super::transfer::{Progress, Transfer};
use super::{Error, Reply, Request, Settings};
use crate::Conformance;
use crate::apdu::{Apdu, InitiateResponse, Service, pdu_limit};
use crate::security::{Authentication, Seal};

/// What is to happen next. Messages are built only when they are due, as each may need a counter.
pub(super) enum Move {
    Connect,
    Disconnect,
    Greet,
    Prove,
    Ask { apdu: Zeroizing<Vec<u8>>, repeatable: bool },
    Release,
    Finish(Reply),
}

enum Task {
    /// Nothing is due from the application layer.
    None,
    Greeting,
    Proving(Transfer),
    Transferring(Transfer),
    Releasing,
}

pub(super) struct Session {
    pub(super) shield: Shield,
    pub(super) terms: Terms,
    pub(super) established: bool,
    handshake: Handshake,
    assumed: InitiateResponse,
    task: Task,
}

impl Session {
    pub(super) fn new(mut settings: Settings) -> Self {
        let datagrams = settings.uses_datagrams();
        let unsure = Conformance::LISTS | Conformance::GENERAL_BLOCKS;
        let assumed = InitiateResponse { conformance: Conformance::ALL - unsure, max_pdu: settings.max_pdu };
        let terms = Terms {
            conformance: assumed.conformance,
            max_pdu: pdu_limit(assumed.max_pdu),
            room: pdu_limit(assumed.max_pdu),
            max_list: settings.max_list,
            ignores_ids: false,
            max_reply: settings.max_reply,
            restarts: if datagrams { settings.timing.retries } else { 0 },
            // Datagrams meant for an earlier client may still arrive.
            invoke_id: if datagrams { settings.random[0] } else { 0 },
        };
        let handshake = Handshake::new(&mut settings);
        let shield = Shield::new(settings.ciphering, settings.system_title);
        Self { shield, terms, established: false, handshake, assumed, task: Task::None }
    }

    pub(super) fn start(&mut self, request: Request) -> Result<Move, Error> {
        self.task = Task::None;
        self.established &= matches!(request, Request::Get(_) | Request::Set(_) | Request::Action(_));
        let mut transfer = match request {
            Request::Connect => return Ok(Move::Connect),
            Request::Disconnect => return Ok(Move::Disconnect),
            Request::Associate => {
                self.handshake.renew(&mut self.shield);
                self.agree(self.assumed);
                self.task = Task::Greeting;
                return Ok(Move::Greet);
            }
            Request::AssumeAssociated => {
                self.shield.renew(None);
                self.agree(self.assumed);
                return Ok(self.establish());
            }
            Request::Release => {
                self.task = Task::Releasing;
                return Ok(Move::Release);
            }
            Request::Get(items) => Transfer::new(Service::Get, items.into_iter().map(|get| (get, None))),
            Request::Set(items) => Transfer::new(
                Service::Set,
                items.into_iter().map(|(target, value)| (target.into(), Some(value))),
            ),
            Request::Action(items) => Transfer::new(
                Service::Action,
                items.into_iter().map(|(method, value)| (method.as_target(), value)),
            ),
        };
        let progress = transfer.next_batch(&mut self.terms)?;
        self.task = Task::Transferring(transfer);
        self.follow(progress)?.ok_or(Error::Unexpected)
    }

    pub(super) fn stop(&mut self) {
        self.task = Task::None;
    }

    pub(super) fn lacks_counter_for(&self, next: &Move) -> bool {
        let needs_counter = match next {
            Move::Greet | Move::Ask { .. } | Move::Release => self.shield.is_active(),
            Move::Prove => self.handshake.authentication().uses_counter(),
            Move::Connect | Move::Disconnect | Move::Finish(_) => false,
        };
        needs_counter && !self.shield.has_counter()
    }

    pub(super) fn may_send_secrets(&self) -> bool {
        match &self.task {
            Task::Greeting => matches!(self.handshake.authentication(), Authentication::Low(_)),
            Task::Proving(transfer) | Task::Transferring(transfer) => transfer.may_hold_secrets(),
            Task::None | Task::Releasing => false,
        }
    }

    /// The AARQ, and whether it is repeatable: with credentials, each one counts against a lock-out.
    pub(super) fn greet(&mut self) -> Result<(Zeroizing<Vec<u8>>, bool), Error> {
        let repeatable = matches!(self.handshake.authentication(), Authentication::None);
        Ok((Zeroizing::new(self.handshake.aarq(&mut self.shield)?), repeatable))
    }

    pub(super) fn prove(&mut self) -> Result<Option<Move>, Error> {
        let mut transfer = self.handshake.proof(&mut self.shield)?;
        let progress = transfer.next_batch(&mut self.terms)?;
        self.task = Task::Proving(transfer);
        self.follow(progress)
    }

    pub(super) fn release(&mut self) -> Result<Vec<u8>, Error> {
        self.handshake.rlrq(&mut self.shield)
    }

    pub(super) fn repeat(&mut self) -> Result<Option<Move>, Error> {
        let progress = match &mut self.task {
            Task::None => return Ok(None),
            Task::Greeting => return Ok(Some(Move::Greet)),
            Task::Releasing => return Ok(Some(Move::Release)),
            Task::Proving(transfer) | Task::Transferring(transfer) => transfer.repeat(&mut self.terms)?,
        };
        self.follow(progress)
    }

    /// `None` if the APDU is not the answer that is due.
    pub(super) fn answer(
        &mut self,
        apdu: Apdu,
        seal: Option<Seal>,
        in_one_piece: bool,
    ) -> Result<Option<Move>, Error> {
        match (&mut self.task, apdu) {
            (_, Apdu::Exception(exception)) => self.refused(exception.into()),
            (_, Apdu::ServiceError(error)) => self.refused(error.into()),
            (Task::Releasing, Apdu::Rlre(_)) => Ok(Some(Move::Finish(Reply::Done))),
            (Task::Greeting, Apdu::Aare(aare)) => {
                let terms = self.handshake.accept(&mut self.shield, aare)?;
                self.agree(terms);
                Ok(Some(if self.handshake.authentication().is_high_level() {
                    Move::Prove
                } else {
                    self.establish()
                }))
            }
            (Task::Proving(transfer) | Task::Transferring(transfer), Apdu::Response(response)) => {
                self.shield.vouch(seal)?;
                if !self.shield.is_fresh(seal) {
                    return Ok(None);
                }
                let progress = transfer.answer(&mut self.terms, response, in_one_piece)?;
                self.follow(progress)
            }
            _ => Ok(None),
        }
    }

    fn refused(&mut self, error: Error) -> Result<Option<Move>, Error> {
        match (&mut self.task, error) {
            (Task::None, _) => Ok(None),
            (Task::Releasing, _) => Ok(Some(Move::Finish(Reply::Done))),
            // It is about the double of a datagram that the server did take.
            (_, Error::StaleCounter { expected: Some(expected) })
                if self.terms.restarts > 0 && self.shield.has_reached(expected) =>
            {
                Ok(None)
            }
            (Task::Proving(_), Error::Exception { .. } | Error::Service(_)) => {
                Err(Error::AuthenticationFailed)
            }
            (Task::Transferring(transfer), error) => {
                let progress = transfer.refused(&mut self.terms, error)?;
                self.follow(progress)
            }
            (_, error) => Err(error),
        }
    }

    fn follow(&mut self, progress: Progress) -> Result<Option<Move>, Error> {
        Ok(match progress {
            Progress::Ignored => None,
            Progress::Send { apdu, repeatable } => Some(Move::Ask { apdu: Zeroizing::new(apdu), repeatable }),
            Progress::Finished(reply) if matches!(self.task, Task::Proving(_)) => {
                self.handshake.verify(&self.shield, &reply)?;
                Some(self.establish())
            }
            Progress::Finished(reply) => Some(Move::Finish(reply)),
        })
    }

    fn agree(&mut self, InitiateResponse { conformance, max_pdu }: InitiateResponse) {
        let terms = &mut self.terms;
        (terms.conformance, terms.max_pdu) = (conformance, pdu_limit(max_pdu));
        terms.room = self.shield.room_within(terms.max_pdu);
    }

    fn establish(&mut self) -> Move {
        self.established = true;
        Move::Finish(Reply::Done)
    }
}
