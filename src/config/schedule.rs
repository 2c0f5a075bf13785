//! `[schedule]`: how often each profile is read.

use super::Table;
use crate::{
    document::{ConfigError, Interval},
    family::{Families, Profile, Rows},
    model::{CapturePeriod, DAY, HOUR, Kind, Layout, text::did_you_mean},
};
use serde::Deserialize;
use std::collections::BTreeMap;

/// These keys apply to every profile and every journal that has no key of its own.
const PROFILES: &str = "profiles";
const JOURNALS: &str = "journals";
const PUSH_INTERVAL: i64 = 300;

#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(transparent)]
pub(crate) struct Schedule(BTreeMap<String, Interval>, #[serde(skip)] Demands);

/// What other parts of the configuration need to have read.
#[derive(Clone, Default, PartialEq)]
struct Demands {
    tasks: TaskIntervals,
    has_home_assistant: bool,
}

/// The longest interval that the head-end's tasks allow for each profile. The key `None` stands for
/// instantaneous values.
type TaskIntervals = BTreeMap<Option<dlms::Obis>, i64>;

/// The longest period that divides a day, and is no longer than `wanted`.
fn part_of_a_day(wanted: i64) -> u32 {
    (1..=wanted.clamp(1, DAY)).rev().find(|period| DAY % period == 0).unwrap_or(DAY) as u32
}

impl Schedule {
    /// Seconds between reads, or `None` if the profile is not read.
    pub(crate) fn interval(&self, profile: &Profile, capture_period: CapturePeriod) -> Option<i64> {
        let group = if profile.kind == Kind::Events { JOURNALS } else { PROFILES };
        let usual = match capture_period {
            CapturePeriod::Every(period) => i64::from(period).clamp(HOUR / 4, HOUR),
            // The family does not expect present values here, and they may well never change.
            CapturePeriod::OnDemand if profile.rows != Rows::OnDemand => DAY,
            _ => HOUR,
        };
        if profile.own_schedule && !self.0.contains_key(&profile.name) {
            let own = profile.every.as_ref().map_or(Some(usual), |every| every.0);
            let own = self.0.get(group).map_or(own, |every| Some(every.0?.max(own?)));
            return self.1.tasks.get(&Some(profile.obis)).copied().into_iter().chain(own).min();
        }
        let own = self
            .0
            .get(&profile.name)
            .or(self.0.get(group))
            .or(profile.every.as_ref())
            .map_or(Some(usual), |every| every.0)
            .or((profile.name == Layout::INSTANT && self.asks_for_present_values()).then_some(usual));
        let task_intervals = [
            self.1.tasks.get(&Some(profile.obis)),
            self.1.tasks.get(&None).filter(|_| capture_period == CapturePeriod::OnDemand),
        ];
        task_intervals.into_iter().flatten().copied().chain(own).min()
    }

    /// Seconds between the unit's own readings of a meter without a load profile. They divide a day.
    pub(crate) fn own_load_period(&self, load: &Profile) -> u32 {
        part_of_a_day(self.interval(load, CapturePeriod::Every(1800)).unwrap_or(DAY))
    }

    /// The same for a profile of a meter that only pushes, or `None` if the profile is switched off.
    pub(crate) fn own_period_of_pushes(&self, profile: &str, usual: i64) -> Option<u32> {
        self.0.get(profile).or(self.0.get(PROFILES)).map_or(Some(usual), |every| every.0).map(part_of_a_day)
    }

    /// Seconds between the pushes that are stored of a meter that only pushes, or `None` if none is stored.
    pub(crate) fn push_interval(&self) -> Option<i64> {
        let every = self.0.get(Layout::INSTANT).or(self.0.get(PROFILES));
        every
            .map_or(Some(PUSH_INTERVAL), |every| every.0)
            .or(self.asks_for_present_values().then_some(PUSH_INTERVAL))
    }

    /// Whether present values are wanted even from a meter that has no profile of them.
    pub(crate) fn asks_for_present_values(&self) -> bool {
        self.0.get(Layout::INSTANT).map_or(self.1.has_home_assistant, |every| every.0.is_some())
    }

    pub(super) fn serve_home_assistant(&mut self) {
        self.1.has_home_assistant = true;
    }

    pub(super) fn limit_interval(&mut self, profile: Option<dlms::Obis>, seconds: i64) {
        self.1.tasks.entry(profile).and_modify(|longest| *longest = seconds.min(*longest)).or_insert(seconds);
    }

    /// Each readout drains the battery, so the site's schedule may make readouts rarer than daily, but not
    /// more frequent.
    pub(super) fn for_battery(&self) -> Self {
        let rare = |name: &str| {
            let every = self.0.get(name).or(self.0.get(PROFILES)).map_or(Some(DAY), |every| every.0);
            (name.to_owned(), Interval(every.map(|every| every.max(DAY))))
        };
        Self(["instant", "monthly"].map(rare).into(), Demands::default()).over(self)
    }

    pub(super) fn over(&self, base: &Self) -> Self {
        Self(
            base.0.iter().chain(&self.0).map(|(name, every)| (name.clone(), *every)).collect(),
            Demands::default(),
        )
    }

    pub(super) fn check(&self, table: &Table<'_>, families: &Families) -> Result<(), ConfigError> {
        let named =
            || families.iter().flat_map(|family| &family.profiles).map(|profile| profile.name.as_str());
        let known = || named().chain([PROFILES, JOURNALS]);
        // A profile that is found in a meter's object list may be named by its OBIS code.
        let is_known = |name: &str| {
            [PROFILES, JOURNALS].contains(&name)
                || name.parse::<dlms::Obis>().is_ok_and(|obis| obis.to_string() == name)
                || families.may_have_profile(name)
        };
        match self.0.keys().find(|name| !is_known(name)) {
            Some(name) => Err(table.error(
                name,
                format!("no family has a profile or journal `{name}`{}", did_you_mean(name, known())),
            )),
            None => Ok(()),
        }
    }
}
