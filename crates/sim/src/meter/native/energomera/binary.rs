//! The meter's side of Energomera's binary CE protocol.

use jiff::ToSpan;

use super::super::Responder;
use super::{DAILY, MONTHLY, Memory, Registers, midnight};
use crate::Oddity;
use crate::calendar::{DAY, fields};
use crate::household::{Flow, Quantity};
use crate::meter::State;

const NO_SUCH_COMMAND: u8 = 0x00;
const NO_ACCESS: u8 = 0x02;
const FORBIDDEN: u8 = 0x04;
const BAD_PARAMETER: u8 = 0x10;

/// It lets the password 0 read, and needs its own to write.
pub(in super::super) struct Binary;

fn crc(bytes: &[u8]) -> u8 {
    let mut crc = 0_u8;
    for bit in bytes.iter().flat_map(|byte| (0..8).rev().map(move |place| byte >> place & 1)) {
        crc = (crc << 1) ^ ((crc >> 7 ^ bit) * 0xB5);
    }
    crc
}

fn to_bcd(number: i8) -> u8 {
    (number / 10 * 16 + number % 10).cast_unsigned()
}

fn from_bcd(byte: u8) -> i8 {
    ((byte >> 4) * 10 + (byte & 15)).cast_signed()
}

impl Responder for Binary {
    fn answer(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>> {
        let mut bytes = request.strip_prefix(&[0xC0])?.strip_suffix(&[0xC0])?.iter().copied();
        let mut body = Vec::new();
        while let Some(byte) = bytes.next() {
            body.push(match byte {
                0xDB if bytes.next()? == 0xDC => 0xC0,
                other => other,
            });
        }
        let (check, body) = body.split_last()?;
        let &[0x48, a, b, c, d, p0, p1, p2, p3, service, high, low, ref data @ ..] = body else {
            return None;
        };
        if crc(body) != *check
            || [a, b] != meter.spec.address.to_le_bytes()
            || usize::from(service ^ 0xD0) != data.len()
        {
            return None;
        }
        let (password, command) = (u32::from_le_bytes([p0, p1, p2, p3]), u16::from_be_bytes([high, low]));
        let is_own = password.to_string().as_bytes() == meter.spec.password;
        let is_open = !matches!(command, 0x0121 | 0x012B | 0x012C) && !meter.has(Oddity::ReadsNeedPassword);
        let result = if is_own || (password == 0 && is_open) {
            Memory(meter).serve(command, data)
        } else {
            meter.stats.wrong_passwords += 1;
            Err(NO_ACCESS)
        };
        let (class, data) = result.map_or_else(|code| (0x70, vec![code]), |data| (0x50, data));
        let mut body = [&[0x48, c, d, a, b, class + data.len() as u8, high, low], &data[..]].concat();
        body.push(crc(&body));
        let escaped = body.into_iter().flat_map(|byte| match byte {
            0xC0 => vec![0xDB, 0xDC],
            0xDB => vec![0xDB, 0xDD],
            other => vec![other],
        });
        Some([0xC0].into_iter().chain(escaped).chain([0xC0]).collect())
    }
}

impl Memory<'_> {
    fn serve(&mut self, command: u16, data: &[u8]) -> Result<Vec<u8>, u8> {
        let (spec, now) = (&self.0.spec, fields(self.local()));
        let (is_dated, decimals) = (!spec.has_relay(), Registers::of(true, spec.category).decimals);
        let year = (now.year() % 100) as i8;
        let bytes = |number: i64, length: usize| number.to_le_bytes()[..length].to_vec();
        Ok(match (command, data) {
            (0x0001, []) => spec.address.to_le_bytes().into(),
            (0x0100, []) => vec![if is_dated { 10 } else { 2 }, 1, 6, 0x05, 0x02, 0x10],
            (0x011A, &[part @ 0..2]) => {
                let reversed = spec.serial.bytes().rev().chain(std::iter::repeat(0));
                reversed.skip(8 * usize::from(part)).take(8).collect()
            }
            (0x0120, []) => {
                let weekday = now.weekday().to_sunday_zero_offset();
                [now.second(), now.minute(), now.hour(), weekday, now.day(), now.month(), year]
                    .map(to_bcd)
                    .into()
            }
            (0x0121 | 0x012B | 0x012C, _) if self.0.has(Oddity::IgnoresCommands) => Vec::new(),
            (0x0121, &[second, minute, hour, 0..7, day, month, year]) => {
                let [second, minute, hour] = [second, minute, hour].map(from_bcd).map(i64::from);
                let date = midnight(from_bcd(day), from_bcd(month), from_bcd(year)).ok_or(BAD_PARAMETER)?;
                self.set_clock(date + (hour * 60 + minute) * 60 + second);
                Vec::new()
            }
            (0x0130, &[0, tariff]) if is_dated => {
                [vec![0, to_bcd(now.month()), to_bcd(year)], self.month(tariff, 0)?].concat()
            }
            (0x0180, []) if is_dated => {
                (0..3).flat_map(|it| bytes(self.measure(Quantity::Voltage(it), 10_000), 2)).collect()
            }
            _ if is_dated => return Err(NO_SUCH_COMMAND),
            (0x0101, []) => {
                let period = [3600, 1800, 900].iter().position(|it| *it == self.period()).unwrap_or(3);
                vec![decimals.cast_unsigned() | 0x14, period as u8, 3, 0, 0]
            }
            (0x011C, []) => vec![self.0.household.relay_closed.into()],
            (0x012B | 0x012C, [0]) => {
                self.0.switch_relay(command == 0x012B).map(|()| Vec::new()).map_err(|_| FORBIDDEN)?
            }
            (0x0130, &[tariff @ 0..8, months]) => self.month(tariff + 1, months)?,
            (0x0131, &[months]) => self.month(0, months)?,
            (0x012F, &[days @ 1..=45]) => self.saved(DAILY, self.today() + DAY - i64::from(days) * DAY, 0),
            (0x0133, &[tariff @ 0..8, days @ 1..=45]) => {
                self.saved(DAILY, self.today() + DAY - i64::from(days) * DAY, tariff + 1)
            }
            (0x0132, []) => {
                let power = Quantity::UnsignedPower(Flow::ActiveImport, None);
                bytes(self.measure(power, 10_i64.pow(9 - decimals as u32)), 3)
            }
            (0x0134, &[day, month, year, first, count @ 1..=4]) => {
                let day = midnight(from_bcd(day), from_bcd(month), from_bcd(year)).ok_or(BAD_PARAMETER)?;
                let first = if self.0.has(Oddity::BinaryPeriodNumbers) {
                    first
                } else {
                    from_bcd(first).cast_unsigned()
                };
                let periods = self.day(day, 1);
                let part = periods
                    .get(usize::from(first)..usize::from(first) + usize::from(count))
                    .ok_or(BAD_PARAMETER)?;
                part.iter().flat_map(|period| bytes(period.map_or(-1, |(energy, _)| energy), 3)).collect()
            }
            (0x012F | 0x0133 | 0x0134, _) => return Err(BAD_PARAMETER),
            _ => return Err(NO_SUCH_COMMAND),
        })
    }

    fn month(&self, tariff: u8, months: u8) -> Result<Vec<u8>, u8> {
        let first = fields(self.today()).date().first_of_month() - (i32::from(months) - 1).months();
        match months {
            0 => Ok(energy(self.readings(None, 1).get(usize::from(tariff)).ok_or(BAD_PARAMETER)?)),
            1..=13 => {
                let end = midnight(1, first.month(), (first.year() % 100) as i8).ok_or(BAD_PARAMETER)?;
                Ok(self.saved(MONTHLY, end, tariff))
            }
            _ => Err(BAD_PARAMETER),
        }
    }

    /// A record that has not been written holds zeros.
    fn saved(&self, profile: dlms::Obis, local: i64, tariff: u8) -> Vec<u8> {
        let readings = self.row_at(profile, local).map(|row| self.readings(Some(row), 1)).unwrap_or_default();
        energy(readings.get(usize::from(tariff)).unwrap_or(&0))
    }
}

fn energy(count: &i64) -> Vec<u8> {
    (*count as u32).to_le_bytes().into()
}
