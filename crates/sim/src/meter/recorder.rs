//! The passing of time in a meter: periods end, events occur and rows are captured.

use std::collections::{BTreeMap, VecDeque};

use dlms::Obis;

use super::buffer::Row;
use super::image::Firmware;
use super::keys::KeyChanges;
use super::{MeterStats, SecurityState};
use crate::calendar::{Calendar, DAY, Period, timestamp};
use crate::household::{Household, Quantity, Span};
use crate::model::attribute::VALUE;
use crate::model::{Capture, EventKind, Model, Reading, Source};
use crate::{Condition, MeterSpec, Oddity, Protocol, seeded_rng};

/// The bits of a profile's status column.
pub(super) const POWER_DOWN: u8 = 0x80;
pub(super) const CLOCK_ADJUSTED: u8 = 0x20;
const SUMMER_TIME: u8 = 0x08;
const FIRST_OPERATOR: [u8; 8] = *b"FahamMDM";

/// What some journals record beside an event's code.
#[derive(Clone, Copy, Default)]
pub(super) struct Details {
    pub(super) parameter: i64,
    pub(super) duration: i64,
}

pub(crate) struct State {
    pub(crate) spec: MeterSpec,
    pub(crate) protocol: Option<Protocol>,
    /// The speed of a native protocol, if it is not the line's.
    pub(crate) baud: Option<u32>,
    /// The totals at each second in which the meter has answered in a native protocol.
    pub(super) shown: Vec<Row>,
    pub(crate) stats: MeterStats,
    pub(crate) security: SecurityState,
    pub(super) key_changes: KeyChanges,
    pub(super) firmware: Firmware,
    /// Rises at each power cut or restart, which ends all links and associations.
    pub(crate) restarts: u32,
    pub(super) reachable: bool,
    pub(super) oddities: Vec<Oddity>,
    pub(super) conditions: Vec<Condition>,
    /// The GETs in the request that is being served.
    pub(crate) gets: u32,
    pub(super) short_name_lists_sent: u32,
    pub(super) model: Model,
    pub(super) calendar: Calendar,
    pub(super) household: Household,
    /// The true time reached, and how far the meter's clock is ahead of it.
    pub(super) now: i64,
    pub(super) clock_error: i64,
    /// For each period, its next end by the meter's clock, and its status bits so far.
    pub(super) ends: [i64; Period::COUNT],
    pub(super) status: [u8; Period::COUNT],
    /// Every row ever captured, and for each profile the indices of the rows that are still in its buffer.
    pub(super) rows: Vec<Row>,
    pub(super) buffers: Vec<VecDeque<usize>>,
    /// The values of event objects, counters and settings.
    pub(super) kept: BTreeMap<Obis, i64>,
    /// The text that W1 or E2 last gave each of the maker's own addresses.
    pub(super) parameters: BTreeMap<String, String>,
    pub(super) operator: [u8; 8],
    /// The true time of the latest power cut.
    pub(super) cut_at: i64,
    intervals: u32,
    /// For each episode, the true time of its next step. While the episode is under way, also the true time
    /// of its start.
    episodes: Vec<(i64, Option<i64>)>,
    random: fastrand::Rng,
}

impl State {
    pub(super) fn new(protocol: Option<Protocol>, spec: MeterSpec, now: i64) -> Self {
        let installed = now - spec.history.as_secs().cast_signed();
        let seed = spec.serial_hash() ^ spec.seed;
        let (model, calendar, clock_error) =
            (Model::of(protocol, &spec), Calendar::of(&spec), spec.quirks.clock_error);
        let mut state = Self {
            protocol,
            baud: None,
            shown: Vec::new(),
            parameters: BTreeMap::new(),
            stats: MeterStats::default(),
            security: SecurityState::new(&spec, seed),
            key_changes: KeyChanges::default(),
            firmware: Firmware::default(),
            restarts: 0,
            reachable: true,
            oddities: Vec::new(),
            conditions: Vec::new(),
            gets: 0,
            short_name_lists_sent: 0,
            household: Household::new(&spec, seed, installed),
            now: installed,
            clock_error,
            ends: Period::ALL.map(|period| calendar.next_end(period, installed + clock_error)),
            status: [0; Period::COUNT],
            rows: Vec::new(),
            buffers: vec![VecDeque::new(); model.profiles.len()],
            kept: model.first_values.iter().copied().collect(),
            operator: FIRST_OPERATOR,
            cut_at: installed,
            intervals: 0,
            episodes: Vec::new(),
            random: seeded_rng(seed, 1),
            spec,
            model,
            calendar,
        };
        state.episodes =
            (0..state.model.episodes.len()).map(|index| (state.next_start(index), None)).collect();
        state.note_condition();
        state.note(EventKind::Installed);
        state.note(EventKind::PowerOn);
        state
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.reachable && self.household.powered && !self.firmware.is_restarting()
    }

