//! The text of an answer in the IEC dialect: names, values, numbers, dates and errors.

use dlms::DateTime;

/// `number` counts in units of ten to the minus this. Meters print up to seven decimals.
pub const DECIMALS: u32 = 9;
pub const UNKNOWN_NAME: u8 = 12;
pub const ACCESS_REFUSED: u8 = 15;
pub const NO_RECORD: u8 = 18;

/// One pair of brackets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<'t> {
    /// Some meters repeat the name before each value, and others give it once. Both give the same items.
    pub name: &'t str,
    /// The place among the values of that name, from 0.
    pub place: usize,
    pub value: &'t str,
}

/// Returns `None` unless the whole text is names and values.
pub fn items(text: &str) -> Option<Vec<Item<'_>>> {
    let mut items: Vec<Item<'_>> = Vec::new();
    let mut rest = text.trim_start();
    // A readout ends with `!`.
    while !matches!(rest.trim_end(), "" | "!") {
        let (name, following) = rest.split_once('(')?;
        let (value, following) = following.split_once(')')?;
        if !name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
            || value.contains(['(', '\r', '\n'])
        {
            return None;
        }
        items.push(match items.last() {
            Some(last) if name.is_empty() || name == last.name => {
                Item { place: last.place + 1, value, ..*last }
            }
            _ => Item { name, place: 0, value },
        });
        rest = following.trim_start();
    }
    Some(items)
}

/// The values of an answer, or the number of its error.
pub type Values = Result<Vec<String>, u8>;

/// Returns `None` if the text is no answer to a request for `name`.
pub fn answer(text: &str, name: &str) -> Option<Values> {
    match &items(text)?[..] {
        [] => Some(Err(NO_RECORD)),
        [Item { name: "", value, .. }] => error(value).map(Err),
        items if items.iter().any(|item| item.name != name) => None,
        [Item { value: "", .. }] => Some(Err(NO_RECORD)),
        items => Some(match items.iter().find_map(|item| error(item.value)) {
            Some(code) => Err(code),
            None => Ok(items.iter().map(|item| item.value.to_owned()).collect()),
        }),
    }
}

/// The number of an error such as `ERR12`. A group read writes `E12`.
pub fn error(value: &str) -> Option<u8> {
    field(value.strip_prefix("ERR").or(value.strip_prefix('E')).filter(|digits| digits.len() == 2)?)
}

pub fn error_meaning(code: u8) -> &'static str {
    match code {
        11 => "unknown command",
        UNKNOWN_NAME => "unknown name",
        13 => "bad structure",
        14 => "the access button is not pressed",
        ACCESS_REFUSED => "access refused",
        16 => "programming is locked",
        17 => "bad value",
        NO_RECORD => "no record for that date",
        19 => "another port is writing",
        22 => "the answer is too long",
        30..=33 => "hardware fault",
        _ => "unknown error",
    }
}

/// The exact value of a decimal, in units of ten to the minus [`DECIMALS`].
pub fn number(text: &str) -> Option<i64> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let missing = DECIMALS.checked_sub(fraction.len().try_into().ok()?).filter(|_| !whole.is_empty())?;
    let add = |sum: i64, digit: char| sum.checked_mul(10)?.checked_add(digit.to_digit(10)?.into());
    let size = whole.chars().chain(fraction.chars()).try_fold(0, add)?.checked_mul(10_i64.pow(missing))?;
    Some(if text.starts_with('-') { -size } else { size })
}

/// The number of digits after the point.
pub fn decimals(text: &str) -> usize {
    text.split_once('.').map_or(0, |(_, fraction)| fraction.len())
}

fn field(text: &str) -> Option<u8> {
    text.parse().ok().filter(|_| text.len() <= 2 && text.bytes().all(|it| it.is_ascii_digit()))
}

/// The numbers of a date or a time, such as `21.08.24`.
pub fn fields<const N: usize>(text: &str, separator: char) -> Option<[u8; N]> {
    text.split(separator).map(field).collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// Joins the values of `DATE_` and `TIME_`. The weekday is left out, and the ranges are not checked.
pub fn clock(date: &str, time: &str) -> Option<DateTime> {
    let ([_weekday, day, month, year], [hour, minute, second]) = (fields(date, '.')?, fields(time, ':')?);
    Some(date_time([year, month, day, hour, minute, second]))
}

pub(super) fn date_time([year, month, day, hour, minute, second]: [u8; 6]) -> DateTime {
    let [month, day, hour, minute, second] = [month, day, hour, minute, second].map(Some);
    DateTime { year: Some(2000 + u16::from(year)), month, day, hour, minute, second, ..DateTime::default() }
}

/// The value of `PROFI`: the period in minutes, and the codes of the six channels.
pub fn profile_setup(value: &str) -> Option<[u8; 7]> {
    let numbers = value.split([':', ',']).map(|hex| u8::from_str_radix(hex.trim(), 16).ok());
    numbers.collect::<Option<Vec<_>>>()?.try_into().ok()
}
