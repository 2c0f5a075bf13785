//! Dates and times of the types G, F and I. They are local, and have no zone.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time {
    pub year: u16,
    pub month: u8,
    pub day: u8,
    /// Type G has no time of day.
    pub hour_and_minute: Option<(u8, u8)>,
    /// Only type I has seconds.
    pub second: Option<u8>,
    pub is_summer: bool,
}

impl Time {
    /// Returns `None` if the time is marked as invalid, is not set yet, or has a field that means "every".
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [low, high] => {
                let (year, month, day) = (high >> 4 << 3 | low >> 5, high & 0x0F, low & 0x1F);
                let (hour_and_minute, second, is_summer) = Default::default();
                let date =
                    Self { year: 2000 + u16::from(year), month, day, hour_and_minute, second, is_summer };
                let is_real = year <= 99 && (1..=12).contains(&month) && (1..=date.last_day()).contains(&day);
                is_real.then_some(date)
            }
            [minute @ 0..0x80, hour, low, high] if minute & 0x3F < 60 && hour & 0x1F < 24 => Some(Self {
                hour_and_minute: Some((hour & 0x1F, minute & 0x3F)),
                is_summer: hour & 0x80 != 0,
                ..Self::decode(&[low, high])?
            }),
            // The high bits of the hour hold the weekday here.
            [second, minute, hour, low, high, _week] if second & 0x3F < 60 => {
                Some(Self { second: Some(second & 0x3F), ..Self::decode(&[minute, hour & 0x1F, low, high])? })
            }
            _ => None,
        }
    }

    /// The last day of this month.
    pub fn last_day(self) -> u8 {
        match self.month {
            2 => 28 + u8::from(self.year.is_multiple_of(4)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{:02}-{:02}", self.year, self.month, self.day)?;
        let Some((hour, minute)) = self.hour_and_minute else { return Ok(()) };
        write!(out, "T{hour:02}:{minute:02}:{:02}", self.second.unwrap_or(0))
    }
}
