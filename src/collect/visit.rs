//! One visit to a meter, and what is remembered of it.

use super::{
    Collector,
    diagnosis::Failure,
    objects,
    pace::{Pace, Report},
    round_trip::RoundTrip,
    rounds::Rounds,
    session::Session,
};
use crate::{
    command::{Outcome, Target},
    config::{Medium, Meter},
    link::Line,
    model::{Cause, Contact, DAY, HOUR, Hold, Problem, text},
    store::Ledger,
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
}

impl Visit<'_> {
    pub(super) async fn collect(mut self, eager: bool, pace: &dyn Pace) -> Report {
        self.try_collect(eager, pace).await.unwrap_or_else(|failure| {
            error!(%failure, "cannot record the visit");
            Report { failure: Some(Cause::Store), ..Report::default() }
        })
    }

    async fn try_collect(&mut self, eager: bool, pace: &dyn Pace) -> Result<Report, Failure> {
        let (collector, meter) = (self.collector, self.meter);
        let ledger = collector.store.ledger(&meter.name)?;
        let mut contact = collector.store.contact(&meter.name)?;
        if let Some(seconds) = self.held_for(&contact) {
            return Ok(Report { due_in: seconds.min(HOUR), flaw: Some(Cause::Refused), ..Report::default() });
        }
        let had_line = self.line.is_some();
        let mut session = Session::new(collector, meter, self.line, contact.habits.clone());
        (session.failures, session.round_trip) = (self.failures, *self.round_trip);
        let mut rounds = Rounds::new(&ledger, &mut contact, &mut session, eager)?;
        if !rounds.has_work() {
            return Ok(rounds.report());
        }
        let result = rounds.run(pace).await;
        let mut report = rounds.report();
        session.close().await;
        (contact.habits, *self.round_trip) = (session.habits, session.round_trip);
        let failure = result.err();
        report.failure = failure.as_ref().map(|failure| failure.problem(meter, collector.clock.now()).cause);
        // One lost exchange with a meter that was well is no news, and nor is the end of a call.
        let is_news = match (&failure, &meter.bus.medium) {
            (Some(Failure::LineLost(_) | Failure::NoLine(_)), Medium::CallIn(_)) => !had_line,
            (Some(Failure::Protocol(_)), _) => {
                eager || self.failures > 0 || contact.last_contact.is_none() || contact.problem.is_some()
            }
            _ => true,
        };
        self.record(&ledger, &mut contact, failure.as_ref().filter(|_| is_news), report.reached)?;
        Ok(report)
    }

    pub(super) async fn read(self, objects: &[Target], retry: bool) -> Outcome {
        let (collector, meter) = (self.collector, self.meter);
        let explain = |failure: Failure| failure.problem(meter, collector.clock.now()).to_string();
        let stored = || Ok((collector.store.ledger(&meter.name)?, collector.store.contact(&meter.name)?));
        let (ledger, mut contact) = stored().map_err(explain)?;
        if let (Some(_), Some(problem), false) = (self.held_for(&contact), &contact.problem, retry) {
            return Err(problem.to_string());
        }
        let family =
            contact.serial.as_ref().and_then(|serial| collector.store.catalogue(&meter.name, serial).ok()?);
        let family = family.and_then(|(_, catalogue)| collector.config.families.get(&catalogue.family));
        let mut session = Session::new(collector, meter, self.line, contact.habits.clone());
        let result = objects::read(&mut session, family.map(|family| &**family), objects).await;
        session.close().await;
        contact.habits = session.habits;
        self.record(&ledger, &mut contact, result.as_ref().err(), result.is_ok()).map_err(explain)?;
        serde_json::value::to_raw_value(&result.map_err(explain)?).map_err(|error| error.to_string())
    }

    /// Notes how the meter behaved, and logs what has changed.
    fn record(
        &self,
        ledger: &Ledger,
        contact: &mut Contact,
        failure: Option<&Failure>,
        reached: bool,
    ) -> Result<(), Failure> {
        let now = self.collector.clock.now();
        if reached {
            (contact.last_contact, contact.hold) = (Some(now), None);
        }
        if let Some(Failure::Refused { error, certain }) = failure {
            let credentials = self.credentials();
            let before = contact
                .hold
                .as_ref()
                .filter(|hold| hold.credentials == credentials)
                .map_or(0, |hold| hold.seconds);
            let is_likely = contact.last_contact.is_none()
                && matches!(error, Error::Rejected { .. } | Error::AuthenticationFailed);
            let least = if *certain || is_likely { DAY } else { HOUR };
            contact.hold =
                Some(Hold { credentials, since: now, seconds: (4 * before).clamp(least, LONGEST_HOLD) });
        }
        let problem = failure.map(|failure| failure.problem(self.meter, now));
        match (&problem, &contact.problem) {
            (Some(new), Some(old)) if new.cause == old.cause => {
                contact.problem = Some(Problem { since: old.since, ..new.clone() });
            }
            (Some(new), _) => {
                warn!("{new}");
                contact.problem = problem.clone();
            }
            (None, Some(old)) if reached => {
                info!("answers again after {}", text::rough_duration(now.0 - old.since.0));
                contact.problem = None;
            }
            (None, _) => {}
        }
        ledger.save_contact(contact)?;
        if contact.hold.is_some() {
            // A restart must not forget the refusal and try the password again.
            self.collector.store.commit()?;
        }
        Ok(())
    }

    /// Seconds for which refused credentials are still to be left alone.
    fn held_for(&self, contact: &Contact) -> Option<i64> {
        let hold = contact.hold.as_ref().filter(|hold| hold.credentials == self.credentials())?;
        // A unit's clock that has started in the past knows only how long it has been running.
        let age = Some(self.collector.clock.now().0 - hold.since.0).filter(|age| *age >= 0);
        let age = age.unwrap_or(self.collector.started.elapsed().as_secs().cast_signed());
        Some(hold.seconds - age).filter(|seconds| *seconds > 0)
    }

    /// Short and salted, so that it gives a password away to no one who reads the store.
    fn credentials(&self) -> String {
        let meter = self.meter;
        let mut place = format!(
            "{} {:?}",
            self.collector.store.id(),
            (&meter.bus.name, &meter.host, meter.address, meter.logical_device)
        );
        if meter.bus.framing.signs_on() {
            place += &format!(" {:?}", meter.bus.sign_on);
        }
        hex::encode(&Sha256::new_with_prefix(place).chain_update(meter.access.digest).finalize()[..3])
    }
}
