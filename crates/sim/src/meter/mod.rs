//! A running meter.

mod attributes;
mod buffer;
mod control;
mod device;
mod iec21;
mod image;
mod keys;
mod limiters;
pub(crate) mod native;
mod parameters;
mod recorder;
mod short_names;
mod tariff_layouts;
mod tariffs;
mod writes;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use dlms::{Data, Obis};
use jiff::Timestamp;

pub(crate) use self::device::{Peer, SecurityState};
pub(crate) use self::iec21::{Programming, SignOnClient};
pub(crate) use self::recorder::State;
use crate::calendar::timestamp;
use crate::model::attribute::VALUE;
use crate::model::{ALARMS, EventKind};
use crate::{Clock, Condition, MeterSpec, Oddity, Protocol, Quirks, Sealed, TruthRow, lock};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct MeterStats {
    /// APDUs of any kind, sign-ons and commands.
    pub requests: u64,
    /// Rows of profiles and journals, counted when a read of them begins.
    pub rows_sent: u64,
    pub associations: u64,
    /// Failed authentications at any level.
    pub wrong_passwords: u64,
    pub stale_counters: u64,
    /// Requests for objects that the meter lacks.
    pub missing_objects: u64,
    pub clock_changes: u64,
    pub relay_commands: u64,
    /// Acknowledged image blocks, including repeated and lost blocks.
    pub image_blocks: u64,
    /// Restarts that a request has caused.
    pub restarts: u64,
    /// Activations of a firmware image.
    pub activations: u64,
    /// The invocation counter of every genuine message under the global key, stale ones included.
    pub counters: Vec<u32>,
    /// The messages in `counters` that came by DLMS, where the client picks the counter.
    pub sealed: Vec<Sealed>,
    /// The parameter of every relay command that had a `u32`, by which a test can tell them apart.
    pub relay_tags: Vec<u32>,
}

/// A handle: clones are the same meter. Methods panic when given an object that the meter lacks.
#[derive(Clone)]
pub struct Meter {
    state: Arc<Mutex<State>>,
    clock: Clock,
    address: u16,
}

impl PartialEq for Meter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }
}

impl Meter {
    pub fn new(spec: MeterSpec, clock: &Clock) -> Self {
        Self::of(None, spec, clock)
    }

    /// A meter that speaks a native protocol, and no DLMS. It takes its address, serial number, phases, history
    /// and depths from `spec`.
    pub fn speaking(protocol: Protocol, spec: MeterSpec, clock: &Clock) -> Self {
        Self::of(Some(protocol), spec, clock)
    }

    fn of(protocol: Option<Protocol>, spec: MeterSpec, clock: &Clock) -> Self {
        let address = spec.address;
        let state = State::new(protocol, spec, clock.now().as_second());
        Self { state: Arc::new(Mutex::new(state)), clock: clock.clone(), address }
    }

    /// It is `None` for a meter that speaks DLMS or plain IEC 62056-21.
    pub fn protocol(&self) -> Option<Protocol> {
        self.stale_state().protocol
    }

    /// Gives a meter of a native protocol another speed than its line has.
    pub fn set_baud(&self, baud: u32) {
        self.stale_state().baud = Some(baud);
    }

    /// A meter whose history holds a power cut, from and to so long ago.
    pub fn after_power_cut(spec: MeterSpec, clock: &Clock, from: Duration, to: Duration) -> Self {
        let meter = Self::new(spec, clock);
        for (ago, powered) in [(from, false), (to, true)] {
            let mut state = meter.stale_state();
            state.run_until((clock.now() - ago).as_second());
            state.set_powered(powered);
        }
        meter
    }

    /// A feeder behind which the meter at `place` in its `feeds` has counted only `counted_percent` of the
    /// energy, since so long ago.
    pub fn feeding_slow_meter(
        spec: MeterSpec,
        clock: &Clock,
        place: usize,
        counted_percent: i64,
        ago: Duration,
    ) -> Self {
        let (meter, since) = (Self::new(spec, clock), (clock.now() - ago).as_second());
        meter.stale_state().household.feed_slow_meter(crate::household::SlowMeter {
            place,
            counted_percent,
            since,
        });
        meter
    }

