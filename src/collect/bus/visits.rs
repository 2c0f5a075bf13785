//! Starts each visit, and decides from its outcome when the meter is visited next.

use super::{MeterSlot, Mode, Task, Work, Worker, lag::Times};
use crate::{
    collect::{
        context::{Backlog, BusDemand},
        driver::{PassThroughOutcome, RoundTrip},
        poll::{Purpose, Visit, VisitReport},
    },
    config::{Medium, Meter},
    link::Line,
    model::{Cause, ErrorClass},
    system::{Backoff, locked},
};
use futures_util::FutureExt;
use std::{
    sync::{Arc, Mutex, atomic::Ordering},
    time::Duration,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, error_span};

/// How long one meter's back-fill may keep the line while another's waits.
const BACKFILL_TURN: Duration = Duration::from_secs(120);
/// On a bus that is never idle, fresh rows that have made way for daily rows are due again after this time.
const LONGEST_DEFERRAL: Duration = Duration::from_secs(600);
/// After a head-end has kept the line for too long, collection has it alone for this long.
const AFTER_LONG_PASS_THROUGH: Duration = Duration::from_secs(300);
/// After one relay, the line waits this long for the next, so that no visit comes between the relays of one command.
const NEXT_RELAY: Duration = Duration::from_millis(100);
const METER_RETRY: Backoff = Backoff::new(Duration::from_secs(15), Duration::from_secs(3600));
/// Trying to open a missing line costs the other meters nothing, so it is tried often.
const LINE_RETRY: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(60));
/// The number of visits that a single run makes to a meter that answers but keeps failing.
const ATTEMPTS_IN_ONE_RUN: u32 = 3;

/// What is waiting, for the visits in progress to see.
#[derive(Default)]
pub(super) struct Waiting {
    pub(super) has_requests: bool,
    pub(super) next_due: Option<Instant>,
    pub(super) backlog: Option<Backlog>,
    /// The bus has room for another visit, so the present visits hold nothing up.
    pub(super) has_room: bool,
}

struct Demand {
    waiting: Arc<Mutex<Waiting>>,
    cancellation: CancellationToken,
    began: Instant,
    /// The visit may end after the daily rows, and be followed by a second one.
    may_defer: bool,
}

impl Waiting {
    fn is_any_due(&self) -> bool {
        self.next_due.is_some_and(|due| due <= Instant::now())
    }
}

impl BusDemand for Demand {
    fn must_stop(&self) -> bool {
        let waiting = locked(&self.waiting);
        self.cancellation.is_cancelled() || (waiting.has_requests && !waiting.has_room)
    }

    fn others_wait(&self, own: Backlog) -> bool {
        let waiting = locked(&self.waiting);
        let goes_first = |other| other < own || (other == own && self.began.elapsed() >= BACKFILL_TURN);
        !waiting.has_room && (waiting.is_any_due() || waiting.backlog.is_some_and(goes_first))
    }

    fn daily_rows_first(&self) -> bool {
        self.may_defer && locked(&self.waiting).is_any_due()
    }
}

/// What a visit hands back.
pub(super) struct Ended {
    pub(super) meter: Arc<Meter>,
    times: Times,
    line: Option<Line>,
    round_trip: RoundTrip,
    outcome: Outcome,
}

enum Outcome {
    Collected(VisitReport),
    Served {
        reached: bool,
        has_changed_meter: bool,
        was_due: Option<Instant>,
        was_cut: bool,
        is_urgent: bool,
    },
}

