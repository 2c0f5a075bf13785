//! Runs a command for meters. Each meter is tried until its outcome is known.

use super::{
    AttemptOutcome, BusRouter, MAX_READ_BYTES, MeterCommand, Operation, State, Status,
    bus_request::Progress,
    request::{PROTECTED, Request},
    run::Run,
    sequencer::Reservation,
};
use crate::{config::Medium, model::Cause, report::Reachability, store::Part, system::Backoff};
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde_json::json;
use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};

/// A command without `expires` makes this many attempts at each meter.
const ATTEMPTS: u32 = 3;
/// It makes this many attempts at a meter that declines for now.
const BUSY_ATTEMPTS: u32 = 6;
/// A missing line, or a busy meter, costs the other meters almost nothing. So it is tried at least this often.
const LONGEST_CHEAP_PAUSE: Duration = Duration::from_secs(60);
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));
/// After a change was sent, the meter is tried for this long to learn whether the change took effect.
const READ_BACK_TIME: Duration = Duration::from_secs(86_400);
const PROTECTED_NAMED: usize = 20;
const UNCERTAIN: &str = "it was sent and may have taken effect, but the meter could not be read back";

pub(super) async fn carry_out(
    run: &Arc<Run>,
    router: &BusRouter,
    mut reservations: HashMap<String, Reservation>,
) -> Result<Status, Status> {
    let (config, number) = (run.config(), run.queued.number);
    let mut parts = if number > 0 {
        run.store().parts(number)?
    } else {
        let unstored = |meter| Part { meter, progress: None, outcome: None };
        run.request.parts(&config, run.store()).map_err(Status::rejected)?.into_iter().map(unstored).collect()
    };

    if run.request.selection.dry_run {
        let outcomes = parts.into_iter().map(|Part { meter, .. }| (meter.clone(), foresee(run, &meter)));
        return Ok(sum_up(outcomes.collect(), &run.request));
    }
    // The permits are given out in this order, and a silent meter takes longest.
    let is_single = parts.len() == 1;
    parts.sort_by_cached_key(|part| {
        let reachability = Reachability::of(&run.store().meter_state(&part.meter).unwrap_or_default());
        (reachability.failure.is_some(), !reachability.is_steady)
    });
    // The command uses only as many meters at once as the bus serves, so that another command waits for at
    // most one attempt.
    let bus_permits: HashMap<_, _> =
        config.buses.values().map(|bus| (bus.name.clone(), Semaphore::new(bus.in_flight))).collect();
    let failed = &AtomicUsize::new(0);
    let count = |status: &Status| {
        failed
            .fetch_add(usize::from(matches!(status.state, State::Failed | State::Expired)), Ordering::Relaxed)
    };
    let (mut outcomes, mut open) = (BTreeMap::new(), FuturesUnordered::new());
    for Part { meter, progress, outcome } in parts {
        if let Some(status) = outcome.and_then(|text| serde_json::from_str::<Status>(&text).ok()) {
            count(&status);
            outcomes.insert(meter, status);
            continue;
        }
        let progress: Progress =
            progress.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
        let (reservation, permits) = (
            reservations.remove(&meter),
            config.meters.get(&meter).and_then(|it| bus_permits.get(&it.bus.name)),
        );
        let command = Arc::new(MeterCommand {
            calls: None,
            run: run.clone(),
            meter,
            progress: progress.into(),
            is_brief: (!is_single && run.request.acts()).into(),
        });
        open.push(async move {
            (run_to_end(&command, router, reservation.as_ref(), permits, failed).await, command, reservation)
        });
    }
    drop(config);
    let mut room = 2 * MAX_READ_BYTES;
    while let Some((mut status, command, _reservation)) = open.next().await {
        match room.checked_sub(status.result.as_ref().map_or(0, |result| result.get().len())) {
            Some(left) => room = left,
            // The result of a change is always reported, whatever its size.
            None if run.request.acts() => {}
            None => {
                let limit = (2 * MAX_READ_BYTES) >> 20;
                status =
                    Status::failed(format!("the results would take more than {limit} MiB; ask fewer meters"));
            }
        }
        // The outcome is durable before the next command for this meter may begin.
        if run.request.acts() || (number > 0 && !is_single && run.request.name != "read") {
            let noted = run.store().save_outcome(number, &command.meter, super::to_json(&status).get());
            let _ = noted.inspect_err(|error| tracing::error!("{error}"));
        }
        count(&status);
        outcomes.insert(command.meter.clone(), status);
    }
    Ok(sum_up(outcomes, &run.request))
}

