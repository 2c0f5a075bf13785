//! A GET, SET or ACTION of any number of items, as a series of requests and their blocks.

use std::collections::VecDeque;

use super::terms::Terms;
use super::{Error, Reply};
use crate::apdu::{Block, Outcome, Request, RequestBody, Response, ResponseBody, Service};
use crate::joiner::Joiner;
use crate::reader::{Reader, length_size, octets_fitting};
use crate::{AccessError, Conformance, Data, DecodeError, Get};

const HEADER_SIZE: usize = 3;
/// Associations and security setups, whose attributes and methods take passwords and keys.
const CLASSES_WITH_SECRETS: [u16; 3] = [12, 15, 64];

pub(super) enum Progress {
    Send {
        apdu: Vec<u8>,
        repeatable: bool,
    },
    /// The message was not for this request.
    Ignored,
    Finished(Reply),
}

pub(super) struct Transfer {
    service: Service,
    items: VecDeque<(Get, Option<Data>)>,
    outcomes: Vec<Outcome>,
    /// A list was refused.
    singly: bool,
    batch: Batch,
}

/// The items at the front of the queue, which are in one request.
#[derive(Default)]
struct Batch {
    size: usize,
    invoke: u8,
    /// A bit for each id under which it was sent before.
    earlier_ids: u16,
    restarts: u8,
    phase: Phase,
}

#[derive(Default)]
enum Phase {
    #[default]
    Awaiting,
    Sending {
        rest: VecDeque<u8>,
        number: u32,
    },
    Receiving {
        joiner: Joiner,
        number: u32,
    },
}

impl Transfer {
    pub(super) fn new(service: Service, items: impl IntoIterator<Item = (Get, Option<Data>)>) -> Self {
        let items = items.into_iter().collect();
        Self { service, items, outcomes: Vec::new(), singly: false, batch: Batch::default() }
    }

    pub(super) fn may_hold_secrets(&self) -> bool {
        let holds_secrets = |(target, _): &(Get, _)| CLASSES_WITH_SECRETS.contains(&target.attribute.class);
        self.service != Service::Get && self.items.iter().any(holds_secrets)
    }

    pub(super) fn next_batch(&mut self, terms: &mut Terms) -> Result<Progress, Error> {
        if self.items.is_empty() {
            return Ok(Progress::Finished(self.reply()));
        }
        self.batch = Batch { size: self.batch_size(terms), ..Batch::default() };
        self.open(terms)
    }

    /// After a lost datagram. A new id keeps the blocks of two executions of a GET apart.
    pub(super) fn repeat(&mut self, terms: &mut Terms) -> Result<Progress, Error> {
        if let Phase::Receiving { number, .. } = self.batch.phase {
            return Ok(self.send(RequestBody::Next(number)));
        }
        self.batch.earlier_ids |= id_bit(self.batch.invoke);
        self.open(terms)
    }

    /// The server has refused the request as a whole.
    pub(super) fn refused(&mut self, terms: &mut Terms, error: Error) -> Result<Progress, Error> {
        let maybe_for_the_list = matches!(error, Error::Exception { .. } | Error::Service(_));
        if maybe_for_the_list && self.is_get_list() { self.go_singly(terms) } else { Err(error) }
    }

    /// `in_one_piece` is false for a response joined from general blocks.
    pub(super) fn answer(
        &mut self,
        terms: &mut Terms,
        response: Response,
        in_one_piece: bool,
    ) -> Result<Progress, Error> {
        let id = id_bit(response.invoke);
        let is_late_but_whole = in_one_piece
            && self.batch.earlier_ids & id != 0
            && matches!(response.body, ResponseBody::Whole { .. });
        if response.service != self.service
            || !(terms.ignores_ids || id == id_bit(self.batch.invoke) || is_late_but_whole)
        {
            return Ok(Progress::Ignored);
        }
        match response.body {
            ResponseBody::Whole { outcomes, .. } | ResponseBody::AfterBlocks { outcomes, .. } => {
                self.close(terms, outcomes)
            }
            ResponseBody::Block(block) => self.take_block(terms, &block),
            ResponseBody::Next(acknowledged) => Ok(self.send_block(terms, acknowledged)),
            ResponseBody::Aborted { error, .. } => self.close(terms, vec![Err(error)]),
        }
    }

    fn batch_size(&self, terms: &Terms) -> usize {
        if self.singly || !terms.takes_lists() {
            return 1;
        }
        let counts = if self.service == Service::Get { 1 } else { 2 };
        let mut encoded = Vec::new();
        let fitting =
            (1..).zip(self.items.iter().take(terms.max_list)).take_while(|(count, (target, value))| {
                Request::put_target(self.service, target, &mut encoded);
                if self.service != Service::Get {
                    value.as_ref().unwrap_or(&Data::Null).encode(&mut encoded);
                }
                HEADER_SIZE + counts * length_size(*count) + encoded.len() <= terms.room
            });
        fitting.count().max(1)
    }

    fn open(&mut self, terms: &mut Terms) -> Result<Progress, Error> {
        (self.batch.invoke, self.batch.phase) = (terms.next_invoke(), Phase::Awaiting);
        let list = self.batch.size > 1;
        let items = self.items.iter().take(self.batch.size);
        let targets: Vec<_> = items.clone().map(|(target, _)| target.clone()).collect();
        let values = items.filter_map(|(_, value)| value.clone().or(list.then_some(Data::Null))).collect();
        let whole = self.encode(RequestBody::Whole { list, targets: targets.clone(), values });
        // Only a single item can be too long: lists are cut to fit.
        let blocks_offered = terms.offers(self.service.block_conformance());
        match self.items.front() {
            Some((_, Some(value))) if whole.len() > terms.room && blocks_offered => {
                let rest = value.to_bytes().into();
                Ok(self.cut(terms, rest, 1, |block| RequestBody::FirstBlock {
                    list,
                    targets: targets.clone(),
                    block,
                }))
            }
            _ if whole.len() > terms.room && !terms.offers(Conformance::GENERAL_BLOCKS) => {
                Err(Error::RequestTooLarge)
            }
            _ => Ok(Progress::Send { apdu: whole, repeatable: self.service == Service::Get }),
        }
    }