impl Worker {
    pub(super) fn start_next(&mut self) -> bool {
        self.tasks.retain(|task| task.work.is_wanted());
        let place = self.tasks.iter().position(|task| !self.busy.contains_key(&task.meter.name));
        let task = place.and_then(|place| self.tasks.remove(place));
        self.reserved_until.take_if(|until| *until <= Instant::now());
        if task.is_none() && self.reserved_until.is_some() {
            return false;
        }
        let Some(name) =
            task.as_ref().map(|task| &*task.meter.name).or_else(|| self.queue.choose()).map(str::to_owned)
        else {
            return false;
        };
        let times =
            Times { due: self.queue.due(&name).filter(|due| *due <= Instant::now()), began: Instant::now() };
        let was_due = self.queue.remove(&name);
        let (mut purpose, mut line) =
            (if self.mode == Mode::Once { Purpose::Everything } else { Purpose::Due }, self.line.take());
        let (meter, failures, mut round_trip) = match (self.slots.get_mut(&name), &task) {
            (Some(slot), _) => {
                if slot.follow_up.take_if(|from| task.is_none() && *from <= Instant::now()).is_some()
                    && purpose == Purpose::Due
                {
                    purpose = Purpose::FollowUp;
                }
                line = slot.line.take().or(line);
                (slot.meter.clone(), slot.failures, slot.round_trip)
            }
            (None, Some(task)) => (task.meter.clone(), 0, RoundTrip::default()),
            (None, None) => return true,
        };
        let brief_timeout = self.slots.get(&name).and_then(|slot| self.brief_timeout_for(slot));
        let (collector, cancellation) = (self.collector.clone(), CancellationToken::new());
        let demand = Demand {
            waiting: self.waiting.clone(),
            cancellation: cancellation.clone(),
            began: Instant::now(),
            // A second visit is cheap only on a wire, and without a sign-on.
            may_defer: task.is_none()
                && meter.bus.is_shared()
                && !meter.bus.framing.signs_on()
                && self.slots.get(&name).is_some_and(|slot| !slot.is_deferred),
        };
        self.busy.insert(name, cancellation);
        let pass_through_since = self.pass_through_since.unwrap_or(demand.began);
        self.pass_through_since = task
            .as_ref()
            .filter(|task| matches!(task.work, Work::PassThrough(_)))
            .map(|_| pass_through_since);
        // The span has the error level, so that the names survive any log filter.
        let span = error_span!("visit", bus = %self.bus.name, meter = %meter.name);
        let visit = async move {
            let mut visit = Visit {
                collector: &collector,
                meter: &meter,
                line: &mut line,
                failures,
                round_trip: &mut round_trip,
                brief_timeout,
            };
            let outcome = match task.map(|task: Task| task.work) {
                Some(Work::PassThrough(head_end)) => {
                    let PassThroughOutcome { reached, may_have_written, was_cut } =
                        visit.pass_through(head_end, pass_through_since, &demand).await;
                    Outcome::Served {
                        reached,
                        has_changed_meter: may_have_written,
                        was_due,
                        was_cut,
                        is_urgent: false,
                    }
                }
                Some(Work::MeterCommand(command, reply)) => {
                    let (outcome, reached) = visit.attempt(&command, &demand).await;
                    let has_changed_meter = command.was_sent() && outcome.is_last();
                    // Whoever asked may have stopped waiting.
                    let _ = reply.send(outcome);
                    Outcome::Served {
                        reached,
                        has_changed_meter,
                        was_due,
                        was_cut: false,
                        is_urgent: command.operation().switches_relay(),
                    }
                }
                None => Outcome::Collected(visit.collect(purpose, &demand).await),
            };
            Ended { meter, times, line, round_trip, outcome }
        };
        self.running.push(visit.instrument(span).boxed());
        true
    }

    /// A meter that has long been silent on a wire gets the whole timeout only about once a day.
    fn brief_timeout_for(&self, slot: &MeterSlot) -> Option<Duration> {
        let is_gone = slot.silence == Some(Cause::NoAnswer)
            && METER_RETRY.delay(slot.failures) == METER_RETRY.longest()
            && slot.failures % 24 != 23;
        let is_plain = self.bus.is_shared() && slot.meter.quiet.is_zero();
        slot.round_trip.brief_timeout(self.round_trip).filter(|_| is_gone && is_plain)
    }

