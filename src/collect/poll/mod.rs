//! One visit to a meter: what is due, which device answers, and what to read from it.
//!
//! A visit first identifies the meter. It then reads the fresh rows, and then the old rows that are missing.

mod alarm_clearing;
mod alarms;
mod command;
mod exchange;
#[cfg(test)]
mod histories;
mod identity;
mod listen;
mod model_update;
mod new_rows;
mod order;
mod own_readings;
mod plan;
mod profile_poll;
mod redate;
mod report;
mod scan;
mod sub_meters;
mod visit;
mod watch;

pub(super) use report::VisitReport;
pub(super) use visit::Visit;

use super::{
    context::{Backlog, BusDemand, Collector},
    driver::{self, Driver, Failure, Refusal},
};
use crate::{
    config::Meter,
    model::{
        Cause, ClockReading, ClockView, DeviceModel, HOUR, Kind, MeterState, RelayState, RiskyFeature, Zone,
    },
    report::CrossCheck,
    store::MeterStore,
};
use profile_poll::ProfilePoll;
use tokio::time::Instant;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Read what the schedule asks for.
    Due,
    /// Read the journals too, because something has happened to the meter.
    FollowUp,
    /// Read every profile, even if it is not due.
    Everything,
}

/// The collection of one visit.
struct Poll<'r, 'a> {
    collector: &'r Collector,
    meter: &'r Meter,
    meter_store: &'r MeterStore,
    meter_state: &'r mut MeterState,
    driver: &'r mut Driver<'a>,
    /// Every profile is read, even if it is not due.
    reads_all: bool,
    /// The journals are read, even if they are not due.
    follows_up: bool,
    /// The device's number in the store and its model. It is `None` when the meter must be discovered.
    known: Option<(i64, DeviceModel)>,
    profiles: Vec<ProfilePoll>,
    /// The serial number and the clock have been read in this visit.
    identified: bool,
    /// The configured zone, with the summer time that the meter keeps by itself.
    zone: Zone,
    /// It is assumed from the last visit, until this visit has read the meter's clock.
    clock: ClockView,
    /// The number of discoveries in this visit.
    discoveries: usize,
    /// When the last of them began.
    last_discovery: Option<Instant>,
    /// Only the daily rows are read. It is `None` until the first request has been planned.
    is_daily_only: Option<bool>,
    has_read_registers: bool,
    progressed: bool,
    has_new_events: bool,
}

impl<'r, 'a> Poll<'r, 'a> {
    fn new(
        collector: &'r Collector,
        meter: &'r Meter,
        meter_store: &'r MeterStore,
        meter_state: &'r mut MeterState,
        driver: &'r mut Driver<'a>,
        purpose: Purpose,
    ) -> Result<Self, Failure> {
        let reads_all = purpose == Purpose::Everything;
        let stored = meter_state
            .serial
            .as_ref()
            .map(|serial| collector.store.device_model(&meter.name, serial))
            .transpose()?;
        let known = stored.flatten().filter(|(_, device_model)| {
            let family = collector.config.families.get(&device_model.family);
            family.is_some_and(|family| {
                driver::config_fingerprint(meter, family) == device_model.config_fingerprint
            }) && driver::valid_for(device_model, collector.clock.now()) > 0
                && !(reads_all && device_model.incomplete)
        });
        let zone = known.as_ref().map_or_else(|| meter.zone.clone(), |(_, model)| model.zone_in(&meter.zone));
        let clock = ClockView::assumed(meter_state, &zone, collector.clock.now());
        let mut poll = Self {
            collector,
            meter,
            meter_store,
            meter_state,
            driver,
            reads_all,
            follows_up: purpose == Purpose::FollowUp,
            is_daily_only: None,
            has_read_registers: false,
            known,
            profiles: Vec::new(),
            identified: false,
            zone,
            clock,
            discoveries: 0,
            last_discovery: None,
            progressed: false,
            has_new_events: false,
        };
        if reads_all && meter.is_listen_only {
            // The meter sends all its values anyway.
            poll.meter_state.want_all();
        }
        poll.load_profiles()?;
        if poll.follows_up {
            // The journals stay due, even if this visit fails.
            let journals = poll.profiles.iter().filter(|profile| profile.kind() == Kind::Events);
            poll.meter_state.wanted.extend(journals.map(|journal| journal.name().to_owned()));
            poll.plan();
        }
        Ok(poll)
    }

    fn load_profiles(&mut self) -> Result<(), Failure> {
        let (collector, meter) = (self.collector, self.meter);
        let Some((_, device_model)) = &self.known else { return Ok(()) };
        let Some(family) = collector.config.families.get(&device_model.family) else { return Ok(()) };

        self.profiles = collector
            .store
            .stored_profiles(device_model)?
            .into_iter()
            .filter_map(|stored_profile| {
                ProfilePoll::new(stored_profile, family, meter, collector.config.unit.lag)
            })
            .collect();

        // The visit that has made the first discovery may have ended before it came to these.
        let unread = self.profiles.iter_mut().filter(|it| !self.meter_state.read_at.contains_key(it.name()));
        unread.for_each(|profile| profile.reader.recheck_buffer());

        let is_read = |name: &String| self.profiles.iter().any(|profile| profile.name() == name);
        self.meter_state
            .profile_problems
            .retain(|name, _| is_read(name) || device_model.postponed.contains(name));
        for name in &device_model.postponed {
            let busy = Refusal::BUSY.problem(name, collector.clock.now());
            self.meter_state.profile_problems.entry(name.clone()).or_insert(busy);
        }
        self.meter_state.switched_off = device_model
            .profiles
            .iter()
            .map(|listed| listed.name.clone())
            .filter(|name| !is_read(name))
            .collect();
        self.plan();
        Ok(())
    }

