//! The meter's side of Energomera's dialect of IEC 61107.

use super::super::Responder;
use super::{DAILY, MONTHLY, Memory, Registers, midnight, month_end};
use crate::calendar::{DAY, Period, fields};
use crate::household::{Flow, Quantity, Span};
use crate::meter::State;
use crate::model::EventKind;
use crate::truth::decimal;
use crate::{Category, Oddity};

/// A session ends after so many seconds of silence.
const SESSION_SECONDS: i64 = 4;
const ACK: u8 = 6;

/// The values, or the number of an error.
type Values = Result<Vec<String>, u8>;

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Idle,
    Identified,
    Open,
    LoggedIn,
}

#[derive(Default)]
pub(in super::super) struct Text {
    stage: Stage,
    /// The time of the last request, and the number of restarts by then.
    last: (i64, u32),
    /// The day of the last correction, and the seconds corrected on it.
    corrected: (i64, i64),
}

fn framed(start: u8, text: &str) -> Vec<u8> {
    let sum = text.bytes().fold(3_u8, u8::wrapping_add) & 0x7F;
    [&[start], text.as_bytes(), &[3, sum]].concat()
}

/// The name and the text of a command.
fn command(request: &str) -> Option<(&str, &str)> {
    let body = request.strip_prefix('\x01')?.split_once('\x03')?.0;
    (framed(1, body) == request.as_bytes()).then(|| body.split_once('\x02').unwrap_or((body, "")))
}

fn numbers(text: &str) -> Option<Vec<i8>> {
    text.split(['.', ',', ':']).map(|number| number.parse().ok()).collect()
}

fn date_text(local: i64) -> String {
    fields(local).strftime("%d.%m.%y").to_string()
}

impl Responder for Text {
    fn is_text(&self) -> bool {
        true
    }

    fn answer(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>> {
        // A converter that is set to 7E1 drops bit 7.
        let request = String::from_iter(request.iter().map(|byte| char::from(byte & 0x7F)));
        let (then, restarts) = std::mem::replace(&mut self.last, (meter.now, meter.restarts));
        if meter.now - then > SESSION_SECONDS || restarts != meter.restarts {
            self.stage = Stage::Idle;
        }
        if let Some((address, rest)) = request.strip_prefix("/?").and_then(|rest| rest.split_once('!')) {
            self.stage = Stage::Idle;
            if !address.is_empty() && address.parse() != Ok(meter.spec.address) {
                return None;
            }
            if rest == "\r\n" {
                self.stage = Stage::Identified;
                return Some(format!("/{}\r\n", identification(meter.spec.category)).into());
            }
            let (name, text) = command(rest)?;
            return (name == "R1" && !meter.has(Oddity::NeedsSession)).then(|| self.read(meter, text));
        }
        match (self.stage, command(&request)) {
            (Stage::Identified, None) if request.starts_with("\x060") && request.ends_with("1\r\n") => {
                self.stage = Stage::Open;
                meter.stats.associations += 1;
                Some(framed(1, &format!("P0\x02({})", meter.spec.address)))
            }
            (Stage::Idle | Stage::Identified, Some(_)) | (_, Some(("B0", _))) => {
                self.stage = Stage::Idle;
                None
            }
            (_, Some(("P1", text))) if text.as_bytes() == [b"(", &meter.spec.password[..], b")"].concat() => {
                self.stage = Stage::LoggedIn;
                Some(vec![ACK])
            }
            (_, Some(("P1", _))) => {
                self.stage = Stage::Idle;
                meter.stats.wrong_passwords += 1;
                Some(framed(1, "B0"))
            }
            (_, Some(("R1", text))) => Some(self.read(meter, text)),
            (_, Some(("W1", text))) => Some(match self.write(&mut Memory(meter), text) {
                Ok(()) => vec![ACK],
                Err(code) => framed(2, &format!("(ERR{code})\r\n")),
            }),
            _ => None,
        }
    }
}

fn identification(category: Category) -> &'static str {
    match category {
        Category::A => "EMR5\\2CE3086.10",
        Category::B => "EKT5CE303v11",
        Category::C => "EKT5CE301v11",
        Category::D => "EKT5CE102Mv01",
    }
}

impl Text {
    fn read(&self, meter: &mut State, text: &str) -> Vec<u8> {
        let (name, arguments) = text.trim_end_matches(')').split_once('(').unwrap_or_default();
        let repeats_name = matches!(meter.spec.category, Category::B | Category::C);
        let is_locked = meter.has(Oddity::ReadsNeedPassword) && self.stage != Stage::LoggedIn;
        let lines = match if is_locked { Err(15) } else { Memory(meter).values(name, arguments) } {
            Err(code) => format!("(ERR{code})\r\n"),
            Ok(values) => {
                let line = |(place, value)| {
                    format!("{}({value})\r\n", if place == 0 || repeats_name { name } else { "" })
                };
                values.iter().enumerate().map(line).collect()
            }
        };
        framed(2, &lines)
    }