    pub(super) fn finish(&mut self, Ended { meter, times, mut line, round_trip, outcome }: Ended) {
        let name = &meter.name;
        if matches!(outcome, Outcome::Served { .. }) {
            self.lag.add_command_time(times, self.bus.in_flight);
        }
        self.busy.remove(name);
        let Some(slot) = self.slots.get_mut(name).filter(|slot| slot.meter == meter) else {
            // It was a scan, or the meter has been changed meanwhile.
            self.keep_line(None, line);
            return self.schedule(name, Duration::ZERO);
        };
        slot.round_trip = round_trip;
        let called_again = matches!(self.bus.medium, Medium::CallIn(_)) && slot.line.has_line();
        match outcome {
            Outcome::Collected(report) if !called_again => {
                let trouble = report.failure.or(report
                    .profile_problem
                    .filter(|_| self.mode == Mode::Once && report.backlog.is_none()));
                slot.is_deferred = report.backlog == Some(Backlog::Deferred);
                let earlier = if report.progressed { 0 } else { slot.failures };
                slot.failures = if trouble.is_some() { earlier.saturating_add(1) } else { 0 };

                slot.silence =
                    report.failure.filter(|cause| !report.reached && cause.class() == ErrorClass::Silence);
                if report.reached || report.failure.is_some() {
                    self.outage.has_answer = slot.silence.is_none();
                }
                if report.reached {
                    self.round_trip.include(round_trip);
                }
                self.health.note(slot, &report);
                if self.mode == Mode::Forever && !matches!(self.bus.medium, Medium::CallIn(_)) {
                    self.lag.note(slot, times, &report);
                }
                let failures = slot.failures;
                // The far end may have lost the connection, which silence alone cannot show.
                line.take_if(|_| failures == 2 && !report.reached);
                self.keep_line(Some(name), line);
                self.plan_next(name, &report, trouble, failures);
            }
            Outcome::Served { reached, has_changed_meter, was_due, was_cut, is_urgent } => {
                self.reserved_until = is_urgent.then(|| Instant::now() + NEXT_RELAY);
                if was_cut {
                    self.pass_through_resumes = Some(Instant::now() + AFTER_LONG_PASS_THROUGH);
                    self.tasks.retain(|task| matches!(task.work, Work::MeterCommand(..)));
                }
                if has_changed_meter {
                    slot.follow_up = Some(Instant::now());
                }
                if reached {
                    (slot.silence, self.outage.has_answer) = (None, true);
                }
                let is_backing_off = slot.failures > 0 && !reached && !called_again;
                self.keep_line(Some(name), line);
                // The planner knows what the meter still needs, also after a failure that the attempt has recorded.
                // If it needs nothing, the line is not touched.
                let due = was_due.filter(|_| is_backing_off);
                if was_due.is_some() || self.mode == Mode::Forever {
                    self.schedule(
                        name,
                        due.map_or(Duration::ZERO, |due| due.saturating_duration_since(Instant::now())),
                    );
                }
            }
            Outcome::Collected(_) => self.schedule(name, Duration::ZERO),
        }
    }

    fn plan_next(&mut self, name: &str, report: &VisitReport, trouble: Option<Cause>, failures: u32) {
        // If packets get lost, one silent visit says little. Any answer shows that a meter is there.
        let is_there =
            report.has_ever_answered || self.bus.loses_packets() || trouble == Some(Cause::NoAssociation);
        // Listening holds up no other meter.
        let is_listened =
            self.bus.is_shared() && self.slots.get(name).is_some_and(|it| it.meter.is_listen_only);
        match (self.mode, trouble) {
            (Mode::Once, None) if report.backlog.is_some() => {
                report.backlog.into_iter().for_each(|backlog| self.queue.queue_backfill(name, backlog));
            }
            (Mode::Once, Some(cause))
                if cause.is_transient()
                    && cause != Cause::NoLine
                    && is_there
                    && failures < ATTEMPTS_IN_ONE_RUN =>
            {
                self.schedule(name, Duration::ZERO);
            }
            (Mode::Once, _) => {
                self.collector.progress.finished.fetch_add(1, Ordering::Relaxed);
                self.collector.progress.failed.fetch_add(trouble.is_some().into(), Ordering::Relaxed);
            }
            (_, Some(Cause::NoLine)) => self.schedule(name, LINE_RETRY.delay(failures)),
            (_, Some(_)) if is_listened => self.schedule(name, LINE_RETRY.delay(failures)),
            (_, Some(_)) => self.schedule(name, METER_RETRY.delay(failures)),
            (_, None) => {
                let wait = match report.backlog {
                    Some(Backlog::Deferred) => LONGEST_DEFERRAL,
                    _ => Duration::from_secs(report.due_in.max(1).unsigned_abs()),
                };
                self.schedule(name, wait);
                if let Some(backlog) = report.backlog.filter(|_| !self.awaits_call(name)) {
                    self.queue.queue_backfill(name, backlog);
                }
            }
        }
    }
}
