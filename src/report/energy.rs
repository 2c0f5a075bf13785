//! Which columns of a profile count energy or water. The names that the family files give decide that.

use super::View;
use crate::model::{Decimal, Row, Scale};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Import,
    Export,
    /// Both directions added up, which is all that some meters keep.
    Absolute,
    Heat,
    ReactiveImport,
    ReactiveExport,
    ColdWater,
    HotWater,
}

impl Flow {
    /// All flows of energy.
    pub(crate) const ALL: [Self; 6] =
        [Self::Import, Self::Export, Self::Absolute, Self::Heat, Self::ReactiveImport, Self::ReactiveExport];

    fn is_measured_in(self, unit: &str) -> bool {
        match self {
            Self::ReactiveImport | Self::ReactiveExport => unit == "varh",
            Self::ColdWater | Self::HotWater => unit == "m3",
            _ => matches!(unit, "Wh" | "J"),
        }
    }

    pub(crate) fn is_electric(self) -> bool {
        !matches!(self, Self::Heat | Self::ColdWater | Self::HotWater)
    }

    pub(crate) fn name(self) -> &'static str {
        self.names()[0]
    }

    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Import => &["active_import", "active_import_interval"],
            Self::Export => &["active_export", "active_export_interval"],
            Self::Absolute => &["active_absolute"],
            Self::Heat => &["heat_energy", "heat_energy_ch1", "heat"],
            Self::ReactiveImport => &["reactive_import", "reactive_import_interval"],
            Self::ReactiveExport => &["reactive_export", "reactive_export_interval"],
            Self::ColdWater => &["cold_water_volume"],
            Self::HotWater => &["hot_water_volume"],
        }
    }
}

/// How to read one flow from the rows of one layout.
pub(crate) struct EnergyColumns {
    /// The columns to add up, each with the power of ten that takes it to `unit`.
    parts: Vec<(usize, i8)>,
    /// "Wh", "J", "varh" or "m3".
    pub(crate) unit: &'static str,
    /// Each row holds what was used in its period, and not a running total.
    pub(crate) is_interval_value: bool,
    pub(crate) is_by_tariff: bool,
}

impl EnergyColumns {
    /// Returns `None` if the layout has no such column, or if its unit is not a known unit of energy.
    pub(crate) fn find(view: &View, flow: Flow) -> Option<Self> {
        let whole = flow.names().iter().find_map(|name| view.index_of(name));
        let tariffs = (1..=8).filter_map(|tariff| view.index_of(&format!("{}_t{tariff}", flow.name())));
        let indexes: Vec<usize> = whole.map_or_else(|| tariffs.collect(), |index| vec![index]);
        let scale = |index: &usize| Scale::of_symbol(view.source.layout.columns[*index].unit()?);
        let first = indexes.first()?;
        let code = scale(first)?.unit;
        let part = |index: &usize| Some((*index, scale(index).filter(|it| it.unit == code)?.scaler));
        Some(Self {
            parts: indexes.iter().map(part).collect::<Option<_>>()?,
            unit: dlms::unit_symbol(code).filter(|unit| flow.is_measured_in(unit))?,
            is_interval_value: view.is_interval_value(*first),
            is_by_tariff: whole.is_none(),
        })
    }

    /// Like [`Self::find`], but both directions together may also be the sum of each direction's columns.
    pub(crate) fn find_or_add(view: &View, flow: Flow) -> Option<Self> {
        Self::find(view, flow).or_else(|| {
            let [import, export] = [Flow::Import, Flow::Export].map(|it| Self::find(view, it));
            let (mut sum, export) = import.zip(export).filter(|_| matches!(flow, Flow::Absolute))?;
            let is_alike = (sum.unit, sum.is_interval_value) == (export.unit, export.is_interval_value);
            sum.parts.extend(export.parts);
            is_alike.then_some(sum)
        })
    }

    /// By how much the meter may have rounded what [`Self::read`] gives.
    pub(crate) fn rounding(&self, view: &View, row: &Row) -> f64 {
        let of_part = |&(index, scaler): &(usize, i8)| {
            let value = view.number(row, index)?.scaled(scaler);
            let is_float = matches!(row.cells.get(index)?, dlms::Data::F32(_));
            Some(value.last_place().max(if is_float {
                value.to_f64() * f64::from(f32::EPSILON)
            } else {
                0.0
            }))
        };
        self.parts.iter().filter_map(of_part).sum()
    }

    /// Returns `None` if there is cause to doubt the row.
    pub(crate) fn read(&self, view: &View, row: &Row) -> Option<Decimal> {
        self.parts.iter().try_fold(Decimal::ZERO, |sum, (index, scaler)| {
            sum.plus(view.trusted_number(row, *index).filter(|it| !it.is_negative())?.scaled(*scaler))
        })
    }
}
