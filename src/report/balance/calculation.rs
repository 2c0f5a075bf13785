//! Works a balance's days out one meter at a time, and counts each meter's day only once.

use super::{BalanceDay, Entry, Verdict, contribution::Contribution, membership::Membership};
use crate::{
    config::{Balance, Config},
    model::{Decimal, Utc},
    report::{
        Views,
        usage::{Day, EnergyProfiles, MissingReason},
    },
    store::{self, Store},
};
use jiff::civil::Date;
use sha2::{Digest, Sha256};
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Unbounded},
};

const MISSING_SHOWN: usize = 100;

struct DayTotal {
    day: Day,
    stored: Option<Entry>,
    sums: [Decimal; 2],
    /// The day is still being added up. Otherwise `stored` is final.
    is_open: bool,
}

#[derive(Default)]
struct Member {
    /// The indexes of the days for which the meter has no figure yet, each with the reason.
    missing_days: Vec<(u16, MissingReason)>,
    /// How many rows the meter had when it was last looked at.
    rows: Option<i64>,
}

/// What a calculation depends on besides the configuration.
#[derive(PartialEq)]
struct Inputs {
    /// The feeder's unit, and whether it counts heat or water.
    energy: Option<(&'static str, bool)>,
    /// The first of the days that the feeder's history covers.
    begins: Option<Date>,
    /// The retired meters, without those that have come back under another name.
    retired: BTreeMap<String, Date>,
    /// Rows that have got other times belong to other days.
    redatings: i64,
}

impl Inputs {
    fn look_up(
        balance: &Balance,
        days: &[Day],
        membership: &Membership,
        store: &Store,
        config: &Config,
    ) -> store::Result<Self> {
        let feeder = EnergyProfiles::find(
            &balance.feeder,
            EnergyProfiles::CONSUMPTION,
            store,
            &mut Views::new(&config.families),
        )?;
        let oldest = feeder.as_ref().and_then(|it| it.oldest);
        Ok(Self {
            energy: feeder.map(|it| (it.unit, !it.flow.is_electric())),
            begins: oldest.and_then(|oldest| days.iter().find(|day| oldest <= day.from)).map(|day| day.date),
            retired: membership.still_counting(balance, store, config)?,
            redatings: store.redatings()?,
        })
    }
}

pub(crate) struct BalanceCalculation {
    days: Vec<Day>,
    totals: Vec<DayTotal>,
    members: BTreeMap<String, Member>,
    /// The meter that was looked at last in this pass.
    cursor: Option<String>,
    basis: String,
    pub(crate) membership: Membership,
    inputs: Inputs,
    /// Something has been counted since this was last reset.
    pub(crate) has_changed: bool,
}

impl BalanceCalculation {
    /// `days` must be in order. Stored days that are incomplete are worked on again only if `resumes` is
    /// true.
    pub(crate) fn open(
        balance: &Balance,
        days: &[Day],
        resumes: bool,
        store: &Store,
        config: &Config,
    ) -> store::Result<Self> {
        let mut membership: Membership = store.balance(&balance.name, None)?.unwrap_or_default();
        if let Some(last) = days.last() {
            membership.follow(balance, balance.zone.date_at(last.to), config);
        }
        let inputs = Inputs::look_up(balance, days, &membership, store, config)?;
        let everyone: BTreeSet<_> = balance.meters.iter().chain(inputs.retired.keys()).collect();
        let settings = (&balance.feeder, inputs.energy, &everyone, &balance.ratios, balance.zone.to_string());
        let mut basis = hex::encode(&Sha256::digest(serde_json::to_vec(&settings)?)[..8]);
        let meters =
            everyone.iter().copied().chain([&balance.feeder]).filter_map(|name| config.meters.get(name));
        let ratios =
            Vec::from_iter(meters.filter_map(|meter| Some((&meter.name, meter.record.ratios.as_ref()?))));
        if !ratios.is_empty() {
            basis += &hex::encode(&Sha256::digest(serde_json::to_vec(&ratios)?)[..8]);
        }
        basis.extend((inputs.redatings > 0).then(|| format!("/{}", inputs.redatings)));
        let (mut members, mut totals) = (BTreeMap::<String, Member>::new(), Vec::new());
        for day in days {
            let stored: Option<Entry> = store.balance(&balance.name, Some(day.date))?;
            let is_history = inputs.begins.is_some_and(|begins| begins <= day.date);
            if stored.is_none() && !is_history && days.last() != Some(day) {
                continue;
            }
            let current = stored.as_ref().filter(|entry| entry.basis == basis);
            let is_open = current.is_none_or(|entry| resumes && entry.owing != Some(Vec::new()));
            let partial = current.and_then(|entry| Some((entry.sums, entry.owing.as_ref()?)));
            let retired = inputs.retired.iter().filter(|(_, last)| day.date <= **last).map(|(name, _)| name);
            let owing: Vec<&String> = match partial {
                _ if !is_open => Vec::new(),
                Some((_, owing)) => owing.iter().collect(),
                None => balance.meters.iter().chain(retired).chain([&balance.feeder]).collect(),
            };
            for name in owing {
                members
                    .entry(name.clone())
                    .or_default()
                    .missing_days
                    .push((totals.len() as u16, MissingReason::NoData));
            }
            let sums = partial.map_or([Decimal::ZERO; 2], |(sums, _)| sums);
            totals.push(DayTotal { day: *day, stored, sums, is_open });
        }
        Ok(Self {
            days: days.to_vec(),
            totals,
            members,
            cursor: None,
            basis,
            membership,
            inputs,
            has_changed: true,
        })
    }

