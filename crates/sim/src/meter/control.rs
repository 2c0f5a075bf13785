//! What is done to a meter: power cuts, clock changes, switching and reprogramming.

use dlms::{AccessError, Data, Obis};

use super::State;
use super::recorder::{CLOCK_ADJUSTED, Details, POWER_DOWN};
use crate::Oddity;
use crate::calendar::Period;
use crate::model::attribute::{CONTROL_MODE, CONTROL_STATE, OUTPUT_STATE, VALUE};
use crate::model::{EventKind, Field, LONG_FAILURE, RELAY, RELAY_LOCK, Reading, Source};

const DISCONNECTED: u8 = 0;
const CONNECTED: u8 = 1;
const READY: u8 = 2;

impl State {
    pub(super) fn set_powered(&mut self, powered: bool) {
        if powered == self.household.powered {
            return;
        }
        self.household.powered = powered;
        if powered {
            self.fill_in_missed_rows();
            self.flag(POWER_DOWN);
            self.note(EventKind::PowerOn);
            let duration = self.now - self.cut_at;
            if self.kept.get(&LONG_FAILURE).is_some_and(|&threshold| duration > threshold) {
                self.note_with(EventKind::LongPowerFailure, Details { duration, parameter: 0 });
            }
        } else {
            self.restarts += 1;
            self.cut_at = self.now;
            self.flag(POWER_DOWN);
            self.note(EventKind::PowerOff);
            if self.spec.quirks.row_at_power_off {
                self.end_period(Period::Interval, self.time());
            }
        }
    }

    fn fill_in_missed_rows(&mut self) {
        for period in [Period::Interval, Period::Hour] {
            self.ends[period as usize] = self.calendar.next_end(period, self.time());
        }
        for period in [Period::Day, Period::Month, Period::Year, Period::Report, Period::Quarter] {
            while self.ends[period as usize] <= self.time() {
                self.end_period(period, self.ends[period as usize]);
            }
        }
    }

    pub(super) fn flag(&mut self, bit: u8) {
        self.status = self.status.map(|status| status | bit);
    }

    pub(super) fn move_clock(&mut self, seconds: i64, how: EventKind) {
        let old = self.time();
        self.note(EventKind::ClockAboutToChange);
        self.clock_error += seconds;
        self.note_condition();
        self.stats.clock_changes += 1;
        if self.model.has_one_row_per_time {
            self.lose_rows_ahead();
        }
        self.flag(CLOCK_ADJUSTED);
        for period in Period::ALL {
            let ends = std::iter::successors(Some(old), |&at| Some(self.calendar.next_end(period, at)));
            match ends.skip(1).take_while(|&end| end <= self.time()).last() {
                Some(end) if self.household.powered => self.end_period(period, end),
                // A meter without power captures the missed rows when the power returns.
                _ if !self.household.powered && self.ends[period as usize] <= self.time() => {}
                _ => self.ends[period as usize] = self.calendar.next_end(period, self.time()),
            }
        }
        self.note(how);
        if let Some(journal) = self.model.clock_journal {
            self.log(journal, old);
        }
    }

    fn lose_rows_ahead(&mut self) {
        let time = self.time();
        for buffer in &mut self.buffers {
            while let Some(row) = buffer.pop_back_if(|row| self.rows[*row].time > time) {
                self.rows[row].overwritten = Some(self.now);
            }
        }
    }

    pub(super) fn switch_relay(&mut self, close: bool) -> Result<(), AccessError> {
        self.stats.relay_commands += 1;
        // Mercury's modes 129 to 134 are not described; they are taken to act like 1 to 6.
        let mode = self.integer(RELAY, CONTROL_MODE).unwrap_or(0) & 0x7F;
        if mode == 0 || self.integer(RELAY_LOCK, VALUE) == Some(1) {
            return Err(AccessError::READ_WRITE_DENIED);
        }
        let (state, event) = match (close, mode) {
            (false, _) => (DISCONNECTED, EventKind::RelayOpened),
            (true, 2 | 4) => (CONNECTED, EventKind::RelayClosed),
            (true, _) if self.household.relay_closed => return Ok(()),
            (true, _) => (READY, EventKind::RelayArmed),
        };
        if self.integer(RELAY, CONTROL_STATE) != Some(state.into()) {
            self.put(RELAY, CONTROL_STATE, Data::Enum(state));
            self.note(event);
        }
        if !self.has(Oddity::StuckRelay) {
            self.household.relay_closed = state == CONNECTED;
            self.put(RELAY, OUTPUT_STATE, Data::Bool(state == CONNECTED));
            self.note_condition();
        }
        Ok(())
    }

    fn integer(&self, obis: Obis, index: i8) -> Option<i128> {
        match self.model.objects.get(&obis)?.field(index)? {
            Field::Fixed(value) | Field::Setting(value) => value.as_integer(),
            _ => None,
        }
    }

    /// False if there is no such attribute.
    pub(super) fn put(&mut self, obis: Obis, index: i8, value: Data) -> bool {
        match self.model.objects.get_mut(&obis).and_then(|object| object.field_mut(index)) {
            Some(Field::Setting(setting)) => *setting = value,
            Some(Field::Live(Reading { source: Source::Kept | Source::Setting, .. })) => {
                self.kept.extend(value.as_integer().map(|value| (obis, value as i64)));
            }
            Some(field) => *field = Field::Fixed(value),
            None => return false,
        }
        true
    }

    pub(super) fn expect_profile(&self, obis: Obis) -> usize {
        self.profile(obis).unwrap_or_else(|| panic!("no profile {obis}"))
    }

    pub(super) fn clear(&mut self, profile: Obis) {
        self.keep_newest(self.expect_profile(profile), 0);
        self.note(EventKind::Cleared(profile));
    }

    pub(super) fn reprogram_columns(&mut self, profile: Obis, attributes: &[(Obis, i8)]) {
        let column = |&(obis, index): &(Obis, i8)| {
            self.model.column(obis, index).unwrap_or_else(|| panic!("{obis}:{index} cannot be captured"))
        };
        let (index, columns) = (self.expect_profile(profile), attributes.iter().map(column).collect());
        self.model.profiles[index].columns = columns;
        self.clear(profile);
        self.note(EventKind::Reprogrammed);
    }

    pub(super) fn reprogram_scaler(&mut self, register: Obis, scaler: i8) {
        let object =
            self.model.objects.get_mut(&register).unwrap_or_else(|| panic!("no register {register}"));
        for field in &mut object.fields {
            if let Field::Live(reading) = field {
                reading.scale.scaler = scaler;
            }
        }
        let mut changed = Vec::new();
        for profile in &mut self.model.profiles {
            let mut columns = profile.columns.to_vec();
            for column in columns.iter_mut().filter(|column| column.attribute.obis == register) {
                column.reading.scale.scaler = scaler;
                changed.push(profile.obis);
            }
            profile.columns = columns.into();
        }
        changed.dedup();
        for profile in changed {
            self.clear(profile);
        }
        self.note(EventKind::Reprogrammed);
    }
}
