//! A meter records the same energy twice: as intervals and as registers. This compares the two for each day.
//!
//! A visit compares the days that it has completed, and stores the verdicts. So a report need not read any rows.

mod day;

use super::{
    Views,
    energy::{EnergyColumns, Flow},
};
use crate::{
    config::Config,
    model::{Cause, DAY, Kind, Local, Position, Problem, STAMP_SLACK, Utc},
    store::{self, Source, Store},
};
use day::{Point, Verdict};
use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    sync::Arc,
};

const DAYS: i64 = 31;
/// The last few days are compared again each time, because rows may come late.
const OPEN_DAYS: i64 = 3;

/// Of the last 31 days, how many have intervals that add up to the rise of the registers, and how many do not.
#[derive(Clone, Debug, Default, Serialize)]
pub struct CrossCheck {
    pub agree: u8,
    pub disagree: u8,
    pub latest_disagreement: Option<Date>,
    #[serde(skip)]
    found: Option<(String, Utc)>,
}

/// The stored verdicts. A day is given as the number of days since 1970, by the meter's clock.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Verdicts {
    serial: String,
    redatings: i64,
    /// It changes when any profile reaches another day.
    progress: i64,
    /// The last day that could be compared.
    through: i64,
    /// The archives hold running totals where their family expects each period's amount.
    holds_totals: bool,
    agree: BTreeSet<i64>,
    /// What each day has shown, and when it ended.
    disagree: BTreeMap<i64, (String, Utc)>,
}

type Profile<'p> = (&'p Arc<Source>, &'p Position);

/// Two profiles that record one flow of energy.
struct Pair<'p> {
    flow: Flow,
    registers: Profile<'p>,
    intervals: Profile<'p>,
}

impl CrossCheck {
    pub(crate) fn load(meter: &str, serial: &str, store: &Store, now: Utc) -> store::Result<Self> {
        let verdicts =
            Some(store.cross_check::<Verdicts>(meter)?).filter(|it| it.serial == serial).unwrap_or_default();
        // East of Greenwich, the meter's day ends before the day of UTC does.
        let last = verdicts.through.min(now.0.div_euclid(DAY)).max(now.0.div_euclid(DAY) - 1);
        let days = last - DAYS + 1..;
        let latest = verdicts.disagree.range(days.clone()).next_back();
        Ok(Self {
            agree: verdicts.agree.range(days.clone()).count() as u8,
            disagree: verdicts.disagree.range(days).count() as u8,
            latest_disagreement: latest.map(|(day, _)| date(*day)),
            found: latest.map(|(_, found)| found.clone()),
        })
    }

    /// Whether the meter's archives have shown that they hold running totals, whatever their family says.
    pub(crate) fn found_totals(meter: &str, serial: &str, store: &Store) -> store::Result<bool> {
        store.cross_check::<Verdicts>(meter).map(|it| it.holds_totals && it.serial == serial)
    }

    pub(crate) fn problem(&self) -> Option<Problem> {
        let ((found, since), date) = self.found.clone().zip(self.latest_disagreement)?;
        let advice = "Bill from the registers, and doubt the intervals of such days. If every day is off, check the meter's \
                      scalers and its time zone. If one day is off, look for gaps and in the meter's journals.";
        let detail = format!("on {date}, {found}; {} of the last {DAYS} days disagree", self.disagree);
        Some(Problem::new(Cause::RegistersDisagree, detail, advice.to_owned(), since))
    }

    /// Compares the days that have ended by `now`, the time of the meter's clock. It costs one query unless a
    /// profile has reached another day.
    pub(crate) fn update(
        meter: &str,
        profiles: &[Profile<'_>],
        now: Local,
        store: &Store,
        config: &Config,
    ) -> store::Result<()> {
        let is_regular =
            |(source, _): &Profile<'_>| source.layout.kind == Kind::Readings && period(source) <= DAY;
        let profiles: Vec<_> = profiles.iter().copied().filter(is_regular).collect();
        let Some((first, _)) = profiles.first() else { return Ok(()) };
        let reached = |(_, position): &Profile<'_>| {
            position.latest.filter(|_| !position.has_backlog()).map_or(0, |latest| day_of(latest.min(now)))
        };
        let (serial, redatings, progress) =
            (first.serial.clone(), store.redatings()?, profiles.iter().map(reached).sum());
        let before: Verdicts = store.cross_check(meter)?;
        let is_valid = (&before.serial, before.redatings) == (&serial, redatings);
        if is_valid && before.progress == progress {
            return Ok(());
        }

        let mut views = Views::new(&config.families);
        let pairs: Vec<_> =
            Flow::ALL.into_iter().filter_map(|flow| Pair::find(flow, &profiles, &mut views)).collect();
        let involved = || pairs.iter().flat_map(|pair| [pair.registers, pair.intervals]);
        if involved().any(|(_, position)| position.has_backlog()) {
            return Ok(());
        }
        let mut verdicts =
            if is_valid { before } else { Verdicts { serial, redatings, ..Verdicts::default() } };
        let through = involved().map(|profile| reached(&profile)).min().unwrap_or(0) - 1;
        let from = (verdicts.through.min(through) - OPEN_DAYS + 1).max(through - DAYS + 1);
        let is_kept = |day: &i64| (through - DAYS + 1..from).contains(day);
        verdicts.agree.retain(is_kept);
        verdicts.disagree.retain(|day, _| is_kept(day));
        for pair in &pairs {
            let (days, holds_totals) = pair.compare(meter, from, store, &mut views)?;
            verdicts.holds_totals |= holds_totals;
            for (day, verdict) in days.into_iter().filter(|it| it.0 <= through) {
                match verdict {
                    Verdict::Agree => drop(verdicts.agree.insert(day)),
                    Verdict::Disagree { intervals, registers, unit, end } => {
                        let found = format!(
                            "the intervals of {} add up to {intervals} {unit}, and its register has risen by {registers} {unit}",
                            pair.flow.name()
                        );
                        verdicts.disagree.entry(day).or_insert((found, end));
                    }
                }
            }
        }
        verdicts.agree.retain(|day| !verdicts.disagree.contains_key(day));
        store.save_cross_check(meter, &Verdicts { progress, through, ..verdicts })
    }
}

