//! Whether the bus keeps up with its schedule.

use super::MeterSlot;
use crate::collect::poll::VisitReport;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};
use tokio::time::Instant;

/// A meter counts as late after this many late cycles in a row. The first cycle, and the cycle after an
/// outage, may take long for good reason.
const LATE_CYCLES: u8 = 3;

#[derive(Default)]
pub(super) struct ScheduleLag {
    /// How long commands and head-ends have had the line, in all. This time does not count as lateness.
    command_time: Duration,
    late: BTreeSet<String>,
}

/// How one meter's visits have kept time.
#[derive(Default)]
pub(super) struct CycleTime {
    /// When the last visit began, and the value of `command_time` then.
    last: Option<(Instant, Duration)>,
    late_cycles: u8,
    /// The time between the last two visits, and the time that the schedule asks for.
    cycle: (Duration, Duration),
}

/// When a visit became due, if it did, and when it began.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub(super) due: Option<Instant>,
    pub(super) began: Instant,
}

impl ScheduleLag {
    pub(super) fn add_command_time(&mut self, times: Times, in_flight: usize) {
        self.command_time += times.began.elapsed() / in_flight.max(1) as u32;
    }

    pub(super) fn note(&mut self, slot: &mut MeterSlot, times: Times, report: &VisitReport) {
        let cycle_time = &mut slot.cycle_time;
        match (report.failure, report.interval.filter(|_| report.reached).zip(times.due)) {
            (Some(_), _) => *cycle_time = CycleTime::default(),
            // This visit was a back-fill, or had nothing to do.
            (None, None) => return,
            (None, Some((wanted, due))) => {
                let wanted = Duration::from_secs(wanted.unsigned_abs());
                let Some((last, command_time)) = cycle_time.last.replace((times.began, self.command_time))
                else {
                    return;
                };
                let cycle = (times.began - last).saturating_sub(self.command_time - command_time);
                let waited = times.began - due.max(last);
                let own = if report.backlog.is_some() { Duration::ZERO } else { times.began.elapsed() };
                // A meter that had no new row to give is read seldom, and has not waited.
                let is_late = cycle > wanted + wanted / 5 && waited + own > wanted / 5;
                cycle_time.late_cycles = if is_late { cycle_time.late_cycles.saturating_add(1) } else { 0 };
                cycle_time.cycle = (cycle, wanted);
            }
        }
        if cycle_time.late_cycles >= LATE_CYCLES {
            self.late.insert(slot.meter.name.clone());
        } else {
            self.late.remove(&slot.meter.name);
        }
    }

    /// If a meter is read late in every cycle, returns how long its cycle takes, and how long it may take.
    pub(super) fn worst(&self, slots: &BTreeMap<String, MeterSlot>) -> Option<(Duration, Duration)> {
        let mut cycle_times = self.late.iter().filter_map(|name| Some(&slots.get(name)?.cycle_time));
        cycle_times
            .find(|cycle_time| cycle_time.late_cycles >= LATE_CYCLES)
            .map(|cycle_time| cycle_time.cycle)
    }
}
