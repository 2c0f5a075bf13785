//! What a native protocol has to provide. The driver builds visits and commands from these steps.

use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        error::{Failure, Refusal},
        session::Session,
    },
    family::Family,
    model::{CapturePeriod, Channel, Column, DeviceModel, Layout, Value},
};
use async_trait::async_trait;
use dlms::{Data, DateTime, Obis};
use std::{collections::BTreeMap, sync::Arc};

/// Why a step has no result.
#[derive(Debug)]
pub(super) enum Fault {
    /// The conversation ends.
    Failure(Failure),
    /// Only this step is lost.
    Refusal(Refusal),
}

pub(super) type Answer<T> = Result<T, Fault>;

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        Self::Refusal(refusal)
    }
}

/// For a step without which the conversation cannot go on.
impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Failure(failure) => failure,
            Fault::Refusal(refusal) => Self::Busy(refusal),
        }
    }
}

/// Separates the two kinds of fault.
pub(super) fn split<T>(answer: Answer<T>) -> Result<Result<T, Refusal>, Failure> {
    match answer {
        Ok(value) => Ok(Ok(value)),
        Err(Fault::Refusal(refusal)) => Ok(Err(refusal)),
        Err(Fault::Failure(failure)) => Err(failure),
    }
}

/// What a meter tells anyone, without a password.
#[derive(Debug, Default)]
pub(super) struct Greeting {
    /// The meter's own address, as the configuration takes it. It is `None` if only the address asked is known.
    pub(super) address: Option<String>,
    pub(super) serial: Option<String>,
    /// The maker and the model, as far as they are known.
    pub(super) model: Option<String>,
    /// The family, if the configuration has to name it.
    pub(super) family: Option<String>,
}

/// What a discovery has found.
pub(super) struct Description {
    pub(super) family: Arc<Family>,
    pub(super) serial: String,
    pub(super) passport: BTreeMap<String, Value>,
    /// The columns of the profile `instant`. The unit takes its own readings from the totals among them.
    pub(super) present: Vec<Column>,
    /// The meter's archives and logs, each with the number of rows that it can hold, or 0.
    pub(super) archives: Vec<(Layout, u32)>,
    /// The archives that the meter may have, and could not show just now.
    pub(super) postponed: Vec<String>,
    pub(super) channels: Vec<Channel>,
    /// See `DeviceModel::details`.
    pub(super) details: BTreeMap<String, i64>,
}

impl Description {
    pub(super) fn new(family: Arc<Family>, serial: String) -> Self {
        let (passport, present, archives, postponed, channels, details) = Default::default();
        Self { family, serial, passport, present, archives, postponed, channels, details }
    }

    /// Adds the archive that the family has under `name`, if it has one. Each row begins with its time.
    pub(super) fn add_archive(
        &mut self,
        name: &str,
        period: CapturePeriod,
        columns: Vec<Column>,
        capacity: u32,
    ) {
        self.archives.extend(self.layout(name, period, columns).map(|layout| (layout, capacity)));
    }

    /// The visit fills in the zone.
    pub(super) fn layout(
        &self,
        name: &str,
        capture_period: CapturePeriod,
        columns: Vec<Column>,
    ) -> Option<Layout> {
        let profile = self.family.profile(name)?;
        Some(Layout {
            family: self.family.name.clone(),
            name: profile.name.clone(),
            obis: profile.obis,
            kind: profile.kind,
            capture_period,
            zone: crate::model::Zone::utc(),
            clock: (capture_period != CapturePeriod::OnDemand).then(|| (0, Column::clock())),
            columns,
            ratios_applied: false,
        })
    }
}

/// How a protocol differs from the simplest one.
#[derive(Clone, Copy, Default)]
pub(super) struct Abilities {
    /// See the fields of `Capabilities` that have these names.
    pub(super) selective_access: bool,
    pub(super) reads_all_at_once: bool,
    /// Another device at the address would answer the next request, and nothing in its answer would show that.
    pub(super) answers_anonymously: bool,
    /// The most seconds by which `shift_clock` moves the clock. It is 0 if there is no such request.
    pub(super) longest_shift: i64,
}

/// One conversation in one protocol. A step that the protocol lacks keeps its default.
#[async_trait]
pub(super) trait Client: Send {
    fn abilities(&self) -> Abilities;

    /// Takes over what the last discovery has found. Until then, only `describe` knows the device.
    fn restore(&mut self, _model: &DeviceModel) {}

    /// Whether the answers so far show that the last discovery no longer describes the device.
    fn has_other_model(&self) -> bool {
        false
    }

    /// The family's alarm registers, as far as the answers so far have brought them.
    fn alarm_words(&self) -> Vec<(Obis, Data)> {
        Vec::new()
    }

    /// Asks who is at the address, in as few requests as possible. It sends no password and changes nothing.
    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting>;

    /// It is called before all steps but `greet`, perhaps more than once. With `to_write`, the steps that change
    /// the meter follow.
    async fn log_in(&mut self, _session: &mut Session<'_>, _to_write: bool) -> Answer<()> {
        Ok(())
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description>;

    /// The result has the form of `Description::serial`.
    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String>;

    /// Returns a cell for each column, all of which come from `Description::present`. A value that the meter does
    /// not have just now is null.
    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>>;

    /// Reads from one of `Description::archives`. `Refusal::MISSING` makes the reader try the next way to ask:
    /// by entry, by range, and then for the whole buffer.
    async fn rows(&mut self, _session: &mut Session<'_>, _query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        Err(Refusal::MISSING.into())
    }

    async fn clock(&mut self, _session: &mut Session<'_>) -> Answer<DateTime> {
        Err(Refusal::MISSING.into())
    }

    /// Moves the clock by `seconds`, so that it shows `time`.
    async fn shift_clock(
        &mut self,
        _session: &mut Session<'_>,
        _seconds: i64,
        _time: DateTime,
    ) -> Answer<()> {
        Err(Refusal::MISSING.into())
    }

    /// `time` has its weekday, with 1 for Monday, and the summer bit in its status.
    async fn set_clock(&mut self, _session: &mut Session<'_>, _time: DateTime) -> Answer<()> {
        Err(Refusal::MISSING.into())
    }

    /// Returns the control state as DLMS numbers it: 0 disconnected, 1 connected, 2 ready for reconnection.
    async fn relay(&mut self, _session: &mut Session<'_>) -> Answer<u8> {
        Err(Refusal::MISSING.into())
    }

    async fn switch_relay(&mut self, _session: &mut Session<'_>, _on: bool) -> Answer<()> {
        Err(Refusal::MISSING.into())
    }

    /// It is called at the end of every conversation, also after a failure, and if nothing has been sent.
    async fn log_out(&mut self, _session: &mut Session<'_>) {}
}
