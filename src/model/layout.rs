//! What the cells of a profile's rows mean. Stored rows keep the layout under which they were read.

use super::{
    DAY, Local, Zone, as_text,
    cosem::{ALL_ATTRIBUTES, VALUE, clock, data, demand_register, extended_register, register},
    is_default,
};
use dlms::{Attribute, CaptureObject, Data, Obis};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub(crate) family: String,
    pub(crate) name: String,
    #[serde(with = "as_text")]
    pub(crate) obis: Obis,
    pub(crate) kind: Kind,
    #[serde(rename = "cadence")]
    pub(crate) capture_period: CapturePeriod,
    #[serde(flatten, with = "super::zone::stored")]
    pub(crate) zone: Zone,
    /// The column with the row's time, and its position among the meter's columns.
    pub(crate) clock: Option<(usize, Column)>,
    /// The other columns, in the meter's order.
    pub(crate) columns: Vec<Column>,
    /// Whether the meter multiplied its values by the transformer ratios. The unit never does.
    pub(crate) ratios_applied: bool,
}

/// No medium has this number in value group A, so no real profile has an OBIS code that begins with it.
const NO_MEDIUM: u8 = 255;

impl Layout {
    /// Whether the profile holds billing periods of no known length. Value group C says so with 98.
    pub(crate) fn is_billing(&self) -> bool {
        (self.kind, self.capture_period, self.obis.0[2]) == (Kind::Readings, CapturePeriod::Irregular, 98)
    }

    /// A half-hourly load profile in UTC, without columns.
    #[cfg(test)]
    pub(crate) fn sample() -> Self {
        Self {
            family: "spodes".to_owned(),
            name: "load".to_owned(),
            obis: Obis([1, 0, 99, 1, 0, 255]),
            kind: Kind::Readings,
            capture_period: CapturePeriod::Every(1800),
            zone: Zone::utc(),
            clock: None,
            columns: Vec::new(),
            ratios_applied: false,
        }
    }

    /// The family of a DLMS meter that fits no other.
    pub(crate) const GENERIC: &str = "generic";
    /// The name of the profile of present values.
    pub(crate) const INSTANT: &str = "instant";
    /// The name of the profile of pushed values. Pushed rows of `load` go to `push_load`.
    pub(crate) const PUSHED: &str = "push";

    pub(crate) fn is_pushed(name: &str) -> bool {
        name.strip_prefix(Self::PUSHED).is_some_and(|rest| rest.is_empty() || rest.starts_with('_'))
    }

    /// The store identifies a profile by its OBIS code, so a profile made of listed objects gets a code
    /// derived from its name. These codes are stored, so this function must never change.
    pub(crate) fn code_of_listed(name: &str) -> Obis {
        let hash = Sha256::digest(name);
        Obis([NO_MEDIUM, hash[0], hash[1], hash[2], hash[3], hash[4]])
    }

    /// Whether the columns are objects that are read one by one, and not from a profile's buffer.
    pub(crate) fn is_listed(&self) -> bool {
        self.obis.0[0] == NO_MEDIUM
    }

    /// Whether the rows are the unit's own readings of a meter that has no such archive.
    pub(crate) fn is_read_by_unit(&self) -> bool {
        self.columns.last().is_some_and(|last| last.address() == Some(Column::READING_DELAY))
    }

    /// Whether the rows come at a known period, but carry no time.
    pub(crate) fn is_undated(&self) -> bool {
        self.clock.is_none() && self.capture_period.period().is_some()
    }

    /// Whether `name` is the profile's name or its OBIS code.
    pub(crate) fn is_called(&self, name: &str) -> bool {
        name == self.name || name.parse().is_ok_and(|obis| self.obis == obis)
    }

    /// The OBIS code as users see it. It is empty for a profile of listed objects.
    pub(crate) fn printed_code(&self) -> String {
        if self.is_listed() { String::new() } else { self.obis.to_string() }
    }

    /// A generous guess at a row's size on the line.
    pub(crate) fn row_bytes(&self) -> usize {
        16 + 5 * self.columns.len()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Readings,
    Events,
}

/// When a meter adds a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CapturePeriod {
    Every(u32),
    Monthly,
    Irregular,
    /// The meter captures a row only when a client tells it to.
    OnDemand,
}

impl CapturePeriod {
    /// The longest regular distance between two rows.
    pub(crate) fn period(self) -> Option<i64> {
        match self {
            Self::Every(seconds) => Some(i64::from(seconds.max(1))),
            Self::Monthly => Some(31 * DAY),
            Self::Irregular | Self::OnDemand => None,
        }
    }