/// What a dry run says of one meter.
fn foresee(run: &Run, meter: &str) -> Status {
    if run.request.spares(meter, &run.config()) {
        return Status::rejected(PROTECTED);
    }
    match run.store().meter_state(meter).map(|state| state.problem) {
        Ok(None) => Status::done(&json!({"dry_run": true})),
        Ok(Some(problem)) => Status::done(&json!({"dry_run": true, "problem": problem.detail})),
        Err(error) => error.into(),
    }
}

fn sum_up(mut outcomes: BTreeMap<String, Status>, request: &Request) -> Status {
    if request.selection.meter.is_some()
        && let Some((_, status)) = outcomes.pop_first()
    {
        return status;
    }
    let count = |state| outcomes.values().filter(|status| status.state == state).count();
    let (all, whole) = (outcomes.len(), Status::done(&outcomes));
    let state = match count(State::Done) {
        // A dry run has done its job when it has said what would happen.
        done if done == all || request.selection.dry_run => return whole,
        _ if count(State::Expired) == all => State::Expired,
        _ => State::Failed,
    };
    let spared = outcomes.iter().filter(|(_, status)| status.error.as_deref() == Some(PROTECTED));
    let spared = Vec::from_iter(spared.map(|(name, _)| name.as_str()).take(PROTECTED_NAMED)).join(", ");
    let spared = if spared.is_empty() { spared } else { format!("; left alone as protected: {spared}") };
    Status {
        result: whole.result,
        ..Status::because(state, format!("it was done for {} of {all} meters{spared}", count(State::Done)))
    }
}

/// Why the meter must not be tried after all. What has been sent or begun must still be read back.
fn reason_to_skip(command: &MeterCommand, failed: &AtomicUsize) -> Option<Status> {
    let (run, failed) = (&command.run, failed.load(Ordering::Relaxed));
    if command.was_sent() || command.has_begun() {
        None
    } else if run.request.spares(&command.meter, &run.config()) {
        Some(Status::rejected(PROTECTED))
    } else {
        let is_enough = run.request.selection.max_failures.is_some_and(|most| failed >= most.max(1));
        is_enough.then(|| Status::rejected(format!("it was not tried, because {failed} meters had failed")))
    }
}

