//! What a visit asks a driver to read, and what comes back.

use super::error::Refusal;
use crate::model::{DeviceModel, Layout, Local, Utc};
use dlms::{Data, DateTime, Obis};
use tokio::time::Instant;

/// Everything that one step of a visit needs. A driver sends it as one request if it can.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReadBatch<'q> {
    /// What discovery has found. Without it, only the clock can be read.
    pub(crate) model: Option<&'q DeviceModel>,
    pub(crate) clock: bool,
    pub(crate) serial: bool,
    pub(crate) firmware: bool,
    pub(crate) alarm_words: bool,
    pub(crate) profiles: &'q [ProfileQuery<'q>],
    /// The deviation that the meter's clock reports, for a range whose bounds need one.
    pub(crate) deviation: Option<i16>,
}

pub(crate) struct ProfileQuery<'q> {
    pub(crate) layout: &'q Layout,
    pub(crate) query: BufferQuery,
    /// A correct answer is never longer than this.
    pub(crate) max_bytes: usize,
}

/// Which part of a profile's buffer is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BufferQuery {
    /// The number of entries in use.
    Count,
    /// Entries are numbered from 1. A `to` of 0 means "up to the last entry".
    Entries {
        from: u32,
        to: u32,
    },
    /// The bounds are times of the meter's own clock.
    Range {
        from: Local,
        to: Local,
        with_deviation: bool,
    },
    Whole,
}

/// A field is empty if it was not asked for, or if the meter does not have it.
pub(crate) struct ReadReply {
    /// The unit's time when the request was sent.
    pub(crate) asked_at: (Utc, Instant),
    pub(crate) clock: Option<DateTime>,
    /// `Some(None)` means that the meter was asked, and gave no usable serial number.
    pub(crate) serial: Option<Option<String>>,
    /// It has the form of `DeviceModel::firmware`.
    pub(crate) firmware: Option<Vec<u8>>,
    pub(crate) alarm_words: Vec<(Obis, Data)>,
    /// An M-Bus channel has another sub-meter than the discovery found, or the meter itself has other records.
    pub(crate) has_other_sub_meter: bool,
    /// There is one answer for each profile of the batch, in the same order.
    pub(crate) profiles: Vec<Result<ProfileData, Refusal>>,
}

impl ReadReply {
    pub(super) fn empty(asked_at: Utc) -> Self {
        let (clock, serial, firmware, alarm_words, has_other_sub_meter, profiles) = Default::default();
        Self {
            asked_at: (asked_at, Instant::now()),
            clock,
            serial,
            firmware,
            alarm_words,
            has_other_sub_meter,
            profiles,
        }
    }
}

#[derive(Debug)]
pub(crate) enum ProfileData {
    Count(u32),
    /// A list of rows, each with one cell for each column of the layout and for its time.
    Rows(Data),
}
