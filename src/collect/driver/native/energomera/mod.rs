//! Energomera meters, in their dialect of IEC 61107 and in the binary CE protocol.
//!
//! docs/energomera.md says what is read, and how strong the evidence for it is.

mod binary;
mod calendar;
mod repeats;
mod text;

pub(super) use binary::BinaryClient;
pub(super) use text::TextClient;

use super::client::{Answer, Fault};
use crate::{
    collect::driver::{
        batch::ProfileData,
        error::{Failure, Refusal},
        session::Session,
    },
    model::Column,
};
use dlms::{Data, Obis, security::Authentication};
use std::collections::BTreeMap;

const LOAD: &str = "load";
const DAILY: &str = "daily";
const MONTHLY: &str = "monthly";

/// Value group D of an OBIS code.
const MEAN_POWER: u8 = 5;
const PRESENT: u8 = 7;
const TOTAL: u8 = 8;
const INTERVAL: u8 = 29;

/// The units of DLMS.
const WATT: u8 = 27;
const VAR: u8 = 29;
const WATT_HOUR: u8 = 30;
const VAR_HOUR: u8 = 32;
const AMPERE: u8 = 33;
const VOLT: u8 = 35;
const HERTZ: u8 = 44;
const NO_UNIT: u8 = 255;

/// `DeviceModel::details`.
#[derive(Default)]
struct Details(BTreeMap<String, i64>);

impl Details {
    fn get(&self, key: &str) -> Option<i64> {
        self.0.get(key).copied()
    }

    fn has(&self, key: &str) -> bool {
        self.get(key).is_some_and(|value| value != 0)
    }

    fn set(&mut self, key: &str, value: i64) {
        self.0.insert(key.to_owned(), value);
    }

    /// What an earlier discovery has found out about this device. A check that needs a day with consumption
    /// cannot be repeated on every day.
    fn earlier(session: &Session<'_>, serial: &str) -> Result<Self, Failure> {
        let known = session.collector.store.device_model(&session.meter.name, serial)?;
        Ok(Self(known.map(|(_, model)| model.details).unwrap_or_default()))
    }
}

/// What a check of an archive has shown.
enum Finding<T> {
    Proven(T),
    /// The meter has the archive, but its meaning cannot be proven just now.
    Open,
    Absent,
}

/// `kind` is value group C: 1 and 2 for active import and export, and 3 and 4 for reactive.
fn energy(kind: u8, measure: u8, tariff: u8, scaler: i8) -> Column {
    let unit = match (kind, measure) {
        (1 | 2, MEAN_POWER | PRESENT) => WATT,
        (_, MEAN_POWER | PRESENT) => VAR,
        (1 | 2, _) => WATT_HOUR,
        _ => VAR_HOUR,
    };
    Column::register(Obis([1, 0, kind, measure, tariff, 255]), scaler, unit)
}

fn password<'s>(session: &'s Session<'_>) -> Option<&'s [u8]> {
    match &session.keys.current().authentication {
        Authentication::Low(password) => Some(password.expose()),
        _ => None,
    }
}

fn unexpected(what: impl Into<String>) -> Fault {
    Refusal::UnexpectedData(what.into()).into()
}

/// Rows that do not fit their layout are a sign that the meter has been reprogrammed. Data that is no list of
/// rows makes the visit discover the meter again.
fn as_profile_data(rows: Answer<Vec<Data>>, is_just_discovered: bool) -> Answer<ProfileData> {
    match rows {
        Err(Fault::Refusal(Refusal::UnexpectedData(_))) if !is_just_discovered => {
            Ok(ProfileData::Rows(Data::DontCare))
        }
        rows => Ok(ProfileData::Rows(Data::Array(rows?))),
    }
}
