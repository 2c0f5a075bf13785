//! The application data of one answer.

use super::{Record, Secondary, Value};

const CI_ERROR: u8 = 0x70;
const CI_LONG_HEADER: u8 = 0x72;
const CI_NO_HEADER: u8 = 0x78;
const CI_SHORT_HEADER: u8 = 0x7A;

const FILLER: u8 = 0x2F;
const MAKERS_DATA: u8 = 0x0F;
const MORE_FOLLOW: u8 = 0x1F;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Telegram {
    pub identity: Option<Secondary>,
    /// These two are 0 in a telegram without a header.
    pub access_number: u8,
    pub status: u8,
    /// The maker's data, or bytes that cannot be decoded, are the last record.
    pub records: Vec<Record>,
    /// The meter has another telegram.
    pub has_more: bool,
}

/// Why a sound frame gives no records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoRecords {
    #[error("the meter reports application error {0}: {words}", words = error_words(*.0))]
    Application(u8),
    #[error("the meter's data is encrypted, in mode {0}")]
    Encrypted(u8),
    #[error("the meter's data has the layout with CI {0:02X}, which the unit does not read")]
    Layout(u8),
    #[error("the header of the meter's data is cut short")]
    ShortHeader,
}

impl NoRecords {
    /// Whether the meter may answer the same request later.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::Application(8 | 9))
    }
}

fn error_words(code: u8) -> &'static str {
    match code {
        1 => "it does not know the request",
        2 => "its buffer is too short",
        3 => "too many records",
        4 => "a record ends too early",
        5 => "too many DIFEs",
        6 => "too many VIFEs",
        8 => "it is busy",
        9 => "it has been read too often",
        _ => "it gives no known cause",
    }
}

impl Telegram {
    /// The identity alone. It can be read even if the records are encrypted.
    pub fn identity_in(ci: u8, data: &[u8]) -> Option<Secondary> {
        data.first_chunk().filter(|_| ci == CI_LONG_HEADER).copied().map(Secondary::from_bytes)
    }

    pub fn decode(ci: u8, data: &[u8]) -> Result<Self, NoRecords> {
        let mut telegram = Self { identity: Self::identity_in(ci, data), ..Self::default() };
        let mut rest = match (ci, data) {
            (CI_NO_HEADER, rest) => rest,
            (CI_LONG_HEADER, [_, _, _, _, _, _, _, _, access_number, status, low, high, rest @ ..])
            | (CI_SHORT_HEADER, [access_number, status, low, high, rest @ ..]) => {
                (telegram.access_number, telegram.status) = (*access_number, *status);
                check_plain(*low, *high, rest).map(|()| rest)?
            }
            (CI_LONG_HEADER | CI_SHORT_HEADER, _) => return Err(NoRecords::ShortHeader),
            (CI_ERROR, _) => return Err(NoRecords::Application(data.first().copied().unwrap_or(0))),
            _ => return Err(NoRecords::Layout(ci)),
        };
        while let whole @ [dif, after @ ..] = rest {
            if *dif == FILLER {
                rest = after;
            } else if matches!(*dif, MAKERS_DATA | MORE_FOLLOW) {
                telegram.has_more = *dif == MORE_FOLLOW;
                telegram.records.push(Record::raw("manufacturer_data", &[*dif], after));
                break;
            } else if let Some(record) = Record::take(&mut rest) {
                telegram.records.push(record);
            } else {
                telegram.records.push(Record::raw("undecoded", &[], whole));
                break;
            }
        }
        Ok(telegram)
    }

    /// Whether both have the same records for the same stored periods, whatever their values are.
    pub fn is_like(&self, other: &Self) -> bool {
        let alike = |(one, other): (&Record, &Record)| {
            let dates_period = one.storage > 0 && one.is_date_of_storage();
            one.head == other.head && (!dates_period || one.value == other.value)
        };
        self.records.len() == other.records.len() && self.records.iter().zip(&other.records).all(alike)
    }

    /// Whether both hold nothing but the maker's own data, and that differs. Their records are then alike anyway.
    pub fn has_other_makers_data(&self, other: &Self) -> bool {
        let ([one], [other]) = (&self.records[..], &other.records[..]) else { return false };
        matches!(one.head[..], [MAKERS_DATA | MORE_FOLLOW]) && one.data != other.data
    }

    /// The record of the meter's clock.
    pub fn clock(&self) -> Option<&Value> {
        let is_clock = |it: &&Record| {
            (it.storage, it.tariff, it.subunit) == (0, 0, 0)
                && it.is_date_of_storage()
                && it.meaning.is("date_time")
        };
        self.records.iter().find(is_clock).map(|record| &record.value)
    }
}

/// Cipher text would decode as records with arbitrary values, so it must be told from plain data.
fn check_plain(low: u8, high: u8, data: &[u8]) -> Result<(), NoRecords> {
    match high & 0x1F {
        // Old meters have other bits in this field, which name no mode.
        0 | 16.. => Ok(()),
        // Deciphered data begins with two fillers. A wireless gateway may leave the mode in the header.
        _ if data.starts_with(&[FILLER; 2]) => Ok(()),
        // These modes state how many blocks are encrypted.
        5 | 7 if low >> 4 == 0 => Ok(()),
        mode => Err(NoRecords::Encrypted(mode)),
    }
}
