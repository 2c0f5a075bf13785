//! One task owns each bus. Commands go first, then meters that are due, then back-fill in turns.

use super::{
    Collector,
    attend::{Call, attend},
    pace::{Pace, Report},
    round_trip::RoundTrip,
    scan,
    visit::Visit,
};
use crate::{
    command::{Operation, Order},
    config::{Bus, Medium, Meter},
    link::Line,
    model::Cause,
};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, Mutex, PoisonError, atomic::Ordering},
    time::Duration,
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, error_span};

/// How long one meter's back-fill may keep the line while another's waits.
const BACKFILL_TURN: Duration = Duration::from_secs(120);
const FIRST_RETRY: Duration = Duration::from_secs(15);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);
/// Trying a line that is not there costs no one anything.
const FIRST_LINE_RETRY: Duration = Duration::from_secs(2);
const LONGEST_LINE_RETRY: Duration = Duration::from_secs(60);
/// Visits that a single run spends on a meter that answers but keeps failing.
const ATTEMPTS_IN_ONE_RUN: u32 = 3;
const AFTER_ROLLBACK: Duration = Duration::from_secs(60);
/// An idle line stays open this long, for the next step of a scan.
const LINGER: Duration = Duration::from_secs(1);
/// How long a meter may go without calling in before that is a problem, and how long a single run waits.
const CALL_OVERDUE: Duration = Duration::from_secs(25 * 3600);
const CALL_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Forever,
    /// Collect all that is missing, whatever the schedule, and end.
    Once,
    OrdersOnly,
}

struct Slot {
    meter: Arc<Meter>,
    /// Visits in a row that have failed.
    failures: u32,
    round_trip: RoundTrip,
    /// The connection that a meter which calls in has opened.
    call: Option<Line>,
    busy: bool,
    /// Its place in `Worker::due`.
    due: Option<Instant>,
}

/// What is waiting, for the visits in progress to see.
#[derive(Default)]
struct Waiting {
    orders: bool,
    next_due: Option<Instant>,
    backfill: bool,
    /// With room for another visit, nothing that waits is held up.
    has_room: bool,
}

struct Turn {
    waiting: Arc<Mutex<Waiting>>,
    began: Instant,
}

impl Pace for Turn {
    fn must_stop(&self) -> bool {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner).orders
    }

    fn others_wait(&self) -> bool {
        let waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        let is_due = waiting.next_due.is_some_and(|due| due <= Instant::now());
        !waiting.has_room && (is_due || (waiting.backfill && self.began.elapsed() >= BACKFILL_TURN))
    }
}

/// What a visit hands back.
struct Ended {
    /// `None` for a scan, which visits no configured meter.
    slot: Option<usize>,
    line: Option<Line>,
    round_trip: RoundTrip,
    /// `None` if it served an order.
    report: Option<Report>,
}

pub(crate) struct Worker {
    collector: Arc<Collector>,
    bus: Arc<Bus>,
    mode: Mode,
    slots: Vec<Slot>,
    due: BTreeSet<(Instant, usize)>,
    backfill: VecDeque<usize>,
    /// Taken from the queue, and waiting for the line or for its meter.
    order: Option<(Option<usize>, Order)>,
    waiting: Arc<Mutex<Waiting>>,
    /// A shared line stays open from one visit to the next.
    line: Option<Line>,
    running: FuturesUnordered<BoxFuture<'static, Ended>>,
}

impl Worker {
    pub(crate) fn new(collector: Arc<Collector>, bus: Arc<Bus>, mode: Mode) -> Self {
        let meters = collector.config.meters.values().filter(|meter| meter.bus.name == bus.name);
        let slots = meters
            .map(|meter| Slot {
                meter: meter.clone(),
                failures: 0,
                round_trip: RoundTrip::default(),
                call: None,
                busy: false,
                due: None,
            })
            .collect();
        let (due, backfill, waiting, running) = Default::default();
        Self { collector, bus, mode, slots, due, backfill, order: None, waiting, line: None, running }
    }

