//! Tracks which retained messages are out of date: the unit's `status` and `config`, and each meter's `info`.

use super::{
    Service,
    messages::{self, Message, Status},
};
use crate::{
    config::{Config, Mqtt},
    report::{MeterHealth, MeterReport, UnitHealth, UnitStatus},
    store,
};
use std::{
    collections::{BTreeSet, HashMap, HashSet},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};
use tokio::time::Instant;

/// Times and counts change with every visit. If nothing else has changed, they are published only this often.
const INFO_REFRESH: Duration = Duration::from_secs(6 * 3600);
const AFTER_REFUSAL: Duration = Duration::from_secs(3600);
const STATUS_REFRESH: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Retained {
    /// The meters whose messages may be out of date.
    pending: BTreeSet<String>,
    /// Meters whose `info` lacks only fresh times and counts.
    behind: BTreeSet<String>,
    /// For each meter, the digest of its `info` and the time at which that was sent. The key is a hash of the
    /// meter's name, which takes half the memory.
    published: HashMap<u64, (u64, Instant)>,
    with_problem: HashSet<String>,
    status: Option<(Status, Instant)>,
    is_status_behind: bool,
    /// The configuration that was last seen. `owes_config` says that it has yet to be published.
    config: Option<Arc<Config>>,
    owes_config: bool,
    /// The meters whose `info` the broker has refused, and when they are tried again. `None` stands for `config`.
    refused: Option<(BTreeSet<Option<String>>, Instant)>,
}

impl Retained {
    /// Publishes everything again, because the broker may have lost its retained messages.
    pub(super) fn start_over(&mut self, service: &Service) -> store::Result<()> {
        self.published.clear();
        self.owes_config = true;
        self.pending.extend(service.store.announced_meters()?);
        self.look_at(service, service.config().meters.keys().cloned())
    }

    /// Takes note of what a new configuration has changed.
    pub(super) fn follow(&mut self, service: &Service) -> store::Result<()> {
        let config = service.config();
        let Some(before) = self.config.replace(config.clone()).filter(|before| !Arc::ptr_eq(before, &config))
        else {
            return Ok(());
        };
        let [old, new] = [&before, &config]
            .map(|it| it.origin.as_ref().map(|origin| (origin.revision, origin.shown.get())));
        self.owes_config |= old != new;
        let names = before.meters.keys().chain(config.meters.keys());
        let changed: BTreeSet<_> =
            names.filter(|name| before.meters.get(*name) != config.meters.get(*name)).cloned().collect();
        changed.iter().for_each(|name| self.forget_info(name.clone()));
        // A change to one meter may have ended the problem of another.
        let doubtful = self.with_problem.iter().filter(|_| !changed.is_empty()).cloned();
        self.look_at(service, Vec::from_iter(doubtful.chain(changed.iter().cloned())))
    }

    pub(super) fn forget_config(&mut self) {
        self.owes_config = true;
    }

    pub(super) fn next_config(&mut self, service: &Service, mqtt: &Mqtt) -> Option<Message> {
        std::mem::take(&mut self.owes_config)
            .then(|| Some(messages::config(mqtt, &service.store, service.config().origin.as_ref()?)))?
    }

    pub(super) fn note_refusal(&mut self, meter: Option<String>) {
        self.refused.get_or_insert_with(|| (BTreeSet::new(), Instant::now() + AFTER_REFUSAL)).0.insert(meter);
    }

    pub(super) fn next_retry(&self) -> Option<Instant> {
        self.refused.as_ref().map(|(_, at)| *at)
    }

    pub(super) fn retry_if_due(&mut self) {
        for meter in
            self.refused.take_if(|(_, at)| *at <= Instant::now()).into_iter().flat_map(|(all, _)| all)
        {
            match meter {
                Some(meter) => self.forget_info(meter),
                None => self.forget_config(),
            }
        }
    }

    pub(super) fn forget_status(&mut self) {
        self.status = None;
    }

    pub(super) fn forget_info(&mut self, meter: String) {
        self.published.remove(&hash_of(&meter));
        self.pending.insert(meter);
    }

    pub(super) fn look_at(
        &mut self,
        service: &Service,
        meters: impl IntoIterator<Item = String>,
    ) -> store::Result<()> {
        // A unit without its store knows nothing of its meters, and leaves their messages as they are.
        if service.store.is_stand_in() {
            return Ok(());
        }
        let (config, mut names) = (service.config(), Vec::from_iter(meters));
        while let Some(name) = names.pop() {
            self.with_problem.remove(&name);
            let Some(meter) = config.meters.get(&name) else { continue };
            let health = MeterHealth::new(meter, &config, Some(&service.store), service.clock.now())?;
            // The problem of two names for one device is that of both.
            names.extend(health.twin.filter(|twin| !self.with_problem.contains(twin)));
            self.with_problem.extend(health.problem.map(|_| name.clone()));
            self.pending.insert(name);
        }
        Ok(())
    }