    fn send_block(&mut self, terms: &Terms, acknowledged: u32) -> Progress {
        match &mut self.batch.phase {
            Phase::Sending { rest, number } if *number == acknowledged => {
                let rest = std::mem::take(rest);
                self.cut(terms, rest, acknowledged.saturating_add(1), RequestBody::Block)
            }
            _ => Progress::Ignored,
        }
    }

    /// Sends as much of `rest` as fits into the request that `wrap` makes of a block.
    fn cut(
        &mut self,
        terms: &Terms,
        mut rest: VecDeque<u8>,
        number: u32,
        wrap: impl Fn(Block) -> RequestBody,
    ) -> Progress {
        let overhead = self.encode(wrap(Block { last: false, number, data: Vec::new() })).len() - 1;
        let size = octets_fitting(terms.room.saturating_sub(overhead)).min(rest.len());
        let data = rest.drain(..size).collect();
        let last = rest.is_empty();
        self.batch.phase = if last { Phase::Awaiting } else { Phase::Sending { rest, number } };
        self.send(wrap(Block { last, number, data }))
    }

    fn take_block(&mut self, terms: &mut Terms, block: &Block) -> Result<Progress, Error> {
        let mut joiner = match &mut self.batch.phase {
            Phase::Awaiting if block.number <= 1 => {
                // No need to carry it all over the line to find out.
                if self.batch.size == 1 && announced_elements(&block.data) > terms.max_reply {
                    return Err(Error::TooLarge);
                }
                Joiner::default()
            }
            Phase::Receiving { joiner, number } if number.checked_add(1) == Some(block.number) => {
                std::mem::take(joiner)
            }
            // A doubled request was executed twice, and the data changed in between.
            Phase::Receiving { joiner, .. }
                if block.number == 1 && !joiner.bytes().starts_with(&block.data) =>
            {
                return self.restart(terms).unwrap_or(Err(Error::Unexpected));
            }
            _ => return Ok(Progress::Ignored),
        };
        joiner.push(&block.data, terms.max_reply)?;
        if block.last {
            self.batch.phase = Phase::Awaiting;
            return self
                .close(terms, Response::decode_outcomes(self.service, self.batch.size > 1, joiner.bytes())?);
        }
        self.batch.phase = Phase::Receiving { joiner, number: block.number };
        Ok(self.send(RequestBody::Next(block.number)))
    }

    fn restart(&mut self, terms: &mut Terms) -> Option<Result<Progress, Error>> {
        if self.service != Service::Get || self.batch.restarts >= terms.restarts {
            return None;
        }
        self.batch.restarts += 1;
        Some(self.open(terms))
    }

    fn close(&mut self, terms: &mut Terms, mut outcomes: Vec<Outcome>) -> Result<Progress, Error> {
        let refusal = if let [Err(error)] = outcomes[..] { Some(error) } else { None };
        let out_of_step =
            [AccessError::LONG_GET_ABORTED, AccessError::NO_LONG_GET, AccessError::BLOCK_NUMBER_INVALID];
        if refusal.is_some_and(|error| out_of_step.contains(&error))
            && let Some(progress) = self.restart(terms)
        {
            return progress;
        }
        if outcomes.len() != self.batch.size && self.is_get_list() {
            return self.go_singly(terms);
        }
        match refusal {
            Some(error) => outcomes = vec![Err(error); self.batch.size],
            None if matches!(self.batch.phase, Phase::Sending { .. }) => return Err(Error::Unexpected),
            None if outcomes.len() != self.batch.size => {
                return Err(DecodeError::Invalid("number of results").into());
            }
            None => {}
        }
        if self.singly {
            // Only now is it clear that the list was the trouble, and not the association.
            terms.conformance = terms.conformance - Conformance::LISTS;
        }
        self.items.drain(..self.batch.size);
        self.outcomes.append(&mut outcomes);
        self.next_batch(terms)
    }

    fn is_get_list(&self) -> bool {
        self.service == Service::Get && self.batch.size > 1
    }

    fn go_singly(&mut self, terms: &mut Terms) -> Result<Progress, Error> {
        self.singly = true;
        self.next_batch(terms)
    }

    fn send(&self, body: RequestBody) -> Progress {
        Progress::Send { repeatable: matches!(body, RequestBody::Next(_)), apdu: self.encode(body) }
    }

    fn encode(&self, body: RequestBody) -> Vec<u8> {
        Request { service: self.service, invoke: self.batch.invoke, body }.encode()
    }

    fn reply(&mut self) -> Reply {
        let outcomes = std::mem::take(&mut self.outcomes).into_iter();
        match self.service {
            Service::Get => {
                Reply::Get(outcomes.map(|outcome| outcome?.ok_or(AccessError::OTHER_REASON)).collect())
            }
            Service::Set => Reply::Set(outcomes.map(|outcome| outcome.map(drop)).collect()),
            Service::Action => Reply::Action(outcomes.collect()),
        }
    }
}

/// The count at the head of an array; 0 for any other value.
fn announced_elements(data: &[u8]) -> usize {
    data.strip_prefix(&[1]).and_then(|rest| Reader::new(rest).length().ok()).unwrap_or(0)
}

/// Servers change the priority and class bits, so only the low four identify a request.
fn id_bit(invoke: u8) -> u16 {
    1 << (invoke & 0x0F)
}
