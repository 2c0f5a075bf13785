//! The meter's logs, as the journals of SPODES. Each log is a ring of ten records, with one or two times each.

use super::channel::Channel;
use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        native::{
            client::{Answer, Description},
            mercury::{row, times_of},
        },
        session::Session,
    },
    model::{CapturePeriod, Column, Local},
};
use dlms::{Data, Obis};
use native::mercury::three_phase::{self as codec, Request, Variant, log};
use std::collections::BTreeMap;

/// Its rows hold the time before each change of the clock, and no code.
const TIME_CORRECTION: &str = "time_correction";
const SELF_DIAGNOSTICS: &str = "self_diagnostics";
const PREVIOUS_TIME: Obis = Obis([0, 0, 1, 0, 1, 255]);
const ERRORS: Obis = Obis([0, 0, 97, 97, 0, 255]);
const CASE: [u16; 2] = [4, 204];

/// Each log with its journal, and the event codes of its two times. 0 gives no event, and codes from 200 on are
/// not those of SPODES. The places in this table are stored, so new entries go at its end.
const LOGS: [(u8, &str, [u16; 2]); 21] = [
    (log::POWER, "on_off", [2, 1]),
    (log::CLOCK, "programming", [0, 3]),
    (log::CLOCK, TIME_CORRECTION, [0, 3]),
    (0x03, "voltage", [2, 1]),
    (0x04, "voltage", [4, 3]),
    (0x05, "voltage", [6, 5]),
    (0x86, "voltage", [25, 26]),
    (0x06, "current", [200, 201]),
    (0x80, "current", [1, 2]),
    (0x81, "current", [3, 4]),
    (0x82, "current", [5, 6]),
    (0x83, "current", [19, 20]),
    (0x84, "current", [21, 22]),
    (0x85, "current", [23, 24]),
    (0x07, "programming", [7, 0]),
    (0x08, "programming", [49, 0]),
    (0x09, "programming", [200, 0]),
    (0x0A, "programming", [46, 0]),
    (0x1A, "external", [1, 2]),
    (log::COVER, "external", [3, 203]),
    (log::SELF_TEST, SELF_DIAGNOSTICS, [200, 0]),
];

#[derive(Default)]
pub(super) struct Logs {
    /// A bit for each entry of `LOGS` that the meter has.
    pub(super) kept: i64,
    /// The answers of this conversation, by log and slot. `None` is a refusal.
    answers: BTreeMap<(u8, u8), Option<Vec<u8>>>,
}

fn local_times(record: &[u8]) -> [Option<Local>; 2] {
    codec::log_times(record).map(|time| Local::from_fields(&time?))
}

impl Logs {
    async fn read(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        log: u8,
        slot: u8,
    ) -> Answer<Option<Vec<u8>>> {
        if let Some(answer) = self.answers.get(&(log, slot)) {
            return Ok(answer.clone());
        }
        let answer = channel.ask_optional(session, Request::Log { log, slot }).await?;
        self.answers.insert((log, slot), answer.clone());
        Ok(answer)
    }

    /// The newest record. The meter cannot say which that is in the log of its covers.
    async fn newest(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        log: u8,
    ) -> Answer<Option<Vec<u8>>> {
        if log == log::COVER { Ok(None) } else { self.read(channel, session, log, log::NEWEST).await }
    }

    /// The records that may hold an event after `since`. If there are several, they are in the order of slots.
    async fn records(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        log: u8,
        since: Local,
    ) -> Answer<Vec<Vec<u8>>> {
        if let Some(newest) = self.newest(channel, session, log).await? {
            match local_times(&newest) {
                [None, None] => return Ok(Vec::new()),
                [Some(first), _] if first <= since => return Ok(vec![newest]),
                _ => {}
            }
        }
        if let Some(all) = self.read(channel, session, log, log::ALL).await? {
            return Ok(all.chunks(log::length(log)).map(<[u8]>::to_vec).collect());
        }
        let mut all = Vec::new();
        for slot in 0..log::SLOTS {
            all.push(self.read(channel, session, log, slot).await?.unwrap_or_default());
        }
        Ok(all)
    }

