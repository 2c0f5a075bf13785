//! The registers that are billed, and the columns that hold them.

use crate::{
    model::{Decimal, Scale},
    report::{View, table::Locale},
};
use dlms::Obis;

/// The international calorie has 4.1868 J.
const JOULES_IN_A_GCAL: i128 = 4_186_800_000;
const GCAL_PLACES: i8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Register(pub(crate) Obis);

/// Where the rows of one layout have a register.
#[derive(Clone, Copy)]
pub(super) struct RegisterColumn {
    pub(super) register: Register,
    pub(super) index: usize,
    /// What the value as `export` shows it is multiplied by, to give Wh, J or m³.
    pub(super) factor: Decimal,
    /// Each row holds what was used in its period, and not a running total.
    pub(super) is_amount: bool,
}

impl Register {
    pub(super) const IMPORT: Self = Self(Obis([1, 0, 1, 8, 0, 255]));
    pub(super) const HEAT: Self = Self(Obis([6, 0, 1, 8, 0, 255]));
    pub(super) const VOLUME: Self = Self(Obis([8, 0, 1, 0, 0, 255]));

    /// Active energy by tariff, heat, gas, and cold and hot water.
    pub(crate) fn is_billed(obis: Obis) -> bool {
        matches!(
            obis.0,
            [1, _, 1 | 2 | 15, 8, 0..=8, 255]
                | [6, _, 1, 8, 0 | 1, 255]
                | [6 | 8 | 9, _, 1, 0, 0, 255]
                | [7, _, 3, 0 | 1, 0, 255]
        )
    }

    pub(super) fn is_electric(self) -> bool {
        self.0.0[0] == 1
    }

    pub(super) fn is_import(self) -> bool {
        matches!(self.0.0, [1, _, 1, ..])
    }

    pub(super) fn is_export(self) -> bool {
        matches!(self.0.0, [1, _, 2, ..])
    }

    /// Both directions added up, which is all that some meters keep.
    pub(super) fn is_absolute(self) -> bool {
        matches!(self.0.0, [1, _, 15, ..])
    }

    /// The total is tariff 0.
    pub(crate) fn tariff(self) -> u8 {
        if self.is_electric() { self.0.0[4] } else { 0 }
    }

    pub(crate) fn unit(self) -> &'static str {
        match self.0.0[0] {
            1 => "kWh",
            6 => "Gcal",
            _ => "m³",
        }
    }

    pub(super) fn unit_in(self, locale: Locale) -> &'static str {
        let russian = match self.0.0[0] {
            1 => "кВт·ч",
            6 => "Гкал",
            _ => "м³",
        };
        locale.pick(self.unit(), russian)
    }

    pub(crate) fn name(self, locale: Locale) -> String {
        let name = match self.0.0 {
            [1, _, 2, _, 0, _] => locale.pick("Export", "Отдача").to_owned(),
            [1, _, 2, _, tariff, _] => format!("{}{tariff}", locale.pick("Export T", "Отдача Т")),
            [1, _, _, _, 0, _] => locale.pick("Total", "Сумма").to_owned(),
            [1, _, _, _, tariff, _] => format!("{}{tariff}", locale.pick("T", "Т")),
            [6, _, _, _, 0, _] => locale.pick("Heat", "Тепло").to_owned(),
            [6, ..] => locale.pick("Heat in hot water", "Тепло в ГВС").to_owned(),
            [7, _, _, 0, ..] => locale.pick("Gas, uncorrected", "Газ, рабочий объём").to_owned(),
            [7, ..] => locale.pick("Gas", "Газ").to_owned(),
            [8, ..] => locale.pick("Cold water", "Холодная вода").to_owned(),
            _ => locale.pick("Hot water", "Горячая вода").to_owned(),
        };
        match self.0.0[1] {
            0 => name,
            channel => format!("{name}, {} {channel}", locale.pick("channel", "канал")),
        }
    }

    /// Converts Wh, J or m³ to the unit of the bill. Only Gcal are rounded.
    pub(super) fn billed(self, value: Decimal) -> Option<Decimal> {
        match self.0.0[0] {
            1 => Some(value.scaled(-3)),
            6 => value.divided_by(Decimal::new(JOULES_IN_A_GCAL, 0), GCAL_PLACES),
            _ => Some(value),
        }
    }

    /// Converts the unit of the bill to Wh, J or m³.
    pub(super) fn unbilled(self, value: Decimal) -> Option<Decimal> {
        match self.0.0[0] {
            1 => Some(value.scaled(3)),
            6 => value.times(Decimal::new(JOULES_IN_A_GCAL, 0)),
            _ => Some(value),
        }
    }

    pub(super) fn factor_for(self, unit: &str) -> Option<Decimal> {
        if unit.eq_ignore_ascii_case("Gcal") && self.unit() == "Gcal" {
            return self.unbilled(Decimal::ONE);
        }
        let scale = Scale::of_symbol(unit)?;
        match (self.0.0[0], dlms::unit_symbol(scale.unit)?) {
            (1, "Wh") | (6, "J") | (7..=9, "m3") => Some(Decimal::ONE.scaled(scale.scaler)),
            (6, "Wh") => Some(Decimal::new(36, 2).scaled(scale.scaler)),
            _ => None,
        }
    }

    /// A readout's own address has no OBIS code, so its name in the family file says what it is.
    fn named(name: &str) -> Option<Self> {
        let tariff = name.strip_prefix("active_import_t").and_then(|number| number.parse().ok());
        match name {
            "active_import" => Some(Self::IMPORT),
            "heat" | "heat_energy" => Some(Self::HEAT),
            _ => tariff
                .filter(|tariff| (1..=8).contains(tariff))
                .map(|tariff| Self(Obis([1, 0, 1, 8, tariff, 255]))),
        }
    }
}

impl RegisterColumn {
    pub(super) fn all_in(view: &View) -> Vec<Self> {
        let mut found = Vec::<Self>::new();
        for (index, column) in view.source.layout.columns.iter().enumerate() {
            let (register, is_amount) = match column.obis.0 {
                _ if !column.is_value() || column.element != 0 || column.has_wrong_unit() => continue,
                _ if column.address().is_some() => (Register::named(view.name_of(index)), false),
                [medium @ (8 | 9), channel, 1, 1, 0, 255] => {
                    (Some(Register(Obis([medium, channel, 1, 0, 0, 255]))), true)
                }
                // Only this profile dates the value at the due date by that date.
                [medium @ (6 | 8 | 9), channel, 1, 2, 0, 255] if view.source.layout.name == "due_date" => {
                    (Some(Register(Obis([medium, channel, 1, 0, 0, 255]))), false)
                }
                _ => (
                    Register::is_billed(column.obis).then_some(Register(column.obis)),
                    view.is_interval_value(index),
                ),
            };
            let register = register
                .filter(|it| found.iter().all(|known| (known.register, known.is_amount) != (*it, is_amount)));
            found.extend(register.and_then(|register| {
                Some(Self { register, index, factor: register.factor_for(column.unit()?)?, is_amount })
            }));
        }
        found
    }
}
