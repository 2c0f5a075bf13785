//! Joins the blocks of a GET, SET or ACTION.

use super::Error;
use crate::apdu::{Apdu, Block, Request, RequestBody, Response, ResponseBody};
use crate::joiner::Joiner;

#[derive(Default)]
pub(super) struct Blocks {
    /// The APDU that held the first block, and the number of the latest.
    first: Option<Apdu>,
    number: u32,
    joiner: Joiner,
}

impl Blocks {
    /// The whole APDU and the count of its blocks, or `None` while more are due. Any APDU that is
    /// not the next block comes straight back.
    pub(super) fn join(&mut self, mut apdu: Apdu, limit: usize) -> Result<Option<(Apdu, usize)>, Error> {
        let may_begin = !matches!(apdu, Apdu::Request(Request { body: RequestBody::Block(_), .. }));
        let Some(Block { last, number, data }) = block_of(&mut apdu).cloned() else {
            return Ok(Some((apdu, 0)));
        };
        if may_begin && number == 1 {
            *self = Self { first: Some(apdu), ..Self::default() };
        } else if self.first.is_none() || self.number.checked_add(1) != Some(number) {
            return Ok(Some((apdu, 0)));
        }
        self.number = number;
        self.joiner.push(&data, limit).inspect_err(|_| self.first = None)?;
        if !last {
            return Ok(None);
        }
        let Self { first, joiner, .. } = std::mem::take(self);
        first.map(|first| Ok((whole(first, joiner.bytes())?, joiner.pieces()))).transpose()
    }

    pub(super) fn take_unfinished(&mut self) -> Option<(Apdu, usize)> {
        let Self { first, number, mut joiner } = std::mem::take(self);
        let (mut apdu, count) = (first?, joiner.pieces());
        *block_of(&mut apdu)? = Block { last: false, number, data: joiner.take() };
        Some((apdu, count))
    }
}

fn block_of(apdu: &mut Apdu) -> Option<&mut Block> {
    match apdu {
        Apdu::Request(Request {
            body: RequestBody::FirstBlock { block, .. } | RequestBody::Block(block),
            ..
        })
        | Apdu::Response(Response { body: ResponseBody::Block(block), .. }) => Some(block),
        _ => None,
    }
}

fn whole(first: Apdu, joined: &[u8]) -> Result<Apdu, Error> {
    Ok(match first {
        Apdu::Request(Request { service, invoke, body: RequestBody::FirstBlock { list, targets, .. } }) => {
            let values = Request::decode_values(list, targets.len(), joined)?;
            Apdu::Request(Request { service, invoke, body: RequestBody::Whole { list, targets, values } })
        }
        Apdu::Response(Response { service, invoke, .. }) => {
            // Only the request says whether the blocks hold a list, and we may not have seen it.
            let read = |list| {
                Response::decode_outcomes(service, list, joined)
                    .map(|outcomes| ResponseBody::Whole { list, outcomes })
            };
            let body = read(false).or_else(|error| read(true).map_err(|_| error))?;
            Apdu::Response(Response { service, invoke, body })
        }
        other => other,
    })
}
