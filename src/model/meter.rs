//! What the unit remembers about a meter between visits.

use super::{Local, Problem, Utc, is_default};
use serde::{Deserialize, Serialize};

use std::collections::{BTreeMap, BTreeSet};

/// The state of one configured meter, whichever device sits at its address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MeterState {
    /// The serial number of the device that answered last.
    pub(crate) serial: Option<String>,
    pub(crate) last_contact: Option<Utc>,
    /// A fingerprint of the settings with which the meter was last visited.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) tried: Option<String>,
    /// The configured zone for which `redate` has put the stored rows right.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) redated_for: Option<String>,
    /// Why the last visit failed.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) problem: Option<Problem>,
    /// What the bus as a whole shows: a better explanation of `problem`, or else that the bus is too slow.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) explanation: Option<Problem>,
    /// What is wrong with single profiles, by name.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) profile_problems: BTreeMap<String, Problem>,
    /// The serial number that answered before this one, and when that changed.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) replaced: Option<(String, Utc)>,
    /// The configured serial number, if another has answered from the first contact on.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) awaited: Option<String>,
    /// How often in a row the previous serial number has come back within a day.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) comebacks: u8,
    #[serde(skip_serializing_if = "is_default")]
    #[serde(rename = "hold")]
    pub(crate) auth_backoff: Option<AuthBackoff>,
    /// The pause of an access that only commands use.
    #[serde(skip_serializing_if = "is_default")]
    #[serde(rename = "control_hold")]
    pub(crate) control_auth_backoff: Option<AuthBackoff>,
    /// The time of the first of the visits that have failed in a row, whatever their causes.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) silent_since: Option<Utc>,
    /// When this device first answered, by its own clock. Older events raise no alarm.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) met: Option<Utc>,
    /// Since when the unit's own readings have been dated by a clock that may be wrong.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) clock_in_doubt_since: Option<Utc>,
    /// When the unit last queued a correction of the clock.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) corrected: Option<Utc>,
    /// Seconds by which the meter's local clock is ahead of the unit's UTC.
    pub(crate) clock_offset: Option<i64>,
    /// Seconds by which the meter's clock is fast.
    pub(crate) clock_error: Option<i64>,
    /// The deviation that the meter's clock reports.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) deviation: Option<i16>,
    /// When each profile's fresh rows were last read, by the meter's clock.
    pub(crate) read_at: BTreeMap<String, Local>,
    /// The profiles that are due now, even if the schedule does not ask for them.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) wanted: BTreeSet<String>,
    /// Profiles that the meter has and the schedule leaves out.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) switched_off: Vec<String>,
    /// The relay as it was last read. It is `None` if the relay may have been switched since.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) relay: Option<RelayState>,
    /// The device has shown a relay, and its state is not known now.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) relay_uncertain: bool,
    #[serde(rename = "habits")]
    pub(crate) learned: LearnedParameters,
}

impl MeterState {
    pub(crate) fn want_all(&mut self) {
        self.wanted = self.read_at.keys().cloned().collect();
    }

    pub(crate) fn note_own_reading(&mut self, is_clock_in_doubt: bool, now: Utc) {
        self.clock_in_doubt_since = is_clock_in_doubt.then(|| self.clock_in_doubt_since.unwrap_or(now));
    }

    pub(crate) fn has_relay(&self) -> bool {
        self.relay.is_some() || self.relay_uncertain
    }

    pub(crate) fn set_relay(&mut self, relay: Option<RelayState>) {
        (self.relay, self.relay_uncertain) = (relay, relay.is_none() && self.has_relay());
    }

    /// Called when another device has taken the address.
    pub(crate) fn forget_profiles(&mut self) {
        (self.read_at, self.wanted, self.profile_problems) = Default::default();
    }

    /// When the profile was last read, unless it has been asked for since.
    pub(crate) fn current_since(&self, profile: &str) -> Option<Local> {
        self.read_at.get(profile).copied().filter(|_| !self.wanted.contains(profile))
    }
}

/// The output state, control state and control mode of a disconnect control.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RelayState {
    pub(crate) connected: bool,
    pub(crate) state: u8,
    pub(crate) mode: Option<u8>,
    pub(crate) read: Utc,
}

