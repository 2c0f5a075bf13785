//! Interprets a cell, allowing for the ways in which people and spreadsheets change values.

use super::sheet::Cell;
use crate::{
    config::Format,
    model::{Protocol, Zone, text::clean, typed},
};
use serde_json::Value;

const MAX_CELL_BYTES: usize = 1024;
const RETYPE: &str = "format the column as text and type it again";
/// What people and exports put where there is no value.
const DASHES: [&str; 4] = ["", "-", "–", "—"];
const NOTHING: [&str; 7] = ["n/a", "na", "null", "nan", "none", "нет", "н/д"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The meter's own name.
    Name,
    /// The name of a bus, an access or a family.
    Reference,
    Whole(u16),
    /// An address stays text until its bus is known, because leading zeros matter in a sign-on.
    Address,
    /// Digits that are text, as in a serial number.
    Label,
    /// The text of any label. It may be a date, or have several lines.
    Note,
    Password,
    Key,
    Ratio,
    Switch,
    Zone,
    Protocol,
    Speed,
    /// Data bits, parity and stop bits.
    Format,
    Text,
}

/// Returns `None` for a cell that is empty, or that only says that there is no value.
pub(super) fn value(cell: &Cell, kind: Kind) -> Result<Option<Value>, String> {
    let text = match cell {
        Cell::Date(date) if kind == Kind::Note => return Ok(Some(date.to_string().into())),
        Cell::Date(_) => return Err(format!("the cell holds a date or a time; {RETYPE}")),
        Cell::Switch(is_on) if kind == Kind::Switch => return Ok(is_on.then_some(true.into())),
        Cell::Switch(is_on) if kind == Kind::Note => return Ok(Some(is_on.to_string().into())),
        Cell::Switch(_) => return Err(format!("the cell holds true or false; {RETYPE}")),
        Cell::Unusable(what) => return Err(format!("the cell holds {what}; {RETYPE}")),
        Cell::Text(text) if text.len() > MAX_CELL_BYTES => {
            return Err(format!("the cell is longer than {MAX_CELL_BYTES} bytes"));
        }
        Cell::Text(text) if kind == Kind::Note => {
            clean(&text.replace("\r\n", " ").replace(char::is_control, " "))
        }
        Cell::Text(text) => clean(text),
    };
    if text.contains(char::is_control) {
        return Err("the cell holds a line break, a tab or another control character".to_owned());
    }
    if is_spreadsheet_error(&text) {
        return Err(format!("the cell holds a spreadsheet's error mark; {RETYPE}"));
    }
    if DASHES.contains(&text.as_str())
        || (!matches!(kind, Kind::Password | Kind::Name | Kind::Note) && says_nothing(&text))
    {
        return Ok(None);
    }
    let plain = without_apostrophe(&text);
    Ok(Some(match kind {
        Kind::Password => password(&text)?.into(),
        Kind::Address if is_scientific(plain) && expand_scientific(plain).is_some() => {
            expand_scientific(plain).into()
        }
        Kind::Name | Kind::Address | Kind::Label | Kind::Key if is_scientific(plain) => {
            return Err(format!(
                "a spreadsheet has turned this into a number like 1,23E+13, and its digits are lost; {RETYPE}"
            ));
        }
        Kind::Address | Kind::Label => digits_of(plain).unwrap_or_else(|| plain.to_owned()).into(),
        Kind::Whole(highest) => whole(plain, highest)?.into(),
        Kind::Zone => {
            let message = "expected a time zone such as Europe/Moscow or UTC+03:30";
            plain.parse::<Zone>().map_err(|_| message)?.to_string().into()
        }
        Kind::Protocol => protocol(plain)?.name().into(),
        Kind::Speed => {
            let speed = digits_of(plain).and_then(|digits| digits.parse::<u32>().ok());
            speed.ok_or("expected a speed such as 9600")?.into()
        }
        Kind::Format => {
            let message = format!(
                "expected a format such as 8N1 or 8E1; if a spreadsheet has made it a number, {RETYPE}"
            );
            plain.parse::<Format>().map_err(|_| message)?;
            plain.to_uppercase().replace(['-', ' ', ','], "").into()
        }
        Kind::Ratio => {
            let ratio = typed::ratio(plain)?;
            ratio
                .in_steps(0)
                .and_then(|whole| u64::try_from(whole).ok())
                .map_or_else(|| ratio.to_string().into(), Value::from)
        }
        Kind::Switch => return Ok(typed::yes_or_no(plain)?.then_some(true.into())),
        Kind::Name | Kind::Reference | Kind::Text | Kind::Note | Kind::Key => plain.into(),
    }))
}

