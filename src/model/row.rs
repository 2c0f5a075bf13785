//! One row of a profile or journal.

use super::{Layout, Local, Utc};
use dlms::Data;

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub time: Utc,
    pub(crate) stamp: Stamp,
    /// The values as the meter sent them, one for each of the layout's columns.
    pub(crate) cells: Vec<Data>,
}

impl Row {
    pub(crate) fn local(&self) -> Local {
        Local(self.time.0 + i64::from(self.stamp.offset))
    }

    /// Whether the row's time was worked out from a local time, and so depends on the zone.
    pub(crate) fn is_dated_by_zone(&self, layout: &Layout) -> bool {
        let has_unix_clock = layout.clock.as_ref().is_some_and(|(_, clock)| clock.counts_in_utc());
        // The first release did not flag the rows of a UNIX clock.
        let is_in_utc =
            self.stamp.quality.has(Quality::IN_UTC) || (has_unix_clock && self.stamp.status.is_none());
        !is_in_utc && !self.stamp.quality.has(Quality::TIME_OF_READING)
    }

    pub(crate) fn quality(&self) -> impl Iterator<Item = &'static str> + use<> {
        let status = self.stamp.status.unwrap_or(0);
        let quality = self.stamp.quality;
        [
            (status & 0x01 != 0, "clock_invalid"),
            (status & 0x02 != 0, "clock_doubtful"),
            (quality.has(Quality::AMBIGUOUS), "time_ambiguous"),
            (quality.has(Quality::ZONE_MISMATCH), "zone_mismatch"),
            (quality.has(Quality::TIME_OF_READING), "time_of_reading"),
            (quality.has(Quality::TIME_INFERRED), "time_inferred"),
            (quality.has(Quality::VALUES_IMPLIED), "values_implied"),
            (quality.has(Quality::UNAUTHENTICATED), "unauthenticated"),
            (quality.has(Quality::READ_BY_UNIT), "read_by_unit"),
        ]
        .into_iter()
        .filter_map(|(holds, name)| holds.then_some(name))
    }
}

/// Together with the row's UTC time, these fields restore the date-time that the meter sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// Seconds by which the meter's local time was taken to be ahead of UTC.
    pub(crate) offset: i32,
    pub(crate) deviation: Option<i16>,
    pub(crate) status: Option<u8>,
    pub(crate) hundredths: Option<u8>,
    pub(crate) has_weekday: bool,
    pub(crate) quality: Quality,
}

/// What the unit noticed about a row. The bits are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Quality(pub(crate) u8);

impl Quality {
    /// The time is in the hour that repeats when summer time ends, and nothing shows whether it is the first
    /// or the second pass.
    pub(crate) const AMBIGUOUS: Self = Self(1);
    /// The meter's deviation does not match the configured zone with either sign.
    pub(crate) const ZONE_MISMATCH: Self = Self(2);
    /// The row came without a time, and carries the moment at which it was read.
    pub(crate) const TIME_OF_READING: Self = Self(4);

    /// The meter left values out, which in DLMS means that they are the same as in the previous row.
    pub(crate) const VALUES_IMPLIED: Self = Self(8);
    /// The row came in a push that anyone could have sent.
    pub(crate) const UNAUTHENTICATED: Self = Self(16);

    /// The row has no date-time. Its time comes from its place in the buffer, or from a bare number.
    pub(crate) const TIME_INFERRED: Self = Self(32);
    /// The meter gave the time in UTC, so it does not depend on the zone. Users do not see this flag.
    pub(crate) const IN_UTC: Self = Self(64);
    /// The meter has no archive. The unit has read its registers soon after the row's time.
    pub(crate) const READ_BY_UNIT: Self = Self(128);

    pub(crate) fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub(crate) fn set(&mut self, flag: Self) {
        self.0 |= flag.0;
    }
}
