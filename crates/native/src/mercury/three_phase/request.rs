//! The requests, and the length of the answer to each.

use super::{RECORD, values};
use crate::mercury::bcd_fields;
use dlms::DateTime;

/// The arrays of energy. A month is added to `MONTH_START`, with 1 for January.
pub mod array {
    pub const TOTAL: u8 = 0x00;
    pub const PHASES: u8 = 0x60;
    pub const MONTH_START: u8 = 0xB0;
    pub const TODAY_START: u8 = 0xC0;
    pub const YESTERDAY_START: u8 = 0xD0;
}

/// The logs whose records differ from the others, and the slots that have a special meaning.
pub mod log {
    pub const POWER: u8 = 0x01;
    pub const CLOCK: u8 = 0x02;
    pub const COVER: u8 = 0x12;
    pub const WRITES: u8 = 0x13;
    pub const SELF_TEST: u8 = 0x14;

    pub const SLOTS: u8 = 10;
    pub const ALL: u8 = 0xFE;
    /// The number of the slot follows the record.
    pub const NEWEST: u8 = 0xFF;

    /// The length of one record.
    pub fn length(log: u8) -> usize {
        if matches!(log, 0x07..=0x11 | 0x15 | 0x16) { 6 } else { 12 }
    }
}

/// It has no `Debug`, because it may hold a password.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Test,
    Open {
        level: u8,
        password: [u8; 6],
    },
    Close,
    Serial,
    /// The serial number, the firmware and the variant.
    Passport,
    Ratios,
    Firmware,
    Address,
    Variant,
    Pointer,
    Relay,
    Clock,
    /// Tariff 0 is the total. With `quadrants`, the four reactive quadrants come in place of A+, A-, R+ and R-.
    Energy {
        array: u8,
        tariff: u8,
        quadrants: bool,
    },
    /// The energy at the start of a day or a month. The date is the day, month and year in BCD.
    Dated {
        is_month: bool,
        date: [u8; 3],
        tariff: u8,
        quadrants: bool,
    },
    /// `form` is 11 for one value, and 14 or 16 for all phases.
    Present {
        form: u8,
        selector: u8,
    },
    /// One record of the profile, or a block of 17. Another number can make the meter show an error.
    Records {
        address: u32,
        is_block: bool,
    },
    Log {
        log: u8,
        slot: u8,
    },
    ShiftClock([u8; 3]),
    SetClock([u8; 8]),
    Switch {
        on: bool,
    },
}

impl Request {
    /// The records in a block.
    pub const BLOCK: usize = 17;
    /// The longest body of a request.
    pub const MAX_LENGTH: usize = 10;

    pub fn dated(is_month: bool, date: &DateTime, tariff: u8) -> Self {
        let [year, month, day, ..] = bcd_fields(date);
        Self::Dated { is_month, date: [day, month, year], tariff, quadrants: false }
    }

    pub fn shift_clock(time: &DateTime) -> Self {
        let [.., hour, minute, second] = bcd_fields(time);
        Self::ShiftClock([second, minute, hour])
    }

    pub fn set_clock(time: &DateTime) -> Self {
        let [year, month, day, hour, minute, second] = bcd_fields(time);
        let is_winter = time.status.is_none_or(|status| status & super::records::SUMMER == 0);
        Self::SetClock([second, minute, hour, time.weekday.unwrap_or(1), day, month, year, is_winter.into()])
    }

    pub fn to_body(&self) -> Vec<u8> {
        match *self {
            Self::Test => vec![0x00],
            Self::Open { level, password } => [&[0x01, level], &password[..]].concat(),
            Self::Close => vec![0x02],
            Self::Serial => vec![0x08, 0x00],
            Self::Passport => vec![0x08, 0x01],
            Self::Ratios => vec![0x08, 0x02],
            Self::Firmware => vec![0x08, 0x03],
            Self::Address => vec![0x08, 0x05],
            Self::Variant => vec![0x08, 0x12],
            Self::Pointer => vec![0x08, 0x13],
            Self::Relay => vec![0x08, 0x18],
            Self::Clock => vec![0x04, 0x00],
            Self::Energy { array, tariff, quadrants } => {
                vec![if quadrants { 0x15 } else { 0x05 }, array, tariff]
            }
            Self::Dated { is_month, date: [day, month, year], tariff, quadrants } => {
                vec![0x18, u8::from(quadrants) << 1 | u8::from(is_month), day, month, year, tariff]
            }
            Self::Present { form, selector } => vec![0x08, form, selector],
            Self::Records { address, is_block } => {
                let [_, top, high, low] = address.to_be_bytes();
                vec![0x06, (top & 1) << 7 | 0x03, high, low, if is_block { 0xFF } else { 0x0F }]
            }
            Self::Log { log, slot } => vec![0x04, log, slot],
            Self::ShiftClock(time) => [&[0x03, 0x0D], &time[..]].concat(),
            Self::SetClock(time) => [&[0x03, 0x0C], &time[..]].concat(),
            Self::Switch { on } => vec![0x03, 0x31, (!on).into()],
        }
    }

