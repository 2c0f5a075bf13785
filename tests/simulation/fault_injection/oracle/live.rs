//! Checks the totals that the unit reads from a meter of a native protocol, and dates itself.

use super::{Oracle, without};
use crate::{
    fault_injection::rig::Part,
    site::{HOUR, MINUTE, Plain, SECOND, is_live},
};
use jiff::Timestamp;
use sim::{Meter, Protocol, TruthRow};
use std::collections::BTreeMap;

const DAILY: &str = "1.0.98.2.0.255";

/// The number in a row's cell for this code.
pub(super) fn number((_, _, cells): &Plain, code: &str) -> Option<f64> {
    cells
        .iter()
        .find_map(|cell| cell.strip_prefix(code)?.strip_prefix(":2 ")?.split(' ').next()?.parse().ok())
}

/// Whether each total of the row is one that the meter has shown at one of these times.
fn was_shown(row: &Plain, shown: &[TruthRow]) -> bool {
    let fits = |place: usize| {
        let stored = number(row, &shown[0].cells[place].obis.to_string());
        stored.is_none() || shown.iter().any(|it| it.cells[place].value.parse().ok() == stored)
    };
    shown.first().is_some_and(|first| (0..first.cells.len()).all(fits))
}

impl Oracle<'_> {
    pub(super) fn check_live_rows(&mut self, point: usize, meter: &Meter) {
        let Some(protocol) = meter.protocol() else { return };
        let (rig, serial, shown) = (self.rig, meter.spec().serial, meter.totals_shown());
        let (name, mut faults) = (&rig.points[point].name, BTreeMap::<_, Vec<String>>::new());
        let mut midnights = Vec::new();
        for (row, quality) in
            rig.site.stored(name, &serial).iter().filter(|(row, quality)| is_live(row, quality))
        {
            let time: Timestamp = row.1.parse().unwrap();
            // A reading takes a while on a bad line, and is dated by its end.
            let span = match number(row, "reading_delay") {
                _ if quality.iter().any(|it| it == "time_ambiguous") => Timestamp::MIN..Timestamp::MAX,
                Some(delay) => time - 2 * MINUTE..time + SECOND.mul_f64(delay + 2.0),
                None => time - HOUR..time + 2 * SECOND,
            };
            let [first, end] = [span.start, span.end].map(|time| shown.partition_point(|it| it.time < time));
            if !was_shown(row, &shown[first..end]) {
                faults
                    .entry("with totals that the meter did not show then")
                    .or_default()
                    .push(format!("{row:?}"));
            }
            midnights.extend((row.0 == DAILY).then_some(time));
        }
        if matches!(protocol, Protocol::Mercury200 | Protocol::MBus | Protocol::Modbus) {
            let missing = self.owed_midnights(point, meter).into_iter().filter(|it| !midnights.contains(it));
            missing.for_each(|time| faults.entry("not read at midnight").or_default().push(time.to_string()));
        }
        for (fault, rows) in faults {
            self.violations.push(format!(
                "{name} {serial}: {} rows {fault}\n  from {:.400}",
                rows.len(),
                rows[0]
            ));
        }
    }

    /// The midnights around which all was in order, and whose rows the last store must still have.
    fn owed_midnights(&self, point: usize, meter: &Meter) -> Vec<Timestamp> {
        let last_loss = self.salvages.iter().rfind(|it| !it.spares_rows).map_or(Timestamp::MIN, |it| it.time);
        let wrong_clock = self.rig.outages.iter().filter(|it| it.0 == Part::UnitClock).map(|it| it.1.clone());
        let mut owed = Vec::new();
        for span in without(self.readable(point, meter), wrong_clock.chain([Timestamp::MIN..last_loss])) {
            // The longest pause before a silent meter is tried again is an hour.
            let mut day = (span.start + 2 * HOUR).to_zoned_datetime(meter.spec().zone);
            loop {
                day = day.tomorrow().unwrap().start_of_day().unwrap();
                if day.timestamp() + HOUR > span.end {
                    break;
                }
                owed.extend(Some(day.timestamp()).filter(|time| !self.was_full(*time, Timestamp::MAX)));
            }
        }
        owed
    }
}
