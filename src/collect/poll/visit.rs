//! One visit to a meter, and what is remembered of it.

use super::{Poll, Purpose, report::VisitReport};
use crate::{
    alarm,
    collect::{
        context::{BusDemand, Collector},
        driver::{self, Driver, Failure, History, Lockout, PassThroughOutcome, RoundTrip, Session},
    },
    command::PassThrough,
    config::{Medium, Meter},
    link::Line,
    model::{Cause, DAY, HOUR, MeterState, Problem, text},
    store::{Alias, MeterStore},
};
use std::time::Duration;
use tokio::time::Instant;
use tracing::{error, info, warn};

/// A meter's turn on its line: to collect, to carry out a command, or to pass a head-end through.
pub(crate) struct Visit<'a> {
    pub(crate) collector: &'a Collector,
    pub(crate) meter: &'a Meter,
    pub(crate) line: &'a mut Option<Line>,
    /// The number of visits in a row that have failed before this one.
    pub(crate) failures: u32,
    pub(crate) round_trip: &'a mut RoundTrip,
    /// See `History::brief_timeout`. Only collection uses it.
    pub(crate) brief_timeout: Option<Duration>,
}

impl<'a> Visit<'a> {
    pub(crate) async fn collect(&mut self, purpose: Purpose, demand: &dyn BusDemand) -> VisitReport {
        self.try_collect(purpose, demand).await.unwrap_or_else(|failure| {
            error!(%failure, "cannot record the visit");
            VisitReport { failure: Some(Cause::Store), ..VisitReport::default() }
        })
    }

    async fn try_collect(
        &mut self,
        purpose: Purpose,
        demand: &dyn BusDemand,
    ) -> Result<VisitReport, Failure> {
        let (collector, meter) = (self.collector, self.meter);
        if meter.only_pushes() {
            return self.listen(purpose).await;
        }
        let meter_store = collector.store.meter_store(&meter.name)?;
        let mut meter_state = collector.store.meter_state(&meter.name)?;
        if let Some(seconds) = self.lockout().remaining(meter_state.auth_backoff.as_ref(), &meter.access) {
            let (due_in, profile_problem) = (seconds.min(HOUR), Some(Cause::Refused));
            return Ok(VisitReport { due_in, profile_problem, ..VisitReport::default() });
        }
        let had_line = self.line.is_some();
        let history = History {
            failures: self.failures,
            brief_timeout: self.brief_timeout,
            ..self.history(&meter_state)
        };
        let mut session = Session::new(collector, meter, self.line, history);
        if Lockout::is_lifted(&meter_state) {
            session.try_configured_keys_too();
        }
        let mut driver = Driver::new(session);
        let settings = Some(meter.fingerprint(collector.store.id()));
        let is_changed = meter_state.tried != settings;
        let mut poll = Poll::new(collector, meter, &meter_store, &mut meter_state, &mut driver, purpose)?;
        if !poll.has_work() && !is_changed {
            let report = poll.report();
            // The configuration may have changed what counts as an alarm.
            alarm::check_meter(&collector.store, &collector.config, &collector.clock, meter, &meter_state)?;
            return Ok(report);
        }
        let failure = poll.run(demand).await.err();
        let mut report = poll.report();
        // One lost request to a meter that was well is not a problem yet. Nor is the end of a meter's own call.
        report.is_recorded = match (&failure, &meter.bus.medium) {
            (Some(Failure::LineLost(_) | Failure::NoLine(_)), Medium::CallIn(_)) => !had_line,
            (Some(Failure::Protocol(_)), _) => {
                purpose == Purpose::Everything
                    || self.failures > 0
                    || (is_changed && meter_state.tried.is_some())
                    || meter_state.last_contact.is_none()
                    || meter_state.problem.is_some()
            }
            _ => true,
        };
        report.echoed = failure.as_ref().is_some_and(Failure::is_echo);

        let has_clock = driver.capabilities().clock;
        let end = driver.close(failure, &meter_state).await;
        let failure = end.failure.as_ref();
        (report.failure, report.quality) = (failure.map(|failure| failure.for_planning(meter)), end.quality);
        (meter_state.learned, *self.round_trip) = (end.learned, end.round_trip);
        if let Some(title) = end.system_title.filter(|_| report.reached) {
            collector.store.set_alias(&meter.name, Alias::SystemTitle, Some(&hex::encode(title)))?;
        }
        if failure.is_none() || report.is_recorded {
            meter_state.tried = settings;
        }
        if failure.is_some() {
            meter_state.silent_since.get_or_insert(collector.clock.now());
        }
        // With `trust_unit`, only the meter's clock can show that the unit's has been set back.
        let is_confirmed =
            collector.clock.is_trusted() || meter_state.clock_error.is_none_or(|error| error.abs() < HOUR);
        if report.reached && is_confirmed && collector.config.trusts(&collector.clock) {
            collector.store.redate_replacements(&meter.name, &mut meter_state, collector.clock.now())?;
        }
        Lockout::forget_doubtful(&mut meter_state, failure, end.quality.was_noisy);
        let corrects_clock = report.reached && has_clock && self.clock_needs_correction(&meter_state)?;
        if corrects_clock {
            meter_state.corrected = Some(collector.clock.now());
        }
        self.record(&meter_store, &mut meter_state, failure.filter(|_| report.is_recorded), report.reached)?;
        if corrects_clock {
            collector.clock_corrector.correct(&meter.name);
        }
        if report.reached && failure.is_none() && !demand.must_stop() {
            self.clear_alarm_words(&meter_store, &mut meter_state).await?;
        }
        Ok(report)
    }

