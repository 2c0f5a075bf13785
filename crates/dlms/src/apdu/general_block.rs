//! General block transfer: any APDU, already ciphered, in numbered pieces.

use super::tag;
use crate::joiner::{JoinError, Joiner};
use crate::reader::{Reader, Result, octets_fitting, put_octets};

const LAST: u8 = 0x80;
const STREAMING: u8 = 0x40;
const WINDOW: u8 = 0x3F;
const HEADER_SIZE: usize = 6;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GeneralBlock {
    pub last: bool,
    /// Another block follows without waiting for an acknowledgement.
    pub streaming: bool,
    /// How many blocks the sender of this one takes in a row; 0 in a push.
    pub window: u8,
    pub number: u16,
    /// The last of the peer's blocks that came with no gap before it.
    pub acknowledged: u16,
    pub data: Vec<u8>,
}

impl GeneralBlock {
    /// The blocks, each within `max_pdu`, that carry a push and want no acknowledgement.
    pub fn unconfirmed(apdu: &[u8], max_pdu: u16) -> Vec<Self> {
        let mut sender = BlockSender::new(apdu.to_vec(), max_pdu.into(), 0);
        std::iter::from_fn(|| sender.next(true, 0, 0))
            .map(|block| Self { streaming: true, ..block })
            .collect()
    }

    pub(super) fn read(reader: &mut Reader) -> Result<Self> {
        let control = reader.u8()?;
        Ok(Self {
            last: control & LAST != 0,
            streaming: control & STREAMING != 0,
            window: control & WINDOW,
            number: reader.u16()?,
            acknowledged: reader.u16()?,
            data: reader.octets()?.to_vec(),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let flags = if self.last { LAST } else { 0 } | if self.streaming { STREAMING } else { 0 };
        let mut out = vec![tag::GENERAL_BLOCK, flags | self.window.min(WINDOW)];
        out.extend(self.number.to_be_bytes());
        out.extend(self.acknowledged.to_be_bytes());
        put_octets(&mut out, &self.data);
        out
    }
}

/// Cuts an APDU into blocks, and goes back to wherever the peer's acknowledgement points.
pub(crate) struct BlockSender {
    apdu: Vec<u8>,
    block_size: usize,
    /// The number before the first block: acknowledgements sent earlier used up numbers too.
    base: u16,
    sent: usize,
}

impl BlockSender {
    pub(crate) fn new(apdu: Vec<u8>, max_pdu: usize, base: u16) -> Self {
        Self { apdu, block_size: octets_fitting(max_pdu.saturating_sub(HEADER_SIZE)), base, sent: 0 }
    }

    pub(crate) fn next(&mut self, streaming: bool, window: u8, acknowledged: u16) -> Option<GeneralBlock> {
        let data = self.apdu.chunks(self.block_size).nth(self.sent)?.to_vec();
        self.sent += 1;
        let last = self.is_finished();
        Some(GeneralBlock {
            last,
            streaming: streaming && !last,
            window,
            number: self.number(),
            acknowledged,
            data,
        })
    }

    /// The number of the block sent last.
    pub(crate) fn number(&self) -> u16 {
        self.base.wrapping_add(self.sent as u16)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.sent >= self.apdu.len().div_ceil(self.block_size)
    }

    pub(crate) fn resume_after(&mut self, acknowledged: u16) {
        self.sent = self.sent.min(acknowledged.saturating_sub(self.base).into());
    }
}

pub(crate) enum Received {
    Whole(Vec<u8>),
    Progress,
    Duplicate,
    /// An earlier block is missing, so this one was dropped.
    Gap,
}

#[derive(Default)]
pub(crate) struct BlockReceiver {
    joiner: Joiner,
    received: u16,
}

impl BlockReceiver {
    pub(crate) fn starting_after(received: u16) -> Self {
        Self { received, ..Self::default() }
    }

    pub(crate) fn received(&self) -> u16 {
        self.received
    }

    /// Bytes held of an unfinished APDU.
    pub(crate) fn len(&self) -> usize {
        self.joiner.bytes().len()
    }

    pub(crate) fn take(&mut self) -> Vec<u8> {
        std::mem::take(self).joiner.take()
    }

    /// A first block with other contents than the one held begins a new APDU.
    pub(crate) fn push(
        &mut self,
        block: &GeneralBlock,
        limit: usize,
    ) -> std::result::Result<Received, JoinError> {
        if block.number == 1 && !self.joiner.bytes().starts_with(&block.data) {
            *self = Self::default();
        }
        // Nobody repeats the lost blocks of a push, and those of the next must not fill the gap.
        let is_next = self.received.checked_add(1) == Some(block.number);
        if block.window == 0 && !is_next && !self.joiner.bytes().ends_with(&block.data) {
            *self = Self::default();
        }
        if block.number <= self.received {
            return Ok(Received::Duplicate);
        }
        if block.number - self.received > 1 {
            return Ok(Received::Gap);
        }
        self.joiner.push(&block.data, limit).inspect_err(|_| self.received = 0)?;
        self.received = block.number;
        Ok(if block.last { Received::Whole(self.take()) } else { Received::Progress })
    }
}
