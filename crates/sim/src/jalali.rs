//! The Iranian calendar, by the 33-year rule, which matches the equinox for centuries around today.
//! Days count from 1 January 1970.

/// 1 Farvardin 1398, which was 21 March 2019.
const KNOWN_NEW_YEAR: (i64, i64) = (1398, 17_976);
/// Six months of 31 days come first; the rest have 30, and the last 29 outside a leap year.
const FIRST_HALF: i64 = 6 * 31;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Date {
    pub(crate) year: u16,
    pub(crate) month: u8,
    pub(crate) day: u8,
}

fn new_year(year: i64) -> i64 {
    let days_before = |year: i64| 365 * year + (8 * year + 21) / 33;
    KNOWN_NEW_YEAR.1 + days_before(year) - days_before(KNOWN_NEW_YEAR.0)
}

impl Date {
    pub(crate) fn from_days(days: i64) -> Self {
        let mut year = 1350 + days.div_euclid(365);
        while new_year(year) > days {
            year -= 1;
        }
        let (month, day) = match days - new_year(year) {
            early @ ..FIRST_HALF => (early / 31, early % 31),
            late => (6 + (late - FIRST_HALF) / 30, (late - FIRST_HALF) % 30),
        };
        Self { year: year as u16, month: month as u8 + 1, day: day as u8 + 1 }
    }

    /// `None` if there is no such day.
    pub(crate) fn to_days(self) -> Option<i64> {
        let months = i64::from(self.month) - 1;
        let days = new_year(self.year.into()) + 30 * months + months.min(6) + i64::from(self.day) - 1;
        ((1300..1600).contains(&self.year) && Self::from_days(days) == self).then_some(days)
    }
}

/// The first day of the month after the one that `days` lies in.
pub(crate) fn next_month(days: i64) -> i64 {
    let within_next = days - i64::from(Date::from_days(days).day) + 32;
    within_next + 1 - i64::from(Date::from_days(within_next).day)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn days(gregorian: &str) -> i64 {
        format!("{gregorian}T00:00Z").parse::<jiff::Timestamp>().unwrap().as_second() / 86_400
    }

    #[test]
    fn dates_across_nowruz_and_leap_years() {
        for (gregorian, year, month, day) in [
            ("2019-05-06", 1398, 2, 16),
            ("2021-03-20", 1399, 12, 30),
            ("2025-03-20", 1403, 12, 30),
            ("2025-03-21", 1404, 1, 1),
            ("2026-03-20", 1404, 12, 29),
            ("2026-09-22", 1405, 6, 31),
            ("2026-09-23", 1405, 7, 1),
            ("2029-03-20", 1408, 1, 1),
            ("2030-03-20", 1408, 12, 30),
        ] {
            let date = Date { year, month, day };
            assert_eq!((Date::from_days(days(gregorian)), date.to_days()), (date, Some(days(gregorian))));
        }
        assert_eq!(Date { year: 1404, month: 12, day: 30 }.to_days(), None);
        assert_eq!(next_month(days("2026-02-20")), days("2026-03-21"));
        assert_eq!(next_month(days("2026-04-20")), days("2026-04-21"));
    }
}
