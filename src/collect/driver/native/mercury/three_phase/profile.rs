//! Finds the records of a time range in the ring, and says which slots hold a record that belongs there.
//!
//! The meter takes one slot for each period, also while it has no power. So each slot has an expected time,
//! which follows from the newer records. A slot with another time is left over from an earlier pass of the
//! ring, unless a change of the clock explains it.

use super::{
    channel::Channel,
    logs::Logs,
    ring::{Entry, Ring},
};
use crate::{
    collect::driver::{native::client::Answer, session::Session},
    model::{Column, HOUR, Local},
};
use dlms::{Data, Obis};
use native::mercury::{
    Measured,
    three_phase::{Constant, Record},
};
use std::ops::RangeInclusive;

pub(super) const USUAL_MINUTES: u8 = 30;
const STATUS: Obis = Obis([0, 0, 96, 10, 1, 255]);
/// The bit that the profiles of DLMS meters have for this.
const POWER_DOWN: u8 = 0x80;
/// A range that reaches back no more periods than this needs no look at the log of the clock.
const RECENT: i64 = 4;
/// The search for the first record stops this near to it, in slots.
const NEAR: u32 = 17;

/// `totals` are the registers that the meter measures.
pub(super) fn columns(totals: &[Measured], constant: Constant) -> Vec<Column> {
    let interval =
        |it: &Measured| Column::register(Obis([1, 0, it.obis.0[2], 29, 0, 255]), constant.scaler, it.unit);
    totals.iter().map(interval).chain([Column::data(STATUS)]).collect()
}

pub(super) fn cells(columns: &[Column], record: &Record, constant: Constant) -> Vec<Data> {
    let cell = |column: &Column| match column.obis.0 {
        [1, 0, kind @ 1..=4, ..] => record.counts[usize::from(kind - 1)]
            .map_or(Data::Null, |it| Data::U32(u32::from(it) * constant.factor)),
        _ => Data::U8(if record.header.is_incomplete { POWER_DOWN } else { 0 }),
    };
    columns.iter().map(cell).collect()
}

pub(super) struct Search<'s, 'a> {
    pub(super) channel: &'s mut Channel,
    pub(super) session: &'s mut Session<'a>,
    pub(super) logs: &'s mut Logs,
    pub(super) ring: &'s mut Ring,
    /// In seconds. The newest record corrects it.
    pub(super) period: i64,
}

impl Search<'_, '_> {
    /// The records with these times, newest first.
    pub(super) async fn records(&mut self, times: RangeInclusive<Local>) -> Answer<Vec<Record>> {
        let Some(newest) = self.ring.newest(self.channel, self.session).await? else { return Ok(Vec::new()) };
        if newest.record.header.minutes > 0 {
            self.period = 60 * i64::from(newest.record.header.minutes);
        }
        let (low, high) = self.bounds(&times, newest.time).await?;
        let mut newer = self.start(newest, high).await?;
        let (mut found, mut back) = (vec![newer], newer.back + 1);
        while back < self.ring.slots {
            let expected = self.expected(&newer, back);
            if expected < low {
                break;
            }
            // A long outage is passed over, if the range begins inside it.
            let to_range = u32::try_from((expected - high) / self.period).unwrap_or(0);
            if back - newer.back == 2 * NEAR
                && to_range > NEAR
                && self.at(back + to_range, 1).await?.is_none()
            {
                back += to_range;
                continue;
            }
            if let Some(entry) = self.at(back, (expected - low) / self.period + 1).await?
                && self.belongs(&entry, &newer).await?
            {
                newer = entry;
                found.push(entry);
            }
            back += 1;
        }
        Ok(found.iter().filter(|entry| times.contains(&entry.time)).map(|entry| entry.record).collect())
    }

    async fn at(&mut self, back: u32, wanted: i64) -> Answer<Option<Entry>> {
        self.ring.at(self.channel, self.session, back, wanted).await
    }

