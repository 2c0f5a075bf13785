//! One task owns each bus. It serves commands first, then the meters that are due, and then back-fill.

mod health;
mod idle_line;
mod lag;
mod listener;
mod outage;
mod problems;
mod queue;
mod visits;

use super::{context::Collector, driver::RoundTrip};
use crate::{
    command::{AttemptOutcome, BusRequest, MeterCommand, PassThrough},
    config::{Bus, Medium, Meter},
    link::{BaseNode, Line},
    model::Cause,
    system::{Heartbeat, locked},
};
use futures_util::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use health::{Health, Symptoms};
use idle_line::IdleLine;
use lag::{CycleTime, ScheduleLag};
use listener::{Call, run_listener};
use outage::Outage;
use queue::VisitQueue;
use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::{Instrument, error_span};
use visits::{Ended, Waiting};

/// How soon the work that a failed commit has undone is done again.
const AFTER_ROLLBACK: Duration = Duration::from_secs(60);
/// A meter that has not called in for this long has a problem.
const CALL_OVERDUE: Duration = Duration::from_secs(25 * 3600);
/// How long a single run waits for a meter to call in.
const CALL_WAIT: Duration = Duration::from_secs(60);
/// Pushes cause a meter's journals to be read at most once in this time.
const FOLLOW_UP_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Forever,
    /// Collect all that is missing, even if it is not due, and then end.
    Once,
    /// Carry out commands, and collect nothing.
    CommandsOnly,
}

/// What the worker keeps in memory for each meter of its bus.
struct MeterSlot {
    meter: Arc<Meter>,
    /// The number of visits in a row that have failed.
    failures: u32,
    /// Why the last visit failed, if the meter did not answer at all.
    silence: Option<Cause>,
    symptoms: Symptoms,
    cycle_time: CycleTime,
    round_trip: RoundTrip,
    /// The meter's own connection, if it stays open between visits.
    line: IdleLine,
    /// From this time on, its journals are to be read even if they are not due.
    follow_up: Option<Instant>,
    /// When a push last set `follow_up`.
    last_follow_up: Option<Instant>,
    /// The last visit has read only the daily rows, so the next one reads all that is due.
    is_deferred: bool,
}

struct Task {
    meter: Arc<Meter>,
    work: Work,
}

enum Work {
    MeterCommand(Arc<MeterCommand>, oneshot::Sender<AttemptOutcome>),
    PassThrough(PassThrough),
}

impl Work {
    fn is_wanted(&self) -> bool {
        match self {
            Self::MeterCommand(_, reply) => !reply.is_closed(),
            Self::PassThrough(head_end) => !head_end.requests.is_closed(),
        }
    }
}

pub(crate) struct Worker {
    collector: Arc<Collector>,
    bus: Arc<Bus>,
    mode: Mode,
    requests: mpsc::UnboundedReceiver<BusRequest>,
    slots: BTreeMap<String, MeterSlot>,
    queue: VisitQueue,
    /// The commands and head-ends that wait for the line, or for their meter.
    tasks: VecDeque<Task>,
    /// The meters that are being visited, each with a token that cuts its visit short.
    busy: BTreeMap<String, CancellationToken>,
    waiting: Arc<Mutex<Waiting>>,
    /// The line that all meters share, if they do.
    line: IdleLine,
    running: FuturesUnordered<BoxFuture<'static, Ended>>,
    outage: Outage,
    health: Health,
    lag: ScheduleLag,
    /// The round trip of the meters that answer.
    round_trip: RoundTrip,
    /// After a head-end has kept the line for too long, none gets it until this time.
    pass_through_resumes: Option<Instant>,
    /// Since when only head-ends have had the line.
    pass_through_since: Option<Instant>,
    /// Until this time, only commands and head-ends get the line.
    reserved_until: Option<Instant>,
}

impl Worker {
    /// The worker receives the requests for its bus from now on.
    pub(crate) fn new(collector: &Collector, bus: Arc<Bus>, mode: Mode) -> Self {
        let (requests, collector) = (collector.router.register(&bus.name), Arc::new(collector.refreshed()));
        Self {
            health: Health::from_store(&collector.store, &bus.name),
            lag: ScheduleLag::default(),
            round_trip: RoundTrip::default(),
            collector,
            bus,
            mode,
            requests,
            slots: Default::default(),
            queue: Default::default(),
            tasks: Default::default(),
            busy: Default::default(),
            waiting: Default::default(),
            line: Default::default(),
            running: Default::default(),
            outage: Default::default(),
            pass_through_resumes: None,
            pass_through_since: None,
            reserved_until: None,
        }
    }

