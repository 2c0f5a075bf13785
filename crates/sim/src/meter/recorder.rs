//! The passing of time in a meter: periods end, things happen, rows are captured.

use std::collections::{BTreeMap, VecDeque};

use dlms::Obis;

use super::buffer::Row;
use super::{Gate, MeterStats};
use crate::calendar::{Calendar, DAY, Period};
use crate::household::{Household, Quantity};
use crate::model::{Capture, Happening, Model, Reading, Source};
use crate::{MeterSpec, chance};

/// The bits of a profile's status column.
pub(super) const POWER_DOWN: u8 = 0x80;
pub(super) const CLOCK_ADJUSTED: u8 = 0x20;
const SUMMER_TIME: u8 = 0x08;

pub(crate) struct State {
    pub(crate) spec: MeterSpec,
    pub(crate) stats: MeterStats,
    pub(crate) gate: Gate,
    /// Rises at each power cut, which ends all links and associations.
    pub(crate) restarts: u32,
    pub(super) reachable: bool,
    pub(super) model: Model,
    pub(super) calendar: Calendar,
    pub(super) household: Household,
    /// The true time reached, and how far the meter's clock is ahead of it.
    pub(super) now: i64,
    pub(super) clock_error: i64,
    /// For each period, its next end by the meter's clock, and its status bits so far.
    pub(super) ends: [i64; 5],
    pub(super) status: [u8; 5],
    /// Every row ever captured, and for each profile those that it still holds.
    pub(super) rows: Vec<Row>,
    pub(super) buffers: Vec<VecDeque<usize>>,
    logged: BTreeMap<Obis, i64>,
    intervals: u32,
    /// For each episode, the true time of its next step, and whether that is its end.
    episodes: Vec<(i64, bool)>,
    fate: fastrand::Rng,
}

impl State {
    pub(super) fn new(spec: MeterSpec, now: i64) -> Self {
        let installed = now - spec.history.as_secs().cast_signed();
        let seed = spec.serial_hash() ^ spec.seed;
        let (model, calendar, clock_error) = (Model::of(&spec), Calendar::of(&spec), spec.quirks.clock_error);
        let mut state = Self {
            stats: MeterStats::default(),
            gate: Gate::new(&spec, seed),
            restarts: 0,
            reachable: true,
            household: Household::new(&spec, seed, installed),
            now: installed,
            clock_error,
            ends: Period::ALL.map(|period| calendar.next_end(period, installed + clock_error)),
            status: [0; 5],
            rows: Vec::new(),
            buffers: vec![VecDeque::new(); model.profiles.len()],
            logged: BTreeMap::new(),
            intervals: 0,
            episodes: Vec::new(),
            fate: chance(seed, 1),
            spec,
            model,
            calendar,
        };
        state.episodes =
            (0..state.model.episodes.len()).map(|index| (state.next_start(index), false)).collect();
        state.note(Happening::Installed);
        state.note(Happening::PowerOn);
        state
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.reachable && self.household.powered
    }

    /// By the meter's clock.
    pub(super) fn time(&self) -> i64 {
        self.now + self.clock_error
    }

    pub(super) fn run_until(&mut self, until: i64) {
        while self.now < until {
            let ends = self.ends.iter().filter(|_| self.household.powered).map(|end| end - self.clock_error);
            self.now = ends.chain(self.episodes.iter().map(|&(at, _)| at)).fold(until, i64::min);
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
        self.now.saturating_add(((mean * (0.01 + 2.0 * self.fate.f64())) as i64).max(1))
    }

    fn step_episode(&mut self, index: usize) {
        let (episode, ending) = (&self.model.episodes[index], self.episodes[index].1);
        let (journal, codes) = (episode.journal, if ending { episode.end } else { episode.start });
        if self.household.powered {
            for &code in codes {
                self.log(journal, code.into());
            }
        }
        let next = if ending { self.next_start(index) } else { self.now + self.fate.i64(1..600) };
        self.episodes[index] = (next, !ending);
    }

    /// Logs a happening, if this meter has a code and a journal for it.
    pub(super) fn note(&mut self, happening: Happening) {
        if let Some(&(_, journal, code)) = self.model.codes.iter().find(|entry| entry.0 == happening) {
            self.log(journal, code.into());
        }
    }

    /// False if there is no such journal.
    pub(super) fn log(&mut self, journal: Obis, value: i64) -> bool {
        let Some(index) = self.profile(journal) else { return false };
        let columns = &self.model.profiles[index].columns;
        let subject = columns.iter().find(|column| matches!(column.reading.source, Source::Logged));
        self.logged.extend(subject.map(|column| (column.attribute.obis, value)));
        self.capture(index, self.time());
        true
    }

    pub(super) fn profile(&self, obis: Obis) -> Option<usize> {
        self.model.profiles.iter().position(|profile| profile.obis == obis)
    }

    pub(super) fn capture(&mut self, index: usize, time: i64) {
        let profile = &self.model.profiles[index];
        let closing = profile.capture == Capture::AtEndOf(Period::Interval);
        let raw = profile.columns.iter().map(|it| self.raw(it.attribute.obis, it.reading, closing)).collect();
        let depth = profile.depth;
        self.buffers[index].push_back(self.rows.len());
        self.rows.push(Row {
            profile: profile.obis,
            columns: profile.columns.clone(),
            time,
            local: self.calendar.local(time),
            raw,
            captured: self.now,
            overwritten: None,
        });
        self.keep_newest(index, depth);
    }

    pub(super) fn keep_newest(&mut self, index: usize, count: usize) {
        let buffer = &mut self.buffers[index];
        for row in buffer.drain(..buffer.len().saturating_sub(count)) {
            self.rows[row].overwritten = Some(self.now);
        }
    }

    /// The present value of a reading. `closing` says that the load interval ends just now.
    pub(super) fn raw(&self, obis: Obis, reading: Reading, closing: bool) -> i64 {
        let measure = |quantity| self.household.read(quantity, reading.step());
        let in_summer = || self.calendar.is_summer(self.time());
        match reading.source {
            Source::Measured(quantity) if self.spec.quirks.flag_bytes && reading.is_energy() => {
                measure(quantity) & !0xFF | 0x7E
            }
            Source::Measured(quantity) => measure(quantity),
            Source::LastDemand(flow) => measure(Quantity::Demand(flow, (!closing).into())),
            Source::Constant(millionths) => millionths / reading.step(),
            Source::Logged => self.logged.get(&obis).copied().unwrap_or(0),
            Source::Status(period) => {
                (self.status[period as usize] | if in_summer() { SUMMER_TIME } else { 0 }).into()
            }
            Source::Now => self.time(),
            Source::PeakTime(flow, hours, past) => {
                self.household.peak(flow, hours, past).1 + self.clock_error
            }
            Source::IntervalStart => {
                self.ends[Period::Interval as usize] - self.calendar.length(Period::Interval)
            }
            Source::TimeZone => self.calendar.time_zone(self.time()).into(),
            Source::ClockStatus => self.stamp(self.time()).status.unwrap_or(u8::MAX).into(),
        }
    }
}