    pub(super) fn has(&self, oddity: Oddity) -> bool {
        self.oddities.contains(&oddity)
    }

    pub(super) fn note_condition(&mut self) {
        let (is_relay_closed, clock_error) = (self.household.relay_closed, self.clock_error);
        self.conditions.push(Condition { since: timestamp(self.now), is_relay_closed, clock_error });
    }

    /// The time by the meter's clock.
    pub(super) fn time(&self) -> i64 {
        self.now + self.clock_error
    }

    pub(super) fn run_until(&mut self, until: i64) {
        self.do_what_is_due();
        while self.now < until {
            let ends = self.ends.iter().filter(|_| self.household.powered).map(|end| end - self.clock_error);
            let episodes = self.episodes.iter().map(|&(at, _)| at);
            self.now = ends.chain(episodes).chain(self.next_due()).fold(until, i64::min);
            self.household.run_until(self.now);
            for period in Period::ALL {
                if self.household.powered && self.ends[period as usize] <= self.time() {
                    self.end_period(period, self.time());
                }
            }
            for index in 0..self.episodes.len() {
                if self.episodes[index].0 <= self.now {
                    self.step_episode(index);
                }
            }
            self.do_what_is_due();
        }
    }

    /// The true time of the next calendar activation, key change or firmware step.
    fn next_due(&self) -> Option<i64> {
        let times = [self.calendar_due(), self.key_changes.due(), self.firmware.due()];
        times.into_iter().flatten().min().filter(|_| self.household.powered)
    }

    fn do_what_is_due(&mut self) {
        if self.household.powered {
            self.activate_calendar_if_due();
            self.change_keys_if_due();
            self.advance_firmware();
        }
    }

    /// Captures the profiles of a period, stamped `time`, and starts the next.
    pub(super) fn end_period(&mut self, period: Period, time: i64) {
        self.intervals += u32::from(period == Period::Interval);
        let absent = period == Period::Interval
            && self.spec.quirks.absent_row_every.is_some_and(|every| self.intervals.is_multiple_of(every));
        for index in 0..self.buffers.len() {
            if self.model.profiles[index].capture == Capture::AtEndOf(period) && !absent {
                self.capture(index, time);
            }
        }
        self.household.close(period);
        self.status[period as usize] = 0;
        self.ends[period as usize] = self.calendar.next_end(period, time);
    }

    fn next_start(&mut self, episode: usize) -> i64 {
        let mean = self.model.episodes[episode].days_between * DAY as f64 / self.spec.event_rate;
        // With a rate of 0 the wait is endless, and the cast saturates.
        self.now.saturating_add(((mean * (0.01 + 2.0 * self.random.f64())) as i64).max(1))
    }

    fn step_episode(&mut self, index: usize) {
        let (episode, started) = (&self.model.episodes[index], self.episodes[index].1);
        let ending = started.is_some();
        let details =
            Details { parameter: episode.parameter, duration: started.map_or(0, |at| self.now - at) };
        let (journal, codes) = (episode.journal, if ending { episode.end } else { episode.start });
        if self.household.powered {
            for &code in codes {
                self.log_with(journal, code.into(), details);
            }
        }
        let next = if ending { self.next_start(index) } else { self.now + self.random.i64(1..600) };
        self.episodes[index] = (next, (!ending).then_some(self.now));
    }

    /// Logs an event, if this meter has a code and a journal for it.
    pub(super) fn note(&mut self, event: EventKind) {
        self.note_with(event, Details::default());
    }

    pub(super) fn note_with(&mut self, event: EventKind, details: Details) {
        if let Some(&(_, journal, code)) = self.model.codes.iter().find(|entry| entry.0 == event) {
            self.log_with(journal, code.into(), details);
        }
    }

    /// False if there is no such journal.
    pub(super) fn log(&mut self, journal: Obis, value: i64) -> bool {
        self.log_with(journal, value, Details::default())
    }

    fn log_with(&mut self, journal: Obis, value: i64, details: Details) -> bool {
        let Some(index) = self.profile(journal) else { return false };
        let columns = &self.model.profiles[index].columns;
        let subject = columns.iter().find(|column| matches!(column.reading.source, Source::Logged));
        self.kept.extend(subject.map(|column| (column.attribute.obis, value)));
        self.kept.extend(columns.iter().filter_map(|column| match column.reading.source {
            Source::Parameter => Some((column.attribute.obis, details.parameter)),
            Source::Duration => Some((column.attribute.obis, details.duration)),
            _ => None,
        }));
        for &(of, code, counter) in &self.model.counters {
            if (of, i64::from(code)) == (journal, value) {
                *self.kept.entry(counter).or_default() += 1;
            }
        }
        self.capture(index, self.time());
        true
    }

    pub(super) fn profile(&self, obis: Obis) -> Option<usize> {
        self.model.profiles.iter().position(|profile| profile.obis == obis)
    }