    /// The state, brought up to the present.
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        state.run_until(self.clock.now().as_second());
        state
    }

    /// The state without an update to the present, for fields that time does not change.
    pub(crate) fn stale_state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn address(&self) -> u16 {
        self.address
    }

    /// The specification, with the current keys and password.
    pub fn spec(&self) -> MeterSpec {
        self.state().spec.clone()
    }

    /// What the meter's own clock shows.
    pub fn time(&self) -> Timestamp {
        timestamp(self.state().time())
    }

    pub fn stats(&self) -> MeterStats {
        self.state().stats.clone()
    }

    /// How often a client has read the list of short names.
    pub fn short_name_lists_sent(&self) -> u32 {
        self.state().short_name_lists_sent
    }

    /// Every row ever captured, in the order of capture, including journals and snapshots.
    pub fn truth(&self) -> Vec<TruthRow> {
        self.state().rows.iter().map(buffer::Row::to_truth).collect()
    }

    /// The main totals at each true second in which the meter has answered in a native protocol. A client that
    /// takes its own readings can have seen no others.
    pub fn totals_shown(&self) -> Vec<TruthRow> {
        self.state().shown.iter().map(buffer::Row::to_truth).collect()
    }

    /// Every state that the relay and the clock have had, oldest first.
    pub fn conditions(&self) -> Vec<Condition> {
        self.state().conditions.clone()
    }

    /// Reads any attribute. It ignores access rights, and is neither counted nor logged. Returns `None` if
    /// there is no such attribute.
    pub fn value(&self, obis: Obis, attribute: i8) -> Option<Data> {
        self.state().peek(obis, attribute)
    }

    /// The image that was last activated.
    pub fn image(&self) -> Option<Vec<u8>> {
        self.state().firmware.activated.clone()
    }

    pub fn is_relay_closed(&self) -> bool {
        self.state().household.relay_closed
    }

    /// A meter that cannot be reached goes on recording.
    pub fn set_reachable(&self, reachable: bool) {
        self.state().reachable = reachable;
    }

    /// Without power a meter is silent, forgets its clients and records no load rows. Daily and
    /// monthly rows are filled in when the power is back.
    pub fn set_powered(&self, powered: bool) {
        self.state().set_powered(powered);
    }

    /// Sets the clock, as another head-end would. After a step back, the meter uses the same time stamps
    /// again. After a step forward, each profile captures only the last of the rows that the clock skipped.
    pub fn shift_clock(&self, seconds: i64) {
        self.state().move_clock(seconds, EventKind::ClockSet);
    }

    /// Logs an event. In a journal that records a status word, `code` is that word.
    pub fn log_event(&self, journal: Obis, code: u16) {
        assert!(self.state().log(journal, code.into()), "no journal {journal}");
    }

    /// Sets bits in the alarm register 0.0.97.98.0, which keeps them until a client clears them. Nothing is
    /// logged or pushed.
    pub fn raise_alarm(&self, bits: u32) {
        let mut state = self.state();
        let Some(Data::U32(raised)) = state.field_value(ALARMS, VALUE) else { panic!("no alarm register") };
        state.put(ALARMS, VALUE, Data::U32(raised | bits));
    }

    /// Tampering: takes this fraction, from 0 to 1, off every cumulative energy register. Rows and
    /// periods already closed, and the energy of intervals, stay as they are. Nothing is logged.
    pub fn wind_back(&self, fraction: f64) {
        assert!((0.0..=1.0).contains(&fraction), "{fraction} is no fraction");
        self.state().household.wind_back(fraction);
    }

    /// Sets bits in the status column of the rows now being recorded, such as 0x04, "data not valid".
    pub fn flag_rows(&self, bits: u8) {
        self.state().flag(bits);
    }

    /// Empties a profile or a journal, and logs that.
    pub fn clear(&self, profile: Obis) {
        self.state().clear(profile);
    }

    /// The attributes that a profile captures after the clock.
    pub fn columns(&self, profile: Obis) -> Vec<(Obis, i8)> {
        let state = self.state();
        let columns = &state.model.profiles[state.expect_profile(profile)].columns;
        columns.iter().map(|column| (column.attribute.obis, column.attribute.index)).collect()
    }

    /// Gives a profile other columns. As on a real meter, this empties it and is logged.
    pub fn reprogram_columns(&self, profile: Obis, columns: &[(Obis, i8)]) {
        self.state().reprogram_columns(profile, columns);
    }

    /// Changes the scaler of a register. The profiles that capture the register change too, which empties
    /// them and is logged.
    pub fn reprogram_scaler(&self, register: Obis, scaler: i8) {
        self.state().reprogram_scaler(register, scaler);
    }

    /// Replaces an attribute, such as a firmware version, a self-diagnosis word or the relay's mode.
    pub fn set_value(&self, obis: Obis, attribute: i8, value: Data) {
        assert!(self.state().put(obis, attribute, value), "no attribute {obis}:{attribute}");
    }

    /// Changes the password, and ends a lockout.
    pub fn set_password(&self, password: &[u8]) {
        let mut state = self.state();
        state.spec.password = password.to_vec();
        state.security.failures_in_a_row = 0;
    }

    pub fn set_oddity(&self, oddity: Oddity, is_on: bool) {
        let mut state = self.state();
        state.oddities.retain(|other| *other != oddity);
        state.oddities.extend(is_on.then_some(oddity));
    }

    pub fn oddities(&self) -> Vec<Oddity> {
        self.state().oddities.clone()
    }

    /// Quirks that shape the objects (G4 to G6, P3, S2, T5, absent scaler profiles, Jalali dates)
    /// stay as they were.
    pub fn change_quirks(&self, change: impl FnOnce(&mut Quirks)) {
        change(&mut self.state().spec.quirks);
    }
}
