//! General block transfer: any APDU, already ciphered, in numbered pieces.

use super::tag;
use crate::reader::{Reader, Result, octets_fitting, put_octets};
use crate::reassembler::{Reassembler, ReassemblyError};

const LAST: u8 = 0x80;
const STREAMING: u8 = 0x40;
const WINDOW: u8 = 0x3F;
const HEADER_SIZE: usize = 6;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GeneralBlock {
    pub last: bool,
    /// Another block follows without waiting for an acknowledgement.
    pub streaming: bool,
    /// The number of blocks that this block's sender accepts without an acknowledgement. It is 0 in a push.
    pub window: u8,
    pub number: u16,
    /// The number of the peer's last block that arrived with no gap before it.
    pub acknowledged: u16,
    pub data: Vec<u8>,
}

impl GeneralBlock {
    /// Cuts a push into blocks of at most `max_pdu` bytes, which ask for no acknowledgement.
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

/// Cuts an APDU into general blocks. If the peer acknowledges an earlier block, it resends from there.
pub(crate) struct BlockSender {
    apdu: Vec<u8>,
    block_size: usize,
    /// The block number before that of the first block. Acknowledgements sent earlier used block numbers too.
    base: u16,
    sent: usize,
    /// The most blocks that have ever been sent.
    most_sent: usize,
}

impl BlockSender {
    pub(crate) fn new(apdu: Vec<u8>, max_pdu: usize, base: u16) -> Self {
        Self {
            apdu,
            block_size: octets_fitting(max_pdu.saturating_sub(HEADER_SIZE)),
            base,
            sent: 0,
            most_sent: 0,
        }
    }

    pub(crate) fn next(&mut self, streaming: bool, window: u8, acknowledged: u16) -> Option<GeneralBlock> {
        let data = self.apdu.chunks(self.block_size).nth(self.sent)?.to_vec();
        self.sent += 1;
        self.most_sent = self.most_sent.max(self.sent);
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
        self.sent = self.most_sent.min(acknowledged.saturating_sub(self.base).into());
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
    reassembler: Reassembler,
    received: u16,
}

impl BlockReceiver {
    pub(crate) fn starting_after(received: u16) -> Self {
        Self { received, ..Self::default() }
    }

    pub(crate) fn received(&self) -> u16 {
        self.received
    }

    /// The number of bytes received so far of the unfinished APDU.
    pub(crate) fn len(&self) -> usize {
        self.reassembler.bytes().len()
    }

    pub(crate) fn take(&mut self) -> Vec<u8> {
        std::mem::take(self).reassembler.take()
    }

    /// Adds a block. If block 1 differs from the data received so far, it begins a new APDU.
    pub(crate) fn push(
        &mut self,
        block: &GeneralBlock,
        limit: usize,
    ) -> std::result::Result<Received, ReassemblyError> {
        if block.number == 1 && !self.reassembler.bytes().starts_with(&block.data) {
            *self = Self::default();
        }
        // The lost blocks of a push are never resent, and the blocks of the next push must not fill the gap.
        let is_next = self.received.checked_add(1) == Some(block.number);
        if block.window == 0 && !is_next && !self.reassembler.bytes().ends_with(&block.data) {
            *self = Self::default();
        }
        if block.number <= self.received {
            return Ok(Received::Duplicate);
        }
        if block.number - self.received > 1 {
            return Ok(Received::Gap);
        }
        self.reassembler.push(&block.data, limit).inspect_err(|_| self.received = 0)?;
        self.received = block.number;
        Ok(if block.last { Received::Whole(self.take()) } else { Received::Progress })
    }
}
