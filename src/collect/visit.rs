//! One visit to a meter, and what is remembered of it.

use super::{
    Collector,
    diagnosis::Failure,
    pace::{Pace, Report},
    round_trip::RoundTrip,
    rounds::{Purpose, Rounds},
    session::Session,
};
use crate::{
    alarm,
    config::{Access, Medium, Meter},
    link::Line,
    model::{Cause, Contact, DAY, HOUR, Hold, Problem, text},
    store::{Alias, Ledger},
};
use dlms::client::Error;
use sha2::{Digest, Sha256};
use tracing::{error, info, warn};

const LONGEST_HOLD: i64 = 7 * DAY;

pub(super) struct Visit<'a> {
    pub(super) collector: &'a Collector,
    pub(super) meter: &'a Meter,
    pub(super) line: &'a mut Option<Line>,
    /// Visits in a row that have failed before this one.
    pub(super) failures: u32,
    pub(super) round_trip: &'a mut RoundTrip,
    /// The meter gets no longer than this to answer its call.
    pub(super) haste: Option<std::time::Duration>,
}

impl Visit<'_> {
    pub(super) async fn collect(&mut self, purpose: Purpose, pace: &dyn Pace) -> Report {
        self.try_collect(purpose, pace).await.unwrap_or_else(|failure| {
            error!(%failure, "cannot record the visit");
            Report { failure: Some(Cause::Store), ..Report::default() }
        })
    }

    async fn try_collect(&mut self, purpose: Purpose, pace: &dyn Pace) -> Result<Report, Failure> {
        let (collector, meter) = (self.collector, self.meter);
        let ledger = collector.store.ledger(&meter.name)?;
        let mut contact = collector.store.contact(&meter.name)?;
        if let Some(seconds) = self.held_for(contact.hold.as_ref(), &meter.access) {
            return Ok(Report { due_in: seconds.min(HOUR), flaw: Some(Cause::Refused), ..Report::default() });
        }
        let had_line = self.line.is_some();
        let mut session = Session::new(collector, meter, self.line, contact.habits.clone());
        (session.failures, session.round_trip, session.haste) = (self.failures, *self.round_trip, self.haste);
        // Only a command with `retry` cuts a hold to nothing.
        if contact.hold.as_ref().is_some_and(|hold| hold.seconds == 0) {
            session.try_configured_keys_too();
        }
        let mut rounds = Rounds::new(&ledger, &mut contact, &mut session, purpose)?;
        if !rounds.has_work() {
            let report = rounds.report();
            // The configuration may have changed what is an alarm.
            alarm::check_meter(&collector.store, &collector.config, &collector.clock, meter, &contact)?;
            return Ok(report);
        }
        let result = rounds.run(pace).await;
        let mut report = rounds.report();
        session.close().await;
        if let Some(title) = session.title.filter(|_| report.reached) {
            collector.store.set_alias(&meter.name, Alias::SystemTitle, Some(&hex::encode(title)))?;
        }
        let failure = result.err();
        if failure.is_some() {
            contact.silent_since.get_or_insert(collector.clock.now());
        }
        // One lost exchange with a meter that was well is no news, and nor is the end of a call.
        report.is_news = match (&failure, &meter.bus.medium) {
            (Some(Failure::LineLost(_) | Failure::NoLine(_)), Medium::CallIn(_)) => !had_line,
            (Some(Failure::Protocol(_)), _) => {
                purpose == Purpose::Everything
                    || self.failures > 0
                    || contact.last_contact.is_none()
                    || contact.problem.is_some()
            }
            _ => true,
        };
        report.echoed = failure.as_ref().is_some_and(Failure::is_echo);
        report.has_linked = session.evidence.has_linked;
        report.collisions = session.evidence.collisions();
        report.clean = Some(session.evidence.clean).filter(|_| !session.evidence.has_retried);
        let is_troubled = session.losses() > 0 || session.evidence.has_retried;
        if contact.last_contact.is_some()
            && (is_troubled || !matches!(failure, Some(Failure::Refused { .. })))
        {
            // A bad line makes doubtful refusals, and these must not add up to days.
            contact.hold.take_if(|hold| hold.seconds < DAY);
        }
        let failure = failure.map(|failure| session.diagnose(failure, &contact));
        report.failure = failure.as_ref().map(|failure| failure.for_planning(meter));
        (contact.habits, *self.round_trip) = (session.habits, session.round_trip);
        let corrects = report.reached && self.is_worth_correcting(&contact)?;
        if corrects {
            contact.corrected = Some(collector.clock.now());
        }
        self.record(&ledger, &mut contact, failure.as_ref().filter(|_| report.is_news), report.reached)?;
        if corrects {
            collector.commands.correct_clock(&meter.name);
        }
        Ok(report)
    }

    /// Once a day at most: meters log each shift, and some limit them.
    fn is_worth_correcting(&self, contact: &Contact) -> Result<bool, Failure> {
        let Collector { config, clock, store, commands, .. } = self.collector;
        let band = config.clock.tolerance.whole_seconds() + 1..=config.clock.limit.whole_seconds();
        let is_due = config.clock.correct
            && contact.clock_error.is_some_and(|error| band.contains(&error.abs()))
            && contact.corrected.is_none_or(|last| !(0..DAY).contains(&(clock.now().0 - last.0)))
            && commands.is_daemon()
            && config.commands.allow("sync_clock").is_ok()
            && config.trusts(clock);
        let Some(serial) = contact.serial.as_ref().filter(|_| is_due) else { return Ok(false) };
        let family = store
            .catalogue(&self.meter.name, serial)?
            .and_then(|(_, known)| config.families.get(&known.family));
        Ok(family.is_some_and(|family| family.control.shifts_clock) && !self.meter.reads_out())
    }

    /// Notes how the meter behaved, and logs what has changed.
    pub(super) fn record(
        &self,
        ledger: &Ledger,
        contact: &mut Contact,
        failure: Option<&Failure>,
        reached: bool,
    ) -> Result<(), Failure> {
        let now = self.collector.clock.now();
        if reached {
            (contact.last_contact, contact.hold, contact.silent_since) = (Some(now), None, None);
        }
        if let Some(hold) = self.hold_after(failure, contact, contact.hold.as_ref(), &self.meter.access) {
            contact.hold = Some(hold);
        }
        contact.control_hold.take_if(|hold| hold.credentials != self.credentials(&self.meter.control));
        let problem = failure.map(|failure| failure.problem(self.meter, now));
        match (&problem, &contact.problem) {
            (Some(new), Some(old)) if new.cause == old.cause => {
                contact.problem = Some(Problem { since: old.since, ..new.clone() });
            }
            (Some(new), _) => {
                warn!("{new}");
                (contact.problem, contact.explanation) = (problem.clone(), None);
            }
            (None, Some(old)) if reached => {
                info!("answers again after {}", text::rough_duration(now.0 - old.since.0));
                contact.problem = None;
            }
            (None, _) => {}
        }
        ledger.save_contact(contact)?;
        if contact.hold.is_some() || (contact.control_hold.is_some() && !reached) {
            // A restart must not forget the refusal and try the password again.
            self.collector.store.commit()?;
        }
        let Collector { store, config, clock, .. } = self.collector;
        Ok(alarm::check_meter(store, config, clock, self.meter, contact)?)
    }

    /// How long `access` is to be left alone, if this failure is its refusal.
    pub(super) fn hold_after(
        &self,
        failure: Option<&Failure>,
        contact: &Contact,
        before: Option<&Hold>,
        access: &Access,
    ) -> Option<Hold> {
        let Some(Failure::Refused { error, certain }) = failure else { return None };
        let credentials = self.credentials(access);
        let before = before.filter(|hold| hold.credentials == credentials).map_or(0, |hold| hold.seconds);
        let is_likely = contact.last_contact.is_none()
            && matches!(error, Error::Rejected { .. } | Error::AuthenticationFailed);
        let least = if *certain || is_likely { DAY } else { HOUR };
        Some(Hold {
            credentials,
            since: self.collector.clock.now(),
            seconds: (4 * before).clamp(least, LONGEST_HOLD),
        })
    }

    /// Seconds for which refused credentials are still to be left alone.
    pub(super) fn held_for(&self, hold: Option<&Hold>, access: &Access) -> Option<i64> {
        let hold = hold.filter(|hold| hold.credentials == self.credentials(access))?;
        // A unit's clock that has started in the past knows only how long it has been running.
        let age = Some(self.collector.clock.now().0 - hold.since.0).filter(|age| *age >= 0);
        let age = age.unwrap_or(self.collector.started.elapsed().as_secs().cast_signed());
        Some(hold.seconds - age).filter(|seconds| *seconds > 0)
    }

    /// Short and salted, so that it gives a password away to no one who reads the store.
    fn credentials(&self, access: &Access) -> String {
        let meter = self.meter;
        let mut place = format!(
            "{} {:?}",
            self.collector.store.id(),
            (&meter.bus.name, &meter.host, meter.address, meter.logical_device)
        );
        if meter.bus.framing.signs_on() {
            place += &format!(" {:?}", meter.bus.sign_on);
        }
        hex::encode(&Sha256::new_with_prefix(place).chain_update(access.digest).finalize()[..3])
    }
}