    fn start_of_period(&self, time: i64) -> i64 {
        time - time.rem_euclid(self.period)
    }

    fn expected(&self, newer: &Entry, back: u32) -> i64 {
        self.start_of_period(newer.time.0 - 1) - i64::from(back - newer.back - 1) * self.period
    }

    fn half_ring(&self) -> i64 {
        i64::from(self.ring.slots) * self.period / 2
    }

    /// The logged changes of the clock that have crossed the end of a period: the time before, and after.
    async fn jumps(&mut self) -> Answer<Vec<(i64, i64)>> {
        let changes = self.logs.clock_changes(self.channel, self.session).await?;
        let all = changes.into_iter().map(|(before, after)| (before.0, after.0));
        Ok(all
            .filter(|(before, after)| self.start_of_period(*before) != self.start_of_period(*after))
            .collect())
    }

    /// The times between which the ring has to be read. A clock that went back has passed some times twice.
    async fn bounds(&mut self, times: &RangeInclusive<Local>, newest: Local) -> Answer<(i64, i64)> {
        // A range begins a second before the last stored row.
        let (low, high) = (self.start_of_period(times.start().0 + 1), times.end().0);
        if high >= newest.0 && (newest.0 - low).abs() <= RECENT * self.period {
            return Ok((low, high));
        }
        // The end of summer time is not logged.
        let (mut low, mut high, jumps) = (low - HOUR, high + HOUR, self.jumps().await?);
        for &(before, after) in jumps.iter().cycle().take(jumps.len().pow(2)) {
            if after < before && after <= high && before >= low {
                (low, high) = (low.min(after - 2 * self.period), high.max(before + self.period));
            } else if after - before > self.half_ring() && after >= low {
                // The clock had lost its time, and good records may lie behind those that it wrote then.
                low = 0;
            }
        }
        Ok((low, high))
    }

    /// A record that is not older than `high`, and as near to it as a few requests can find.
    async fn start(&mut self, newest: Entry, high: i64) -> Answer<Entry> {
        let guess = ((newest.time.0 - high) / self.period).clamp(0, (self.ring.slots - 2).into()) as u32;
        let (mut best, mut too_far, mut back) = (newest, guess, guess);
        while too_far - best.back > NEAR {
            let wanted = if back == guess { NEAR.into() } else { 1 };
            match self.at(back, wanted).await? {
                Some(entry) if entry.time.0 >= high && self.follows_older(&entry).await? => best = entry,
                _ => too_far = back,
            }
            back = best.back.midpoint(too_far);
        }
        Ok(best)
    }

    async fn follows_older(&mut self, entry: &Entry) -> Answer<bool> {
        let older = self.at(entry.back + 1, 1).await?;
        Ok(older.is_some_and(|older| (1..=self.period).contains(&(entry.time.0 - older.time.0))))
    }

    /// Whether the slot's time fits its place. `newer` is the nearest newer record that does.
    async fn belongs(&mut self, entry: &Entry, newer: &Entry) -> Answer<bool> {
        let (header, error) = (newer.record.header, entry.time.0 - self.expected(newer, entry.back));
        let season = if entry.record.header.is_winter() == header.is_winter() { 0 } else { HOUR };
        // A period that was cut short ends before its time.
        if error.abs() < self.period + season {
            return Ok(true);
        }
        let jumps = self.jumps().await?;
        let between = jumps
            .iter()
            .filter(|(before, after)| *before >= entry.time.0 && *after <= newer.time.0 + self.period);
        let logged: i64 = between.map(|(before, after)| (after - before).abs()).sum();
        if logged > 0 && error.abs() <= logged + 2 * self.period + season {
            return Ok(true);
        }
        // The log holds only ten changes. Records that follow each other show an older change, unless they are
        // as old as the last pass of the ring, or lie in the slots of an outage.
        let may_be_left_over = error < 0 && (header.is_incomplete || -error > self.half_ring());
        Ok(!may_be_left_over && self.follows_older(entry).await?)
    }
}