    /// Whether more has become known of the meters, so that the calculation must start again.
    pub(crate) fn is_stale(&self, balance: &Balance, store: &Store, config: &Config) -> store::Result<bool> {
        Ok(Inputs::look_up(balance, &self.days, &self.membership, store, config)? != self.inputs)
    }

    /// Looks at the next meter that lacks a figure, if it has new rows. Returns `false` at the end of a pass.
    pub(crate) fn step(&mut self, balance: &Balance, store: &Store, config: &Config) -> store::Result<bool> {
        let mut views = Views::new(&config.families);
        let after = self.cursor.take().map_or(Unbounded, Excluded);
        let Some((name, member)) = self.members.range_mut((after, Unbounded)).next() else {
            return Ok(false);
        };
        let (name, rows) = (name.clone(), Some(store.total_rows_stored(name)?));
        // Until the feeder's unit of measure is known, the other meters' figures cannot be converted to it.
        if let Some(energy) = self.inputs.energy.filter(|_| member.rows != rows) {
            let days: Vec<Day> =
                member.missing_days.iter().map(|(index, _)| self.totals[usize::from(*index)].day).collect();
            let contribution = Contribution { meter: &name, balance, energy, store, config };
            let mut figures = contribution.figures(&days, &mut views)?.into_iter();
            member.missing_days.retain_mut(|(index, reason)| {
                let sums = &mut self.totals[usize::from(*index)].sums;
                let added = figures.next().unwrap_or(Err(*reason)).and_then(|[import, export]| {
                    let (supplied, consumed) =
                        if name == balance.feeder { (import, export) } else { (export, import) };
                    sums[0].plus(supplied).zip(sums[1].plus(consumed)).ok_or(MissingReason::Doubtful)
                });
                added.map(|both| *sums = both.into()).map_err(|why| *reason = why).is_err()
            });
            (member.rows, self.has_changed) = (rows, true);
        }
        if member.missing_days.is_empty() {
            self.members.remove(&name);
        }
        self.cursor = Some(name);
        Ok(true)
    }

    /// The days as they now stand. A complete day stays complete when a meter is added that has no figure for
    /// it.
    pub(crate) fn entries(&self, balance: &Balance, now: Utc) -> Vec<Entry> {
        let mut missing = vec![(0, BTreeMap::new()); self.totals.len()];
        for (name, member) in &self.members {
            for (index, reason) in &member.missing_days {
                let (count, shown) = &mut missing[usize::from(*index)];
                *count += 1;
                shown.extend((*count <= MISSING_SHOWN).then(|| (name.clone(), *reason)));
            }
        }
        let entry =
            |(total, (missing_count, reasons)): (&DayTotal, (usize, BTreeMap<String, MissingReason>))| {
                let DayTotal { day, stored, sums, is_open } = total;
                if let Some(entry) = stored.clone().filter(|_| !is_open) {
                    return Entry { day: entry.day.judged(balance), ..entry };
                }
                let [supplied, consumed] = sums.map(|sum| (missing_count == 0).then_some(sum));
                let day = BalanceDay {
                    date: day.date,
                    from: day.from,
                    to: day.to,
                    state: Verdict::Incomplete,
                    unit: self.inputs.energy.map_or("Wh", |(unit, _)| unit).to_owned(),
                    supplied,
                    consumed,
                    imbalance: None,
                    percent: None,
                    missing: reasons.keys().cloned().collect(),
                    missing_count,
                    reasons,
                };
                let owing = (missing_count <= MISSING_SHOWN).then(|| day.missing.clone());
                let (since, published) =
                    stored.as_ref().map_or((now, None), |entry| (entry.since, entry.published.clone()));
                let earlier = stored.as_ref().map(|entry| &entry.day).filter(|it| it.missing_count == 0);
                let day = earlier.filter(|_| missing_count > 0).cloned().unwrap_or(day).judged(balance);
                Entry { day, sums: *sums, owing, basis: self.basis.clone(), since, published }
            };
        self.totals.iter().zip(missing).map(entry).collect()
    }

    /// Records that this entry has been stored.
    pub(crate) fn mark_stored(&mut self, entry: Entry) {
        if let Some(total) = self.totals.iter_mut().find(|total| total.day.date == entry.day.date) {
            total.stored = Some(entry);
        }
    }
}