impl<'p> Pair<'p> {
    /// The registers come from the coarsest profile that has the flow, and the intervals from the finest.
    fn find(flow: Flow, profiles: &[Profile<'p>], views: &mut Views<'_>) -> Option<Self> {
        let has_flow = |(source, position): &&Profile<'_>| {
            position.rows > 0 && EnergyColumns::find_or_add(&views.of(source), flow).is_some()
        };
        let found: Vec<_> = profiles.iter().filter(has_flow).copied().collect();
        let registers = *found.iter().max_by_key(|(source, _)| period(source))?;
        let intervals = *found.iter().min_by_key(|(source, _)| period(source))?;
        // FAHAM-2 keeps one register for both directions, and intervals for each. Other meters may count the
        // phases of that register in another way, so it is used only if there is no register for one direction.
        let has = |views: &mut Views<'_>, flow| EnergyColumns::find(&views.of(registers.0), flow).is_some();
        let is_derived = EnergyColumns::find(&views.of(intervals.0), flow).is_none();
        let is_needed = has(views, flow) && !(is_derived && has(views, Flow::Import));
        (is_needed && period(registers.0) == DAY && period(intervals.0) < DAY).then_some(Self {
            flow,
            registers,
            intervals,
        })
    }

    /// The verdicts of the days from `from` on, and whether amounts have turned out to be totals. A day that cannot
    /// be judged is left out.
    fn compare(
        &self,
        meter: &str,
        from: i64,
        store: &Store,
        views: &mut Views<'_>,
    ) -> store::Result<(Vec<(i64, Verdict)>, bool)> {
        let since = Utc((from - 1) * DAY);
        let mut registers = self.points(meter, self.registers.0, since, store, views)?;
        let mut intervals = self.points(meter, self.intervals.0, since, store, views)?;
        let holds_totals = day::mark_totals(&mut registers, &mut intervals);
        let intervals = day::as_intervals(intervals);
        let removed = store.removed_times(meter, &self.intervals.0.layout.name)?;
        let judge = |place: usize| {
            let (start, end) = (registers.get(place.checked_sub(1)?)?, &registers[place]);
            let day = day_of(start.local);
            let is_recorded = self.intervals.1.oldest? <= Utc(start.time.0 + STAMP_SLACK)
                && removed.as_ref().is_none_or(|it| *it.end() < start.time || *it.start() > end.time);
            Some((
                day,
                day::judge(&registers, place, &intervals, period(self.intervals.0))
                    .filter(|_| is_recorded && day >= from)?,
            ))
        };
        Ok(((0..registers.len()).filter_map(judge).collect(), holds_totals))
    }

    fn points(
        &self,
        meter: &str,
        profile: &Source,
        since: Utc,
        store: &Store,
        views: &mut Views<'_>,
    ) -> store::Result<Vec<Point>> {
        let (mut points, mut known) = (Vec::new(), None::<(i64, _, _)>);
        let _ = store.scan(meter, Some(&profile.layout.name), since..=Utc::MAX, |source, row| {
            if source.device == profile.device {
                known.take_if(|(id, ..)| *id != source.id);
                let (_, view, columns) = known.get_or_insert_with(|| {
                    let view = views.of(source);
                    (source.id, view.clone(), EnergyColumns::find_or_add(&view, self.flow))
                });
                points.push(Point::new(row, view, columns.as_ref()));
            }
            ControlFlow::<()>::Continue(())
        })?;
        Ok(points)
    }
}

fn period(source: &Source) -> i64 {
    source.layout.capture_period.period().unwrap_or(i64::MAX)
}

/// Some meters close the day at 23:59:59.
fn day_of(stamp: Local) -> i64 {
    (stamp.0 + STAMP_SLACK).div_euclid(DAY)
}

fn date(day: i64) -> Date {
    Local(day * DAY).civil().date()
}