    /// How many rows fall due after `from`, up to and including `to`.
    pub(crate) fn rows_between(self, from: Local, to: Local) -> u32 {
        let number = |time: Local| match (self, self.period()) {
            (Self::Monthly, _) => i64::from(time.civil().year()) * 12 + i64::from(time.civil().month()),
            (_, Some(period)) => time.0.div_euclid(period),
            (_, None) => 0,
        };
        u32::try_from((number(to) - number(from)).max(0)).unwrap_or(u32::MAX)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Column {
    pub(crate) class: u16,
    #[serde(with = "as_text")]
    pub(crate) obis: Obis,
    pub(crate) attribute: i8,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) element: u16,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) scaling: Scaling,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) printed: Option<Printed>,
    /// The scaler profile gives this column another unit than its register has.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) contradicts_register: bool,
}

/// The address and the unit with which a text readout printed a column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Printed {
    /// The address, if it is not an OBIS code.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) address: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) unit: Option<String>,
}

impl Column {
    /// The name of the last column of the unit's own readings.
    const READING_DELAY: &str = "reading_delay";

    /// The value of a register. `unit` is a code of DLMS, and a value is its integer times 10^`scaler`.
    pub(crate) fn register(obis: Obis, scaler: i8, unit: u8) -> Self {
        let scaling = Scaling::Known(Scale { scaler, unit });
        Self { class: register::CLASS, scaling, ..Self::data(obis) }
    }

    /// A code, a count or a text.
    pub(crate) fn data(obis: Obis) -> Self {
        Self::new(CaptureObject {
            attribute: Attribute { class: data::CLASS, obis, index: VALUE },
            element: 0,
        })
    }

    /// The seconds from the time of a row until the unit has read its values.
    pub(crate) fn reading_delay() -> Self {
        let printed = Printed { address: Some(Self::READING_DELAY.to_owned()), unit: Some("s".to_owned()) };
        Self { printed: Some(printed), ..Self::data(Obis([0; 6])) }
    }

    pub(crate) fn new(object: CaptureObject) -> Self {
        let Attribute { class, obis, index } = object.attribute;
        let (scaling, printed, contradicts_register) = Default::default();
        Self {
            class,
            obis,
            attribute: index,
            element: object.element,
            scaling,
            printed,
            contradicts_register,
        }
    }

    pub(crate) fn clock() -> Self {
        let attribute =
            Attribute { class: clock::CLASS, obis: Obis([0, 0, 1, 0, 0, 255]), index: clock::TIME };
        Self::new(CaptureObject { attribute, element: 0 })
    }

    pub(crate) fn address(&self) -> Option<&str> {
        self.printed.as_ref()?.address.as_deref()
    }

    /// The OBIS code, or the address that replaces it.
    pub(crate) fn label(&self) -> String {
        self.address().map_or_else(|| self.obis.to_string(), str::to_owned)
    }

    pub(crate) fn unit(&self) -> Option<&str> {
        self.printed.as_ref().map_or(self.scaling.unit(), |printed| printed.unit.as_deref())
    }

    /// Whether the column holds its object's value, and not another attribute such as a capture time.
    pub(crate) fn is_value(&self) -> bool {
        self.attribute == VALUE || self.is_whole_object()
    }

    /// Attribute 0 captures all attributes: a cell holds the register's name, value and scale. Some meters
    /// state attribute 0, and capture the value alone.
    pub(crate) fn is_whole_object(&self) -> bool {
        let has_value = matches!(
            self.class,
            data::CLASS | register::CLASS | extended_register::CLASS | demand_register::CLASS | clock::CLASS
        );
        has_value && self.attribute == ALL_ATTRIBUTES
    }

    pub(crate) fn has_wrong_unit(&self) -> bool {
        let is_misfit = |unit| self.printed.is_none() && super::contradicts_code(self.obis, unit);
        self.contradicts_register || self.unit().is_some_and(is_misfit)
    }

    /// Whether the column holds a time that moves on with each row. The time of a maximum does not.
    pub(crate) fn is_running_time(&self) -> bool {
        let is_extreme =
            matches!(self.obis.0, [1, _, _, 1..=3 | 6 | 11..=13 | 16 | 21..=23 | 26 | 51..=54, ..]);
        match (self.class, self.attribute) {
            (extended_register::CLASS, extended_register::CAPTURE_TIME) => !is_extreme,
            (demand_register::CLASS, demand_register::CAPTURE_TIME | demand_register::START_TIME_CURRENT)
            | (clock::CLASS, clock::TIME) => true,
            _ => false,
        }
    }

