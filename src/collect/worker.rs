//! One task owns each bus. Commands go first, then meters that are due, then back-fill in turns.

use super::{
    Collector,
    visit::{Pace, Report, Visit},
};
use crate::{
    command::Order,
    config::{Bus, Meter},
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

/// A visit has ended: whose, the line that it hands back, and its report unless it served an order.
type Ended = (usize, Option<Line>, Option<Report>);

pub(crate) struct Worker {
    collector: Arc<Collector>,
    bus: Arc<Bus>,
    mode: Mode,
    slots: Vec<Slot>,
    due: BTreeSet<(Instant, usize)>,
    backfill: VecDeque<usize>,
    /// Taken from the queue, and waiting for the line or for its meter.
    order: Option<(usize, Order)>,
    waiting: Arc<Mutex<Waiting>>,
    /// A shared line stays open from one visit to the next.
    line: Option<Line>,
    running: FuturesUnordered<BoxFuture<'static, Ended>>,
}

impl Worker {
    pub(crate) fn new(collector: Arc<Collector>, bus: Arc<Bus>, mode: Mode) -> Self {
        let meters = collector.config.meters.values().filter(|meter| meter.bus.name == bus.name);
        let slots =
            meters.map(|meter| Slot { meter: meter.clone(), failures: 0, busy: false, due: None }).collect();
        let (due, backfill, waiting, running) = Default::default();
        Self { collector, bus, mode, slots, due, backfill, order: None, waiting, line: None, running }
    }

    pub(crate) async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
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
                // A converter drops an idle connection without a word, and an adapter may be swapped.
                self.line = None;
                self.collector.idle.notify_one();
                if self.mode == Mode::Once && next_due.is_none() {
                    return;
                }
            }
            tokio::select! {
                biased;
                Some(order) = orders.recv(), if self.order.is_none() => {
                    let slot = self.slots.binary_search_by(|slot| slot.meter.name.cmp(&order.meter.name));
                    self.order = slot.ok().map(|slot| (slot, order));
                }
                Some(ended) = self.running.next() => {
                    self.finish(ended);
                    // A visit that needed no line never waited, and thousands may follow it.
                    tokio::task::yield_now().await;
                }
                () = sleep_until(next_due.unwrap_or_else(Instant::now)), if has_room && next_due.is_some() => {}
                else => return,
            }
        }
    }

    fn schedule(&mut self, slot: usize, wait: Duration) {
        let due = Instant::now() + wait;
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
        let (index, order) = match self.order.take_if(|(slot, _)| !self.slots[*slot].busy) {
            Some((slot, order)) => (slot, Some(order)),
            None => {
                let due = self.due.first().filter(|(due, _)| *due <= Instant::now()).map(|(_, slot)| *slot);
                let Some(slot) = due.or(self.backfill.front().copied()) else { return false };
                (slot, None)
            }
        };
        self.unschedule(index);
        let slot = &mut self.slots[index];
        slot.busy = true;
        let (collector, meter, failures, mut line) =
            (self.collector.clone(), slot.meter.clone(), slot.failures, self.line.take());
        let (turn, eager) =
            (Turn { waiting: self.waiting.clone(), began: Instant::now() }, self.mode == Mode::Once);
        // At the error level, so that the names survive any log filter.
        let span = error_span!("visit", bus = %self.bus.name, meter = %meter.name);
        let visit = async move {
            let visit = Visit { collector: &collector, meter: &meter, line: &mut line, failures };
            let report = match order {
                Some(order) => {
                    // Whoever asked may have stopped waiting.
                    let _ = order.reply.send(visit.carry_out(&order.operation).await);
                    None
                }
                None => Some(visit.collect(eager, &turn).await),
            };
            (index, line, report)
        };
        self.running.push(visit.instrument(span).boxed());
        true
    }

    fn finish(&mut self, (index, line, report): Ended) {
        let slot = &mut self.slots[index];
        slot.busy = false;
        let Some(report) = report else {
            self.line = line.filter(|_| self.bus.is_shared());
            if self.mode != Mode::OrdersOnly {
                // The planner knows what the meter still needs; if nothing, the line is not touched.
                self.schedule(index, Duration::ZERO);
            }
            return;
        };
        let trouble =
            report.failure.or(report.flaw.filter(|_| self.mode == Mode::Once && !report.unfinished));
        slot.failures = if trouble.is_some() { slot.failures.saturating_add(1) } else { 0 };
        let failures = slot.failures;
        // A converter may have lost its end of the connection, which silence alone cannot show.
        self.line = line.filter(|_| {
            self.bus.is_shared() && (report.reached || report.failure.is_none() || failures != 2)
        });

        match (self.mode, trouble) {
            (Mode::Once, None) if report.unfinished => self.backfill.push_back(index),
            (Mode::Once, Some(cause))
                if cause.may_pass() && report.reached && failures < ATTEMPTS_IN_ONE_RUN =>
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
                self.backfill.extend(report.unfinished.then_some(index));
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
