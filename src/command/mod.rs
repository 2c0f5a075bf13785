//! The operations and their durable queue. Every interface submits commands here, and the bus workers carry
//! out those that concern a meter. docs/commands.md is the reference.

mod admit;
mod audit;
mod backup;
mod bundle;
mod bus_request;
mod clock_corrector;
mod configure;
mod download;
mod edit;
mod executor;
mod fetch;
mod image;
mod live;
mod meters;
mod object_ref;
mod operation;
mod ports;
mod procedures;
mod queries;
mod queue;
mod reloader;
mod rename;
mod replace;
mod request;
mod router;
mod run;
mod scan;
mod scanning;
mod secondary_search;
mod selection;
mod sequencer;
mod services;
mod status;
mod sweep;
mod target;
pub(crate) mod tariff;
mod unit;
mod upgrade;
pub(crate) mod values;
mod window;

pub(crate) use admit::MAX_COMMAND_BYTES;
pub use admit::Origin;
pub use admit::Submission;
pub(crate) use bus_request::{AttemptOutcome, BusRequest, Content, ForwardedApdu, MeterCommand, PassThrough};
pub(crate) use clock_corrector::ClockCorrector;
pub(crate) use image::Image;
pub(crate) use live::Outline;
pub(crate) use object_ref::{ObjectRef, Resolved};
pub(crate) use operation::{Action, Limit, Operation, Rotation, Set, Upgrade};
pub(crate) use procedures::{AccessKey, Activation, BillingDay, Mask, NewPassword, PushSettings, Transport};
pub(crate) use queries::Queries;
pub use queue::CommandQueue;
pub(crate) use reloader::Reloader;
pub(crate) use request::{MAX_VALUES, check_width};
pub(crate) use router::BusRouter;
pub use scan::Found;
pub(crate) use scan::{Scan, parse_addresses};
pub(crate) use services::Services;
pub use status::State;
pub(crate) use status::Status;
pub(crate) use sweep::{Calls, Heard};
pub use target::Reading;
pub(crate) use target::{MAX_READ_BYTES, Target};

use serde_json::value::RawValue;

/// The result of an operation as JSON, or the reason why it failed.
pub(crate) type Outcome = Result<Box<RawValue>, String>;

/// Results have only text keys and finite numbers, so they always serialise.
pub(crate) fn to_json(result: &impl serde::Serialize) -> Box<RawValue> {
    serde_json::value::to_raw_value(result).unwrap_or_default()
}
