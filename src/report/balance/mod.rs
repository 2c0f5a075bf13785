//! What a feeder has supplied each day, against what the meters behind it have counted.

mod calculation;
mod contribution;
mod membership;

pub(crate) use calculation::BalanceCalculation;

use super::usage::{Day, MissingReason};
use crate::{
    config::{self, Config},
    model::{Decimal, Utc},
    store::{self, Store},
};
use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Serialize)]
pub struct Balance {
    pub(crate) name: String,
    pub(crate) feeder: String,
    pub(crate) meters: BTreeSet<String>,
    pub(crate) threshold_percent: Decimal,
    pub(crate) unit: String,
    feeder_protected: bool,
    /// The first day of the imbalance that the latest complete day shows.
    over_since: Option<Date>,
    /// What the daemon's last search for a wrong meter has found.
    losses: Option<Box<RawValue>>,
    /// The oldest day comes first. Days before the feeder's history are left out.
    pub days: Vec<BalanceDay>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verdict {
    Ok,
    Over,
    Incomplete,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BalanceDay {
    pub(crate) date: Date,
    pub(crate) from: Utc,
    pub(crate) to: Utc,
    pub(crate) state: Verdict,
    pub(crate) unit: String,
    pub(crate) supplied: Option<Decimal>,
    pub(crate) consumed: Option<Decimal>,
    pub(crate) imbalance: Option<Decimal>,
    pub(crate) percent: Option<Decimal>,
    /// The first of the meters that have no figure.
    pub(crate) missing: Vec<String>,
    pub(crate) missing_count: usize,
    pub(crate) reasons: BTreeMap<String, MissingReason>,
}

/// A day as it is published and exported.
#[derive(Serialize)]
pub(crate) struct BalanceLine<'a> {
    pub(crate) balance: &'a str,
    pub(crate) feeder: &'a str,
    threshold_percent: Decimal,
    #[serde(flatten)]
    pub(crate) day: &'a BalanceDay,
}

/// A day as the store keeps it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) day: BalanceDay,
    /// What the meters that have a figure add up to, supplied and consumed.
    sums: [Decimal; 2],
    /// The meters that have no figure, unless they are too many to list.
    owing: Option<Vec<String>>,
    /// A digest of the settings under which the day was worked out.
    basis: String,
    /// When the day was first stored.
    pub(crate) since: Utc,
    /// The state and the sums that were last published.
    #[serde(rename = "told")]
    pub(crate) published: Option<String>,
}

impl Balance {
    /// Reports the last `days` days that have ended. A day that the daemon has stored is not worked out
    /// again.
    pub fn new(
        balance: &config::Balance,
        store: &Store,
        config: &Config,
        days: usize,
        now: Utc,
    ) -> store::Result<Self> {
        let days = Day::last(days, &balance.zone, now);
        let mut calculation = BalanceCalculation::open(balance, &days, false, store, config)?;
        while calculation.step(balance, store, config)? {}
        let days: Vec<_> = calculation.entries(balance, now).into_iter().map(|entry| entry.day).collect();
        Ok(Self {
            name: balance.name.clone(),
            feeder: balance.feeder.clone(),
            meters: balance.meters.clone(),
            threshold_percent: balance.threshold,
            unit: days.last().map_or("Wh", |day| &day.unit).to_owned(),
            feeder_protected: config.meters.get(&balance.feeder).is_some_and(|feeder| feeder.is_protected),
            over_since: over_since(balance, &days, store)?,
            losses: store.losses(&balance.name)?.and_then(|text| RawValue::from_string(text).ok()),
            days,
        })
    }

    /// The meters behind the feeder, with those that have left the configuration.
    pub(super) fn members(
        balance: &config::Balance,
        store: &Store,
        config: &Config,
        now: Utc,
    ) -> store::Result<BTreeSet<String>> {
        Ok(Self::retired(balance, store, config, now)?
            .into_keys()
            .chain(balance.meters.iter().cloned())
            .collect())
    }

    /// The meters that have left the configuration, each with the last day on which it counts.
    pub(super) fn retired(
        balance: &config::Balance,
        store: &Store,
        config: &Config,
        now: Utc,
    ) -> store::Result<BTreeMap<String, Date>> {
        let mut membership: membership::Membership = store.balance(&balance.name, None)?.unwrap_or_default();
        membership.follow(balance, balance.zone.date_at(now), config);
        membership.still_counting(balance, store, config)
    }
}

/// Goes back through `days`, and then through the stored days. An incomplete day neither ends nor begins an imbalance.
fn over_since(balance: &config::Balance, days: &[BalanceDay], store: &Store) -> store::Result<Option<Date>> {
    let (mut shown, mut since) = (days.iter().rev(), None);
    let mut before = days.first().map(|first| first.date);
    loop {
        let (date, state) = if let Some(day) = shown.next() {
            (day.date, day.state)
        } else {
            before = before.and_then(|date| date.yesterday().ok());
            let stored = before.map(|date| store.balance::<Entry>(&balance.name, Some(date))).transpose()?;
            let Some(Entry { day, .. }) = stored.flatten() else { return Ok(since) };
            (day.date, day.judged(balance).state)
        };
        match state {
            Verdict::Ok => return Ok(since),
            Verdict::Over => since = Some(date),
            Verdict::Incomplete => {}
        }
    }
}

impl BalanceDay {
    pub(crate) fn line<'a>(&'a self, balance: &'a config::Balance) -> BalanceLine<'a> {
        let config::Balance { name, feeder, threshold, .. } = balance;
        BalanceLine { balance: name, feeder, threshold_percent: *threshold, day: self }
    }

    /// Fills in all that follows from `supplied` and `consumed`. An imbalance of either sign counts, because
    /// a feeder that shows too little is a faulty meter too.
    fn judged(mut self, balance: &config::Balance) -> Self {
        let Some((supplied, imbalance)) =
            self.supplied.and_then(|supplied| Some((supplied, supplied.minus(self.consumed?)?)))
        else {
            return Self { state: Verdict::Incomplete, ..self };
        };
        let allowed = supplied.times(balance.threshold.scaled(-2));
        let is_over = allowed.is_some_and(|allowed| allowed.is_less_than(imbalance.abs()))
            && !imbalance.abs().is_less_than(balance.min_imbalance);
        self.state = if is_over { Verdict::Over } else { Verdict::Ok };
        (self.imbalance, self.percent) = (Some(imbalance), imbalance.scaled(2).divided_by(supplied, 2));
        self
    }
}
