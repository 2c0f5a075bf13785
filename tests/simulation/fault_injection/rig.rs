//! The parts of one run, and a record of which part was failing when.

use super::{
    backups::Backup,
    broker::{Broker, SAVE_INTERVAL},
    damage::Damage,
    disk::{self, disk},
    head_end::Command,
    installation::{Installation, MeteringPoint},
    unit::Unit,
};
use crate::site::{DAY, HOUR, Site};
use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use sim::{Oddity, Protocol};
use std::{collections::BTreeMap, ops::Range, rc::Rc, time::Duration};
use tokio::time::{Instant, sleep};

/// A part that a fault can put out of order for a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Part {
    MeteringPoint(usize),
    /// The meter at this point declines commands or records nothing, and can still be read.
    Firmware(usize),
    Disk,
    /// Meters are still read while the broker is out of order.
    Broker,
    /// Meters are still read while the unit's clock is wrong.
    UnitClock,
}

type Repair = Box<dyn FnOnce(&mut Rig)>;

pub(super) struct Rig {
    pub(super) site: Site,
    pub(super) points: Vec<MeteringPoint>,
    pub(super) unit: Rc<Unit>,
    pub(super) broker: Broker,
    pub(super) random: Rng,
    /// A meter that can be read for this long must be read. It covers the schedule, the back-off and the reading.
    pub(super) time_to_read: Duration,
    pub(super) outages: Vec<(Part, Range<Timestamp>)>,
    /// When each meter that has been swapped was taken out, by its serial number.
    pub(super) removed: BTreeMap<String, Timestamp>,
    pub(super) damages: Vec<Damage>,
    pub(super) backups: Vec<Backup>,
    /// The numbers of the commands whose patches a restore or a lost directory has taken back.
    pub(super) lost_patches: Vec<usize>,
    /// The times during which the disk was full, so that the unit could remove delivered rows.
    pub(super) full_disk: Vec<Range<Timestamp>>,
    /// The metering point, the time and the seconds of each jump of a meter's clock.
    pub(super) jumps: Vec<(usize, Timestamp, i64)>,
    repairs: BTreeMap<(Timestamp, usize), Repair>,
}

impl Rig {
    pub(super) fn new(Installation { site, points, interval }: Installation, mut random: Rng) -> Self {
        site.load();
        super::seeds::show_log(&site.time);
        for point in &points {
            tracing::warn!("INJECTED {} has the oddities {:?}", point.name, point.meter().oddities());
        }
        disk::mount(site.path(), random.u64(..));
        let (broker, outages, removed, damages, repairs): (Broker, _, _, _, _) = Default::default();
        let (unit, time_to_read) = (Unit::new(&site, broker.clone()).into(), interval + 3 * HOUR);
        Self {
            site,
            points,
            unit,
            broker,
            random,
            time_to_read,
            outages,
            removed,
            damages,
            backups: Vec::new(),
            lost_patches: Vec::new(),
            full_disk: Vec::new(),
            jumps: Vec::new(),
            repairs,
        }
    }

    /// Runs the unit for as long as `scenario` takes.
    pub(super) async fn run(&mut self, scenario: impl AsyncFnOnce(&mut Self)) {
        let unit = self.unit.clone();
        tokio::select! {
            biased;
            () = scenario(self) => {}
            _ = unit.supervise() => {}
        }
    }

    pub(super) fn now(&self) -> Timestamp {
        self.site.time.now()
    }

    /// Lets time pass, and makes the repairs that fall due.
    pub(super) async fn pass(&mut self, time: Duration) {
        let end = self.now() + time;
        let until = |from: Timestamp, to: Timestamp| to.duration_since(from).try_into().unwrap_or_default();
        while let Some(entry) = self.repairs.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((due, _), repair) = entry.remove_entry();
            sleep(until(self.now(), due)).await;
            repair(self);
        }
        sleep(until(self.now(), end)).await;
    }

    pub(super) fn is_failing(&self, part: Part) -> bool {
        self.outages.iter().any(|(other, span)| *other == part && span.end > self.now())
    }

    pub(super) fn fail_for(&mut self, part: Part, time: Duration, repair: impl FnOnce(&mut Self) + 'static) {
        let end = self.now() + time;
        tracing::warn!("INJECTED {part:?} is out of order until {end}");
        self.outages.push((part, self.now()..end));
        self.repairs.insert((end, self.outages.len()), Box::new(repair));
    }

    /// Sends a command through the broker, and returns its number.
    pub(super) fn command(&self, body: Value) -> usize {
        let mut broker = self.broker.state();
        let number = broker.head_end.commands.len();
        tracing::warn!("INJECTED command {number}: {body}");
        broker.head_end.commands.push(Command { body, ends: Vec::new(), sent: Instant::now(), done: None });
        broker.send_command(number);
        number
    }

    pub(super) fn configure_serial(&self, point: &MeteringPoint) {
        let serial = point.meter().spec().serial;
        self.command(json!({"op": "configure", "patch": {"meter": {&point.name: {"serial": serial}}}}));
    }

    pub(super) fn configure_serials(&self) {
        self.points.iter().filter(|it| it.meters.len() > 1).for_each(|point| self.configure_serial(point));
    }

    pub(super) async fn await_repairs(&mut self) {
        while !self.repairs.is_empty() {
            self.pass(HOUR).await;
        }
    }

    /// Ends all faults, gives the unit time to catch up, and stops it. Returns the commands that must have succeeded.
    pub(super) async fn end_faults(&mut self) -> Vec<usize> {
        disk(|disk| disk.cancel_crash());
        self.broker.state().breaks_after = None;
        self.await_repairs().await;
        self.points.iter().for_each(|point| point.meter().set_oddity(Oddity::IgnoresCommands, false));
        // A failing disk may have refused the patch that names a new meter.
        self.configure_serials();
        self.pass(DAY + self.time_to_read).await;
        // These commands show that the unit still has each meter's keys.
        let expires = self.now() + self.time_to_read;
        // Without `force`, a clock that has jumped by about a zone's offset is left alone.
        let check = |point: &MeteringPoint| match point.meter().protocol() {
            Some(Protocol::MBus | Protocol::Modbus) => {
                json!({"op": "collect", "meter": point.name, "expires": expires})
            }
            _ => json!({"op": "sync_clock", "meter": point.name, "expires": expires, "force": true}),
        };
        let checks = self.points.iter().map(|point| self.command(check(point))).collect();
        self.pass(self.time_to_read).await;
        // The unit is stopped between two polling cycles, so that no row is on its way.
        while self.site.store().backlog().unwrap() > 0 && self.now() < expires + HOUR {
            self.pass(SAVE_INTERVAL).await;
        }
        self.unit.stop().await;
        self.pass(SAVE_INTERVAL).await;
        checks
    }
}
