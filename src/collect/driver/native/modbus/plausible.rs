//! Whether values can be those of a meter. Modbus does not say what a register means, so only this shows a
//! wrong map.

use crate::{
    collect::driver::own_readings::is_total,
    family::Register,
    model::{Column, Decimal},
};
use dlms::{Data, Obis};

/// The registers of two numbers, or in the wrong order, mostly make a float outside these sizes.
const SIZES: std::ops::Range<f64> = 1e-12..1e16;
/// A meter without load may show one or two odd values, such as a power factor. This many show a wrong map.
const TOO_MANY_ODD: usize = 3;

pub(super) type Cell<'m> = (&'m Register, Data);

fn exact(column: &Column, cell: &Data) -> Option<Decimal> {
    Some(Decimal::from_data(cell)?.scaled(column.scaling.scaler()))
}

fn size(column: &Column, cell: &Data) -> Option<f64> {
    match *cell {
        // A `Decimal` does not hold the largest floats.
        Data::F32(float) => Some(f64::from(float) * 10_f64.powi(column.scaling.scaler().into())),
        Data::F64(float) => Some(float * 10_f64.powi(column.scaling.scaler().into())),
        _ => exact(column, cell).map(Decimal::to_f64),
    }
}

/// A null is possible.
pub(super) fn is_possible(column: &Column, cell: &Data) -> bool {
    let Some(value) = size(column, cell).filter(|value| *value != 0.0) else { return true };
    SIZES.contains(&value.abs())
        && match (column.unit(), column.obis.0) {
            (Some("V"), _) => (0.0..1e6).contains(&value),
            (Some("A"), _) => value.abs() < 1e6,
            (Some("Hz"), _) => (10.0..500.0).contains(&value),
            (None, [1, _, 13 | 33 | 53 | 73, 7, ..]) => value.abs() < 1.01,
            // Import less export may be negative.
            (_, [1, _, 16 | 36 | 56 | 76, ..]) => true,
            _ => value > 0.0 || !is_total(column),
        }
}

/// Says what is wrong with a value that is not possible.
fn describe((register, cell): &Cell<'_>) -> String {
    let (column, address) = (&register.column, register.address);
    let (value, unit) = (size(column, cell).unwrap_or_default(), column.unit().unwrap_or_default());
    format!("register {address:#06X} gives {value:.3e} {unit} for {}", column.obis)
}

/// Says why these cannot be the values of a meter that the map is for.
pub(super) fn objection(cells: &[Cell<'_>]) -> Option<String> {
    let odd = Vec::from_iter(cells.iter().filter(|(register, cell)| !is_possible(&register.column, cell)));
    let is_many = odd.len() >= TOO_MANY_ODD.min(cells.len().div_ceil(2));
    let worst =
        odd.iter().find(|(register, _)| is_total(&register.column)).or(odd.first().filter(|_| is_many));
    // A new water meter may show only zeros, but an electricity meter that answers has a voltage.
    let has_voltage = cells.iter().any(|(register, _)| register.column.unit() == Some("V"));
    let is_empty = has_voltage && count_non_zero(cells) == 0;
    worst.map(|cell| describe(cell)).or_else(|| is_empty.then(|| "all of its registers are empty".to_owned()))
}

pub(super) fn count_non_zero(cells: &[Cell<'_>]) -> usize {
    cells.iter().filter(|(register, cell)| size(&register.column, cell).is_some_and(|it| it != 0.0)).count()
}

/// Whether a value is a voltage of the mains, as it is on a meter's terminals or behind a transformer.
pub(super) fn is_mains((register, cell): &Cell<'_>) -> bool {
    size(&register.column, cell).is_some_and(|volts| (50.0..500.0).contains(&volts))
}

/// Whether the tariffs of the total that `tariff` belongs to add up to it. It is true for any other value.
pub(super) fn adds_up(tariff: &Column, cells: &[Cell<'_>]) -> bool {
    let Obis([1, channel, quantity, 8, 1..=255, 255]) = tariff.obis else { return true };
    let (mut total, mut sum, mut rounding) = (None, 0.0, 0.0);
    for (Register { column, .. }, cell) in cells {
        let (Obis([1, b, c, 8, number, 255]), Some(value)) = (column.obis, exact(column, cell)) else {
            continue;
        };
        if (b, c) == (channel, quantity) {
            rounding += value.last_place();
            if number == 0 { total = Some(value.to_f64()) } else { sum += value.to_f64() }
        }
    }
    // The total and its tariffs are read one after the other.
    total.is_none_or(|total: f64| (total - sum).abs() <= rounding + total / 1000.0)
}