    /// `began` is the time since which only head-ends have had the line.
    pub(crate) async fn pass_through(
        &mut self,
        head_end: PassThrough,
        began: Instant,
        demand: &dyn BusDemand,
    ) -> PassThroughOutcome {
        let Ok(meter_state) =
            self.collector.store.meter_state(&self.meter.name).inspect_err(|error| error!("{error}"))
        else {
            return PassThroughOutcome::default();
        };
        let history = self.history(&meter_state);
        let session = Session::new(self.collector, self.meter, self.line, history);
        driver::pass_through(session, meter_state, head_end, began, demand).await
    }

    pub(super) fn history(&self, meter_state: &MeterState) -> History {
        History { learned: meter_state.learned.clone(), round_trip: *self.round_trip, ..History::default() }
    }

    pub(super) fn lockout(&self) -> Lockout<'a> {
        Lockout { collector: self.collector, meter: self.meter }
    }

    /// The clock is corrected at most once a day, because meters log each shift, and some limit them.
    fn clock_needs_correction(&self, meter_state: &MeterState) -> Result<bool, Failure> {
        let Collector { config, clock, store, clock_corrector, .. } = self.collector;
        let band = config.clock.tolerance.whole_seconds() + 1..=config.clock.limit.whole_seconds();
        let is_due = config.clock.correct
            && meter_state.clock_error.is_some_and(|error| band.contains(&error.abs()))
            && meter_state.corrected.is_none_or(|last| !(0..DAY).contains(&(clock.now().0 - last.0)))
            && clock_corrector.is_available()
            && config.commands.allow("sync_clock").is_ok()
            && config.trusts(clock);
        let Some(serial) = meter_state.serial.as_ref().filter(|_| is_due) else { return Ok(false) };
        let family = store
            .device_model(&self.meter.name, serial)?
            .and_then(|(_, known)| config.families.get(&known.family));
        Ok(family.is_some_and(|family| family.control.shifts_clock))
    }

    /// Stores the meter's state, and logs what has changed in it.
    pub(super) fn record(
        &self,
        meter_store: &MeterStore,
        meter_state: &mut MeterState,
        failure: Option<&Failure>,
        reached: bool,
    ) -> Result<(), Failure> {
        let (now, lockout) = (self.collector.clock.now(), self.lockout());
        if reached {
            (meter_state.last_contact, meter_state.auth_backoff, meter_state.silent_since) =
                (Some(now), None, None);
        }
        if let Some(pause) =
            lockout.after(failure, meter_state, meter_state.auth_backoff.as_ref(), &self.meter.access)
        {
            meter_state.auth_backoff = Some(pause);
        }
        meter_state.control_auth_backoff.take_if(|pause| !lockout.applies(pause, &self.meter.control));
        let problem = failure.map(|failure| failure.problem(self.meter, now));
        match (&problem, &meter_state.problem) {
            (Some(new), Some(old)) if new.cause == old.cause => {
                meter_state.problem = Some(Problem { since: old.since, ..new.clone() });
            }
            (Some(new), _) => {
                warn!("{new}");
                (meter_state.problem, meter_state.explanation) = (problem.clone(), None);
            }
            (None, Some(old)) if reached => {
                info!("answers again after {}", text::rough_duration(now.0 - old.since.0));
                meter_state.problem = None;
            }
            (None, _) => {}
        }
        meter_store.save_meter_state(meter_state)?;
        if meter_state.auth_backoff.is_some() || (meter_state.control_auth_backoff.is_some() && !reached) {
            // A restart must not forget the refusal and send the password again.
            self.collector.store.commit()?;
        }
        let Collector { store, config, clock, .. } = self.collector;
        Ok(alarm::check_meter(store, config, clock, self.meter, meter_state)?)
    }
}
