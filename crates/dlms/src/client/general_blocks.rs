//! The client's side of general block transfer, for one request and its answer.

use std::collections::BTreeMap;

use super::Error;
use crate::apdu::{BlockReceiver, BlockSender, GeneralBlock, Received};

pub(super) enum BlockStep {
    Answer(Vec<u8>),
    /// The next block of the request.
    Continue(Vec<u8>),
    /// The caller must send an acknowledgement. After a gap, the acknowledgement asks for blocks again, which
    /// does not count as progress.
    Acknowledge {
        after_gap: bool,
    },
    /// More blocks are on their way.
    Wait,
    Ignored,
}

pub(super) struct GeneralBlocks {
    window: u8,
    sender: Option<BlockSender>,
    receiver: BlockReceiver,
    /// The blocks that have come after a gap, by their numbers. Only the missing ones are asked for again.
    after_gap: BTreeMap<u16, GeneralBlock>,
    own_number: u16,
}

impl GeneralBlocks {
    pub(super) fn new(window: u8) -> Self {
        Self {
            window,
            sender: None,
            receiver: BlockReceiver::default(),
            after_gap: BTreeMap::new(),
            own_number: 0,
        }
    }

    /// Begins a request. Returns `apdu` itself if it fits into `max_pdu`, and otherwise its first block.
    pub(super) fn begin(&mut self, apdu: Vec<u8>, max_pdu: usize) -> Vec<u8> {
        *self = Self::new(self.window);
        if apdu.len() <= max_pdu {
            return apdu;
        }
        self.sender = Some(BlockSender::new(apdu, max_pdu, 0));
        self.next_block().unwrap_or_default()
    }

    pub(super) fn abandon_answer(&mut self) {
        (self.receiver, self.after_gap) = Default::default();
    }

    pub(super) fn is_receiving(&self) -> bool {
        self.receiver.len() > 0
    }

    pub(super) fn take(&mut self, block: &GeneralBlock, limit: usize) -> Result<BlockStep, Error> {
        if self.sender.as_ref().is_some_and(|sender| !sender.is_finished()) {
            if block.acknowledged != self.own_number {
                return Ok(BlockStep::Ignored);
            }
            // The server's acknowledgements use up its block numbers.
            self.receiver = BlockReceiver::starting_after(block.number);
            return Ok(self.next_block().map_or(BlockStep::Ignored, BlockStep::Continue));
        }
        // A block that acknowledges more than we have sent is left over from an earlier answer.
        if block.acknowledged > self.own_number.max(1) {
            return Ok(BlockStep::Ignored);
        }
        let after_gap = match self.receiver.push(block, limit)? {
            Received::Whole(apdu) => return Ok(self.finish(apdu)),
            Received::Progress => {
                if block.number == 1 {
                    self.after_gap.clear();
                }
                if let Some(apdu) = self.close_gap(limit)? {
                    return Ok(self.finish(apdu));
                }
                false
            }
            Received::Gap if self.is_receiving() && self.keep(block, limit) => true,
            Received::Gap | Received::Duplicate => return Ok(BlockStep::Ignored),
        };
        if block.streaming && !block.last {
            return Ok(BlockStep::Wait);
        }
        self.own_number = self.own_number.saturating_add(1);
        Ok(BlockStep::Acknowledge { after_gap })
    }

    fn finish(&mut self, apdu: Vec<u8>) -> BlockStep {
        self.after_gap.clear();
        BlockStep::Answer(apdu)
    }

    /// Returns false for a duplicate, and for a block that cannot belong to this window.
    fn keep(&mut self, block: &GeneralBlock, limit: usize) -> bool {
        let kept: usize = self.after_gap.values().map(|it| it.data.len()).sum();
        block.number - self.receiver.received() <= self.window.into()
            && self.receiver.len() + kept + block.data.len() <= limit
            && self.after_gap.insert(block.number, block.clone()).is_none()
    }

    /// Adds the kept blocks that now follow without a gap. Returns the answer if that completes it.
    fn close_gap(&mut self, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        while let Some(block) = self.after_gap.remove(&self.receiver.received().wrapping_add(1)) {
            if let Received::Whole(apdu) = self.receiver.push(&block, limit)? {
                return Ok(Some(apdu));
            }
        }
        Ok(None)
    }

    /// After a gap, the window covers only the missing blocks.
    pub(super) fn acknowledgement(&self) -> Vec<u8> {
        let (number, acknowledged) = (self.own_number.max(1), self.receiver.received());
        let missing =
            self.after_gap.keys().next().and_then(|kept| kept.checked_sub(acknowledged)?.checked_sub(1));
        let window = missing.and_then(|it| u8::try_from(it).ok()).unwrap_or(self.window).max(1);
        GeneralBlock { last: true, streaming: false, window, number, acknowledged, data: Vec::new() }.encode()
    }

    fn next_block(&mut self) -> Option<Vec<u8>> {
        let block = self.sender.as_mut()?.next(false, self.window, self.receiver.received())?;
        self.own_number = block.number;
        Some(block.encode())
    }
}
