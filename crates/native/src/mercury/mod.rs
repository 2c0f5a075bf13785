//! The two protocols of Incotex Mercury meters. They have only their CRC in common.

pub mod single_phase;
pub mod slots;
#[cfg(test)]
mod tests;
pub mod three_phase;

use crate::bcd;
use dlms::{DateTime, Obis};

const WATT_HOUR: u8 = 30;
const VAR_HOUR: u8 = 32;
const WATT: u8 = 27;
const AMPERE: u8 = 33;
const VOLT: u8 = 35;
const HERTZ: u8 = 44;

/// The value of a register. It is `value` times 10^`scaler`, in the DLMS unit `unit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Measured {
    pub obis: Obis,
    /// It is `None` if the meter does not measure this.
    pub value: Option<i64>,
    pub scaler: i8,
    pub unit: u8,
}

/// Takes the year, month, day, hour, minute and second in BCD. An unused record gives `None`.
fn date_time(fields: [u8; 6]) -> Option<DateTime> {
    let [year, month, day, hour, minute, second] = fields.map(bcd::decode);
    let within = |field: Option<u8>, lowest, highest| field.filter(|it| (lowest..=highest).contains(it));
    Some(DateTime {
        year: Some(2000 + u16::from(year?)),
        month: Some(within(month, 1, 12)?),
        day: Some(within(day, 1, 31)?),
        hour: Some(within(hour, 0, 23)?),
        minute: Some(within(minute, 0, 59)?),
        second: Some(within(second, 0, 59)?),
        ..DateTime::default()
    })
}

/// The reverse of `date_time`.
fn bcd_fields(time: &DateTime) -> [u8; 6] {
    let year = time.year.map(|year| (year % 100) as u8);
    [year, time.month, time.day, time.hour, time.minute, time.second].map(|it| bcd::encode(it.unwrap_or(0)))
}

/// Takes the day, month and year in BCD, and gives the date in the form of ISO 8601.
fn iso_date([day, month, year]: [u8; 3]) -> Option<String> {
    let date = date_time([year, month, day, 0, 0, 0])?;
    Some(format!("{}-{:02}-{:02}", date.year?, date.month?, date.day?))
}
