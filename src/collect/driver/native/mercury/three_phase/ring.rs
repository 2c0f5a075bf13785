//! The memory of the load profile: a ring of slots, which are counted back from the newest record here.

use super::channel::Channel;
use crate::{
    collect::driver::{
        error::Refusal,
        native::{client::Answer, mercury::understood},
        session::Session,
    },
    model::Local,
};
use native::mercury::three_phase::{Pointer, RECORD, Record, Request, SLOT};
use std::collections::BTreeMap;

/// No request crosses a multiple of this number of slots: address 10000 hex, and the end of the ring.
const BANK: u32 = 4096;
const BLOCK: u32 = Request::BLOCK as u32;
/// Up to this number, single records take less time on the line than a block.
const FEW: i64 = 6;
/// The distance between the slots that show whether the end of the ring has ever been used.
const SAMPLE_STEP: usize = 128;

/// A slot that holds a time.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// How many slots it lies before the newest record.
    pub(super) back: u32,
    pub(super) time: Local,
    pub(super) record: Record,
}

#[derive(Default)]
pub(super) struct Ring {
    pub(super) slots: u32,
    /// The pointer, and the slot that it has been found to mean.
    newest: Option<(Pointer, u32)>,
    /// What has been read since the pointer last moved.
    read: BTreeMap<u16, [u8; RECORD]>,
    has_wrapped: Option<bool>,
    refuses_blocks: bool,
}

impl Ring {
    pub(super) fn new(slots: u32) -> Self {
        Self { slots, ..Self::default() }
    }

    /// Returns `None` if the meter has not written a record yet.
    pub(super) async fn newest(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
    ) -> Answer<Option<Entry>> {
        let body = channel.ask(session, Request::Pointer).await?;
        if body.get(3..8).is_some_and(|time| time == [0; 5] || time == [0xFF; 5]) {
            return Ok(None);
        }
        let pointer = understood(Pointer::of(&body), "pointer to its newest record")?;
        if self.newest.is_none_or(|(known, _)| known != pointer) {
            *self = Self { refuses_blocks: self.refuses_blocks, ..Self::new(self.slots) };
            self.newest = Some((pointer, self.find(channel, session, pointer).await?));
        }
        understood(self.at(channel, session, 0, 1).await?, "time in its newest record").map(Some)
    }

    /// Meters disagree on what the pointer counts. The right slot has the time that came with the pointer.
    async fn find(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        pointer: Pointer,
    ) -> Answer<u32> {
        let mut slots = Vec::from_iter(pointer.slots(self.slots));
        if session.history.learned.pointer_is_address {
            slots.sort_by_key(|slot| *slot == u32::from(pointer.value));
        }
        for slot in slots {
            if self
                .slot(channel, session, slot, 1)
                .await?
                .is_some_and(|it| it.header.time == pointer.header.time)
            {
                session.history.learned.pointer_is_address = slot != u32::from(pointer.value);
                return Ok(slot);
            }
        }
        let cause = "the pointer of the profile leads to no record with the pointer's time";
        Err(Refusal::UnexpectedData(cause.to_owned()).into())
    }

    /// `wanted` is the number of slots that will probably be needed, from this one back.
    pub(super) async fn at(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        back: u32,
        wanted: i64,
    ) -> Answer<Option<Entry>> {
        let Some((_, newest)) = self.newest.filter(|_| back < self.slots) else { return Ok(None) };
        if back > newest && !self.has_wrapped(channel, session).await? {
            return Ok(None);
        }
        let record = self.slot(channel, session, (newest + self.slots - back) % self.slots, wanted).await?;
        Ok(record
            .and_then(|record| Some(Entry { back, time: Local::from_fields(&record.header.time)?, record })))
    }

    /// A new meter's ring is mostly empty, and reading all of it would take minutes. The manual says little
    /// about the flag for an overflow, so samples have to confirm it.
    async fn has_wrapped(&mut self, channel: &mut Channel, session: &mut Session<'_>) -> Answer<bool> {
        let (None, Some((pointer, newest))) = (self.has_wrapped, self.newest) else {
            return Ok(self.has_wrapped == Some(true));
        };
        let mut has_wrapped = pointer.header.has_overflowed;
        for slot in (newest + 1..self.slots).rev().step_by(SAMPLE_STEP) {
            has_wrapped = has_wrapped || self.slot(channel, session, slot, 1).await?.is_some();
        }
        Ok(*self.has_wrapped.insert(has_wrapped))
    }

    async fn slot(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        slot: u32,
        wanted: i64,
    ) -> Answer<Option<Record>> {
        // After failed visits, the line may be too noisy for long answers.
        let may_use_block = wanted > FEW && session.history.failures < 2;
        if may_use_block && !self.refuses_blocks && !self.read.contains_key(&(slot as u16)) {
            let first = slot - (slot % BANK).min(BLOCK - 1);
            let request = Request::Records { address: first * SLOT, is_block: true };
            match channel.ask_optional(session, request).await? {
                Some(body) => self.keep(first, &body),
                None => self.refuses_blocks = true,
            }
        }
        if !self.read.contains_key(&(slot as u16)) {
            let body =
                channel.ask(session, Request::Records { address: slot * SLOT, is_block: false }).await?;
            self.keep(slot, &body);
        }
        Ok(self.read.get(&(slot as u16)).and_then(Record::of))
    }

    fn keep(&mut self, first: u32, body: &[u8]) {
        for (slot, record) in (first as u16..).zip(body.as_chunks().0) {
            self.read.insert(slot, *record);
        }
    }
}
