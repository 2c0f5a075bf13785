//! What an attempt at a command has in every protocol.
//!
//! Each attempt begins by reading the meter, so it may follow an attempt that was cut off anywhere.

use super::error::{Failure, Refusal};
use crate::{
    collect::context::{BusDemand, Collector},
    command::{AttemptOutcome, MeterCommand, Reading, to_json},
    config::Meter,
    family::Family,
    model::{DeviceModel, Local, RelayState, Value, Zone, text},
    store,
};
use dlms::DateTime;
use serde::Serialize;
use serde_json::value::RawValue;
use std::time::Duration;

/// After this long, someone else may have undone what was sent, so it is not sent again.
const RESEND_SECONDS: i64 = 15 * 60;
pub(super) const UNCERTAIN: &str =
    "it was sent and may have taken effect, but its answer was lost; it is not sent again";

/// One attempt at a command, with what is known about its meter.
pub(crate) struct Attempt<'c> {
    pub(crate) command: &'c MeterCommand,
    /// The meter with both its accesses. The session has only the access that this command uses.
    pub(crate) configured: &'c Meter,
    /// The device's number in the store, and its last discovery.
    pub(crate) known: Option<(i64, DeviceModel)>,
    /// The serial number of the device that answered last.
    pub(crate) last_serial: Option<&'c str>,
    pub(crate) demand: &'c dyn BusDemand,
}

/// What has come of an attempt.
pub(crate) struct Execution {
    pub(crate) result: Step<Box<RawValue>>,
    /// The state of the relay, if the attempt has read it and has not switched it since.
    pub(crate) relay: Option<RelayState>,
}

/// Why an attempt ends before the command is done.
pub(crate) enum Stop {
    /// The conversation has failed.
    Failure(Failure),
    /// The conversation is sound, and the command has come to this outcome.
    Outcome(AttemptOutcome),
}

pub(super) type Step<T> = Result<T, Stop>;

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failure(failure)
    }
}

impl From<store::Error> for Stop {
    fn from(error: store::Error) -> Self {
        Self::Failure(error.into())
    }
}

/// The result of `set`.
#[derive(Default, Serialize)]
pub(super) struct Written {
    /// It is `None` for a secret, and for a value that the meter does not show.
    pub(super) read_back: Option<Reading>,
    /// The value that was read back is the value that was written.
    pub(super) verified: bool,
}

/// The result of `action`.
#[derive(Serialize)]
struct Invoked {
    returned: Value,
    read: Vec<Reading>,
}

/// Ends an `action`. `read` is what was read after it. If an earlier attempt has sent the action,
/// the unit cannot know whether the meter carried it out.
pub(super) fn conclude_action(
    was_sent_earlier: bool,
    returned: Value,
    read: Result<Vec<Reading>, Failure>,
) -> Step<Box<RawValue>> {
    if was_sent_earlier {
        return Err(fail_with(UNCERTAIN, &Invoked { returned, read: read? }));
    }
    // The action has been done, even if the reading has failed.
    Ok(to_json(&Invoked { returned, read: read.unwrap_or_default() }))
}

/// Stops a command that has expired or has been cancelled.
pub(super) fn check_still_wanted(command: &MeterCommand) -> Step<()> {
    if command.may_act() { Ok(()) } else { Err(Stop::Outcome(AttemptOutcome::Halted)) }
}

/// Another meter at the same address may belong to another consumer.
pub(super) fn check_serial(found: &str, expected: &str) -> Step<()> {
    if text::same_serial(found, expected) {
        return Ok(());
    }
    let [found, expected] = [found, expected].map(text::printable);
    Err(fail(format!("serial number {found} answers in place of {expected}, so it is left alone")))
}

/// A slow clock in the unit makes an old command look fresh. So unless that clock is trusted, the meter's
/// clock must agree that the time has not passed.
pub(super) fn needs_meter_clock(command: &MeterCommand, collector: &Collector) -> bool {
    command.expires().is_some() && !collector.config.trusts(&collector.clock)
}

/// Stops a command that has expired by the meter's clock, which shows `shown`.
pub(super) fn check_expiry(command: &MeterCommand, shown: Option<DateTime>, zone: &Zone) -> Step<()> {
    let time = shown.and_then(|fields| Some(zone.to_utc(Local::from_fields(&fields)?, &fields)));
    let Some((time, expires)) = time.zip(command.expires()).filter(|(time, expires)| time > expires) else {
        return Ok(());
    };
    let why = format!(
        "it expired at {expires}: the meter's clock shows {time}, and the unit's own is not known to be right"
    );
    Err(if command.was_sent() {
        fail(format!("{why}; it is not sent again"))
    } else {
        Stop::Outcome(AttemptOutcome::Expired(why))
    })
}

/// Stops a change that must not be repeated long after it was first sent.
pub(super) fn check_not_stale(command: &MeterCommand, read_back: &impl Serialize) -> Step<()> {
    let Some(seconds) = command.sent_ago().filter(|seconds| !(0..RESEND_SECONDS).contains(seconds)) else {
        return Ok(());
    };
    let ago = text::rough_duration(seconds);
    let why =
        format!("it was sent {ago} ago, and has not taken effect or has been undone; it is not sent again");
    Err(fail_with(why, read_back))
}

pub(super) fn fail(why: impl ToString) -> Stop {
    Stop::Outcome(AttemptOutcome::Failed(why.to_string(), None))
}

pub(super) fn fail_with(why: impl ToString, read_back: &impl Serialize) -> Stop {
    Stop::Outcome(AttemptOutcome::Failed(why.to_string(), Some(to_json(read_back))))
}

pub(super) fn resume_in(pause: Duration) -> Stop {
    Stop::Outcome(AttemptOutcome::Resume(pause))
}

pub(super) fn ask_again_in(pause: Duration) -> Stop {
    Stop::Outcome(AttemptOutcome::Wait(pause))
}

/// `what` is what the meter was asked to do.
pub(super) fn refused(what: &str, refusal: &Refusal) -> Stop {
    if refusal.is_temporary() {
        Stop::Outcome(AttemptOutcome::Busy(format!("the meter cannot {what} just now: {refusal}")))
    } else if refusal.class().is_declined() {
        fail(format!("the meter refuses to {what}: {refusal}"))
    } else {
        Stop::Outcome(AttemptOutcome::Unreached(format!("asked to {what}: {refusal}")))
    }
}

pub(super) fn lacks(family: &Family, feature: &str) -> Stop {
    fail(format!("a meter of the family {} has no {feature}", family.name))
}

/// Names a limiter for [`lacks`], with a hint if the family has one of a similar name.
pub(super) fn limiter_named(family: &Family, name: &str) -> String {
    let others = family.control.limiters.keys().map(String::as_str).filter(|other| *other != name);
    format!("limiter `{}`{}", text::printable(name), text::did_you_mean(name, others))
}

pub(super) fn not_for_a_meter() -> Stop {
    fail("this operation is not for a meter")
}
