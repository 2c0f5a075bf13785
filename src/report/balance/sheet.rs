//! Works a balance's days out one meter at a time, and counts each meter's day only once.

use super::{BalanceDay, Entry, Verdict, counter::Counter, roll::Roll};
use crate::{
    config::{Balance, Config},
    model::{Decimal, Utc},
    report::{
        Views,
        energy::Flow,
        usage::{Day, Lack, Meterage},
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

struct Tally {
    day: Day,
    stored: Option<Entry>,
    sums: [Decimal; 2],
    /// Unless it is, `stored` stands as it is.
    is_open: bool,
}

#[derive(Default)]
struct Member {
    /// The days for which it has yet to give a figure, by their places.
    owes: Vec<(u16, Lack)>,
    /// The count of its rows when it was last asked.
    rows: Option<i64>,
}

/// What a sheet rests on besides the configuration.
#[derive(PartialEq)]
struct Footing {
    /// The feeder's unit, and whether it counts heat.
    energy: Option<(&'static str, bool)>,
    /// The first of the sheet's days that the feeder's history covers.
    begins: Option<Date>,
    /// Without those that have come back under another name.
    retired: BTreeMap<String, Date>,
}

impl Footing {
    fn look_up(
        balance: &Balance,
        days: &[Day],
        roll: &Roll,
        store: &Store,
        config: &Config,
    ) -> store::Result<Self> {
        let feeder =
            Meterage::find(&balance.feeder, Meterage::CONSUMPTION, store, &mut Views::new(&config.families))?;
        let oldest = feeder.as_ref().and_then(|it| it.oldest);
        Ok(Self {
            energy: feeder.map(|it| (it.unit, it.flow == Flow::Heat)),
            begins: oldest.and_then(|oldest| days.iter().find(|day| oldest <= day.from)).map(|day| day.date),
            retired: roll.still_counting(balance, store)?,
        })
    }
}

pub(crate) struct Sheet {
    days: Vec<Day>,
    tallies: Vec<Tally>,
    members: BTreeMap<String, Member>,
    /// The member that was asked last in this pass.
    cursor: Option<String>,
    basis: String,
    pub(crate) roll: Roll,
    footing: Footing,
    /// Something has been counted since this was last reset.
    pub(crate) has_changed: bool,
}

impl Sheet {
    /// `days` are in order. Stored days that are incomplete are taken up again only if `resumes`.
    pub(crate) fn open(
        balance: &Balance,
        days: &[Day],
        resumes: bool,
        store: &Store,
        config: &Config,
    ) -> store::Result<Self> {
        let mut roll: Roll = store.balance(&balance.name, None)?.unwrap_or_default();
        if let Some(last) = days.last() {
            roll.follow(balance, balance.zone.date_at(last.to), config);
        }
        let footing = Footing::look_up(balance, days, &roll, store, config)?;
        let everyone: BTreeSet<_> = balance.meters.iter().chain(footing.retired.keys()).collect();
        let settings =
            (&balance.feeder, footing.energy, &everyone, &balance.ratios, balance.zone.to_string());
        let basis = hex::encode(&Sha256::digest(serde_json::to_vec(&settings)?)[..8]);
        let (mut members, mut tallies) = (BTreeMap::<String, Member>::new(), Vec::new());
        for day in days {
            let stored: Option<Entry> = store.balance(&balance.name, Some(day.date))?;
            let is_history = footing.begins.is_some_and(|begins| begins <= day.date);
            if stored.is_none() && !is_history && days.last() != Some(day) {
                continue;
            }
            let current = stored.as_ref().filter(|entry| entry.basis == basis);
            let is_open = current.is_none_or(|entry| resumes && entry.owing != Some(Vec::new()));
            let partial = current.and_then(|entry| Some((entry.sums, entry.owing.as_ref()?)));
            let retired = footing.retired.iter().filter(|(_, last)| day.date <= **last).map(|(name, _)| name);
            let owing: Vec<&String> = match partial {
                _ if !is_open => Vec::new(),
                Some((_, owing)) => owing.iter().collect(),
                None => balance.meters.iter().chain(retired).chain([&balance.feeder]).collect(),
            };
            for name in owing {
                members.entry(name.clone()).or_default().owes.push((tallies.len() as u16, Lack::NoData));
            }
            let sums = partial.map_or([Decimal::ZERO; 2], |(sums, _)| sums);
            tallies.push(Tally { day: *day, stored, sums, is_open });
        }
        Ok(Self {
            days: days.to_vec(),
            tallies,
            members,
            cursor: None,
            basis,
            roll,
            footing,
            has_changed: true,
        })
    }

    /// More has become known of the meters, so the sheet has to be opened again.
    pub(crate) fn is_stale(&self, balance: &Balance, store: &Store, config: &Config) -> store::Result<bool> {
        Ok(Footing::look_up(balance, &self.days, &self.roll, store, config)? != self.footing)
    }

    /// Asks the next meter that owes a figure, if it has new rows. `false` at the end of a pass.
    pub(crate) fn step(&mut self, balance: &Balance, store: &Store, config: &Config) -> store::Result<bool> {
        let mut views = Views::new(&config.families);
        let after = self.cursor.take().map_or(Unbounded, Excluded);
        let Some((name, member)) = self.members.range_mut((after, Unbounded)).next() else {
            return Ok(false);
        };
        let (name, rows) = (name.clone(), Some(store.rows_ever(name)?));
        // Until the feeder has told what is balanced, the others' figures have no unit to go by.
        if let Some(energy) = self.footing.energy.filter(|_| member.rows != rows) {
            let days: Vec<Day> =
                member.owes.iter().map(|(place, _)| self.tallies[usize::from(*place)].day).collect();
            let counter = Counter { meter: &name, balance, energy, store, config };
            let mut figures = counter.figures(&days, &mut views)?.into_iter();
            member.owes.retain_mut(|(place, lack)| {
                let sums = &mut self.tallies[usize::from(*place)].sums;
                let added = figures.next().unwrap_or(Err(*lack)).and_then(|[import, export]| {
                    let (supplied, consumed) =
                        if name == balance.feeder { (import, export) } else { (export, import) };
                    sums[0].plus(supplied).zip(sums[1].plus(consumed)).ok_or(Lack::Doubtful)
                });
                added.map(|both| *sums = both.into()).map_err(|why| *lack = why).is_err()
            });
            (member.rows, self.has_changed) = (rows, true);
        }
        if member.owes.is_empty() {
            self.members.remove(&name);
        }
        self.cursor = Some(name);
        Ok(true)
    }

    /// The days as they now stand. One that was complete stays so when a meter is added that lacks it.
    pub(crate) fn entries(&self, balance: &Balance, now: Utc) -> Vec<Entry> {
        let mut lacks = vec![(0, BTreeMap::new()); self.tallies.len()];
        for (name, member) in &self.members {
            for (place, lack) in &member.owes {
                let (count, shown) = &mut lacks[usize::from(*place)];
                *count += 1;
                shown.extend((*count <= MISSING_SHOWN).then(|| (name.clone(), *lack)));
            }
        }
        let entry = |(tally, (missing_count, reasons)): (&Tally, (usize, BTreeMap<String, Lack>))| {
            let Tally { day, stored, sums, is_open } = tally;
            if let Some(entry) = stored.clone().filter(|_| !is_open) {
                return Entry { day: entry.day.judged(balance), ..entry };
            }
            let [supplied, consumed] = sums.map(|sum| Some(sum).filter(|_| missing_count == 0));
            let day = BalanceDay {
                date: day.date,
                from: day.from,
                to: day.to,
                state: Verdict::Incomplete,
                unit: self.footing.energy.map_or("Wh", |(unit, _)| unit).to_owned(),
                supplied,
                consumed,
                imbalance: None,
                percent: None,
                missing: reasons.keys().cloned().collect(),
                missing_count,
                reasons,
            };
            let owing = (missing_count <= MISSING_SHOWN).then(|| day.missing.clone());
            let (since, told) =
                stored.as_ref().map_or((now, None), |entry| (entry.since, entry.told.clone()));
            let earlier = stored.as_ref().map(|entry| &entry.day).filter(|it| it.missing_count == 0);
            let day = earlier.filter(|_| missing_count > 0).cloned().unwrap_or(day).judged(balance);
            Entry { day, sums: *sums, owing, basis: self.basis.clone(), since, told }
        };
        self.tallies.iter().zip(lacks).map(entry).collect()
    }

    /// The store now holds this.
    pub(crate) fn note_stored(&mut self, entry: Entry) {
        if let Some(tally) = self.tallies.iter_mut().find(|tally| tally.day.date == entry.day.date) {
            tally.stored = Some(entry);
        }
    }
}