    /// The UNIX clock of DLMS, which counts seconds of UTC.
    pub(crate) fn is_unix_clock(&self) -> bool {
        matches!(self.obis.0, [0, _, 1, 1, ..])
    }

    /// A printed time is a local time, which its driver has turned into a UNIX time by the zone.
    pub(crate) fn counts_in_utc(&self) -> bool {
        self.is_unix_clock() && self.printed.is_none()
    }

    pub(crate) fn capture_object(&self) -> CaptureObject {
        let attribute = Attribute { class: self.class, obis: self.obis, index: self.attribute };
        CaptureObject { attribute, element: self.element }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Scaling {
    /// A code, a count or a time: it has no scaler.
    #[default]
    None,
    Known(Scale),
    /// The meter states no scale for this column, so the scale of the live register or of the family file is
    /// used.
    Assumed(Scale),
    Unknown,
}

impl Scaling {
    pub(crate) fn scale(self) -> Option<Scale> {
        match self {
            Self::Known(scale) | Self::Assumed(scale) => Some(scale),
            Self::None | Self::Unknown => None,
        }
    }

    /// The quality flag of every value with this scaling.
    pub(crate) fn quality(self) -> Option<&'static str> {
        match self {
            Self::Unknown => Some("scaler_unknown"),
            Self::Assumed(_) => Some("scaler_assumed"),
            Self::Known(_) | Self::None => None,
        }
    }

    pub(crate) fn scaler(self) -> i8 {
        self.scale().map_or(0, |scale| scale.scaler)
    }

    pub(crate) fn unit(self) -> Option<&'static str> {
        dlms::unit_symbol(self.scale()?.unit)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scale {
    pub(crate) scaler: i8,
    pub(crate) unit: u8,
}

impl Scale {
    pub fn from_data(data: &Data) -> Option<Self> {
        let (scaler, unit) = match data.as_items()? {
            [unit @ Data::Enum(_), scaler @ Data::I8(_)] | [scaler, unit] => (scaler, unit),
            _ => return None,
        };
        let scaler = if let Data::U8(byte) = scaler {
            byte.cast_signed()
        } else {
            scaler.as_integer()?.try_into().ok()?
        };
        // No real quantity has a scaler outside this range.
        (-18..=18).contains(&scaler).then_some(Self { scaler, unit: unit.as_integer()?.try_into().ok()? })
    }

    /// Parses a printed unit such as `kWh`. Case is ignored, because meters vary in it, except in a symbol of
    /// one letter: `a` is a year and `A` is an ampere.
    pub(crate) fn of_symbol(text: &str) -> Option<Self> {
        let code = |symbol: &str| {
            let symbol = if symbol.eq_ignore_ascii_case("deg") { "°" } else { symbol };
            (0..u8::MAX).find(|code| {
                dlms::unit_symbol(*code)
                    .is_some_and(|it| it == symbol || (it.len() > 1 && it.eq_ignore_ascii_case(symbol)))
            })
        };
        let prefixes = [("", 0), ("k", 3), ("K", 3), ("M", 6), ("G", 9)];
        prefixes
            .iter()
            .find_map(|&(prefix, scaler)| Some(Self { scaler, unit: code(text.strip_prefix(prefix)?)? }))
    }

    /// The attribute with the scaler and unit of a value. Registers, extended registers and demand registers
    /// have such an attribute.
    pub(crate) fn attribute_for(value: Attribute) -> Option<Attribute> {
        let index = match (value.class, value.index) {
            (register::CLASS, ALL_ATTRIBUTES | VALUE) => register::SCALER_UNIT,
            (extended_register::CLASS, ALL_ATTRIBUTES | VALUE) => extended_register::SCALER_UNIT,
            (
                demand_register::CLASS,
                ALL_ATTRIBUTES | demand_register::CURRENT_AVERAGE_VALUE | demand_register::LAST_AVERAGE_VALUE,
            ) => demand_register::SCALER_UNIT,
            _ => return None,
        };
        Some(Attribute { index, ..value })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scale_is_read_in_any_certain_form_and_in_no_other() {
        let scale = |first, second| Scale::from_data(&Data::Structure(vec![first, second]));
        let tenths = Some(Scale { scaler: -1, unit: 30 });
        assert_eq!(scale(Data::Enum(30), Data::I8(-1)), tenths);
        assert_eq!(scale(Data::U8(255), Data::U8(30)), tenths);
        assert_eq!(scale(Data::I8(30), Data::U8(255)), None);
    }
}