    /// Returns the meter's name and its message. With `exact`, any change is published.
    pub(super) fn next_info(
        &mut self,
        service: &Service,
        mqtt: &Mqtt,
        exact: bool,
    ) -> store::Result<Option<(String, Message)>> {
        if exact {
            self.pending.append(&mut self.behind);
        }
        let config = service.config();
        while let Some(name) = self.pending.pop_first() {
            let Some(meter) = config.meters.get(&name) else {
                self.behind.remove(&name);
                return Ok(Some((name.clone(), messages::no_info(mqtt, &name))));
            };
            let report = MeterReport::new(meter, &config, Some(&service.store), service.clock.now())?;
            let digest = digest(&report);
            if !exact
                && self
                    .published
                    .get(&hash_of(&name))
                    .is_some_and(|(known, at)| *known == digest && at.elapsed() < INFO_REFRESH)
            {
                self.behind.insert(name);
                continue;
            }
            self.behind.remove(&name);
            self.published.insert(hash_of(&name), (digest, Instant::now()));
            return Ok(Some((name, messages::info(mqtt, &service.store, &report))));
        }
        Ok(None)
    }

    fn health(&self, service: &Service) -> UnitStatus {
        UnitHealth::new(&service.store, &service.config()).status(self.with_problem.len())
    }

    pub(super) fn current_status(&self, service: &Service, state: &'static str) -> store::Result<Status> {
        Ok(Status {
            state,
            version: env!("CARGO_PKG_VERSION"),
            health: self.health(service),
            meters: service.config().meters.len(),
            alarms: service.store.count_conditions()?,
            revision: service.config().origin.as_ref().map_or(0, |origin| origin.revision),
            pushes: *service.pushes.borrow(),
            problems: self.with_problem.len(),
            backlog: service.store.backlog()?,
        })
    }

    /// Returns whether time alone may make another `status` due.
    pub(super) fn may_owe_status(&self, service: &Service) -> bool {
        self.is_status_behind
            || self
                .status
                .is_none_or(|(known, _)| known.backlog > 0 || known.pushes != *service.pushes.borrow())
    }

    /// Counts that only rise and fall are published now and then. The end of a backlog is published at once.
    pub(super) fn next_status(
        &mut self,
        service: &Service,
        mqtt: &Mqtt,
        is_idle: bool,
    ) -> store::Result<Option<Message>> {
        let worth_a_look = self.status.is_none_or(|(known, at)| {
            known.health != self.health(service) || at.elapsed() >= STATUS_REFRESH || is_idle
        });
        self.is_status_behind = !worth_a_look;
        if !worth_a_look {
            return Ok(None);
        }
        let status = self.current_status(service, "online")?;
        let is_minor = |known: Status| {
            Status { backlog: known.backlog, pushes: known.pushes, ..status } == known
                && (status.backlog > 0 || known.backlog == 0)
        };
        if self
            .status
            .is_some_and(|(known, at)| known == status || (is_minor(known) && at.elapsed() < STATUS_REFRESH))
        {
            self.is_status_behind = self.status.is_some_and(|(known, _)| known != status);
            return Ok(None);
        }
        self.status = Some((status, Instant::now()));
        Ok(Some(messages::status(mqtt, service, status)))
    }
}

fn hash_of(name: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(name)
}

/// Hashes the fields whose change a subscriber wants to learn at once.
fn digest(report: &MeterReport) -> u64 {
    let mut hasher = DefaultHasher::new();
    let problem = report.problem.as_ref().map(|problem| &problem.detail);
    (&report.serial, &report.family, report.reachable, report.complete, problem).hash(&mut hasher);
    (report.cross_check.disagree, &report.workarounds, report.relay).hash(&mut hasher);
    (report.cache_address, report.direct_address, report.network).hash(&mut hasher);
    (&report.sub_meters, report.not_in_home_assistant).hash(&mut hasher);
    report.alarms.iter().for_each(|alarm| (&alarm.name, &alarm.profile).hash(&mut hasher));
    report.passport.iter().for_each(|(item, value)| (item, value.get()).hash(&mut hasher));
    report.all().for_each(|profile| (&profile.obis, profile.gap_count).hash(&mut hasher));
    hasher.finish()
}