    pub(crate) async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let exchange =
            self.collector.exchanges.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.bus.name);
        let mut fault = self.collector.store.fault();
        let (caller, mut calls) = mpsc::channel(1);
        let attendant = attend(self.collector.clone(), self.bus.clone(), exchange, caller);
        let _attendant = AbortOnDropHandle::new(tokio::spawn(
            attendant.instrument(error_span!("line", bus = %self.bus.name)),
        ));
        if self.mode != Mode::OrdersOnly {
            (0..self.slots.len()).for_each(|slot| self.schedule(slot, Duration::ZERO));
        }
        loop {
            while self.running.len() < self.bus.in_flight && self.start_next() {}
            let has_room = self.running.len() < self.bus.in_flight;
            let next_due = self.due.first().map(|(due, _)| *due);
            *self.waiting.lock().unwrap_or_else(PoisonError::into_inner) = Waiting {
                orders: self.order.is_some(),
                next_due,
                backfill: !self.backfill.is_empty(),
                has_room,
            };
            if self.running.is_empty() {
                self.collector.idle.notify_one();
                if self.mode == Mode::Once && next_due.is_none() {
                    return;
                }
            }
            tokio::select! {
                biased;
                Some(order) = orders.recv(), if self.order.is_none() => {
                    let slot = self.slot_of(&order.meter.name).filter(|_| !matches!(order.operation, Operation::Scan(_)));
                    self.order = Some((slot, order));
                }
                Ok(()) = fault.changed(), if self.mode == Mode::Forever => {
                    if fault.borrow().is_some() {
                        self.revisit_all();
                    }
                }
                Some(call) = calls.recv() => self.take_call(call),
                Some(ended) = self.running.next() => {
                    self.finish(ended);
                    // A visit that needed no line never waited, and thousands may follow it.
                    tokio::task::yield_now().await;
                }
                () = sleep_until(next_due.unwrap_or_else(Instant::now)), if has_room && next_due.is_some() => {}
                // A converter drops an idle connection without a word, and an adapter may be swapped.
                () = tokio::time::sleep(LINGER), if self.running.is_empty() && self.line.is_some() => self.line = None,
                else => return,
            }
        }
    }

    /// Visits that had ended well may have been undone.
    fn revisit_all(&mut self) {
        let soon = Instant::now() + AFTER_ROLLBACK;
        let later: Vec<_> = self
            .due
            .range((soon, 0)..)
            .map(|(_, slot)| *slot)
            .filter(|slot| self.slots[*slot].failures == 0)
            .collect();
        for slot in later {
            self.unschedule(slot);
            self.schedule(slot, AFTER_ROLLBACK);
        }
    }

    fn slot_of(&self, meter: &str) -> Option<usize> {
        self.slots.binary_search_by(|slot| slot.meter.name.as_str().cmp(meter)).ok()
    }

    fn take_call(&mut self, (meter, line): Call) {
        let Some(slot) = self.slot_of(&meter) else { return };
        self.slots[slot].call = Some(line);
        // A meter that is busy is scheduled when its visit ends, and one that a single run is done with never.
        if self.slots[slot].due.is_some() {
            self.unschedule(slot);
            self.schedule(slot, Duration::ZERO);
        }
    }

    fn awaits_call(&self, slot: usize) -> bool {
        matches!(self.bus.medium, Medium::CallIn(_)) && self.slots[slot].call.is_none()
    }

    fn schedule(&mut self, slot: usize, wait: Duration) {
        let for_a_call = if self.mode == Mode::Once { CALL_WAIT } else { CALL_OVERDUE };
        let due = Instant::now() + if self.awaits_call(slot) { for_a_call } else { wait };
        self.slots[slot].due = Some(due);
        self.due.insert((due, slot));
    }

    fn unschedule(&mut self, slot: usize) {
        if let Some(due) = self.slots[slot].due.take() {
            self.due.remove(&(due, slot));
        }
        self.backfill.retain(|other| *other != slot);
    }

    fn start_next(&mut self) -> bool {
        let (index, order) =
            match self.order.take_if(|(slot, _)| slot.is_none_or(|slot| !self.slots[slot].busy)) {
                Some((slot, order)) => (slot, Some(order)),
                None => {
                    let due =
                        self.due.first().filter(|(due, _)| *due <= Instant::now()).map(|(_, slot)| *slot);
                    (due.or(self.backfill.front().copied()), None)
                }
            };
        let (meter, failures, mut round_trip, mut line) = match (index, &order) {
            (Some(index), _) => {
                self.unschedule(index);
                let slot = &mut self.slots[index];
                slot.busy = true;
                (slot.meter.clone(), slot.failures, slot.round_trip, slot.call.take().or(self.line.take()))
            }
            (None, Some(order)) => (order.meter.clone(), 0, RoundTrip::default(), self.line.take()),
            (None, None) => return false,
        };
        let (collector, eager) = (self.collector.clone(), self.mode == Mode::Once);
        let turn = Turn { waiting: self.waiting.clone(), began: Instant::now() };
        // At the error level, so that the names survive any log filter.
        let span = error_span!("visit", bus = %self.bus.name, meter = %meter.name);
        let visit = async move {
            let visit = Visit {
                collector: &collector,
                meter: &meter,
                line: &mut line,
                failures,
                round_trip: &mut round_trip,
            };
            let mut report = None;
            match order {
                Some(Order { operation, reply, .. }) => {
                    let outcome = match &operation {
                        Operation::Read { objects, retry, .. } => visit.read(objects, *retry).await,
                        Operation::Scan(_) => scan::probe(&collector, &meter, visit.line).await,
                    };
                    // Whoever asked may have stopped waiting.
                    let _ = reply.send(outcome);
                }
                None => report = Some(visit.collect(eager, &turn).await),
            }
            Ended { slot: index, line, round_trip, report }
        };
        self.running.push(visit.instrument(span).boxed());
        true
    }

    fn finish(&mut self, Ended { slot: index, line, round_trip, report }: Ended) {
        let (shared, own) = if self.bus.is_shared() { (line, None) } else { (None, line) };
        self.line = shared;
        let Some(index) = index else { return };
        let slot = &mut self.slots[index];
        (slot.busy, slot.round_trip) = (false, round_trip);
        let called_again = slot.call.is_some();
        if matches!(self.bus.medium, Medium::CallIn(_)) && !called_again {
            slot.call = own;
        }
        let Some(report) = report.filter(|_| !called_again) else {
            if self.mode != Mode::OrdersOnly {
                // The planner knows what the meter still needs; if nothing, the line is not touched.
                self.schedule(index, Duration::ZERO);
            }
            return;
        };
        let trouble =
            report.failure.or(report.flaw.filter(|_| self.mode == Mode::Once && !report.unfinished));
        let earlier = if report.progressed { 0 } else { slot.failures };
        slot.failures = if trouble.is_some() { earlier.saturating_add(1) } else { 0 };
        let failures = slot.failures;
        if failures == 2 && !report.reached {
            // The far end may have lost the connection, which silence alone cannot show.
            (self.line, slot.call) = (None, None);
        }
        // Where packets get lost, silence once says little; and anything but silence shows that a meter is there.
        let is_there = report.familiar || self.bus.loses_packets() || trouble == Some(Cause::NoAssociation);

        match (self.mode, trouble) {
            (Mode::Once, None) if report.unfinished => self.backfill.push_back(index),
            (Mode::Once, Some(cause))
                if cause.may_pass()
                    && cause != Cause::NoLine
                    && is_there
                    && failures < ATTEMPTS_IN_ONE_RUN =>
            {
                self.schedule(index, Duration::ZERO);
            }
            (Mode::Once, _) => {
                self.collector.progress.finished.fetch_add(1, Ordering::Relaxed);
                self.collector.progress.failed.fetch_add(trouble.is_some().into(), Ordering::Relaxed);
            }
            (_, Some(cause)) => self.schedule(index, backoff(cause, failures)),
            (_, None) => {
                self.schedule(index, Duration::from_secs(report.due_in.max(1).unsigned_abs()));
                self.backfill.extend((report.unfinished && !self.awaits_call(index)).then_some(index));
            }
        }
    }
}

fn backoff(cause: Cause, failures: u32) -> Duration {
    let (first, longest) = if cause == Cause::NoLine {
        (FIRST_LINE_RETRY, LONGEST_LINE_RETRY)
    } else {
        (FIRST_RETRY, LONGEST_RETRY)
    };
    first.saturating_mul(2_u32.saturating_pow(failures - 1)).min(longest)
}