/// `failed` counts the command's meters that have failed.
async fn run_to_end(
    command: &Arc<MeterCommand>,
    router: &BusRouter,
    reservation: Option<&Reservation>,
    permits: Option<&Semaphore>,
    failed: &AtomicUsize,
) -> Status {
    let run = &command.run;
    let is_relay = command.operation().switches_relay();
    if let Some(reservation) = reservation
        && let Err(status) = wait(command, reservation.wait_until_first()).await
    {
        return status;
    }
    let (mut failures, mut last_reached, mut last_error) = (0, Instant::now(), None);
    loop {
        let with_last_error = |status: Status| match (&last_error, status.error) {
            (Some(last_error), Some(error)) => {
                Status::because(status.state, format!("{error}; until then: {last_error}"))
            }
            (_, error) => Status { error, ..status },
        };
        let permit = match wait(command, async { permits?.acquire().await.ok() }).await {
            Ok(permit) => permit,
            Err(status) => return with_last_error(status),
        };
        if let Some(status) = reason_to_skip(command, failed) {
            return with_last_error(status);
        }
        let (was_sent, called) = (command.progress().sent.is_some(), router.next_call_in());
        let outcome = match run.config().meter(&command.meter).cloned() {
            Ok(meter) => Box::pin(router.attempt(meter, command.clone())).await,
            Err(gone) if command.progress().sent.is_some() => {
                return Status::failed(format!("{UNCERTAIN}: {gone}"));
            }
            Err(gone) => return Status::failed(gone),
        };
        let (was_brief, is_busy) =
            (command.is_brief.swap(false, Ordering::Relaxed), matches!(outcome, AttemptOutcome::Busy(_)));
        let keeps_permit = matches!(
            (command.operation(), &outcome),
            (Operation::UpgradeMeter(_), AttemptOutcome::Resume(_))
        );
        let why = match outcome {
            AttemptOutcome::Done(result) => return Status::done(&result),
            AttemptOutcome::Failed(error, None) if was_sent => {
                return Status::failed(format!("{UNCERTAIN}: {error}"));
            }
            AttemptOutcome::Failed(error, result) => return Status { result, ..Status::failed(error) },
            AttemptOutcome::Halted => {
                return with_last_error(run.halt().unwrap_or_else(|| Status::new(State::Expired)));
            }
            AttemptOutcome::Expired(why) => return Status::because(State::Expired, why),
            AttemptOutcome::Resume(pause) | AttemptOutcome::Wait(pause) => {
                (failures, last_reached, last_error) = (0, Instant::now(), None);
                // An image transfer keeps its permit between two slices. Otherwise the next meter's transfer
                // would take it.
                let _kept = permit.filter(|_| keeps_permit);
                let _ = wait(command, sleep(pause)).await;
                continue;
            }
            AttemptOutcome::Unreached(why) | AttemptOutcome::Busy(why) => why,
        };
        drop(permit);
        failures += u32::from(!was_brief);
        if is_busy {
            last_reached = Instant::now();
        }
        let Progress { sent, begun, .. } = command.progress();
        let attempts = if is_busy {
            BUSY_ATTEMPTS
        } else if run.request.acts() {
            ATTEMPTS
        } else {
            1
        };
        let keeps_trying = run.request.expires.is_some() || (begun && run.request.acts());
        match sent {
            Some(_) if last_reached.elapsed() >= READ_BACK_TIME => {
                return Status::failed(format!("{UNCERTAIN}: {why}"));
            }
            Some(_) if is_busy && failures >= attempts && !keeps_trying => {
                return Status::failed(format!("{why}; a part of it may have taken effect"));
            }
            None if failures >= attempts && !keeps_trying => return Status::failed(why),
            _ => {}
        }
        // If this command ran after a contrary command has arrived, it would switch the consumer twice.
        let is_overtaken = || is_relay && reservation.is_some_and(Reservation::is_contradicted);
        if !is_overtaken() {
            let lacks_line = || {
                run.store()
                    .meter_state(&command.meter)
                    .is_ok_and(|it| Reachability::of(&it).failure == Some(Cause::NoLine))
            };
            let longest = if is_busy || lacks_line() { LONGEST_CHEAP_PAUSE } else { BACKOFF.longest() };
            let pause = BACKOFF.delay(failures.max(1)).min(longest);
            let calls_in = keeps_trying
                && run
                    .config()
                    .meter(&command.meter)
                    .is_ok_and(|it| matches!(it.bus.medium, Medium::CallIn(_)));
            let changed = async {
                reservation?.changed().await;
                Some(())
            };
            let _ = wait(command, async {
                tokio::select! { () = sleep(pause) => {}, Some(()) = changed => {}, () = called, if calls_in => {} }
            })
            .await;
        }
        if is_overtaken() {
            let before = if sent.is_some() { UNCERTAIN } else { &why };
            return Status::failed(format!(
                "a later command for the relay has taken its place; until then: {before}"
            ));
        }
        last_error = Some(why);
    }
}

/// Waits for `work`, or until the command is halted. After a change has been sent, neither expiry nor
/// cancellation ends the wait, because the meter must be read back.
/// The future is boxed, so that a meter's task has the size of one wait and not of them all. A full queue has
/// thousands of such tasks.
fn wait<T>(command: &MeterCommand, work: impl Future<Output = T>) -> impl Future<Output = Result<T, Status>> {
    let mut work = Box::pin(work);
    Box::pin(async move {
        if command.progress().sent.is_some() {
            Ok(work.await)
        } else {
            command.run.unless_halted(&mut work).await
        }
    })
}
