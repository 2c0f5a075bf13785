//! A visit that makes one attempt at a command. The driver carries the command out. This file decides
//! whether the meter may be touched, and records what the attempt has shown about it.

use super::{Purpose, visit::Visit};
use crate::{
    collect::{
        context::BusDemand,
        driver::{Attempt, Driver, Execution, Failure, Lockout, ReadBatch, Session, Stop},
    },
    command::{AttemptOutcome, MeterCommand, Operation, to_json},
    config::Meter,
    model::{DeviceModel, ErrorClass, Local, MeterState},
    report::{MeterHealth, replacement},
    store,
};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::time::Duration;

/// During this pause the schedule has the line, and goes on with the same back-fill.
const COLLECT_PAUSE: Duration = Duration::from_secs(5);
const CONTROL_REFUSED: &str = "the meter has lately refused its `control` access, and may lock out; change that, or insist with `retry`";

#[derive(Default, Serialize, Deserialize)]
struct CollectProgress {
    /// The number of rows that were stored when the command began.
    #[serde(rename = "before")]
    rows_before: Option<i64>,
}

impl Visit<'_> {
    /// Also returns whether the meter has answered.
    pub(crate) async fn attempt(
        &mut self,
        command: &MeterCommand,
        demand: &dyn BusDemand,
    ) -> (AttemptOutcome, bool) {
        if !command.begin_attempt() {
            return (AttemptOutcome::Halted, false);
        }
        if let Some(cause) = self.meter.lacks(command.name()).filter(|_| self.meter.is_listen_only) {
            return (AttemptOutcome::Failed(cause, None), false);
        }
        let attempted = match command.operation() {
            Operation::Scan(scan) => Ok((self.scan(scan.retry, command.calls.as_ref()).await, false)),
            Operation::Redate { from } => {
                self.redate(from.map(|it| it.in_zone(Some(&self.meter.zone)))).map(|outcome| (outcome, false))
            }
            Operation::Collect {} => self.collect_now(command, demand).await,
            _ => self.execute(command, demand).await,
        };
        attempted.unwrap_or_else(|failure| (AttemptOutcome::Unreached(failure.to_string()), false))
    }

    async fn collect_now(
        &mut self,
        command: &MeterCommand,
        demand: &dyn BusDemand,
    ) -> Result<(AttemptOutcome, bool), Failure> {
        let (store, name) = (&self.collector.store, &self.meter.name);
        let is_first = !command.has_begun();
        if is_first {
            let (mut meter_state, rows) = (store.meter_state(name)?, self.rows_stored()?);
            meter_state.want_all();
            if command.retries_credentials() {
                Lockout::lift(&mut meter_state);
            }
            store.meter_store(name)?.save_meter_state(&meter_state)?;
            command.begin_with(&CollectProgress { rows_before: Some(rows) })?;
        }
        let report = self.collect(if is_first { Purpose::Everything } else { Purpose::Due }, demand).await;
        let rows_before = command.step::<CollectProgress>().rows_before.unwrap_or(0);
        let result = json!({"rows": (self.rows_stored()? - rows_before).max(0)});
        let MeterHealth { problem, is_complete, .. } =
            MeterHealth::new(self.meter, &self.collector.config, Some(store), self.collector.clock.now())?;
        let is_short = !is_complete && problem.is_some();
        let why = || {
            problem
                .map_or_else(|| "the meter has stopped answering".to_owned(), |problem| problem.to_string())
        };
        let outcome = match (report.failure, report.profile_problem) {
            (Some(cause), _) if cause.is_transient() => AttemptOutcome::Unreached(why()),
            (None, _) if report.backlog.is_some() => {
                command.report(&result);
                AttemptOutcome::Resume(COLLECT_PAUSE)
            }
            (None, None) if !is_short => AttemptOutcome::Done(to_json(&result)),
            _ => AttemptOutcome::Failed(why(), Some(to_json(&result))),
        };
        Ok((outcome, report.reached))
    }

    fn rows_stored(&self) -> store::Result<i64> {
        let store = &self.collector.store;
        let known = self.device_model(&store.meter_state(&self.meter.name)?)?;
        let held = known.map(|(_, known)| store.stored_profiles(&known)).transpose()?;
        Ok(held.iter().flatten().map(|stored_profile| stored_profile.position.rows.cast_signed()).sum())
    }

    fn device_model(&self, meter_state: &MeterState) -> store::Result<Option<(i64, DeviceModel)>> {
        let Some(serial) = &meter_state.serial else { return Ok(None) };
        self.collector.store.device_model(&self.meter.name, serial)
    }

    async fn execute(
        &mut self,
        command: &MeterCommand,
        demand: &dyn BusDemand,
    ) -> Result<(AttemptOutcome, bool), Failure> {
        let (collector, configured, lockout) = (self.collector, self.meter, self.lockout());
        let (meter_store, mut meter_state) =
            (collector.store.meter_store(&configured.name)?, collector.store.meter_state(&configured.name)?);
        let only_reads = command.operation().only_reads();
        let uses_control = !command.uses_access() && configured.control != configured.access;
        let (access, pause) = if uses_control {
            (&configured.control, meter_state.control_auth_backoff.clone())
        } else {
            (&configured.access, meter_state.auth_backoff.clone())
        };
        // A command that has been sent stays open until the meter can be read back.
        let give_up = |why| {
            if command.was_sent() {
                AttemptOutcome::Unreached(why)
            } else {
                AttemptOutcome::Failed(why, None)
            }
        };
        let insists = command.retries_credentials() && !command.was_sent();
        if lockout.remaining(pause.as_ref(), access).is_some() && !insists {
            let problem = meter_state.problem.filter(|_| !uses_control);
            return Ok((
                give_up(problem.map_or_else(|| CONTROL_REFUSED.to_owned(), |it| it.to_string())),
                false,
            ));
        }

        let known = self.device_model(&meter_state)?;
        let zone = known
            .as_ref()
            .map_or_else(|| configured.zone.clone(), |(_, model)| model.zone_in(&configured.zone));
        let meter = &Meter { zone, ..configured.with_access(access.clone()) };
        let mut history = self.history(&meter_state);
        // Like a meter that has been silent for a while, it is then called only once.
        history.failures = if command.is_brief() { 2 } else { 0 };
        let mut session = Session::new(collector, meter, self.line, history);
        if command.retries_credentials() {
            session.try_configured_keys_too();
        }
        let mut driver = Driver::new(session);
        // A meter that has taken the place of another may belong to another consumer.
        let Execution { result, relay } = match replacement(meter, &meter_state, collector.clock.now()) {
            Some(problem) if !only_reads && meter.serial.is_none() => {
                let refused = AttemptOutcome::Failed(format!("the meter is left alone, as {problem}"), None);
                Execution { result: Err(Stop::Outcome(refused)), relay: None }
            }
            _ => {
                let last_serial = meter_state.serial.as_deref();
                driver.execute(Attempt { command, configured, known, last_serial, demand }).await
            }
        };
        if result.is_ok()
            && command.was_sent()
            && command.operation().moves_clock()
            && let Ok(reply) = driver.read(&ReadBatch { clock: true, ..ReadBatch::default() }).await
            && let Some(fields) = reply.clock
            && let Some(shown) = Local::from_fields(&fields)
        {
            let now = collector.clock.now();
            meter_state.clock_error =
                Some(shown.0 - now.0 - i64::from(meter.zone.offset_of_clock(fields.status, now)));
        }
        let (outcome, failure) = match result {
            Ok(result) => (Some(AttemptOutcome::Done(result)), None),
            Err(Stop::Outcome(outcome)) => (Some(outcome), None),
            Err(Stop::Failure(failure)) => (None, Some(failure)),
        };
        let end = driver.close(failure, &meter_state).await;
        let failure = end.failure.as_ref();
        let outcome = outcome.unwrap_or_else(|| {
            let why =
                failure.map(|it| it.problem(meter, collector.clock.now()).to_string()).unwrap_or_default();
            let is_transient = failure.is_some_and(|it| it.for_planning(meter).is_transient());
            if is_transient { AttemptOutcome::Unreached(why) } else { give_up(why) }
        });

        (meter_state.learned, *self.round_trip) = (end.learned, end.round_trip);
        // Anything that is sent to a meter may switch its relay.
        meter_state.set_relay(relay.or(meter_state.relay.filter(|_| !command.was_sent())));
        // An attempt that fails may not have touched the line.
        let reached = outcome.has_reached_meter();
        let is_silent = failure.is_some_and(|it| it.for_planning(meter).class() == ErrorClass::Silence);
        // One call without an answer proves nothing.
        let failure =
            failure.filter(|it| !(command.is_brief() && is_silent && matches!(it, Failure::Protocol(_))));
        let recorded = if uses_control {
            let next_pause = lockout.after(failure, &meter_state, pause.as_ref(), access);
            meter_state.control_auth_backoff = next_pause.or(pause.filter(|_| !reached));
            // Only silence says something about the access that collects.
            self.record(&meter_store, &mut meter_state, failure.filter(|_| is_silent), false)
        } else {
            self.record(&meter_store, &mut meter_state, failure, reached)
        };
        let _ = recorded.inspect_err(|failure| tracing::error!(%failure, "cannot record the visit"));
        Ok((outcome, reached))
    }
}
