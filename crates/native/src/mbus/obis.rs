//! The OBIS codes that OMS gives to records.

use super::{
    Function, Record, Secondary, Telegram, Value,
    meaning::{BACKWARD, FORWARD, UNCORRECTED},
};
use dlms::Obis;

impl Telegram {
    /// For each record, the code of its register, whatever its storage number is.
    ///
    /// If several records could be the register, the one without a VIFE is. If that leaves several in the same
    /// unit, none is: only the meter's manual tells them apart.
    pub fn codes(&self) -> Vec<Option<Obis>> {
        let group = self.identity.and_then(group_a);
        let fitting = Vec::from_iter(self.records.iter().map(|record| code(group?, record)));
        let all = || self.records.iter().zip(fitting.iter().copied());
        let unless_rivalled = |(record, code): (&Record, Option<Obis>)| {
            let rivals = all().filter(|(other, its)| {
                (other.storage, other.meaning.unit, *its) == (record.storage, record.meaning.unit, code)
                    && other.meaning.extensions.len() <= record.meaning.extensions.len()
            });
            code.filter(|_| rivals.count() == 1)
        };
        all().map(unless_rivalled).collect()
    }
}

/// The code of a total's value at the due date. Electricity and gas have none.
pub fn at_due_date(total: Obis) -> Option<Obis> {
    match total.0 {
        [a @ (4..=6 | 8 | 9), b, c @ 1, 0, 0, f] | [a @ (5 | 6), b, c @ 2, 0, 0, f] => {
            Some(Obis([a, b, c, 2, 0, f]))
        }
        _ => None,
    }
}

fn group_a(identity: Secondary) -> Option<u8> {
    Some(match identity.medium() {
        0x02 => 1,
        0x08 => 4,
        0x0A | 0x0B => 5,
        0x04 | 0x0C | 0x0D => 6,
        0x03 => 7,
        0x07 | 0x16 => 8,
        0x06 | 0x15 => 9,
        _ => return None,
    })
}

fn code(a: u8, record: &Record) -> Option<Obis> {
    let Record { meaning, .. } = record;
    let is_number = matches!(record.value, Value::Integer(_) | Value::Float(_) | Value::Missing);
    if record.function != Function::Present || record.subunit != 0 || meaning.is_named_by_meter || !is_number
    {
        return None;
    }
    let [c, d, e] = match (a, meaning.name.as_str(), &meaning.extensions[..], record.tariff) {
        (1, ..) if !matches!(meaning.unit, Some("Wh" | "W")) => return None,
        (1, "energy", [] | [FORWARD], tariff @ 0..=8) => [1, 8, tariff as u8],
        (1, "energy", [BACKWARD], tariff @ 0..=8) => [2, 8, tariff as u8],
        (1, "power", [] | [FORWARD], 0) => [1, 7, 0],
        (1, "power", [BACKWARD], 0) => [2, 7, 0],
        (4, "heat_cost_units", [], 0) => [1, 0, 0],
        (5 | 6, "energy", [] | [FORWARD], 0) => [1, 0, 0],
        (5 | 6, "volume", [] | [FORWARD], 0) => [2, 0, 0],
        (5 | 6, "power", [], 0) => [8, 0, 0],
        (5 | 6, "volume_flow", [], 0) => [9, 0, 0],
        (5 | 6, "flow_temperature", [], 0) => [10, 0, 0],
        (5 | 6, "return_temperature", [], 0) => [11, 0, 0],
        (5 | 6, "temperature_difference", [], 0) => [12, 0, 0],
        (7, "volume", [UNCORRECTED], 0) => [3, 0, 0],
        (7, "volume", [], 0) => [3, 1, 0],
        (8 | 9, "volume", [] | [FORWARD], 0) => [1, 0, 0],
        (8 | 9, "volume_flow", [], 0) => [2, 0, 0],
        _ => return None,
    };
    Some(Obis([a, 0, c, d, e, 255]))
}
