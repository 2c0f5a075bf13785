//! The clock, and the records of the profile and the logs.

use crate::mercury::date_time;
use dlms::DateTime;

/// The bytes of a record that are sent, and the distance between two records in memory.
pub const RECORD: usize = 15;
pub const SLOT: u32 = 16;
/// The bit for daylight saving time in the status of a DLMS date-time.
pub(super) const SUMMER: u8 = 0x80;

fn in_season(time: DateTime, is_winter: bool) -> DateTime {
    DateTime { status: Some(if is_winter { 0 } else { SUMMER }), ..time }
}

pub fn clock(body: &[u8]) -> Option<DateTime> {
    let &[second, minute, hour, _weekday, day, month, year, season] = body else { return None };
    Some(in_season(date_time([year, month, day, hour, minute, second])?, season != 0))
}

/// What a record of the profile says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The end of the period.
    pub time: DateTime,
    pub minutes: u8,
    /// The meter has lost or regained its power within the period, or its profile has been initialised.
    pub is_incomplete: bool,
    /// The ring has been filled, and has begun again.
    pub has_overflowed: bool,
}

impl Header {
    fn of(&[status, hour, minute, day, month, year, minutes]: &[u8; 7]) -> Option<Self> {
        let time = in_season(date_time([year, month, day, hour, minute, 0])?, status & 0x08 != 0);
        Some(Self { time, minutes, is_incomplete: status & 0x02 != 0, has_overflowed: status & 0x01 != 0 })
    }

    pub fn is_winter(&self) -> bool {
        self.time.status == Some(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub header: Header,
    /// A+, A-, R+ and R-, each in half pulses.
    pub counts: [Option<u16>; 4],
}

impl Record {
    /// Returns `None` if the slot holds no time.
    pub fn of(bytes: &[u8; RECORD]) -> Option<Self> {
        let count = |kind: usize| u16::from_le_bytes([bytes[7 + 2 * kind], bytes[8 + 2 * kind]]);
        let counts = std::array::from_fn(|kind| Some(count(kind)).filter(|count| *count != u16::MAX));
        Some(Self { header: Header::of(bytes.first_chunk()?)?, counts })
    }
}

/// Where the newest record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    pub value: u16,
    pub header: Header,
}

impl Pointer {
    pub fn of(body: &[u8]) -> Option<Self> {
        let (value, header) = body.split_first_chunk()?;
        Some(Self { value: u16::from_be_bytes(*value), header: Header::of(header.first_chunk()?)? })
    }

    /// The slots that it may mean in a ring of so many. By the manual it counts slots, but some meters give
    /// the low 16 bits of the address.
    pub fn slots(&self, ring: u32) -> impl Iterator<Item = u32> + use<> {
        let value = u32::from(self.value);
        let addresses = [value, value + 0x1_0000].into_iter().filter(|address| address.is_multiple_of(SLOT));
        [value].into_iter().chain(addresses.map(|address| address / SLOT)).filter(move |slot| *slot < ring)
    }
}

/// The two times in a record of a log. A short record has no second time, and neither has an event that lasts.
pub fn log_times(record: &[u8]) -> [Option<DateTime>; 2] {
    [0, 1].map(|place| {
        let &[second, minute, hour, day, month, year] = record.as_chunks().0.get(place)?;
        date_time([year, month, day, hour, minute, second])
    })
}

/// The errors in a record of the self-test log. Bit 0 is E-01. The highest word comes first, low byte first.
pub fn self_test_errors(record: &[u8]) -> Option<u64> {
    let &[b, a, d, c, f, e] = record.get(6..)?.first_chunk()?;
    Some(u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
}
