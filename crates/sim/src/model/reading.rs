//! A value that changes: where it comes from, and how it goes on the wire.

use dlms::{Data, Obis, unit_symbol};

use crate::calendar::{Period, timestamp};
use crate::heating::Heat;
use crate::household::{Flow, Hours, Past, Quantity, Statistic};
use crate::truth::{decimal, float_decimal};

/// A float carries this many more decimal places than its scaler gives.
const FLOAT_PLACES: i8 = 3;

/// The COSEM type of a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Number {
    U8,
    U16,
    U32,
    U64,
    I16,
    I32,
    I64,
    Enum,
    F32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scale {
    pub(crate) scaler: i8,
    pub(crate) unit: u8,
}

impl Scale {
    pub(crate) const NONE: Self = Self { scaler: 0, unit: 255 };

    pub(crate) fn to_data(self) -> Data {
        Data::Structure(vec![Data::I8(self.scaler), Data::Enum(self.unit)])
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Source {
    Measured(Quantity),
    /// The quantity, rounded down to a multiple of so many raw digits.
    InStepsOf(i64, Quantity),
    /// 1 if the power has failed or the clock was moved in this load interval.
    IsPartial,
    /// The mean power of the last whole interval.
    LastDemand(Flow),
    /// A statistic over the last whole interval.
    Sampled(Statistic, Quantity),
    /// A heat value of the channel with this number.
    Heat(u8, Heat),
    /// In millionths of the unit.
    Constant(i64),
    /// What was last written into a journal through this object.
    Logged,
    /// The parameter of the last event. `Duration` is the length of that event in seconds.
    Parameter,
    Duration,
    /// A counter or a word of flags.
    Kept,
    /// Like `Kept`, but the configurator may write it.
    Setting,
    /// The system title of whoever last changed a setting, as eight bytes of one number.
    Operator,
    /// The time of a profile's newest row.
    LastRow(Obis),
    /// The status bits of IDIS, gathered over a period.
    Status(Period),
    /// Only these of the status bits.
    StatusBits(Period, u8),
    /// The sum of the four tariffs as they are shown, for a meter that keeps no total.
    SumOfTariffs(Flow),
    Now,
    PeakTime(Flow, Hours, Past),
    IntervalStart,
    TimeZone,
    ClockStatus,
}

/// Its raw value is an integer: the digits of a number, or the Unix seconds of a time.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) source: Source,
    /// `None` is a date-time.
    pub(crate) number: Option<Number>,
    pub(crate) scale: Scale,
}

impl Reading {
    pub(crate) fn scaled(source: Source, number: Number, scaler: i8, unit: u8) -> Self {
        Self { source, number: Some(number), scale: Scale { scaler, unit } }
    }

    pub(crate) fn plain(source: Source, number: Number) -> Self {
        Self { source, number: Some(number), scale: Scale::NONE }
    }

    pub(crate) fn time(source: Source) -> Self {
        Self { source, number: None, scale: Scale::NONE }
    }

    pub(crate) fn is_energy(&self) -> bool {
        matches!(self.source, Source::Measured(Quantity::Energy { .. }))
    }

    /// The millionths of the unit that one raw digit stands for.
    pub(crate) fn step(&self) -> i64 {
        let finer = if self.number == Some(Number::F32) { FLOAT_PLACES } else { 0 };
        10_i64.pow((6 + self.scale.scaler - finer).clamp(0, 18) as u32)
    }

    /// A number too long for its type rolls over, as a register does.
    pub(crate) fn to_number(self, raw: i64) -> Option<Data> {
        Some(match self.number? {
            _ if matches!(self.source, Source::Operator) => Data::Octets(raw.to_be_bytes().into()),
            Number::U8 => Data::U8(raw as u8),
            Number::U16 => Data::U16(raw as u16),
            Number::U32 => Data::U32(raw as u32),
            Number::U64 => Data::U64(raw as u64),
            Number::I16 => Data::I16(raw as i16),
            Number::I32 => Data::I32(raw as i32),
            Number::I64 => Data::I64(raw),
            Number::Enum => Data::Enum(raw as u8),
            Number::F32 => Data::F32((raw as f64 / 10_f64.powi(FLOAT_PLACES.into())) as f32),
        })
    }

    /// What the bytes on the wire mean.
    pub(crate) fn to_text(self, raw: i64) -> String {
        let scaler = self.scale.scaler.into();
        match self.to_number(raw) {
            Some(Data::F32(value)) => float_decimal(value, scaler),
            Some(Data::Octets(title)) => String::from_utf8_lossy(&title).into_owned(),
            Some(integer) => decimal(integer.as_integer().map_or(raw, |digits| digits as i64), scaler),
            None => timestamp(raw).to_string(),
        }
    }

    pub(crate) fn unit(&self) -> Option<String> {
        unit_symbol(self.scale.unit).map(str::to_owned)
    }
}
