//! The memory of a three-phase meter's load profile.

use dlms::Obis;

use super::{LOAD, bcd_time, register};
use crate::Oddity;
use crate::calendar::{DAY, Period};
use crate::meter::State;

pub(super) const STATUS: Obis = Obis([0, 0, 96, 10, 1, 255]);
const BANK: usize = 4096;

#[derive(Clone, Copy)]
enum Slot {
    Blank,
    Row(usize),
    /// A record from before the meter's history, with its local time.
    LeftOver(i64),
}

#[derive(Default)]
pub(super) struct Ring {
    slots: Vec<Slot>,
    /// The newest row, and its slot before the ring's size is taken off.
    newest: Option<(usize, usize)>,
    /// How many of the meter's rows have been looked at.
    seen: usize,
}

pub(super) fn size(meter: &State) -> usize {
    if meter.spec.load_depth > BANK { 2 * BANK } else { BANK }
}

impl Ring {
    /// Writes the new rows. The address moves on during an outage, and not when the clock is set.
    fn update(&mut self, meter: &mut State) {
        let (size, period) = (size(meter), meter.calendar.length(Period::Interval));
        self.slots.resize(size, Slot::Blank);
        let first = meter.oddities.iter().find_map(|oddity| match oddity {
            Oddity::UsedRing { first_slot } => Some(usize::from(*first_slot)),
            _ => None,
        });
        for index in std::mem::replace(&mut self.seen, meter.rows.len())..meter.rows.len() {
            if meter.rows[index].profile != LOAD {
                continue;
            }
            let (time, local, captured) =
                (meter.rows[index].time, meter.rows[index].local, meter.rows[index].captured);
            let (from, to) =
                self.newest.map_or((first.unwrap_or(0), first.unwrap_or(0)), |(before, place)| {
                    let passed = (time - meter.rows[before].time)
                        .min(captured - meter.rows[before].captured + period - 1);
                    (place + 1, place + (passed / period).max(1) as usize)
                });
            for place in from..=to {
                let slot = &mut self.slots[place % size];
                if let Slot::Row(old) = *slot {
                    meter.rows[old].overwritten.get_or_insert(captured);
                }
                if place == to {
                    *slot = Slot::Row(index);
                } else if first.is_some() {
                    *slot = Slot::LeftOver(local - (to - place) as i64 * period - 10 * DAY);
                }
            }
            self.newest = Some((index, to));
        }
    }

    fn record(&self, meter: &State, slot: usize) -> Vec<u8> {
        let (local, row) = match self.slots[slot] {
            Slot::LeftOver(local) => (local, None),
            // A ring with fewer rows than slots shows nothing in the others.
            Slot::Row(row)
                if meter.rows[row].overwritten.is_none() || meter.spec.load_depth >= size(meter) =>
            {
                (meter.rows[row].local, Some(&meter.rows[row]))
            }
            _ => return vec![0; 15],
        };
        let value = |obis| row.map_or(Some(1), |row| register(meter, Some(row), obis));
        let is_winter = !row.is_some_and(|row| meter.calendar.is_summer(row.time));
        let status = u8::from(is_winter) << 3 | u8::from(row.is_some() && value(STATUS) != Some(0)) << 1;
        let [year, month, day, hour, minute, _] = bcd_time(local);
        let minutes = (meter.calendar.length(Period::Interval) / 60) as u8;
        let counts = (1..=4).map(|kind| value(Obis([1, 0, kind, 29, 0, 255])).map_or(0xFFFF, |it| it as u16));
        [status, hour, minute, day, month, year, minutes]
            .into_iter()
            .chain(counts.flat_map(u16::to_le_bytes))
            .collect()
    }

    pub(super) fn pointer(&mut self, meter: &mut State) -> Vec<u8> {
        self.update(meter);
        let slot = self.newest.map_or(0, |(_, place)| place % self.slots.len());
        let value = if meter.has(Oddity::BytePointer) { slot * 16 } else { slot } as u16;
        [&value.to_be_bytes(), &self.record(meter, slot)[..7]].concat()
    }

    /// Returns `None` for a read that crosses address 10000 or the end of the memory.
    pub(super) fn read(&mut self, meter: &mut State, address: usize, count: usize) -> Option<Vec<u8>> {
        self.update(meter);
        let first = address / 16;
        if !address.is_multiple_of(16) || first >= self.slots.len() || first % BANK + count > BANK {
            return None;
        }
        meter.stats.rows_sent += count as u64;
        Some((first..first + count).flat_map(|slot| self.record(meter, slot)).collect())
    }
}