    pub(crate) async fn run(mut self) {
        let (base_node, connection) = self.bus.has_base_node().then(BaseNode::new).unzip();
        let heartbeat = Heartbeat::new(format!("the worker of bus \"{}\"", self.bus.name));
        self.collector = Arc::new(Collector {
            base_node,
            heartbeat: Some(heartbeat.clone()),
            ..self.collector.refreshed()
        });
        let (mut fault, mut configs) = (self.collector.store.fault(), self.collector.configs.clone());
        configs.mark_unchanged();
        let (caller, mut calls) = mpsc::channel(1);
        let listener = run_listener(self.collector.clone(), self.bus.clone(), connection, caller);
        let _listener = AbortOnDropHandle::new(tokio::spawn(
            listener.instrument(error_span!("line", bus = %self.bus.name)),
        ));
        self.take_config();
        self.keep_line(None, None);
        loop {
            while self.running.len() < self.bus.in_flight && self.start_next() {}
            let (has_room, next_due) = (self.running.len() < self.bus.in_flight, self.queue.next_due());
            *locked(&self.waiting) = Waiting {
                has_requests: !self.tasks.is_empty(),
                next_due,
                backlog: self.queue.most_urgent_backlog(),
                has_room,
            };
            heartbeat.set_busy(!self.running.is_empty());
            let loads = &self.collector.loads;
            loads.set(&self.bus.name, self.running.len() as f64 / self.bus.in_flight as f64);
            if self.running.is_empty() {
                self.pass_through_since = None;
                self.collector.idle.notify_one();
                if self.mode == Mode::Once && next_due.is_none() {
                    return;
                }
            }
            let next_start = self.reserved_until.or(next_due);
            let wake = [next_start.filter(|_| has_room), self.watch_for_outage()].into_iter().flatten().min();
            tokio::select! {
                biased;
                Ok(()) = configs.changed() => self.take_config(),
                Some(request) = self.requests.recv() => self.take_request(request),
                Ok(()) = fault.changed(), if self.mode == Mode::Forever => {
                    if fault.borrow().is_some() {
                        self.revisit_all();
                        self.outage.forget_alarm_state();
                    }
                }
                Some(call) = calls.recv() => self.take_call(call),
                Some(ended) = self.running.next() => {
                    heartbeat.beat();
                    let name = ended.meter.name.clone();
                    self.finish(ended);
                    self.review(Some(&name));
                    // A visit that needs no line never yields, and thousands of them may follow each other.
                    tokio::task::yield_now().await;
                }
                () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {}
                else => return,
            }
        }
    }

    /// A meter that has not changed is not disturbed.
    fn take_config(&mut self) {
        let next = Arc::new(self.collector.refreshed());
        let before = std::mem::replace(&mut self.collector, next).config.clone();
        let config = self.collector.config.clone();
        let same_families = before.families.are_same_as(&config.families);
        let is_same = |one: &Arc<Meter>, other: &Arc<Meter>| Arc::ptr_eq(one, other) || one == other;
        self.slots.retain(|name, slot| {
            let same = config.meters.get(name).filter(|meter| same_families && is_same(meter, &slot.meter));
            if same.is_none() {
                self.queue.remove(name);
                self.busy.get(name).inspect(|visit| visit.cancel());
            }
            same.inspect(|meter| slot.meter = Arc::clone(meter)).is_some()
        });
        for meter in config.meters_on(&self.bus.name) {
            if !self.slots.contains_key(&meter.name) {
                let (failures, silence, symptoms, cycle_time, round_trip, line, follow_up, last_follow_up) =
                    Default::default();
                let slot = MeterSlot {
                    meter: meter.clone(),
                    failures,
                    silence,
                    symptoms,
                    cycle_time,
                    round_trip,
                    line,
                    follow_up,
                    last_follow_up,
                    is_deferred: false,
                };
                if self.mode != Mode::CommandsOnly {
                    // Creating the records now puts the bus's meters side by side in the store. If this fails, the visit says why.
                    let _ = self.collector.store.meter_store(&meter.name);
                }
                self.slots.insert(meter.name.clone(), slot);
                self.schedule(&meter.name, Duration::ZERO);
            }
        }
        // A tree that is filled in order has half-empty nodes. Building it anew saves that memory.
        self.slots = std::mem::take(&mut self.slots).into_iter().collect();
        self.review(None);
    }

