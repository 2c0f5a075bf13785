//! The secondary address, which is also the identity in a telegram's header.

use std::{fmt, str::FromStr};

const ID_DIGITS: usize = 8;

/// Its 16 hex digits are those that other M-Bus tools print: the identification number, the two bytes of the
/// maker as they are sent, the version and the medium. In a mask, all ones in a field or in a digit of the
/// number match anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Secondary(pub u64);

impl Secondary {
    pub const ANY: Self = Self(u64::MAX);

    pub(super) fn from_bytes(mut bytes: [u8; 8]) -> Self {
        bytes[..4].reverse();
        Self(u64::from_be_bytes(bytes))
    }

    pub(super) fn to_bytes(self) -> [u8; 8] {
        let mut bytes = self.0.to_be_bytes();
        bytes[..4].reverse();
        bytes
    }

    /// The identification number, as it is printed on the meter.
    pub fn id(self) -> String {
        format!("{:08X}", self.0 >> 32)
    }

    pub fn manufacturer(self) -> String {
        let code = ((self.0 >> 16) as u16).swap_bytes();
        [10, 5, 0].into_iter().map(|shift| char::from(64 + (code >> shift & 0x1F) as u8)).collect()
    }

    pub fn version(self) -> u8 {
        (self.0 >> 8) as u8
    }

    pub fn medium(self) -> u8 {
        self.0 as u8
    }

    pub fn medium_name(self) -> &'static str {
        match self.medium() {
            0x01 => "oil",
            0x02 => "electricity",
            0x03 => "gas",
            0x04 | 0x0C => "heat",
            0x05 => "steam",
            0x06 => "warm_water",
            0x07 => "water",
            0x08 => "heat_cost",
            0x0A | 0x0B => "cooling",
            0x0D => "heat_and_cooling",
            0x15 => "hot_water",
            0x16 => "cold_water",
            _ => "other",
        }
    }

    /// The mask that has this identification number, and wildcards for the rest.
    pub fn id_only(self) -> Self {
        Self(self.0 | 0xFFFF_FFFF)
    }

    /// Whether a meter with this identity answers a selection with `mask`.
    pub fn fits(self, mask: Self) -> bool {
        let digits = (0..ID_DIGITS).map(|place| 0xF_u64 << (32 + 4 * place));
        let mut fields = digits.chain([0xFFFF_0000, 0xFF00, 0xFF]);
        fields.all(|field| mask.0 & field == field || mask.0 & field == self.0 & field)
    }
}

impl fmt::Display for Secondary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016X}", self.0)
    }
}

/// Parses the address of one meter: its identification number, or all 16 digits.
impl FromStr for Secondary {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_hex = text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let address = match (u64::from_str_radix(text, 16), text.len()) {
            (Ok(id), 1..=ID_DIGITS) if is_hex => Self(id << 32).id_only(),
            (Ok(all), 16) if is_hex => Self(all),
            _ => {
                return Err(
                    "this takes the 8 digits of the meter's number, or the 16 hex digits of the whole \
                            secondary address",
                );
            }
        };
        if address.id().contains('F') {
            return Err("the digit F in the meter's number is a wildcard, and would fit other meters too");
        }
        Ok(address)
    }
}