    fn write(&mut self, memory: &mut Memory<'_>, text: &str) -> Result<(), u8> {
        let (name, value) = text.trim_end_matches(')').split_once('(').ok_or(13)?;
        let today = memory.today();
        match (name, &numbers(value).ok_or(17)?[..]) {
            _ if memory.0.has(Oddity::IgnoresCommands) => {}
            ("CTIME", &[seconds]) => {
                let used =
                    i64::from(seconds).abs() + if self.corrected.0 == today { self.corrected.1 } else { 0 };
                self.corrected = (today, Some(used).filter(|used| *used <= 29).ok_or(17)?);
                memory.0.move_clock(seconds.into(), EventKind::ClockShifted);
            }
            _ if self.stage != Stage::LoggedIn => return Err(15),
            ("TIME_", &[hour @ 0..24, minute @ 0..60, second @ 0..60]) => {
                memory.set_clock(today + (i64::from(hour) * 60 + i64::from(minute)) * 60 + i64::from(second));
            }
            ("DATE_", &[0..7, day, month, year]) => {
                memory.set_clock(midnight(day, month, year).ok_or(17)? + memory.local() - today);
            }
            _ => return Err(12),
        }
        Ok(())
    }
}

impl Memory<'_> {
    /// Only CE102M keeps trailing zeros.
    fn print(&self, digits: i64, decimals: i8) -> String {
        let text = decimal(digits, -i32::from(decimals));
        match text.trim_end_matches('0') {
            _ if self.0.spec.category == Category::D => text,
            short if short.ends_with('.') => format!("{short}0"),
            short => short.to_owned(),
        }
    }

    fn values(&self, name: &str, arguments: &str) -> Values {
        let (spec, now) = (&self.0.spec, fields(self.local()));
        let is_dated = spec.category == Category::A;
        let one = |text: &str| Ok(vec![text.to_owned()]);
        let each = |quantity: fn(usize) -> Quantity, millionths, decimals| {
            Vec::from_iter(
                (0..spec.phases()).map(|it| self.print(self.measure(quantity(it), millionths), decimals)),
            )
        };
        let powers = || each(|phase| Quantity::Power(Flow::ActiveImport, Some(phase)), 100_000, 4);
        let power = || vec![self.print(self.measure(Quantity::Power(Flow::ActiveImport, None), 100_000), 4)];
        match name {
            "SNUMB" => one(&spec.serial),
            "IDPAS" => one(&spec.address.to_string()),
            "IDENT" => one(&identification(spec.category)[4..]),
            "MODEL" => one("3"),
            "DATE_" => {
                one(&format!("{:02}.{}", now.weekday().to_sunday_zero_offset(), date_text(self.local())))
            }
            "TIME_" => one(&now.strftime("%H:%M:%S").to_string()),
            "VOLTA" => Ok(each(Quantity::Voltage, 10_000, 2)),
            "CURRE" => Ok(each(Quantity::Current, 1000, 3)),
            "FREQU" => one(&self.print(self.measure(Quantity::Frequency, 10_000), 2)),
            "COS_f" if spec.phases() == 1 => one(&self.print(self.measure(Quantity::PowerFactor, 1000), 3)),
            "POWEP" if is_dated => Ok([powers(), power()].concat()),
            "POWEP" => Ok(power()),
            "POWPP" if !is_dated && spec.phases() == 3 => Ok(powers()),
            "TAVER" if !is_dated && !self.0.has(Oddity::WholeDaysOnly) => {
                one(&(self.period() / 60).to_string())
            }
            "PROFI" if is_dated => one(&format!("{:X}:71,72,73,74,0,0", self.period() / 60)),
            _ => {
                let suffixes = if is_dated { ["01", "02", "03", "04"] } else { ["PE", "PI", "QE", "QI"] };
                let (stem, suffix) = name.split_at_checked(3).ok_or(12)?;
                let mut kinds = (1..=Registers::of(false, spec.category).kinds).zip(suffixes);
                let kind = kinds.find(|(_, known)| *known == suffix).ok_or(12)?.0;
                if is_dated { self.dated(stem, kind, arguments) } else { self.plain(stem, kind, arguments) }
            }
        }
    }

    fn plain(&self, stem: &str, kind: u8, arguments: &str) -> Values {
        let Registers { tariffs, decimals, .. } = Registers::of(false, self.0.spec.category);
        let at = |profile, local: i64| {
            self.row_at(profile, local).map(|row| self.readings(Some(row), kind)).ok_or(18)
        };
        let less =
            |end: Vec<i64>, start: Vec<i64>| end.iter().zip(start).map(|(end, start)| end - start).collect();
        let date = |day, month, year| midnight(day, month, year).ok_or(17);
        let mut raw = match (stem, &numbers(arguments).unwrap_or_default()[..]) {
            ("ET0", []) => self.readings(None, kind),
            ("ECD", []) => match self.rows(DAILY).next_back() {
                Some(row) => less(self.readings(None, kind), self.readings(Some(row), kind)),
                None => {
                    let (flow, span) = (super::FLOWS[usize::from(kind) - 1], Span::During((Period::Day, 0)));
                    let used = |tariff| Quantity::Energy { flow, phase: None, tariff, span };
                    (0..=tariffs).map(|it| self.measure(used(it), 10_i64.pow(9 - decimals as u32))).collect()
                }
            },
            ("END", &[day, month, year]) if self.0.has(Oddity::DaysByTheirStart) => {
                at(DAILY, date(day, month, year)?)?
            }
            ("END", &[day, month, year]) => at(DAILY, date(day, month, year)? + DAY)?,
            ("EAD", &[day, month, year]) => {
                less(at(DAILY, date(day, month, year)? + DAY)?, at(DAILY, date(day, month, year)?)?)
            }
            ("ENM", &[month, year]) => at(MONTHLY, month_end(month, year).ok_or(17)?)?,
            ("GRA", &[day, month, year, ref part @ ..]) => {
                return self.powers(date(day, month, year)?, kind, part);
            }
            _ => return Err(12),
        };
        raw.resize(usize::from(tariffs) + 1, 0);
        Ok(raw.into_iter().map(|digits| self.print(digits, decimals)).collect())
    }

    fn powers(&self, day: i64, kind: u8, part: &[i8]) -> Values {
        let periods = self.day(day, kind);
        let steps = match self.period() / 60 {
            15 => 25,
            30 => 5,
            _ => 1,
        };
        let text = |period: &Option<(i64, bool)>| match period {
            Some((energy, is_partial)) => self.print(energy / steps, 7) + if *is_partial { ",I" } else { "" },
            None => self.print(0, 7) + ",A",
        };
        match *part {
            _ if periods.iter().all(Option::is_none) => Err(18),
            [] => Ok(periods.iter().map(text).collect()),
            [first @ 1..=127, count @ 1..=127] if !self.0.has(Oddity::WholeDaysOnly) => {
                Ok(periods.iter().skip(first as usize - 1).take(count as usize).map(text).collect())
            }
            _ => Err(13),
        }
    }

    /// A date without a record is answered with the record before it.
    fn dated(&self, stem: &str, kind: u8, arguments: &str) -> Values {
        let (rest, mask) = arguments.rsplit_once(',').ok_or(13)?;
        let latest = |profile, end: Option<i64>| {
            let end = end.filter(|end| *end <= self.today()).ok_or(18)?;
            self.rows(profile).rfind(|row| row.local <= end).ok_or(18)
        };
        let (date, row) = match (stem, &numbers(rest).ok_or(13)?[..]) {
            ("EMD", [0, 0]) => (date_text(self.today()), None),
            ("EMI", &[0, month, year, 0]) => {
                let row = latest(MONTHLY, month_end(month, year))?;
                (format!("00{}", &date_text(row.local - DAY)[2..]), Some(row))
            }
            ("EMI", &[day, month, year, 0]) => {
                let row = latest(DAILY, midnight(day, month, year).map(|start| start + DAY))?;
                (date_text(row.local - DAY), Some(row))
            }
            ("VPI", &[day, month, year, first @ 1..=127]) => {
                let asked = midnight(day, month, year).filter(|day| *day <= self.today()).ok_or(18)?;
                return self.energies(asked, kind, first as usize - 1, mask.parse().map_err(|_| 13)?);
            }
            _ => return Err(12),
        };
        let (raw, mask) = (self.readings(row, kind), u16::from_str_radix(mask, 16).map_err(|_| 13)?);
        let tariffs =
            (0..8).filter(|bit| mask >> bit & 1 != 0).map(|bit| raw.get(bit + 1).copied().unwrap_or(0));
        let total = format!("{date},{}", self.print(raw[0], 5));
        Ok([total].into_iter().chain(tariffs.map(|digits| self.print(digits, 5))).collect())
    }

    fn energies(&self, asked: i64, kind: u8, first: usize, count: usize) -> Values {
        let before =
            self.rows(super::LOAD).rfind(|row| row.local <= asked).map(|row| (row.local - 1) / DAY * DAY);
        let days = [asked].into_iter().chain(before).map(|day| (day, self.day(day, kind)));
        let (day, periods) = { days }.find(|(_, periods)| periods.iter().any(Option::is_some)).ok_or(18)?;
        let text = |(place, period): (usize, &Option<(i64, bool)>)| {
            let date = if place == 0 { date_text(day) + "," } else { String::new() };
            let (energy, flags) =
                period.map_or((0, 0), |(energy, is_partial)| (energy, 1 + 4 * u8::from(is_partial)));
            format!("{date}{},{flags:X}", self.print(energy, 5))
        };
        Ok(periods.iter().skip(first).take(count).enumerate().map(text).collect())
    }
}