    /// What the meter's clock shows now.
    fn meter_clock(&self) -> ClockReading {
        self.clock.reading(self.collector.clock.now())
    }

    /// Marks the profiles that are due.
    fn plan(&mut self) {
        let clock = self.meter_clock();
        for profile in self.profiles.iter_mut().filter(|profile| !profile.started) {
            let due = profile.due_in(self.meter_state, clock, self.reads_all) == 0;
            profile.reader.wants_fresh |= due || profile.has_backlog(self.meter_state);
        }
        if self.profiles.iter().any(|profile| profile.reader.wants_fresh && profile.kind() == Kind::Readings)
        {
            let journals =
                self.profiles.iter_mut().filter(|profile| profile.logs_reprogramming() && !profile.started);
            let is_denied = |name: &str| {
                self.meter_state.profile_problems.get(name).is_some_and(|it| it.cause == Cause::Denied)
            };
            let working = journals.filter(|profile| !is_denied(profile.name()));
            working.for_each(|profile| profile.reader.wants_fresh = true);
        }
    }

    fn has_work(&self) -> bool {
        self.reads_all
            || self.follows_up
            || self.known.is_none()
            || self.meter_state.problem.is_some()
            || self.profiles.iter().any(|profile| profile.reader.wants_fresh)
    }

    fn report(&self) -> VisitReport {
        let clock = self.meter_clock();
        let due = self.profiles.iter().map(|profile| profile.due_in(self.meter_state, clock, false));
        let next_discovery =
            self.known.as_ref().map_or(0, |(_, known)| driver::valid_for(known, self.collector.clock.now()));
        let problems = self.meter_state.profile_problems.values().map(|problem| problem.cause);
        VisitReport {
            // The wait is at most an hour, so that a jump of the unit's clock is noticed.
            due_in: due.fold(next_discovery.min(HOUR), i64::min),
            backlog: if self.known.is_none() { Some(Backlog::Billing) } else { self.backlog() },
            profile_problem: problems.max_by_key(|cause| cause.is_transient()),
            reached: self.identified,
            progressed: self.progressed,
            has_ever_answered: self.meter_state.serial.is_some(),
            interval: self
                .profiles
                .iter()
                .map(|profile| profile.plan(self.meter_state).read_interval())
                .min(),
            ..VisitReport::default()
        }
    }

    async fn run(&mut self, demand: &dyn BusDemand) -> Result<(), Failure> {
        let avoided_lists = self.avoids_lists();
        let collected = self.collect(demand).await;
        if self.avoids_lists() && !avoided_lists {
            self.distrust_model()?;
        }
        if collected.is_ok() {
            self.cross_check()?;
        }
        // Anything that switches a relay leaves an event.
        if self.discoveries > 0
            || self.has_new_events
            || (self.follows_up && self.meter_state.relay.is_none())
        {
            let relay = if collected.is_ok() { self.read_relay().await } else { None };
            self.meter_state.set_relay(relay);
        }
        collected
    }

    /// Compares the days that this visit has completed.
    fn cross_check(&self) -> Result<(), Failure> {
        let profiles = self.profiles.iter().map(|profile| (&profile.source, &profile.reader.position));
        let Collector { store, config, .. } = self.collector;
        Ok(CrossCheck::update(
            &self.meter.name,
            &Vec::from_iter(profiles),
            self.meter_clock().now,
            store,
            config,
        )?)
    }

    /// Answers to lists are not believed once lists have made the meter fail. So it is discovered again.
    fn distrust_model(&mut self) -> Result<(), Failure> {
        let Some((device, model)) = self.known.clone() else { return Ok(()) };
        Ok(self.meter_store.save_device_model(device, &DeviceModel { stale: true, ..model })?)
    }

    fn avoids_lists(&mut self) -> bool {
        self.driver.learned().workarounds.avoid(RiskyFeature::Lists, self.collector.clock.now())
    }

    async fn read_relay(&mut self) -> Option<RelayState> {
        let family = self.collector.config.families.get(&self.known.as_ref()?.1.family)?;
        self.driver.read_relay(family).await
    }

    async fn collect(&mut self, demand: &dyn BusDemand) -> Result<(), Failure> {
        self.driver.connect().await?;
        if self.driver.capabilities().reads_all_at_once {
            self.known = None;
            self.meter_state.want_all();
        }
        loop {
            if self.known.is_none() {
                self.discover().await?;
            }
            let requests = self.next_requests(demand);
            if self.identified && (requests.is_empty() || demand.must_stop()) {
                return Ok(());
            }
            self.exchange(requests).await?;
        }
    }
}
