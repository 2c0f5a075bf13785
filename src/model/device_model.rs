//! What a discovery has found out about one device.

use super::{Channel, Kind, SummerRule, SummerTime, Utc, Zone};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DeviceModel {
    pub(crate) family: String,
    pub(crate) passport: BTreeMap<String, Box<RawValue>>,
    /// The passport and the serial number as the meter sent them, by class and OBIS code.
    pub(crate) originals: BTreeMap<String, Original>,
    /// The class and OBIS code from which the serial number came.
    pub(crate) serial_object: String,
    /// The profiles and journals that the device has. No other profile is asked for.
    pub(crate) profiles: Vec<Listed>,
    #[serde(rename = "surveyed")]
    pub(crate) discovered_at: Utc,
    /// A request has failed with a transient error, so the next discovery comes sooner.
    pub(crate) incomplete: bool,
    /// The profiles that were left out for that reason.
    pub(crate) postponed: Vec<String>,
    /// The profiles that the device has or has had, and that cannot be collected.
    #[serde(skip_serializing_if = "super::is_default")]
    pub(crate) left_out: Vec<LeftOut>,
    /// The summer time that is set in the device's clock. It is looked for only if the zone has none.
    #[serde(skip_serializing_if = "super::is_default")]
    pub(crate) summer_rule: Option<SummerRule>,
    /// Whether the clock was ahead while it showed summer time. It is `None` until that has been seen.
    #[serde(skip_serializing_if = "super::is_default")]
    pub(crate) moves_in_summer: Option<bool>,
    /// The object that holds the firmware version, and its value in A-XDR.
    pub(crate) firmware: Option<(String, Vec<u8>)>,
    /// The alarm registers that the device has.
    pub(crate) alarm_registers: Vec<String>,
    /// The M-Bus channels of which the profiles hold values.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) channels: Vec<Channel>,
    /// What a driver needs to know of the device at every visit, such as the size of its memory.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) details: BTreeMap<String, i64>,
    /// The family also gives their meaning to the rows that were stored while the device was `generic`.
    #[serde(skip_serializing_if = "super::is_default")]
    pub(crate) succeeds_generic: bool,
    /// A digest of the family file and the settings that the discovery has used.
    #[serde(rename = "basis")]
    pub(crate) config_fingerprint: String,
    /// The meter must be discovered again before any reading is trusted.
    pub(crate) stale: bool,
}

impl DeviceModel {
    /// The configured zone, with the summer time that this device keeps by itself.
    pub(crate) fn zone_in(&self, configured: &Zone) -> Zone {
        configured.with_summer_time(match (self.moves_in_summer, self.summer_rule) {
            (Some(false), _) => SummerTime::Never,
            (_, Some(rule)) => SummerTime::ByRule(rule),
            (_, None) => SummerTime::ByBit,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LeftOut {
    pub(crate) name: String,
    #[serde(with = "super::as_text")]
    pub(crate) obis: dlms::Obis,
    pub(crate) kind: Kind,
    pub(crate) why: WhyLeftOut,
    pub(crate) since: Utc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WhyLeftOut {
    /// The rows have no time, and none can be inferred.
    NoTime,
    Denied,
    /// Rows of it are stored, and the meter no longer shows it.
    Gone,
    /// The meter does not survive the request for its columns.
    DropsLine,
    /// The list of its columns cannot be understood.
    #[serde(other)]
    Columns,
}

/// A value in A-XDR and hex, and its scale.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Original(String, pub(crate) Option<super::Scale>);

impl Original {
    pub(crate) fn new(data: &dlms::Data, scale: Option<super::Scale>) -> Self {
        Self(hex::encode(data.to_bytes()), scale)
    }

    pub(crate) fn data(&self) -> Option<dlms::Data> {
        dlms::Data::decode(&hex::decode(&self.0).ok()?).ok()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) name: String,
    /// The store's number for this device's rows under the present layout.
    pub(crate) source: i64,
    /// The number of rows that the buffer can hold. It is 0 if the meter does not say.
    pub(crate) capacity: u32,
}