    /// Both times of each record of a log. It is empty if the meter lacks the log.
    pub(super) async fn times(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        log: u8,
    ) -> Answer<Vec<[Option<Local>; 2]>> {
        if !self.entries().any(|entry| entry.0 == log) {
            return Ok(Vec::new());
        }
        Ok(self.records(channel, session, log, Local(0)).await?.iter().map(|it| local_times(it)).collect())
    }

    /// The time before and after each of the last changes of the clock.
    pub(super) async fn clock_changes(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
    ) -> Answer<Vec<(Local, Local)>> {
        let times = self.times(channel, session, log::CLOCK).await?;
        Ok(times.into_iter().filter_map(|[before, after]| before.zip(after)).collect())
    }

    fn entries(&self) -> impl Iterator<Item = (u8, &'static str, [u16; 2])> + use<> {
        let kept = self.kept;
        LOGS.into_iter().enumerate().filter(move |(place, _)| kept >> place & 1 != 0).map(|(_, entry)| entry)
    }

    /// Finds the logs that the meter keeps, and adds their journals.
    pub(super) async fn describe(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        found: &mut Description,
    ) -> Answer<()> {
        *self = Self::default();
        for (place, (log, ..)) in LOGS.into_iter().enumerate() {
            let is_kept = self.newest(channel, session, log).await?.is_some()
                || self.read(channel, session, log, 0).await?.is_some();
            self.kept |= i64::from(is_kept) << place;
        }
        for journal in &found.family.clone().profiles {
            let logs = self.entries().filter(|entry| entry.1 == journal.name).count() as u32;
            let mut columns = Vec::from_iter(journal.code.map(Column::data));
            match journal.name.as_str() {
                _ if logs == 0 => continue,
                TIME_CORRECTION => columns = vec![Column { obis: PREVIOUS_TIME, ..Column::clock() }],
                SELF_DIAGNOSTICS => columns.push(Column::data(ERRORS)),
                _ => {}
            }
            found.add_archive(
                &journal.name,
                CapturePeriod::Irregular,
                columns,
                logs * 2 * u32::from(log::SLOTS),
            );
        }
        Ok(())
    }

    pub(super) async fn rows(
        &mut self,
        channel: &mut Channel,
        session: &mut Session<'_>,
        query: &ProfileQuery<'_>,
        variant: Variant,
    ) -> Answer<ProfileData> {
        let (times, mut events) = (times_of(query.query)?, Vec::new());
        for (log, _, codes) in self.entries().filter(|entry| entry.1 == query.layout.name) {
            // A range begins a second before the last stored event.
            let records = self.records(channel, session, log, times.start().plus(1)).await?;
            for (slot, record) in records.iter().enumerate() {
                let codes = if log == log::COVER && !variant.is_terminal_cover(slot) { CASE } else { codes };
                let cell = |column: &Column, code| match column.obis {
                    PREVIOUS_TIME => codec::log_times(record)[0].map_or(Data::Null, |time| time.to_data()),
                    ERRORS => codec::self_test_errors(record).map_or(Data::Null, Data::U64),
                    _ => Data::U16(code),
                };
                for (time, code) in local_times(record).into_iter().zip(codes) {
                    let Some(time) = time.filter(|time| code != 0 && times.contains(time)) else { continue };
                    events.push((time, Vec::from_iter(query.layout.columns.iter().map(|it| cell(it, code)))));
                }
            }
        }
        events.sort_by_key(|(time, _)| *time);
        Ok(ProfileData::Rows(Data::Array(
            events.into_iter().map(|(time, cells)| row(time.fields(), cells)).collect(),
        )))
    }
}
