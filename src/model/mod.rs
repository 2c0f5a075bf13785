//! The plain types that every other module shares.

pub(crate) mod age_key;
mod clock;
pub(crate) mod cosem;
mod dates;
mod decimal;
mod device_model;
mod jalali;
mod labels;
mod layout;
mod meter;
pub(crate) mod operations;
mod position;
mod problem;
mod protocol;
mod replacement;
mod row;
mod sub_meter;
mod summer_time;
pub(crate) mod text;
mod time;
pub(crate) mod typed;
mod units;
mod value;
mod workarounds;
mod zone;
mod zone_check;

pub(crate) use clock::{CLOCK_JUMP, ClockChange, ClockReading, ClockView, SetBack};
pub(crate) use dates::{Dates, Moment};
pub use decimal::Decimal;
pub(crate) use device_model::{DeviceModel, LeftOut, Listed, Original, WhyLeftOut};
pub(crate) use labels::{Labels, MeterRecord};
pub use layout::Scale;
pub(crate) use layout::{CapturePeriod, Column, Kind, Layout, Printed, Scaling};
pub(crate) use meter::{
    AuthBackoff, Discovered, LearnedParameters, MeterState, RelayState, ScanLogin, SerialSettings,
};
pub use position::GapCause;
pub(crate) use position::{
    ByEntry, ByTime, Gap, LastRow, OlderRows, PendingRange, Position, SelectiveAccess, Span, StepBack,
};
pub use problem::Cause;
pub use problem::Reason;
pub(crate) use problem::{ErrorClass, Problem};
pub(crate) use protocol::Protocol;
pub(crate) use replacement::{ActReadings, Replacement};
pub(crate) use row::{Quality, Row, Stamp};
pub(crate) use sub_meter::{Channel, SubMeter, SubMeters};
pub(crate) use summer_time::{SummerRule, SummerTime};
pub use time::Local;
pub use time::Utc;
pub(crate) use time::{DAY, HOUR, STAMP_SLACK};
pub(crate) use units::{contradicts_code, has_usual_unit};
pub use value::Value;
pub(crate) use workarounds::{Feature as RiskyFeature, Workarounds};
pub(crate) use zone::Mapping;
pub use zone::Zone;
pub(crate) use zone_check::ZoneDoubt;

/// Serde support for types that are stored and configured as their text form.
pub(crate) mod as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use std::{fmt::Display, str::FromStr};

    pub(crate) fn serialize<T: Display, S: Serializer>(value: &T, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(value)
    }

    pub(crate) fn deserialize<'de, T, D>(input: D) -> Result<T, D::Error>
    where
        T: FromStr<Err: Display>,
        D: Deserializer<'de>,
    {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}

/// Implements `Deserialize` through `FromStr`.
macro_rules! deserialize_from_text {
    ($($name:ty),+) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                $crate::model::as_text::deserialize(input)
            }
        }
    )+};
}
pub(crate) use deserialize_from_text;

/// For `skip_serializing_if`: stored state stays small when it omits its defaults.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
