//! Stored rows as named, scaled values. Names come from today's family files; scalers stay as read.

use crate::{
    family::{Bits, Families, Family},
    model::{
        Column, Decimal, Quality, Row, Scale, SubMeter, Utc, Value, Zone,
        cosem::{self, demand_register, disconnect_control, extended_register, security_setup},
    },
    store::Source,
};
use dlms::Data;
use serde::Serialize;
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

const CACHED_VIEWS: usize = 64;
/// A value with one of these quality flags is not used in calculations.
const DOUBTFUL_QUALITIES: [&str; 5] =
    ["clock_invalid", "clock_doubtful", "data_not_valid", "critical_error", "unauthenticated"];

pub struct Views<'a> {
    families: &'a Families,
    cache: HashMap<i64, Arc<View>>,
}

impl<'a> Views<'a> {
    pub fn new(families: &'a Families) -> Self {
        Self { families, cache: HashMap::new() }
    }

    pub fn of(&mut self, source: &Arc<Source>) -> Arc<View> {
        if self.cache.len() > CACHED_VIEWS {
            self.cache.clear();
        }
        self.cache
            .entry(source.id)
            .or_insert_with(|| Arc::new(View::new(source.clone(), self.families)))
            .clone()
    }
}

/// Names and scales the values in the rows of one source.
pub struct View {
    pub(crate) source: Arc<Source>,
    pub profile_obis: String,
    pub(crate) columns: Vec<Heading>,
    /// For a column of an M-Bus channel: its heading for each sub-meter in the source's history.
    sub_meter_columns: HashMap<(usize, usize), Heading>,
    family: Option<Arc<Family>>,
    /// The index of the column that holds the event code.
    code: Option<usize>,
}

#[derive(Serialize)]
pub(crate) struct Heading {
    obis: String,
    /// This is left out for attribute 2, the value itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    attribute: Option<i8>,
    name: String,
    unit: Option<String>,
    /// These three are given for the values of a sub-meter. The serial number is empty if it is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    serial: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    medium: Option<&'static str>,
    /// The quality flags that apply to every value in the column.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    quality: Vec<&'static str>,
    #[serde(skip)]
    scaler: i8,
    /// The column comes from a text readout.
    #[serde(skip)]
    printed: bool,
    #[serde(skip)]
    is_text: bool,
    #[serde(skip)]
    bits: Option<Bits>,
}

impl Heading {
    /// `usual_name` is used if the family has no name for the column.
    fn new(column: &Column, family: Option<&Family>, usual_name: Option<String>) -> Self {
        let named = family.and_then(|family| match column.address() {
            Some(address) => family.mode_c.addresses.get(address)?.name.clone(),
            None => family.name_of(column.obis),
        });
        let mut name = named.or(usual_name).unwrap_or_else(|| column.label());
        let attribute = if column.is_whole_object() { cosem::VALUE } else { column.attribute };
        match (column.class, attribute) {
            (_, cosem::VALUE) | (security_setup::CLASS, security_setup::CLIENT_SYSTEM_TITLE) => {}
            (extended_register::CLASS, extended_register::CAPTURE_TIME)
            | (demand_register::CLASS, demand_register::CAPTURE_TIME) => name += "_time",
            (disconnect_control::CLASS, disconnect_control::CONTROL_STATE) => name += "_state",
            (disconnect_control::CLASS, disconnect_control::CONTROL_MODE) => name += "_mode",
            (demand_register::CLASS, demand_register::LAST_AVERAGE_VALUE) => name += "_last",
            (_, attribute) => name += &format!("_attribute_{attribute}"),
        }
        if column.element != 0 {
            name += &format!("_element_{}", column.element);
        }
        Self {
            obis: column.label(),
            attribute: (attribute != cosem::VALUE).then_some(attribute),
            name,
            unit: column.unit().map(str::to_owned),
            serial: None,
            channel: None,
            medium: None,
            printed: column.printed.is_some(),
            quality: column
                .scaling
                .quality()
                .into_iter()
                .chain(column.has_wrong_unit().then_some("unit_mismatch"))
                .collect(),
            scaler: column.scaling.scaler(),
            is_text: family.is_some_and(|family| family.text.contains(&column.obis)),
            bits: family.and_then(|family| family.bits_of(column.obis, column.attribute)).cloned(),
        }
    }

