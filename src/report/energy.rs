//! Which columns of a profile count energy. The names that the family files give decide that.

use super::View;
use crate::model::{Decimal, Row, Scale};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Import,
    Export,
    /// Both directions added up, which is all that some meters keep.
    Absolute,
    Heat,
}

impl Flow {
    pub(crate) fn name(self) -> &'static str {
        self.names()[0]
    }

    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Import => &["active_import", "active_import_interval"],
            Self::Export => &["active_export", "active_export_interval"],
            Self::Absolute => &["active_absolute"],
            Self::Heat => &["heat_energy", "heat_energy_ch1", "heat"],
        }
    }
}

/// How to read one flow from the rows of one layout.
pub(crate) struct Gauge {
    /// The columns to add up, each with the power of ten that takes it to `unit`.
    parts: Vec<(usize, i8)>,
    /// "Wh" or "J".
    pub(crate) unit: &'static str,
    /// Each row holds what was used in its period, and no running total.
    pub(crate) is_amount: bool,
    pub(crate) is_by_tariff: bool,
}

impl Gauge {
    /// `None` if the layout has no such column, or its unit is no energy that is known.
    pub(crate) fn find(view: &View, flow: Flow) -> Option<Self> {
        let whole = flow.names().iter().find_map(|name| view.place_of(name));
        let tariffs = (1..=8).filter_map(|tariff| view.place_of(&format!("{}_t{tariff}", flow.name())));
        let places: Vec<usize> = whole.map_or_else(|| tariffs.collect(), |place| vec![place]);
        let scale = |place: &usize| Scale::of_symbol(view.source.layout.columns[*place].unit()?);
        let first = places.first()?;
        let code = scale(first)?.unit;
        let part = |place: &usize| Some((*place, scale(place).filter(|it| it.unit == code)?.scaler));
        Some(Self {
            parts: places.iter().map(part).collect::<Option<_>>()?,
            unit: dlms::unit_symbol(code).filter(|unit| matches!(*unit, "Wh" | "J"))?,
            is_amount: view.is_amount(*first),
            is_by_tariff: whole.is_none(),
        })
    }

    /// `None` where there is cause to doubt the row.
    pub(crate) fn read(&self, view: &View, row: &Row) -> Option<Decimal> {
        self.parts.iter().try_fold(Decimal::ZERO, |sum, (place, scaler)| {
            sum.plus(view.sound_number(row, *place).filter(|it| !it.is_negative())?.scaled(*scaler))
        })
    }
}
