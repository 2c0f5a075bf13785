//! The data lines of a telegram. A line that is not understood is kept as it came.

use super::MAX_LINES;
use crate::unasked::Error;
use dlms::{DateTime, Obis};

/// The bit of a clock status that means daylight saving time.
const SUMMER: u8 = 0x80;
/// The unused entries of a failure log have this duration, or a longer one.
const UNUSED_DURATION: i64 = i32::MAX as i64;

#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    /// It is `None` if the line does not begin with a code.
    pub code: Option<Obis>,
    /// The whole line.
    pub text: String,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Number(Number),
    Text(String),
    /// A local time. Its status has the summer bit, if the meter says whether it is summer.
    Time(DateTime),
    /// A value with its own time, which is `None` if that is not set.
    Timed(Option<DateTime>, Number),
    /// The end of each long power failure, and its seconds.
    Failures(Vec<(DateTime, u32)>),
    Peaks(Vec<Peak>),
    Raw,
}

/// `digits` × 10^-`decimals`, in the unit as it is printed.
#[derive(Clone, Debug, PartialEq)]
pub struct Number {
    pub digits: i64,
    pub decimals: u8,
    pub unit: Option<String>,
}

/// The highest demand of a month in Belgium.
#[derive(Clone, Debug, PartialEq)]
pub struct Peak {
    /// The start of the next month.
    pub closed: DateTime,
    pub time: Option<DateTime>,
    pub demand: Number,
}

impl Line {
    /// The code as it is printed.
    pub fn address(&self) -> &str {
        self.text.split('(').next().unwrap_or_default()
    }

    /// All that follows the code.
    pub fn brackets(&self) -> &str {
        &self.text[self.address().len()..]
    }

    fn new(text: String) -> Self {
        let mut line = Self { code: None, text, content: Content::Raw };
        if line.address().contains(':') && !line.brackets().is_empty() {
            line.code = line.address().parse().ok();
        }
        let inner = line.brackets().strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        let values = inner.map(|inner| Vec::from_iter(inner.split(")(")));
        let values = values.filter(|values| values.iter().all(|value| !value.contains(['(', ')'])));
        let content = line.code.zip(values).and_then(|(code, values)| content(code, &values));
        Self { content: content.unwrap_or(Content::Raw), ..line }
    }
}

pub(super) fn all(body: &str) -> Result<Vec<Line>, Error> {
    let mut texts = Vec::<String>::new();
    for text in body.split(['\r', '\n']).map(str::trim).filter(|text| !text.is_empty()) {
        match texts.last_mut() {
            // Versions 2.2 and 3 put the value of a gas meter on a line of its own.
            Some(last) if text.starts_with('(') => last.push_str(text),
            _ => texts.push(text.to_owned()),
        }
    }
    if texts.len() > MAX_LINES {
        return Err(Error::Damaged("it has more than 200 lines"));
    }
    Ok(texts.into_iter().map(Line::new).collect())
}

fn content(code: Obis, values: &[&str]) -> Option<Content> {
    Some(match (code.0, values) {
        ([0, 0, 1, 0, 0, _], [text]) => Content::Time(time(text)?),
        ([1, 0, 99, 97, 0, _], [_count, rest @ ..]) => Content::Failures(failures(rest)?),
        ([0, 0, 98, 1, 0, _], [_count, "1-0:1.6.0", "1-0:1.6.0", rest @ ..]) => Content::Peaks(peaks(rest)?),
        ([0, _, 24, 3, 0, _], [stamp, _status, _minutes, "1", _code, unit, value]) => {
            Content::Timed(time(stamp), number(&format!("{value}*{unit}"))?)
        }
        (_, [text]) if text.contains('*') || is_numeric(code) => Content::Number(number(text)?),
        (_, [text]) => Content::Text((*text).to_owned()),
        (_, [stamp, value]) if split_time(stamp).is_some() => Content::Timed(time(stamp), number(value)?),
        _ => return None,
    })
}

/// Whether a value without a unit is a number. Identifiers and status words may look like numbers too.
fn is_numeric(code: Obis) -> bool {
    matches!(
        code.0,
        [1, _, 1..=92, ..] | [0, _, 96, 7 | 14, ..] | [0, _, 96, 3, 10, _] | [0, _, 24, 1 | 2 | 4, ..]
    )
}

fn number(text: &str) -> Option<Number> {
    let (value, unit) = text.split_once('*').unwrap_or((text, ""));
    let (whole, fraction) = value.split_once('.').unwrap_or((value, ""));
    if !fraction.bytes().all(|digit| digit.is_ascii_digit()) || fraction.len() > 12 {
        return None;
    }
    Some(Number {
        digits: format!("{whole}{fraction}").parse().ok()?,
        decimals: fraction.len() as u8,
        unit: (!unit.is_empty()).then(|| unit.to_owned()),
    })
}

/// Returns the twelve digits of a time, and the clock status that its letter stands for.
fn split_time(text: &str) -> Option<(&[u8], Option<u8>)> {
    let (digits, status) = match text.as_bytes() {
        [digits @ .., b'S'] => (digits, Some(SUMMER)),
        [digits @ .., b'W'] => (digits, Some(0)),
        digits => (digits, None),
    };
    (digits.len() == 12 && digits.iter().all(u8::is_ascii_digit)).then_some((digits, status))
}

fn time(text: &str) -> Option<DateTime> {
    let (digits, status) = split_time(text)?;
    let field = |place: usize, lowest: u8, highest: u8| {
        let value = (digits[2 * place] - b'0') * 10 + (digits[2 * place + 1] - b'0');
        (lowest..=highest).contains(&value).then_some(value)
    };
    // A sub-meter that has never been read has the start of 1970 as its time.
    let year = u16::from(field(0, 0, 99)?);
    Some(DateTime {
        year: Some(year + if year < 70 { 2000 } else { 1900 }),
        month: Some(field(1, 1, 12)?),
        day: Some(field(2, 1, 31)?),
        hour: Some(field(3, 0, 23)?),
        minute: Some(field(4, 0, 59)?),
        second: Some(field(5, 0, 59)?),
        status,
        ..DateTime::default()
    })
}

fn failures(values: &[&str]) -> Option<Vec<(DateTime, u32)>> {
    let mut all = Vec::new();
    // The first value is the code of the durations.
    for entry in values.get(1..).unwrap_or_default().chunks(2) {
        let [end, duration] = entry else { return None };
        let duration = number(duration).filter(|it| it.decimals == 0 && it.unit.as_deref() == Some("s"))?;
        if duration.digits < UNUSED_DURATION {
            all.push((time(end)?, duration.digits.try_into().ok()?));
        }
    }
    Some(all)
}

fn peaks(values: &[&str]) -> Option<Vec<Peak>> {
    let peak = |entry: &[&str]| {
        let [closed, stamp, demand] = entry else { return None };
        Some(Peak { closed: time(closed)?, time: time(stamp), demand: number(demand)? })
    };
    values.chunks(3).map(peak).collect()
}
