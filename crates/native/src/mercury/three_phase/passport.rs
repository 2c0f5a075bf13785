//! What a meter says about itself.

use crate::{bcd, mercury::iso_date};

/// The serial number and the date of manufacture. The manual calls that date BCD, but meters send it in binary.
pub fn serial(body: &[u8]) -> Option<(String, Option<String>)> {
    let &[a, b, c, d, day, month, year] = body.first_chunk()?;
    let are_two_digits = |bytes: &[u8]| bytes.iter().all(|byte| *byte < 100);
    let date = iso_date([day, month, year].map(bcd::encode)).filter(|_| are_two_digits(&[day, month, year]));
    are_two_digits(&[a, b, c, d]).then(|| (format!("{a:02}{b:02}{c:02}{d:02}"), date))
}

pub fn firmware(body: &[u8]) -> Option<String> {
    let [major, minor, patch] = body.first_chunk()?;
    Some(format!("{major}.{minor}.{patch}"))
}

/// The ratios of the voltage transformer and the current transformer.
pub fn ratios(body: &[u8]) -> Option<[u16; 2]> {
    let &[a, b, c, d] = body.first_chunk()?;
    Some([[a, b], [c, d]].map(u16::from_be_bytes))
}

/// The meter's constant. One count in the profile is half a pulse, or `factor` times 10^`scaler` Wh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Constant {
    pub pulses_per_kwh: u16,
    pub factor: u32,
    pub scaler: i8,
}

/// What the meter is fitted with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Variant(pub [u8; 6]);

impl Variant {
    pub fn of(body: &[u8]) -> Option<Self> {
        body.first_chunk().copied().map(Self)
    }

    /// Bytes count from 1, as in the manual.
    fn bit(self, byte: usize, bit: u8) -> bool {
        self.0[byte - 1] >> bit & 1 != 0
    }

    pub fn constant(self) -> Option<Constant> {
        let all = [(5000, 1, -1), (25_000, 2, -2), (1250, 4, -1), (500, 1, 0), (1000, 5, -1), (250, 2, 0)];
        let &(pulses_per_kwh, factor, scaler) = all.get(usize::from(self.0[1] & 0x0F))?;
        Some(Constant { pulses_per_kwh, factor, scaler })
    }

    pub fn has_profile(self) -> bool {
        self.bit(2, 5)
    }

    /// The number of slots in the profile's ring.
    pub fn slots(self) -> u32 {
        if self.bit(4, 7) { 8192 } else { 4096 }
    }

    /// It may be built in, or drive a contactor.
    pub fn has_relay(self) -> bool {
        self.bit(5, 7) || self.bit(6, 0)
    }

    pub fn has_dated_archives(self) -> bool {
        self.bit(6, 6)
    }

    /// Whether a slot of the cover log belongs to the terminal cover, and not to the case.
    pub fn is_terminal_cover(self, slot: usize) -> bool {
        self.bit(5, 4) && (slot < 5 || !self.bit(4, 0))
    }
}