/// Also takes the names that installers use.
fn protocol(text: &str) -> Result<Protocol, String> {
    let text = text.to_lowercase().replace("меркурий", "mercury").replace("энергомера", "energomera");
    match &*text.replace(['-', '_', ' ', '/'], "") {
        "сподэс" | "spodes" | "dlmscosem" => Ok(Protocol::Dlms),
        "mercury234" | "mercury236" => Ok(Protocol::Mercury230),
        "mercury206" => Ok(Protocol::Mercury200),
        "modbusrtu" => Ok(Protocol::Modbus),
        // The parser's own message would quote the cell.
        name => name
            .parse()
            .map_err(|_| format!("expected one of {}", Protocol::ALL.map(Protocol::name).join(", "))),
    }
}

/// Formats a spreadsheet's number. A number that may have lost digits comes out as `1.23E+13`. A spreadsheet
/// keeps 15 digits, and for a number of 12 or more digits it writes at most 6 to a CSV file.
pub(super) fn float_text(number: f64) -> String {
    let digits = number.to_string();
    let is_rounded = number.abs() >= 1e11 && digits.trim_end_matches('0').len() <= 6;
    if is_rounded || number.abs() >= 1e15 { format!("{number:E}").replace('E', "E+") } else { digits }
}

/// Any text can be a password, so damage cannot be repaired. A password that a spreadsheet seems to have
/// changed is refused, because a wrong password locks meters.
fn password(text: &str) -> Result<&str, String> {
    let looks = if is_scientific(text) {
        "a number like 1,23E+13, whose digits a spreadsheet has lost"
    } else if digits_of(text).is_some_and(|digits| digits != text) {
        "a number that a spreadsheet has given decimals or spaces"
    } else if text.strip_prefix('\'').is_some_and(is_digits) {
        "digits behind a spreadsheet's apostrophe"
    } else if says_nothing(text) {
        return Err("this looks like a word for no password; leave the cell empty".to_owned());
    } else {
        return Ok(text);
    };
    Err(format!("this looks like {looks}; {RETYPE}"))
}

fn says_nothing(text: &str) -> bool {
    NOTHING.contains(&text.to_lowercase().as_str())
}

fn is_spreadsheet_error(text: &str) -> bool {
    let marks = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#Н/Д", "#ССЫЛКА!", "#ЗНАЧ!", "#ИМЯ?"];
    marks.contains(&text) || (text.len() > 2 && text.bytes().all(|byte| byte == b'#'))
}

/// Removes the apostrophe that makes a spreadsheet treat a number or a formula as text.
fn without_apostrophe(text: &str) -> &str {
    let needs_one = |rest: &&str| rest.starts_with(|it: char| it.is_ascii_digit() || "=+-@".contains(it));
    text.strip_prefix('\'').filter(needs_one).unwrap_or(text)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// `1,23E+13` and `1.2e13`, also with a Cyrillic letter, but not the hex digits `12E34`.
fn is_scientific(text: &str) -> bool {
    let Some((mantissa, exponent)) = text.split_once(['E', 'e', 'Е', 'е']) else { return false };
    let signed = exponent.strip_prefix('+');
    let is_number = match mantissa.split_once([',', '.']) {
        Some((units, decimals)) => is_digits(units) && is_digits(decimals),
        None => is_digits(mantissa) && signed.is_some(),
    };
    is_number && is_digits(signed.unwrap_or(exponent))
}

/// Expands a number such as `1.70E+01`, if all its digits are present. `1.02E+03` is refused, because it may
/// have been 1019.
fn expand_scientific(scientific: &str) -> Option<String> {
    let (mantissa, exponent) = scientific.split_once(['E', 'e'])?;
    let (units, decimals) = mantissa.split_once([',', '.']).unwrap_or((mantissa, ""));
    let (moved, rest) = decimals.split_at_checked(exponent.parse().ok()?)?;
    rest.bytes().all(|digit| digit == b'0').then(|| format!("{units}{moved}"))
}

/// Returns the digits of `0017`, `17.0`, `40 012 345` or `40,012,345.00`. `17,000` is ambiguous, and is
/// refused.
fn digits_of(text: &str) -> Option<String> {
    let text = [".0", ",0", ".00", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros)).unwrap_or(text);
    let groups: Vec<&str> = text.split([' ', ',', '.', '\'', '’']).collect();
    let is_number = match groups.as_slice() {
        [_] => true,
        [_, _] if text.contains([',', '.']) => false,
        [first, rest @ ..] => first.len() <= 3 && rest.iter().all(|group| group.len() == 3),
        [] => false,
    };
    (is_number && groups.iter().all(|group| is_digits(group))).then(|| groups.concat())
}

pub(super) fn whole(text: &str, highest: u16) -> Result<u16, String> {
    let number = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(hex) => u16::from_str_radix(hex, 16).ok(),
        None => digits_of(text.strip_prefix('+').unwrap_or(text)).and_then(|digits| digits.parse().ok()),
    };
    number
        .filter(|number| *number <= highest)
        .ok_or_else(|| format!("expected a whole number from 0 to {highest}"))
}
