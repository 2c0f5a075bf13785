//! Finds the meter that is wrong, from the intervals of a feeder and of the meters behind it.
//! docs/losses.md explains the method. The crate does no I/O.
//!
//! This crate is unstable: any release may change it. No other program should use it.

mod cause;
mod estimate;
mod fit;
mod judge;
mod model;
mod noise;
mod search;
mod unmetered;

use model::Model;

/// The place of the feeder's meter in [`Site::meters`].
pub const FEEDER: usize = 0;
/// The most meters behind one feeder. Time grows with the square of their number.
pub const MAX_METERS: usize = 500;
/// Fewer days cannot show that an error persists.
const MIN_DAYS: usize = 5;

#[derive(Clone, Default)]
pub struct Meter {
    /// Import less export for each slot, in Wh on the primary side. NaN stands for a missing value.
    pub energy: Vec<f32>,
    /// The step to which those values are rounded.
    pub step: f64,
    /// The transformer ratio that has been applied.
    pub ratio: f64,
    /// The first slot of the present device, if it has replaced another.
    pub replaced: Option<usize>,
    /// Its clock is known to differ from the feeder's.
    pub is_clock_off: bool,
}

/// Where an interval begins, in local time.
#[derive(Clone, Copy)]
pub struct Slot {
    /// Counted from 0.
    pub day: u16,
    pub hour: u8,
}

#[derive(Clone)]
pub struct Site {
    /// The feeder's meter comes first. Each meter has a value for each slot.
    pub meters: Vec<Meter>,
    /// In order, and without holes.
    pub slots: Vec<Slot>,
    /// The length of a slot in seconds.
    pub period: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Verdict {
    #[default]
    Ok,
    /// The meter with the most energy in doubt comes first.
    MeterError(Vec<Suspect>),
    UnmeteredLoad(Unmetered),
    NotEnoughData(Lack),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    /// Too few intervals have a value from every meter.
    Intervals,
    /// The intervals do not add up, and a wrong clock may be why.
    Clocks,
    /// Something is wrong, but the data do not show with which meter.
    Inconclusive,
    /// The noise would hide an error in most of the energy.
    Noise,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Slow,
    Fast,
    /// This usual transformer ratio would put the meter right.
    Ratio(f64),
    /// The feeder does not carry what the meter counts.
    OtherFeeder,
    /// The meter counts import as export.
    Reversed,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Suspect {
    pub meter: usize,
    pub cause: Cause,
    /// The error in percent, with its lower and upper bound. A meter on another feeder has none.
    pub error: Option<[f64; 3]>,
    /// The day on which the error began, if that lies within the data.
    pub since: Option<u16>,
    /// The mean power that the meter fails to count.
    pub missing_watts: f64,
    /// The error in percent that each day shows by itself.
    pub daily: Vec<Option<f64>>,
}

/// Mean powers in W.
#[derive(Clone, Debug, PartialEq)]
pub struct Unmetered {
    pub watts: f64,
    /// By the hour of the day.
    pub hourly: Vec<Option<f64>>,
    pub daily: Vec<Option<f64>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Analysis {
    pub verdict: Verdict,
    /// How many intervals have a value from every meter.
    pub intervals: usize,
    pub intervals_needed: usize,
    /// The meters in which an error of 10% could not be seen.
    pub unjudged: Vec<usize>,
    /// The meters whose intervals are shifted in time. They are never suspects.
    pub shifted: Vec<usize>,
    /// The part of the loss that does not depend on the load. It is known only if the model fits.
    pub fixed_loss_watts: Option<f64>,
}

impl Site {
    fn days(&self) -> usize {
        self.slots.last().map_or(0, |slot| usize::from(slot.day) + 1)
    }

    fn watts(&self, watt_hours: f64) -> f64 {
        watt_hours * 3600.0 / f64::from(self.period)
    }
}

/// How many whole intervals a verdict needs.
pub fn intervals_needed(meters: usize, period: u32) -> usize {
    (MIN_DAYS * 86_400 / period.max(1) as usize).max(2 * meters + 96)
}

pub fn analyse(mut site: Site) -> Analysis {
    let mut usable = vec![site.meters.len() > 1; site.slots.len()];
    for meter in &mut site.meters {
        meter.energy.resize(usable.len(), f32::NAN);
        for (value, usable) in meter.energy.iter_mut().zip(&mut usable).filter(|(it, _)| !it.is_finite()) {
            (*value, *usable) = (0.0, false);
        }
    }
    let intervals = usable.iter().filter(|it| **it).count();
    let intervals_needed = intervals_needed(site.meters.len().saturating_sub(1), site.period);
    let found = if intervals < intervals_needed {
        Analysis { verdict: Verdict::NotEnoughData(Lack::Intervals), ..Analysis::default() }
    } else {
        judge::judge(&Model::fit(&site, usable))
    };
    Analysis { intervals, intervals_needed, ..found }
}

/// The value below which this share of `values` lies, or 0 if there are none.
fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    values.get((values.len() as f64 * share) as usize).copied().unwrap_or(0.0)
}
