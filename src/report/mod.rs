//! The stored data, in the shapes that users see. Every interface takes its data from here.

mod balance;
mod billing;
mod bus;
mod coverage;
mod cross_check;
mod devices;
mod energy;
mod filter;
mod health;
mod journals;
pub(crate) mod layout_80020;
mod losses;
mod meter;
mod present;
mod ratios;
mod records;
mod request;
mod selection;
mod sensors;
mod sink;
mod sub_meters;
mod subject;
pub(crate) mod table;
mod unit;
mod usage;
mod writer;

pub use balance::Balance;
pub(crate) use balance::{BalanceCalculation, BalanceDay, BalanceLine, Verdict};
pub(crate) use billing::{Register, check_act, from_bill_unit, readings_at};
pub use bus::BusReport;
pub use coverage::Coverage;
pub use cross_check::CrossCheck;
pub(crate) use devices::{DeviceHistory, DeviceLine, DevicePeriod};
pub(crate) use filter::MeterFilter;
pub use health::MeterHealth;
pub(crate) use health::{MeterStatus, ProfileHealth, Reachability, UnitHealth, UnitStatus, replacement};
pub(crate) use losses::{LossVerdict, Losses};
pub use meter::MeterReport;
pub(crate) use present::Measure;
pub use present::Present;
pub(crate) use ratios::Ratios;
pub use records::Views;
pub(crate) use records::{EventLine, ReadingLine, View};
pub(crate) use request::{PeriodQuery, Report, ReportKind, ReportQuery};
pub(crate) use selection::{Part, Selection};
pub(crate) use sensors::why_not_in_home_assistant;
pub(crate) use sink::Sink;
pub(crate) use subject::Subject;
pub(crate) use unit::{UnitReport, UplinkReport};
pub(crate) use usage::Day;
pub use usage::Usage;

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// What only a running daemon knows.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Live {
    pub(crate) uplink: Uplink,
    /// Why the store cannot be written.
    pub(crate) store_error: Option<String>,
    pub(crate) pushes: Pushes,
    /// The share of the time for which each bus has lately been in use.
    #[serde(default)]
    pub(crate) loads: BTreeMap<String, f64>,
}

/// What has become of the pushes since the daemon started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pushes {
    pub accepted: u64,
    /// These pushes were forged, replayed, or ciphered with keys that the unit does not have.
    pub refused: u64,
    /// These pushes were dropped because they came too fast.
    pub limited: u64,
    pub(crate) malformed: u64,
}

/// The connection to the broker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Uplink {
    pub(crate) connected: bool,
    /// Why the connection is down, or why the broker refuses messages.
    pub(crate) error: Option<String>,
    /// On this connection the broker has taken a message, and has agreed to pass commands on.
    #[serde(skip)]
    pub(crate) is_proven: bool,
}