    fn take_request(&mut self, request: BusRequest) {
        match request {
            BusRequest::MeterCommand { meter, command, reply } => {
                self.busy.get(&meter.name).inspect(|visit| visit.cancel());
                self.tasks.push_back(Task { meter, work: Work::MeterCommand(command, reply) });
            }
            BusRequest::PassThrough { .. }
                if self.pass_through_resumes.is_some_and(|from| Instant::now() < from) => {}
            // Head-ends go before commands, because a head-end times out and a command does not.
            BusRequest::PassThrough { meter, head_end } => {
                self.busy.get(&meter.name).inspect(|visit| visit.cancel());
                let place =
                    self.tasks.iter().take_while(|task| matches!(task.work, Work::PassThrough(_))).count();
                self.tasks.insert(place, Task { meter, work: Work::PassThrough(head_end) });
            }
            BusRequest::FollowUp(name) => {
                let Some(slot) = self.slots.get_mut(&name).filter(|slot| slot.follow_up.is_none()) else {
                    return;
                };
                slot.follow_up = Some(
                    slot.last_follow_up
                        .map_or_else(Instant::now, |last| Instant::now().max(last + FOLLOW_UP_PAUSE)),
                );
                slot.last_follow_up = slot.follow_up;
                self.busy.get(&name).inspect(|visit| visit.cancel());
                if let Some(due) = self.queue.due(&name) {
                    self.schedule(&name, due.saturating_duration_since(Instant::now()));
                }
            }
        }
    }

    /// A failed commit may have undone visits that had ended well, so the meters are visited again soon.
    fn revisit_all(&mut self) {
        for name in self.queue.due_after(Instant::now() + AFTER_ROLLBACK) {
            if self.slots.get(&name).is_some_and(|slot| slot.failures == 0) {
                self.schedule(&name, AFTER_ROLLBACK);
            }
        }
    }

    fn take_call(&mut self, (name, line): Call) {
        let Some(slot) = self.slots.get_mut(&name) else { return };
        slot.line = IdleLine::held(line);
        self.collector.router.note_call_in();
        // A busy meter is scheduled when its visit ends. A meter that a single run has finished is not scheduled again.
        if self.queue.due(&name).is_some() {
            self.schedule(&name, Duration::ZERO);
        }
    }

    /// Keeps the line that a visit has left open, if the bus has a use for it.
    fn keep_line(&mut self, name: Option<&str>, line: Option<Line>) {
        let (collector, bus) = (self.collector.clone(), self.bus.clone());
        let listens = bus.pushes && self.mode == Mode::Forever;
        match name.and_then(|name| self.slots.get_mut(name)) {
            _ if bus.is_shared() && listens => self.line = IdleLine::reopening(line, collector, bus, None),
            _ if bus.is_shared() => self.line = line.map(IdleLine::lingering).unwrap_or_default(),
            Some(slot) if listens => {
                slot.line = IdleLine::reopening(line, collector, bus, Some(slot.meter.clone()))
            }
            Some(slot) if matches!(bus.medium, Medium::CallIn(_)) && !slot.line.has_line() => {
                slot.line = line.map(IdleLine::held).unwrap_or_default();
            }
            _ => {}
        }
    }

    fn awaits_call(&self, name: &str) -> bool {
        matches!(self.bus.medium, Medium::CallIn(_))
            && self.slots.get(name).is_none_or(|slot| !slot.line.has_line())
    }

    fn schedule(&mut self, name: &str, wait: Duration) {
        let is_free = self.mode != Mode::CommandsOnly && !self.busy.contains_key(name);
        let Some(slot) = self.slots.get(name).filter(|_| is_free) else { return };
        let now = Instant::now();
        let due = match slot.follow_up {
            _ if self.awaits_call(name) => {
                now + if self.mode == Mode::Once { CALL_WAIT } else { CALL_OVERDUE }
            }
            Some(from) if from <= now => return self.queue.put_first(name),
            Some(from) => from.min(now + wait),
            None => now + wait,
        };
        self.queue.put(name, due);
    }
}
