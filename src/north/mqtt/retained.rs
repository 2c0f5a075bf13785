//! Which retained messages are out of date: the unit's `status`, and each meter's `info`.

use super::{
    Service,
    messages::{self, Message, Status},
};
use crate::{
    config::Mqtt,
    report::{MeterReport, problem_of},
    store,
};
use std::{
    collections::{BTreeSet, HashMap, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};
use tokio::time::Instant;

/// Times and counts move with every visit. They alone are worth the uplink's bytes only this often.
const INFO_REFRESH: Duration = Duration::from_secs(6 * 3600);
const STATUS_REFRESH: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Retained {
    /// Meters to look at again.
    pending: BTreeSet<String>,
    /// Meters whose `info` lacks only fresh times and counts.
    behind: BTreeSet<String>,
    published: HashMap<String, (u64, Instant)>,
    troubled: HashSet<String>,
    status: Option<(Status, Instant)>,
}

impl Retained {
    /// For a broker that may have forgotten everything.
    pub(super) fn start_over(&mut self, service: &Service) -> store::Result<()> {
        self.published.clear();
        self.look_at(service, service.config.meters.keys().cloned())
    }

    pub(super) fn forget_status(&mut self) {
        self.status = None;
    }

    pub(super) fn forget_info(&mut self, meter: String) {
        self.published.remove(&meter);
        self.pending.insert(meter);
    }

    pub(super) fn look_at(
        &mut self,
        service: &Service,
        meters: impl IntoIterator<Item = String>,
    ) -> store::Result<()> {
        for name in meters {
            let Some(meter) = service.config.meters.get(&name) else { continue };
            self.troubled.remove(&name);
            self.troubled.extend(
                problem_of(meter, &service.store.contact(&name)?, service.clock.now()).map(|_| name.clone()),
            );
            self.pending.insert(name);
        }
        Ok(())
    }

    /// The meter's name and its message. With `exact`, any change is worth one.
    pub(super) fn next_info(
        &mut self,
        service: &Service,
        mqtt: &Mqtt,
        exact: bool,
    ) -> store::Result<Option<(String, Message)>> {
        if exact {
            self.pending.append(&mut self.behind);
        }
        while let Some(name) = self.pending.pop_first() {
            let Some(meter) = service.config.meters.get(&name) else { continue };
            let report = MeterReport::new(meter, Some(&service.store), service.clock.now())?;
            let gist = gist(&report);
            if !exact
                && self
                    .published
                    .get(&name)
                    .is_some_and(|(known, at)| *known == gist && at.elapsed() < INFO_REFRESH)
            {
                self.behind.insert(name);
                continue;
            }
            self.behind.remove(&name);
            self.published.insert(name.clone(), (gist, Instant::now()));
            return Ok(Some((name, messages::info(mqtt, &service.store, &report))));
        }
        Ok(None)
    }

    fn health(&self, service: &Service) -> &'static str {
        match (service.store.fault().borrow().is_some(), self.troubled.is_empty()) {
            (true, _) => "failing",
            (false, false) => "degraded",
            (false, true) => "ok",
        }
    }

    pub(super) fn current_status(&self, service: &Service, state: &'static str) -> store::Result<Status> {
        Ok(Status {
            state,
            version: env!("CARGO_PKG_VERSION"),
            health: self.health(service),
            meters: service.config.meters.len(),
            problems: self.troubled.len(),
            backlog: service.store.backlog()?,
        })
    }

    /// A backlog that merely rises and falls is told now and then; its end is told at once.
    pub(super) fn next_status(
        &mut self,
        service: &Service,
        mqtt: &Mqtt,
        is_idle: bool,
    ) -> store::Result<Option<Message>> {
        let worth_a_look = self.status.is_none_or(|(known, at)| {
            known.health != self.health(service) || at.elapsed() >= STATUS_REFRESH || is_idle
        });
        if !worth_a_look {
            return Ok(None);
        }
        let status = self.current_status(service, "online")?;
        if let Some((known, at)) = &mut self.status
            && (*known == status
                || (Status { backlog: known.backlog, ..status } == *known
                    && status.backlog > 0
                    && at.elapsed() < STATUS_REFRESH))
        {
            return Ok(None);
        }
        self.status = Some((status, Instant::now()));
        Ok(Some(messages::status(mqtt, &service.store, status, service.clock.now())))
    }
}

/// What a subscriber wants to hear of at once.
fn gist(report: &MeterReport) -> u64 {
    let mut hasher = DefaultHasher::new();
    let problem = report.problem.as_ref().map(|problem| &problem.detail);
    (&report.serial, &report.family, report.reachable, report.complete, problem).hash(&mut hasher);
    report.passport.iter().for_each(|(item, value)| (item, value.get()).hash(&mut hasher));
    report.all().for_each(|profile| (&profile.obis, profile.gap_count).hash(&mut hasher));
    hasher.finish()
}