    pub(super) fn capture(&mut self, index: usize, time: i64) {
        if !self.has(Oddity::StopsRecording(self.model.profiles[index].obis)) {
            self.buffers[index].push_back(self.rows.len());
            self.rows.push(self.present_row(index, time));
            self.keep_newest(index, self.model.profiles[index].depth);
        }
    }

    /// The row that a profile would capture now.
    pub(super) fn present_row(&self, index: usize, time: i64) -> Row {
        let profile = &self.model.profiles[index];
        let closing = profile.capture == Capture::AtEndOf(Period::Interval);
        Row {
            profile: profile.obis,
            columns: profile.columns.clone(),
            time,
            local: self.calendar.local(time),
            raw: profile.columns.iter().map(|it| self.raw(it.attribute.obis, it.reading, closing)).collect(),
            captured: self.now,
            overwritten: None,
        }
    }

    pub(crate) fn note_totals_as_shown(&mut self) {
        let columns = match self.shown.last() {
            Some(last) if last.captured == self.now => return,
            Some(last) => last.columns.clone(),
            None => {
                let is_total =
                    |obis: &&Obis| matches!(obis.0, [1, 0, 1, 8, _, _] | [6..=9, 0, 1 | 3, 0 | 1, 0, _]);
                let totals = self.model.objects.keys().filter(is_total);
                totals.filter_map(|obis| self.model.column(*obis, VALUE)).collect()
            }
        };
        let raw = columns.iter().map(|it| self.raw(it.attribute.obis, it.reading, false)).collect();
        let (time, local) = (self.now, self.calendar.local(self.now));
        self.shown.push(Row {
            profile: Obis([0; 6]),
            columns,
            time,
            local,
            raw,
            captured: time,
            overwritten: None,
        });
    }

    pub(super) fn keep_newest(&mut self, index: usize, count: usize) {
        let buffer = &mut self.buffers[index];
        for row in buffer.drain(..buffer.len().saturating_sub(count)) {
            self.rows[row].overwritten = Some(self.now);
        }
    }

    fn interval_start(&self) -> i64 {
        self.ends[Period::Interval as usize] - self.calendar.length(Period::Interval)
    }

    /// The present value of a reading. `closing` says that the load interval ends just now.
    pub(super) fn raw(&self, obis: Obis, reading: Reading, closing: bool) -> i64 {
        let measure = |quantity| self.household.read(quantity, reading.step());
        let in_summer = || self.calendar.is_summer(self.time());
        match reading.source {
            Source::Measured(_) if reading.is_energy() && self.has(Oddity::AllOnes) => u32::MAX.into(),
            Source::Measured(quantity) if self.spec.quirks.flag_bytes && reading.is_energy() => {
                measure(quantity) & !0xFF | 0x7E
            }
            Source::Measured(quantity) => measure(quantity),
            Source::InStepsOf(digits, quantity) => {
                self.household.read(quantity, digits * reading.step()) * digits
            }
            Source::IsPartial => {
                (self.status[Period::Interval as usize] & (POWER_DOWN | CLOCK_ADJUSTED) != 0).into()
            }
            Source::LastDemand(flow) => measure(Quantity::Demand(flow, (!closing).into())),
            Source::Constant(millionths) => millionths / reading.step(),
            Source::Sampled(statistic, quantity) => {
                let end = if closing { self.now } else { self.interval_start() - self.clock_error };
                self.household.sample(statistic, quantity, reading.step(), end)
            }
            Source::Heat(channel, heat) => self.household.read_heat(channel, heat, reading.step()),
            Source::Logged | Source::Parameter | Source::Duration | Source::Kept | Source::Setting => {
                self.kept.get(&obis).copied().unwrap_or(0)
            }
            Source::Operator => i64::from_be_bytes(self.operator),
            Source::LastRow(profile) => {
                let newest = self.profile(profile).and_then(|profile| self.buffers[profile].back().copied());
                // If the profile is empty, the meter's very first row gives the time of installation.
                self.rows.get(newest.unwrap_or(0)).map_or(self.time(), |row| row.time)
            }
            Source::Status(period) => {
                (self.status[period as usize] | if in_summer() { SUMMER_TIME } else { 0 }).into()
            }
            Source::StatusBits(period, bits) => (self.status[period as usize] & bits).into(),
            Source::SumOfTariffs(flow) => (1..=4)
                .map(|tariff| measure(Quantity::Energy { flow, phase: None, tariff, span: Span::Ever }))
                .sum(),
            Source::Now => self.time(),
            Source::PeakTime(flow, hours, past) => {
                self.household.peak(flow, hours, past).1 + self.clock_error
            }
            Source::IntervalStart => self.interval_start(),
            Source::TimeZone => self.calendar.time_zone(self.time()).into(),
            Source::ClockStatus => self.stamp(self.time()).status.unwrap_or(u8::MAX).into(),
        }
    }
}