    /// The heading of a column in the rows of this sub-meter, or else in the rows of no known sub-meter.
    fn in_source(
        source: &Source,
        index: usize,
        family: Option<&Family>,
        sub_meter: Option<&SubMeter>,
    ) -> Self {
        let (layout, column) = (&source.layout, &source.layout.columns[index]);
        let name = sub_meter.and_then(|it| super::sub_meters::value_name(it, layout, index));
        let mut heading = Self::new(column, family, name);
        if let Some((history, channel)) =
            source.sub_meters.as_ref().zip(layout.channel().or(column.channel()))
        {
            heading.serial = Some(sub_meter.map(|it| it.serial.clone()).unwrap_or_default());
            (heading.channel, heading.medium) = (Some(channel), sub_meter.map(SubMeter::medium));
            let is_in_doubt = sub_meter.is_none() && history.places_on(channel).next().is_some();
            heading.quality.extend(is_in_doubt.then_some("sub_meter_unknown"));
        }
        heading
    }

    /// A cell that has its own scaler is scaled by it. If its unit differs from the column's, the whole
    /// structure is shown.
    fn value(&self, cell: &Data, zone: &Zone) -> Value {
        if self.printed {
            return Value::of_printed(cell, zone);
        }
        let own = match cell.as_items() {
            Some([_, value, scale, ..] | [value, scale]) => {
                Scale::from_data(scale).map(|scale| (value, scale))
            }
            _ => None,
        };
        match own.filter(|(_, scale)| {
            !self.quality.contains(&"scaler_unknown") && dlms::unit_symbol(scale.unit) == self.unit.as_deref()
        }) {
            Some((value, scale)) => Value::of_cell(value, scale.scaler, zone),
            None if self.is_text => Value::of_object(cell, self.scaler, zone),
            None => Value::of_cell(cell, self.scaler, zone),
        }
    }

    /// The quality flag of one cell, in a column that measures something.
    fn doubt(&self, cell: &Data, value: &Value) -> Option<&'static str> {
        match (cell, value) {
            _ if self.unit.is_none() || self.printed => None,
            _ if Value::is_all_ones(cell) => Some("all_ones"),
            (_, Value::Text(_) | Value::List(_)) => Some("not_scaled"),
            _ => None,
        }
    }

    fn flags(&self, cell: &Data) -> Option<Vec<String>> {
        self.bits.as_ref().map(|bits| bits.set_in(cell))
    }
}

/// One value, as `export readings` prints it.
#[derive(Serialize)]
pub struct ReadingLine<'a> {
    /// The index of the value's column in the layout.
    #[serde(skip)]
    pub(crate) column: usize,
    pub(crate) meter: &'a str,
    pub(crate) serial: &'a str,
    /// The M-Bus channel, for the value of a sub-meter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) channel: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) medium: Option<&'static str>,
    pub(crate) profile: &'a str,
    pub(crate) profile_obis: &'a str,
    pub time: Utc,
    pub obis: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attribute: Option<i8>,
    pub(crate) name: &'a str,
    pub value: Value,
    pub unit: Option<&'a str>,
    pub(crate) quality: Vec<String>,
    /// The bits that are set, for a status word; the name of the value, for an enumeration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) flags: Option<Vec<String>>,
    pub(crate) ratios_applied: bool,
}

/// One event, as `export events` prints it.
#[derive(Serialize)]
pub struct EventLine<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) seq: Option<i64>,
    pub(crate) meter: &'a str,
    pub(crate) serial: &'a str,
    pub(crate) journal: &'a str,
    pub(crate) journal_obis: &'a str,
    pub(crate) time: Utc,
    pub(crate) code: Value,
    pub(crate) name: String,
    pub(crate) details: BTreeMap<String, Value>,
    /// The units of those details that have one.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) units: BTreeMap<String, &'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) flags: Vec<String>,
    pub(crate) quality: Vec<String>,
}

