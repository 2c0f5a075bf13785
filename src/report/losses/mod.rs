//! Which meter of a balance is wrong. `crates/losses` decides that from the intervals which are read here.

mod grid;
mod intervals;
mod site;
pub(super) mod table;

use crate::{
    config::{Balance, Config},
    model::{Dates, Decimal, Utc},
    store::{self, Store},
};
use jiff::{ToSpan, civil::Date};
use serde::Serialize;
use site::Gathered;

const USUAL_DAYS: i32 = 30;
/// A longer period would take too much memory.
pub(super) const MAX_DAYS: i32 = 62;
const NAMES_SHOWN: usize = 100;
/// Only the first suspects come with their days, which keeps the message small.
const SUSPECTS_WITH_DAYS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LossVerdict {
    Ok,
    MeterError,
    UnmeteredLoad,
    NotEnoughData,
}

/// Why there is no other verdict than `not_enough_data`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Reason {
    TooFewIntervals,
    NoLoadProfile,
    TooManyMeters,
    Clocks,
    Inconclusive,
    Noise,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Cause {
    Slow,
    Fast,
    Ratio,
    OtherFeeder,
    Reversed,
}

/// One balance, as it is reported, published and shown.
#[derive(Serialize)]
pub(crate) struct Losses {
    balance: String,
    /// The first day that has an interval from every meter.
    from: Date,
    /// The last day, which is included.
    to: Date,
    pub(crate) verdict: LossVerdict,
    pub(crate) suspects: Vec<Suspect>,
    feeder: String,
    unmetered: Option<Unmetered>,
    reason: Option<Reason>,
    days_needed: Option<usize>,
    /// The meters that lack a day or more which other meters have, the worst first.
    missing: Vec<String>,
    unjudged: Vec<String>,
    unjudged_count: usize,
    shifted: Vec<String>,
    fixed_loss_watts: Option<Decimal>,
    period_seconds: i64,
    intervals: usize,
    /// Every interval of the period is there, so that later rows cannot change the result.
    #[serde(skip)]
    pub(crate) is_final: bool,
}

#[derive(Serialize)]
pub(crate) struct Suspect {
    pub(crate) meter: String,
    error_percent: Option<Decimal>,
    low: Option<Decimal>,
    high: Option<Decimal>,
    since: Option<Date>,
    cause: Cause,
    /// The transformer ratio that would put the meter right.
    ratio: Option<Decimal>,
    missing_watts: Option<Decimal>,
    daily_percent: Vec<Option<Decimal>>,
}

#[derive(Serialize)]
struct Unmetered {
    watts: Option<Decimal>,
    hourly_watts: Vec<Option<Decimal>>,
    daily_watts: Vec<Option<Decimal>>,
}

fn rounded(value: f64, places: i32) -> Option<Decimal> {
    let steps = (value * 10_f64.powi(places)).round();
    (steps.abs() < 1e15).then(|| Decimal::new(i128::from(steps as i64), -places))
}

fn all_rounded(values: &[Option<f64>], places: i32) -> Vec<Option<Decimal>> {
    values.iter().map(|value| rounded((*value)?, places)).collect()
}

impl Losses {
    /// The usual period, which ends before `today`.
    pub(crate) fn period(today: Date) -> Dates {
        Dates { from: today.saturating_sub(USUAL_DAYS.days()), to: today }
    }

    /// This reads a month of every meter, so the daemon must not call it on its own thread.
    pub(crate) fn new(
        balance: &Balance,
        dates: Dates,
        store: &Store,
        config: &Config,
        now: Utc,
    ) -> store::Result<Self> {
        let to = dates.to.yesterday().unwrap_or(dates.to);
        let Gathered { site, names, missing, first_day, period, obstacle } =
            Gathered::read(balance, dates, store, config, now)?;
        let date = |day: u16| dates.from.saturating_add(i32::from(day).days());
        let (slots, analysis) = (site.slots.len(), losses::analyse(site));
        let named =
            |meters: &[usize]| Vec::from_iter(meters.iter().take(NAMES_SHOWN).map(|it| names[*it].clone()));
        let mut found = Self {
            balance: balance.name.clone(),
            from: first_day.map_or(to, date),
            to,
            verdict: LossVerdict::Ok,
            suspects: Vec::new(),
            feeder: balance.feeder.clone(),
            unmetered: None,
            reason: None,
            days_needed: None,
            missing: named(&missing),
            unjudged: named(&analysis.unjudged),
            unjudged_count: analysis.unjudged.len(),
            shifted: named(&analysis.shifted),
            fixed_loss_watts: analysis.fixed_loss_watts.and_then(|watts| rounded(watts, 0)),
            period_seconds: period,
            intervals: analysis.intervals,
            is_final: obstacle.is_none() && analysis.intervals == slots,
        };
        let days = |all: &[Option<f64>], places| {
            all_rounded(all.get(usize::from(first_day.unwrap_or(0))..).unwrap_or_default(), places)
        };
        match analysis.verdict {
            losses::Verdict::Ok => {}
            losses::Verdict::MeterError(suspects) => {
                found.verdict = LossVerdict::MeterError;
                for (rank, suspect) in suspects.iter().enumerate() {
                    let daily = if rank < SUSPECTS_WITH_DAYS { days(&suspect.daily, 1) } else { Vec::new() };
                    found.suspects.push(Suspect::new(
                        suspect,
                        &names[suspect.meter],
                        suspect.since.map(date),
                        daily,
                    ));
                }
            }
            losses::Verdict::UnmeteredLoad(load) => {
                let (hourly_watts, daily_watts) = (all_rounded(&load.hourly, 0), days(&load.daily, 0));
                found.verdict = LossVerdict::UnmeteredLoad;
                found.unmetered =
                    Some(Unmetered { watts: rounded(load.watts, 0), hourly_watts, daily_watts });
            }
            losses::Verdict::NotEnoughData(lack) => {
                let reason = obstacle.unwrap_or(match lack {
                    losses::Lack::Intervals => Reason::TooFewIntervals,
                    losses::Lack::Clocks => Reason::Clocks,
                    losses::Lack::Inconclusive => Reason::Inconclusive,
                    losses::Lack::Noise => Reason::Noise,
                });
                let seconds = analysis.intervals_needed.saturating_sub(analysis.intervals) * period as usize;
                found.days_needed = (reason == Reason::TooFewIntervals).then(|| seconds.div_ceil(86_400));
                (found.verdict, found.reason) = (LossVerdict::NotEnoughData, Some(reason));
            }
        }
        Ok(found)
    }
}

impl Suspect {
    fn new(
        found: &losses::Suspect,
        meter: &str,
        since: Option<Date>,
        daily_percent: Vec<Option<Decimal>>,
    ) -> Self {
        let (cause, ratio) = match found.cause {
            losses::Cause::Slow => (Cause::Slow, None),
            losses::Cause::Fast => (Cause::Fast, None),
            losses::Cause::Ratio(ratio) => (Cause::Ratio, rounded(ratio, 0)),
            losses::Cause::OtherFeeder => (Cause::OtherFeeder, None),
            losses::Cause::Reversed => (Cause::Reversed, None),
        };
        // The bounds are rounded outwards.
        let [error_percent, low, high] = found.error.map_or([None; 3], |[error, low, high]| {
            [error, low - 0.05, high + 0.05].map(|it| rounded(it, 1))
        });
        let missing_watts = rounded(found.missing_watts, 0);
        Self {
            meter: meter.to_owned(),
            error_percent,
            low,
            high,
            since,
            cause,
            ratio,
            missing_watts,
            daily_percent,
        }
    }
}
