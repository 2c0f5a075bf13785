//! The names and forms of the values in both Mercury protocols.

use crate::{
    decode::report::{NamedValue, Report},
    model::{Decimal, Local},
};
use dlms::DateTime;
use native::mercury::Measured;

pub(super) const ENERGIES: [&str; 8] = [
    "active_import",
    "active_export",
    "reactive_import",
    "reactive_export",
    "reactive_q1",
    "reactive_q2",
    "reactive_q3",
    "reactive_q4",
];

pub(super) fn add(report: &mut Report, name: &str, value: Option<impl ToString>) {
    let named = |value: String| NamedValue { name: name.to_owned(), value, ..NamedValue::default() };
    report.values.extend(value.map(|value| named(value.to_string())));
}

pub(super) fn add_time(report: &mut Report, name: &str, time: Option<DateTime>) {
    add(report, name, time.and_then(|fields| Local::from_fields(&fields)).map(Local::civil));
}

/// The energy that was used during a period has no code here, so `with_codes` is false for it.
pub(super) fn add_measured(report: &mut Report, registers: &[Measured], with_codes: bool) {
    for &Measured { obis, value, scaler, unit } in registers {
        let Some(value) = value else { continue };
        report.values.push(NamedValue {
            name: name(obis.0),
            value: Decimal::new(value.into(), scaler.into()).to_string(),
            unit: dlms::unit_symbol(unit).map(str::to_owned),
            details: with_codes.then(|| ("obis".to_owned(), obis.to_string().into())).into_iter().collect(),
        });
    }
}

/// The name that the family `generic` has for the code.
fn name([medium, _, c, d, tariff, _]: [u8; 6]) -> String {
    let stem = match (medium, c % 20, d) {
        (0, _, 9) => return "temperature".to_owned(),
        (0, ..) => return "battery_voltage".to_owned(),
        (_, kind @ 1..=8, 8) => ENERGIES[usize::from(kind - 1)],
        (_, 1, _) => "active_power",
        (_, 3, _) => "reactive_power",
        (_, 9, _) => "apparent_power",
        (_, 11, _) => "current",
        (_, 12, _) => "voltage",
        (_, 13, _) => "power_factor",
        _ => "frequency",
    };
    match (c / 20, tariff) {
        (0, 0) => stem.to_owned(),
        (0, tariff) => format!("{stem}_t{tariff}"),
        (phase, _) => format!("{stem}_l{phase}"),
    }
}