impl View {
    pub(super) fn new(source: Arc<Source>, families: &Families) -> Self {
        let layout = &source.layout;
        let family = families.get(&layout.family).or(families.get("generic")).cloned();
        let named = family.as_ref().and_then(|family| family.entry_for(layout)?.code);
        // DLMS keeps 0.b.96.11.e for event codes.
        let is_code = |column: &Column| {
            named.map_or(matches!(column.obis.0, [0, _, 96, 11, ..]), |obis| column.obis == obis)
        };
        let heading = |index, sub_meter| Heading::in_source(&source, index, family.as_deref(), sub_meter);
        let columns = Vec::from_iter((0..layout.columns.len()).map(|index| heading(index, None)));
        let mut sub_meter_columns = HashMap::new();
        for (place, sub_meter) in source.sub_meters.iter().flat_map(|history| &history.0).enumerate() {
            let own = (0..columns.len()).filter(|index| columns[*index].channel == Some(sub_meter.channel));
            sub_meter_columns.extend(own.map(|index| ((index, place), heading(index, Some(sub_meter)))));
        }
        Self {
            profile_obis: layout.printed_code(),
            columns,
            sub_meter_columns,
            code: layout.columns.iter().position(is_code),
            family,
            source,
        }
    }

    /// The headings of a row's cells. Those of a sub-meter's values depend on the row's time.
    pub(crate) fn headings<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = &'a Heading> {
        self.columns.iter().enumerate().map(move |(index, heading)| {
            let own = heading.channel.and_then(|channel| {
                let place = self.source.sub_meters.as_ref()?.place_for(channel, &self.source.layout, row)?;
                self.sub_meter_columns.get(&(index, place))
            });
            own.unwrap_or(heading)
        })
    }

    fn cells<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = (&'a Heading, &'a Data, Value)> {
        let value = |heading: &Heading, cell| heading.value(cell, &self.source.layout.zone);
        self.headings(row).zip(&row.cells).map(move |(heading, cell)| (heading, cell, value(heading, cell)))
    }

    pub(crate) fn values(&self, row: &Row) -> Vec<Value> {
        self.cells(row).map(|(_, _, value)| value).collect()
    }

    pub(crate) fn index_of(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|heading| heading.name == name)
    }

    /// Whether the column holds what was used in its row's period, and not a running total.
    pub(crate) fn is_interval_value(&self, index: usize) -> bool {
        let layout = &self.source.layout;
        self.columns[index].name.ends_with("_interval")
            || (layout.capture_period.period().is_some()
                && self.family.as_ref().is_some_and(|it| it.cim.differs_in_archives(&layout.columns[index])))
    }

    /// Whether the column holds a register that only rises.
    pub(crate) fn is_total(&self, index: usize) -> bool {
        let (column, name) = (&self.source.layout.columns[index], &self.columns[index].name);
        let is_counted = column.unit().is_some_and(|unit| unit.ends_with(['h', 'J']) || unit == "m3");
        column.is_value()
            && is_counted
            && !self.is_interval_value(index)
            && !name.ends_with("_during")
            && !matches!(column.obis.0, [1, _, _, 9 | 10 | 29 | 30, ..])
    }

    pub(crate) fn number(&self, row: &Row, index: usize) -> Option<Decimal> {
        let value = self.columns.get(index)?.value(row.cells.get(index)?, &self.source.layout.zone);
        if let Value::Number(number) = value { Some(number) } else { None }
    }

    /// The value of one cell, unless it is not a number or there is cause to doubt it.
    pub(crate) fn trusted_number(&self, row: &Row, index: usize) -> Option<Decimal> {
        self.sound_number(row, index).filter(|_| !self.doubts(row))
    }

    /// Like [`Self::trusted_number`], for a row that [`Self::doubts`] has cleared.
    pub(crate) fn sound_number(&self, row: &Row, index: usize) -> Option<Decimal> {
        let (heading, cell) = self.columns.get(index).zip(row.cells.get(index))?;
        let value = heading.value(cell, &self.source.layout.zone);
        let is_trusted =
            heading.doubt(cell, &value).is_none() && !heading.quality.contains(&"scaler_unknown");
        if let (Value::Number(number), true) = (value, is_trusted) { Some(number) } else { None }
    }

    /// Whether the row's time or its status puts all its values in doubt.
    pub(crate) fn doubts(&self, row: &Row) -> bool {
        // A meter's own stamp is at most an hour off when it is ambiguous. The unit's clock may be days off.
        let quality = row.stamp.quality;
        (quality.has(Quality::READ_BY_UNIT) && quality.has(Quality::AMBIGUOUS))
            || self.row_quality(row).iter().any(|flag| DOUBTFUL_QUALITIES.contains(&flag.as_str()))
    }

    pub(crate) fn name_of(&self, index: usize) -> &str {
        &self.columns[index].name
    }

    pub(crate) fn family(&self) -> Option<&Family> {
        self.family.as_deref()
    }

    /// The event code of a journal's row.
    pub(crate) fn code(&self, row: &Row) -> Option<i64> {
        row.cells.get(self.code?)?.as_integer()?.try_into().ok()
    }

    /// What the row's time and its status columns say of all its values.
    fn row_quality(&self, row: &Row) -> Vec<String> {
        let statuses = self
            .columns
            .iter()
            .zip(&row.cells)
            .filter(|(heading, _)| heading.bits.as_ref().is_some_and(Bits::is_quality));
        let mut quality: Vec<_> = row.quality().map(str::to_owned).collect();
        for flag in statuses.flat_map(|(heading, cell)| heading.flags(cell).unwrap_or_default()) {
            if !quality.contains(&flag) {
                quality.push(flag);
            }
        }
        quality
    }

    /// The quality flags of a whole row: its own, and those of any of its columns.
    pub fn quality(&self, row: &Row) -> Vec<String> {
        let mut quality = self.row_quality(row);
        let doubts = self.cells(row).filter_map(|(heading, cell, value)| heading.doubt(cell, &value));
        for flag in self.headings(row).flat_map(|heading| heading.quality.iter().copied()).chain(doubts) {
            if quality.iter().all(|known| known != flag) {
                quality.push(flag.to_owned());
            }
        }
        quality
    }

    /// The bits that are set in the row's status words.
    pub(crate) fn flags(&self, row: &Row) -> Vec<String> {
        let words = self
            .columns
            .iter()
            .zip(&row.cells)
            .filter(|(heading, _)| heading.bits.as_ref().is_some_and(|bits| !bits.is_quality()));
        words.flat_map(|(heading, cell)| heading.flags(cell).unwrap_or_default()).collect()
    }

    pub fn readings<'a>(&'a self, meter: &'a str, row: &'a Row) -> impl Iterator<Item = ReadingLine<'a>> {
        let quality = self.row_quality(row);
        // A readout need not give each value for each billing period.
        let given = self
            .cells(row)
            .enumerate()
            .filter(|(_, (heading, cell, _))| !heading.printed || **cell != Data::Null);
        given.map(move |(column, (heading, cell, value))| ReadingLine {
            column,
            meter,
            serial: heading.serial.as_ref().unwrap_or(&self.source.serial),
            channel: heading.channel,
            medium: heading.medium,
            profile: &self.source.layout.name,
            profile_obis: &self.profile_obis,
            time: row.time,
            obis: &heading.obis,
            attribute: heading.attribute,
            name: &heading.name,
            unit: heading.unit.as_deref(),
            quality: quality
                .iter()
                .cloned()
                .chain(heading.quality.iter().copied().chain(heading.doubt(cell, &value)).map(str::to_owned))
                .collect(),
            flags: heading.flags(cell),
            value,
            ratios_applied: self.source.layout.ratios_applied,
        })
    }

    pub fn event<'a>(&'a self, meter: &'a str, row: &'a Row) -> EventLine<'a> {
        let journal = &self.source.layout.name;
        let mut line = EventLine {
            seq: None,
            meter,
            serial: &self.source.serial,
            journal,
            journal_obis: &self.profile_obis,
            time: row.time,
            code: Value::Null,
            name: journal.clone(),
            details: BTreeMap::new(),
            units: BTreeMap::new(),
            flags: self.flags(row),
            quality: self.quality(row),
        };
        for (index, (heading, _, value)) in self.cells(row).enumerate() {
            if Some(index) == self.code {
                let named = || {
                    self.family.as_ref()?.entry_for(&self.source.layout)?.codes.get(&self.code(row)?).cloned()
                };
                (line.name, line.code) = (named().unwrap_or_else(|| format!("code_{value}")), value);
                continue;
            }
            let repeated = line.details.contains_key(&heading.name);
            let key = if repeated { format!("{}_{}", heading.name, index + 1) } else { heading.name.clone() };
            line.units.extend(heading.unit.as_deref().map(|unit| (key.clone(), unit)));
            line.details.insert(key, value);
        }
        line
    }
}
