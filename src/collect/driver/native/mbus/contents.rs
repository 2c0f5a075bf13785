//! What one readout says: the present values, the stored periods, the clock and the passport.

use super::{
    cells::{Cells, plain_cell},
    dialogue::Readout,
    periods::{Archive, Dates, INVALID, Stamp},
};
use crate::model::{Column, Local, Utc, Value, Zone};
use dlms::{Data, DateTime, Obis};
use native::mbus::{self, Secondary};
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;

/// The archives, by their names in the family file. Storage number 1 is the due date, and higher ones are history.
pub(super) const DUE_DATE: &str = "due_date";
pub(super) const MONTHLY: &str = "monthly";
/// The column of the header's status byte.
const STATUS: Obis = Obis([0, 0, 96, 10, 1, 255]);
/// A row has at most this many values under a plain address.
pub(super) const MAX_COLUMNS: usize = 480;
/// The records that also go into the passport.
const PASSPORT: [&str; 3] = ["fabrication_number", "firmware", "software"];

pub(super) struct Contents {
    pub(super) identity: Secondary,
    pub(super) status: u8,
    pub(super) present: Cells,
    pub(super) archives: [(&'static str, Archive); 2],
    pub(super) passport: BTreeMap<String, Value>,
    /// It changes with the device, with the list of its records, and with its stored periods.
    pub(super) digest: i64,
    pub(super) is_whole: bool,
    /// What the meter's clock has shown, and the unit's time then.
    clock: Option<(Stamp, Utc)>,
}

impl Contents {
    /// `now` is the unit's time.
    pub(super) fn new(readout: &Readout, zone: &Zone, now: Utc) -> Self {
        let Readout { identity, ref telegrams, is_whole } = *readout;
        let status = telegrams.first().map_or(0, |(first, _)| first.status);
        let shown = telegrams.iter().find_map(|(telegram, at)| Some((telegram.clock()?, *at)));
        let clock = shown.and_then(|(shown, at)| Some((clock(shown, local(at, zone))?, at)));
        let mut contents = Self {
            identity,
            status,
            present: Cells(vec![(Column::data(STATUS), Data::U8(status))]),
            archives: [DUE_DATE, MONTHLY].map(|name| (name, Archive::default())),
            passport: passport(readout, zone),
            digest: 0,
            is_whole,
            clock,
        };
        let dates = Dates::new(readout, clock.map_or(local(now, zone), |(shown, _)| shown.time()));
        contents.sort_records(readout, &dates, if shown.is_some() && clock.is_none() { INVALID } else { 0 });
        contents.digest = contents.digest();
        contents
    }

    /// `clock_status` is added to the status of each period's time.
    fn sort_records(&mut self, readout: &Readout, dates: &Dates<'_>, clock_status: u8) {
        for (place, (telegram, _)) in readout.telegrams.iter().enumerate() {
            for (record, code) in telegram.records.iter().zip(telegram.codes()) {
                let (cells, code, storage) = match dates.stamp(place, record) {
                    Some(_) if record.is_date_of_storage() => continue,
                    Some(mut stamp) => {
                        stamp.status |= clock_status;
                        let is_history = record.storage > 1;
                        let cells = self.archives[usize::from(is_history)].1.cells_of(record.storage, stamp);
                        (cells, code.and_then(mbus::at_due_date).filter(|_| !is_history).or(code), 0)
                    }
                    // A stored value without a date must not pass for the present one.
                    None => (&mut self.present, code.filter(|_| record.storage == 0), record.storage),
                };
                let is_new_register = code.is_some_and(|obis| cells.0.iter().all(|(it, _)| it.obis != obis));
                if cells.0.len() < MAX_COLUMNS || is_new_register {
                    cells.add(record, code, storage);
                }
            }
        }
        self.archives.iter_mut().for_each(|(_, archive)| archive.finish());
    }

    fn digest(&self) -> i64 {
        let mut hash =
            Sha256::new_with_prefix(self.identity.0.to_be_bytes()).chain_update([u8::from(self.is_whole)]);
        let mut all = Vec::from_iter(self.present.0.iter().map(|(column, _)| column.clone()));
        for (_, archive) in &self.archives {
            let columns = archive.columns(MAX_COLUMNS);
            hash.update(archive.rows(&columns).to_bytes());
            all.extend(columns);
        }
        hash.update(serde_json::to_vec(&all).unwrap_or_default());
        hash.finalize().iter().take(6).fold(0, |digest, byte| digest << 8 | i64::from(*byte))
    }

    /// What the meter's clock shows when the unit's shows `now`.
    pub(super) fn clock(&self, now: Utc) -> Option<DateTime> {
        self.clock.map(|(shown, at)| shown.plus(now.0 - at.0).fields())
    }
}

/// For the fuzzer: the number of present values that the telegrams of one readout give.
pub fn mbus_values(telegrams: Vec<mbus::Telegram>, zone: &Zone, now: Utc) -> usize {
    let identity = telegrams.first().and_then(|first| first.identity).unwrap_or(Secondary::ANY);
    let telegrams = telegrams.into_iter().map(|telegram| (telegram, now)).collect();
    let contents = Contents::new(&Readout { identity, telegrams, is_whole: true }, zone, now);
    contents.present.0.len()
}

fn local(time: Utc, zone: &Zone) -> Local {
    Local(time.0 + i64::from(zone.offset_at(time)))
}

/// Most clocks show no seconds. The second that is nearest to the unit's time is taken, so a right clock has no error.
fn clock(shown: &mbus::Value, unit_time: Local) -> Option<Stamp> {
    let mbus::Value::Time(time @ mbus::Time { hour_and_minute: Some(_), .. }) = *shown else { return None };
    let stamp = Stamp::of(time)?;
    Some(stamp.plus(if time.second.is_some() { 0 } else { (unit_time.0 - stamp.time().0).clamp(0, 59) }))
}

fn passport(Readout { identity, telegrams, .. }: &Readout, zone: &Zone) -> BTreeMap<String, Value> {
    let header = [
        ("manufacturer", identity.manufacturer()),
        ("device_version", identity.version().to_string()),
        ("medium", identity.medium_name().to_owned()),
        ("secondary_address", identity.to_string()),
    ];
    let records =
        || telegrams.iter().flat_map(|(telegram, _)| &telegram.records).filter(|it| it.subunit == 0);
    let recorded = PASSPORT.into_iter().filter_map(|name| {
        let record = records().find(|record| record.meaning.is(name))?;
        Some((name, Value::of_printed(&plain_cell(record), zone).to_string()))
    });
    header.into_iter().chain(recorded).map(|(item, text)| (item.to_owned(), Value::Text(text))).collect()
}
