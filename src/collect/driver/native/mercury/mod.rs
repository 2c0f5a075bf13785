//! Incotex Mercury meters, in their two protocols of their own.

mod identity;
mod single_phase;
mod slots;
mod three_phase;

pub(super) use single_phase::SinglePhase;
pub(super) use three_phase::ThreePhase;

use super::client::{Answer, Fault};
use crate::{
    collect::driver::{
        batch::{BufferQuery, ProfileData},
        error::{Failure, Refusal},
    },
    model::{Column, Local},
};
use dlms::{Data, DateTime};
use native::mercury::Measured;
use std::ops::RangeInclusive;

const MANUFACTURER: &str = "Incotex";
/// The most seconds by which the clock is corrected without being set.
const LONGEST_SHIFT: i64 = 240;

/// The times that a query asks for. No archive of these meters numbers its entries.
fn times_of(query: BufferQuery) -> Answer<RangeInclusive<Local>> {
    match query {
        BufferQuery::Range { from, to, .. } => Ok(from..=to),
        BufferQuery::Whole => Ok(Local(0)..=Local(u32::MAX.into())),
        BufferQuery::Count | BufferQuery::Entries { .. } => Err(Refusal::MISSING.into()),
    }
}

fn column(register: &Measured) -> Column {
    Column::register(register.obis, register.scaler, register.unit)
}

fn cells(columns: &[Column], measured: &[Measured]) -> Vec<Data> {
    let cell = |column: &Column| {
        let value = measured.iter().find(|it| it.obis == column.obis)?.value?;
        let is_energy = column.obis.0[3] == 8;
        if is_energy { value.try_into().ok().map(Data::U32) } else { value.try_into().ok().map(Data::I32) }
    };
    columns.iter().map(|column| cell(column).unwrap_or(Data::Null)).collect()
}

fn is_wanted(columns: &[Column], registers: &[Measured]) -> bool {
    columns.iter().any(|column| registers.iter().any(|it| it.obis == column.obis))
}

fn row(time: DateTime, cells: Vec<Data>) -> Data {
    Data::Structure([time.to_data()].into_iter().chain(cells).collect())
}

fn oldest_first(mut rows: Vec<Data>) -> ProfileData {
    rows.reverse();
    ProfileData::Rows(Data::Array(rows))
}

fn understood<T>(decoded: Option<T>, what: &str) -> Answer<T> {
    decoded.ok_or_else(|| Refusal::UnexpectedData(format!("the meter gives no valid {what}")).into())
}

/// Whether no sound answer has come, although the line is open.
fn is_unanswered<T>(answer: &Answer<T>) -> bool {
    matches!(answer, Err(Fault::Failure(Failure::Protocol(_))))
}
