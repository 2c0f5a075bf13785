use std::fmt;
use std::str::FromStr;

use crate::Data;

/// The logical name of a COSEM object: value groups A to F.
///
/// Parses `1.0.1.8.0.255`, `1-0:1.8.0*255`, `1-0:1.8.0.255`, `0100010800FF`, five groups (F is 255)
/// and `1.8.0` (A and B are 1 and 0). The letters C, F, L and P stand for 96 to 99, as on displays;
/// in the short form, groups 96 and 97 are abstract objects, so `C.1.0` is `0.0.96.1.0.255`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Obis(pub [u8; 6]);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an OBIS code; write it like 1.0.1.8.0.255, with each group from 0 to 255")]
pub struct ParseObisError(String);

impl Obis {
    pub fn from_data(data: &Data) -> Option<Self> {
        data.as_bytes()?.try_into().ok().map(Self)
    }

    pub fn to_data(self) -> Data {
        Data::Octets(self.0.to_vec())
    }
}

impl fmt::Display for Obis {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        formatter.pad(&format!("{a}.{b}.{c}.{d}.{e}.{f}"))
    }
}

impl fmt::Debug for Obis {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl FromStr for Obis {
    type Err = ParseObisError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let trimmed = text.trim();
        from_hex(trimmed).or_else(|| from_groups(trimmed)).ok_or_else(|| ParseObisError(text.to_owned()))
    }
}

fn from_hex(text: &str) -> Option<Obis> {
    if text.len() != 12 || !text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    let [_, _, groups @ ..] = u64::from_str_radix(text, 16).ok()?.to_be_bytes();
    Some(Obis(groups))
}

fn from_groups(text: &str) -> Option<Obis> {
    let (head, billing_period) = match text.split_once(['*', '&']) {
        Some((head, last)) => (head, Some(group(last)?)),
        None => (text, None),
    };
    let (mut groups, mut count) = ([0; 6], 0);
    for part in head.split(['.', '-', ':']) {
        *groups.get_mut(count)? = group(part)?;
        count += 1;
    }
    let f = billing_period.unwrap_or(255);
    match groups[..count] {
        [a, b, c, d, e, f] if billing_period.is_none() => Some(Obis([a, b, c, d, e, f])),
        [a, b, c, d, e] => Some(Obis([a, b, c, d, e, f])),
        [c, d, e] if !head.contains(['-', ':']) => {
            Some(Obis([u8::from(!matches!(c, 96 | 97)), 0, c, d, e, f]))
        }
        _ => None,
    }
}

fn group(text: &str) -> Option<u8> {
    match text {
        "C" => Some(96),
        "F" => Some(97),
        "L" => Some(98),
        "P" => Some(99),
        _ if text.starts_with('+') => None,
        _ => text.parse().ok(),
    }
}