impl RelayState {
    /// The control state in words. A contact that has not followed its control state counts as it is.
    pub(crate) fn name(&self) -> &'static str {
        match (self.connected, self.state) {
            (true, _) => "connected",
            (false, 2) => "ready_for_reconnection",
            (false, _) => "disconnected",
        }
    }

    /// The output state or the control state alone is enough.
    pub(crate) fn of([output, state, mode]: [Option<dlms::Data>; 3], read: Utc) -> Option<Self> {
        let small = |data: Option<dlms::Data>| match data? {
            dlms::Data::Bool(closed) => Some(u8::from(closed)),
            other => other.as_integer()?.try_into().ok(),
        };
        let output = small(output).map(|output| output != 0);
        let state = small(state).or(output.map(u8::from)).filter(|state| *state <= 2)?;
        Some(Self { connected: output.unwrap_or(state == 1), state, mode: small(mode), read })
    }
}

/// What the drivers have learned about how to talk to the meter.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LearnedParameters {
    /// The meter accepts no invocation counter below this.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) counter_floor: u32,
    /// The unit's own counters have been enough since the meter's was last read.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) counter_in_step: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) address_width: Option<u8>,
    /// The meter uses short names, and not logical names.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) short_names: bool,
    /// The address at which a Mercury meter has answered. A serial number leaves two possible.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) found_address: Option<u32>,
    /// A Mercury meter takes its password as text, and not as the values of its digits.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) password_is_text: bool,
    /// The pointer to a Mercury meter's newest record counts bytes, and not records.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) pointer_is_address: bool,
    /// The meter answers with an invoke id of its own.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) own_invoke_id: bool,
    /// The number of AARQs in a row that the meter has rejected without a reason.
    #[serde(skip_serializing_if = "is_default")]
    #[serde(rename = "rebuffs")]
    pub(crate) aarq_rejections: u8,
    /// The number of visits in a row in which the link opened, but the AARQ got no answer.
    #[serde(skip_serializing_if = "is_default")]
    #[serde(rename = "ignored")]
    pub(crate) aarq_timeouts: u8,
    /// Longer frames than this did not get through the noise.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_info: Option<u16>,
    /// With this PDU size, the meter's blocks fill their frames.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_pdu: Option<u16>,
    /// How often slices have been halved because long answers broke off.
    #[serde(skip_serializing_if = "is_default")]
    #[serde(rename = "halvings")]
    pub(crate) slice_halvings: u8,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) sign_on: Option<SerialSettings>,
    /// Whether the meter's check byte is a sum, and not XOR. Accepting both would let twice as much noise through.
    #[serde(skip_serializing_if = "is_default")]
    #[serde(rename = "sums")]
    pub(crate) check_is_sum: Option<bool>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) workarounds: super::Workarounds,
    /// For each address that has been refused in mode C: the variant of the read command to send first, and
    /// when the other variant was last tried.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) read_variants: BTreeMap<String, (char, Utc)>,
}

impl LearnedParameters {
    /// Forgets what is true only of the device that has been replaced.
    pub(crate) fn forget_device(&mut self) {
        (self.max_pdu, self.workarounds) = Default::default();
    }

    /// Lets frames and slices have their full size again.
    pub(crate) fn forget_noise(&mut self) {
        (self.max_info, self.slice_halvings) = (None, 0);
    }
}

/// The speed and format at which a meter hears a sign-on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SerialSettings {
    pub(crate) baud: u32,
    pub(crate) eight_bits: bool,
    pub(crate) software_parity: bool,
}

/// Refused credentials are not sent for a while, because meters lock a client out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct AuthBackoff {
    /// A fingerprint, which shows whether the configuration still has the refused credentials.
    pub(crate) credentials: String,
    pub(crate) since: Utc,
    pub(crate) seconds: i64,
}

/// What scans have learned about a login at one address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ScanLogin {
    pub(crate) pause: Option<AuthBackoff>,
    /// See [`LearnedParameters::aarq_rejections`].
    rejections: u8,
}

impl ScanLogin {
    pub(crate) fn new(pause: Option<AuthBackoff>, learned: &LearnedParameters) -> Self {
        Self { pause, rejections: learned.aarq_rejections }
    }

    /// What the next attempt starts with.
    pub(crate) fn learned(&self) -> LearnedParameters {
        LearnedParameters { aarq_rejections: self.rejections, ..LearnedParameters::default() }
    }
}

/// A meter that has joined a PRIME network, and is not in the configuration.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Discovered {
    pub(crate) bus: String,
    pub name: String,
    pub(crate) eui48: String,
}