    /// Returns `None` for a request that is not known here.
    pub fn from_body(body: &[u8]) -> Option<Self> {
        Some(match *body {
            [0x00] => Self::Test,
            [0x01, level, ref password @ ..] => Self::Open { level, password: password.try_into().ok()? },
            [0x02] => Self::Close,
            [0x08, 0x00] => Self::Serial,
            [0x08, 0x01] => Self::Passport,
            [0x08, 0x02] => Self::Ratios,
            [0x08, 0x03] => Self::Firmware,
            [0x08, 0x05] => Self::Address,
            [0x08, 0x12] => Self::Variant,
            [0x08, 0x13] => Self::Pointer,
            [0x08, 0x18] => Self::Relay,
            [0x04, 0x00] => Self::Clock,
            [code @ (0x05 | 0x15), array, tariff @ 0..=4] => {
                Self::Energy { array, tariff, quadrants: code == 0x15 }
            }
            [0x18, kind @ 0..=3, day, month, year, tariff @ 0..=4] => Self::Dated {
                is_month: kind & 1 != 0,
                date: [day, month, year],
                tariff,
                quadrants: kind & 2 != 0,
            },
            [0x08, form @ (0x11 | 0x14 | 0x16), selector] => {
                values::present_length(form, selector).map(|_| Self::Present { form, selector })?
            }
            [0x06, memory @ (0x03 | 0x83), high, low, count @ (0x0F | 0xFF)] => Self::Records {
                address: u32::from_be_bytes([0, memory >> 7, high, low]),
                is_block: count == 0xFF,
            },
            [0x04, log @ (0x01..=0x1A | 0x80..=0x86), slot @ (0..log::SLOTS | log::ALL..)] => {
                Self::Log { log, slot }
            }
            [0x03, 0x0D, ref time @ ..] => Self::ShiftClock(time.try_into().ok()?),
            [0x03, 0x0C, ref time @ ..] => Self::SetClock(time.try_into().ok()?),
            [0x03, 0x31, off @ (0 | 1)] => Self::Switch { on: off == 0 },
            _ => return None,
        })
    }

    /// The length of the answer's body, unless the meter refuses.
    pub fn answer_length(&self) -> usize {
        match *self {
            Self::Test | Self::Open { .. } | Self::Close => 1,
            Self::ShiftClock(_) | Self::SetClock(_) | Self::Switch { .. } => 1,
            Self::Address | Self::Relay => 2,
            Self::Firmware => 3,
            Self::Ratios => 4,
            Self::Variant => 6,
            Self::Serial => 7,
            Self::Clock => 8,
            Self::Pointer => 9,
            Self::Energy { array, .. } if array & 0xF0 == array::PHASES => 12,
            Self::Passport | Self::Energy { .. } | Self::Dated { .. } => 16,
            Self::Present { form, selector } => values::present_length(form, selector).unwrap_or(1),
            Self::Records { is_block, .. } => RECORD * if is_block { Self::BLOCK } else { 1 },
            Self::Log { log, slot: log::ALL } => log::length(log) * usize::from(log::SLOTS),
            Self::Log { log, slot } => log::length(log) + usize::from(slot == log::NEWEST),
        }
    }

    pub fn changes_meter(&self) -> bool {
        matches!(self, Self::ShiftClock(_) | Self::SetClock(_) | Self::Switch { .. })
    }

    /// What the request is for. It completes "the request for".
    pub fn subject(&self) -> &'static str {
        match self {
            Self::Test => "a test of the link",
            Self::Open { .. } => "opening the channel",
            Self::Close => "closing the channel",
            Self::Serial => "the serial number",
            Self::Passport => "the passport",
            Self::Ratios => "the transformer ratios",
            Self::Firmware => "the firmware version",
            Self::Address => "the address",
            Self::Variant => "the variant",
            Self::Pointer => "the profile's pointer",
            Self::Relay => "the state of the relay",
            Self::Clock => "the clock",
            Self::Energy { .. } => "energy",
            Self::Dated { .. } => "the energy at a date",
            Self::Present { .. } => "present values",
            Self::Records { .. } => "records of the profile",
            Self::Log { .. } => "a log",
            Self::ShiftClock(_) => "correcting the clock",
            Self::SetClock(_) => "setting the clock",
            Self::Switch { on: true } => "switching the load on",
            Self::Switch { on: false } => "switching the load off",
        }
    }
}
