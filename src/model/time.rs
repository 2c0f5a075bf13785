//! Instants in UTC, and readings of a meter's wall clock.

use jiff::{Timestamp, civil, tz::Offset};
use serde::{Deserialize, Serialize, Serializer};
use std::{fmt, str::FromStr};

pub(crate) const HOUR: i64 = 3600;
pub(crate) const DAY: i64 = 24 * HOUR;
/// Seconds by which a stamp may miss its time. Some meters close the day at 23:59:59.
pub(crate) const STAMP_SLACK: i64 = 59;

/// Seconds since 1970 in UTC; RFC 3339 as text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Utc(pub i64);

impl Utc {
    pub const MIN: Self = Self(i64::MIN / 2);
    pub const MAX: Self = Self(i64::MAX / 2);

    pub(crate) fn timestamp(self) -> Timestamp {
        Timestamp::from_second(self.0).unwrap_or(if self.0 < 0 { Timestamp::MIN } else { Timestamp::MAX })
    }
}

impl fmt::Display for Utc {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.timestamp().fmt(out)
    }
}

impl FromStr for Utc {
    type Err = jiff::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(|time: Timestamp| Self(time.as_second()))
    }
}

impl Serialize for Utc {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

super::deserialize_from_text!(Utc);

/// The local time that a meter's clock shows, as seconds since that clock would have shown the start of 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Local(pub(crate) i64);

impl Local {
    /// Returns `None` unless the fields name one instant. The seconds may be unspecified, as they are in some
    /// profiles.
    pub fn from_fields(fields: &dlms::DateTime) -> Option<Self> {
        let small = |field: Option<u8>| i8::try_from(field?).ok();
        let year = i16::try_from(fields.year?).ok().filter(|year| (1900..=2999).contains(year))?;
        let date = civil::Date::new(year, small(fields.month)?, small(fields.day)?).ok()?;
        let time = (small(fields.hour)?, small(fields.minute)?, small(fields.second.or(Some(0)))?);
        let seconds = match time {
            // The billing rows of some meters give the end of a day as 24:00:00.
            (24, 0, 0) => DAY,
            (hour @ 0..24, minute @ 0..60, second @ 0..60) => {
                i64::from(hour) * HOUR + i64::from(minute) * 60 + i64::from(second)
            }
            _ => return None,
        };
        Some(Self::from_civil(date.at(0, 0, 0, 0))?.plus(seconds))
    }

    pub(crate) fn from_civil(time: civil::DateTime) -> Option<Self> {
        Offset::UTC.to_timestamp(time).ok().map(|time| Self(time.as_second()))
    }

    pub(crate) fn civil(self) -> civil::DateTime {
        Offset::UTC.to_datetime(Utc(self.0).timestamp())
    }

    /// The date and time alone: weekday, deviation and status are left unspecified.
    pub(crate) fn fields(self) -> dlms::DateTime {
        let time = self.civil();
        let small = |field: i8| u8::try_from(field).ok();
        dlms::DateTime {
            year: u16::try_from(time.year()).ok(),
            month: small(time.month()),
            day: small(time.day()),
            hour: small(time.hour()),
            minute: small(time.minute()),
            second: small(time.second()),
            ..dlms::DateTime::default()
        }
    }

    pub(crate) fn plus(self, seconds: i64) -> Self {
        Self(self.0 + seconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local(hex: &str) -> Option<String> {
        let bytes = hex::decode(hex).unwrap().try_into().unwrap();
        Local::from_fields(&dlms::DateTime::from_bytes(bytes)).map(|time| time.civil().to_string())
    }

    #[test]
    fn only_a_definite_moment_is_a_time() {
        assert_eq!(local("07e60719ff121e000000b400").as_deref(), Some("2022-07-25T18:30:00"));
        assert_eq!(local("07e60719ff121effff8000ff").as_deref(), Some("2022-07-25T18:30:00"));
        assert_eq!(local("07e60c1fff180000ff8000ff").as_deref(), Some("2023-01-01T00:00:00"));
        for vague in ["ffffffffffffffffff8000ff", "000000000000000000000000", "07e6021eff000000ff8000ff"] {
            assert_eq!(local(vague), None);
        }
    }
}
