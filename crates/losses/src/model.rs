//! The feeder's intervals as the sum of its meters' intervals, each times a gain, plus the losses.

use crate::{
    FEEDER, Site,
    fit::{Fit, dot},
    noise::Noise,
    quantile, search,
};
use std::borrow::Cow;

/// Each round takes the load, the noise and the outliers from the fit before it.
const ROUNDS: usize = 2;
/// In each round, at most this share of the intervals is left out as outliers.
const OUTLIER_SHARE: f64 = 0.003;
/// Residuals are added up over this many intervals, to show what does not cancel.
const BLOCK: usize = 8;

/// One column of the fit. Where a term is about the feeder, it is made from the whole load.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Term {
    /// The fixed loss. It is the first term, so that each meter's term has the meter's own place.
    Fixed,
    /// Its coefficient is the meter's present gain: the true energy for each Wh that it counts.
    Meter(usize),
    Square,
    /// What changes if the meter's values are taken from this many slots later.
    Shift {
        meter: usize,
        slots: isize,
    },
    /// The meter's gain was different before this slot.
    Before {
        meter: usize,
        slot: usize,
    },
    /// It goes with `Before`, so that a steady load which begins at that time is not blamed on the meter.
    FixedBefore {
        slot: usize,
    },
}

impl Term {
    /// Whether the term stands for energy that the meters behind the feeder count.
    pub(crate) fn is_of_meters(self) -> bool {
        matches!(self, Self::Meter(_) | Self::Before { meter: 1.., .. } | Self::Shift { meter: 1.., .. })
    }
}

pub(crate) struct Model<'a> {
    pub(crate) site: &'a Site,
    pub(crate) usable: Vec<bool>,
    /// The intervals that have sound values. Some of them are not usable, because the model cannot fit them.
    present: Vec<bool>,
    /// The sum of the meters, each times its gain. The feeder's own values would bring its errors into the
    /// terms, and with them any unmetered load.
    pub(crate) load: Vec<f32>,
    /// The variance of each meter's values.
    pub(crate) variances: Vec<f64>,
    pub(crate) terms: Vec<Term>,
    pub(crate) fit: Fit<'a>,
}

/// What a fit has left unexplained.
pub(crate) struct Residuals {
    pub(crate) whitened: Vec<f64>,
    /// The variance of one whitened residual.
    pub(crate) variance: f64,
    /// The same, as sums over several hours show it. It is greater if the residuals persist.
    pub(crate) lasting_variance: f64,
    /// The variance of the energy of an interval that is neither counted, nor made up for in the next one.
    pub(crate) unexplained: f64,
    /// How many intervals there are for each degree of freedom that is left.
    pub(crate) inflation: f64,
}

impl<'a> Model<'a> {
    pub(crate) fn fit(site: &'a Site, mut usable: Vec<bool>) -> Self {
        let meters = 1..site.meters.len();
        let mut load = vec![0.0; usable.len()];
        for meter in &site.meters[meters.clone()] {
            load.iter_mut().zip(&meter.energy).for_each(|(sum, value)| *sum += value);
        }
        let feeder = &site.meters[FEEDER].energy;
        // One absurd value would decide its meter's gain, and then leave no residual.
        let imbalance = Vec::from_iter(feeder.iter().zip(&load).map(|(all, sum)| f64::from(all - sum)));
        leave_out_outliers(&imbalance, &mut usable);
        let mut terms = Vec::from_iter([Term::Fixed].into_iter().chain(meters.map(Term::Meter)));
        terms.extend([1, -1].map(|slots| Term::Shift { meter: FEEDER, slots }));
        terms.push(Term::Square);
        for (meter, slot) in site.meters.iter().enumerate().filter_map(|(at, it)| Some((at, it.replaced?))) {
            terms.push(Term::Before { meter, slot });
        }
        let fit = Fit::new(feeder.into(), Noise::new(0.4, &usable));
        let mut model = Self {
            site,
            present: usable.clone(),
            usable,
            load,
            variances: Vec::new(),
            terms: Vec::new(),
            fit,
        };
        model.variances = site.meters.iter().map(|meter| model.variance(&meter.energy)).collect();
        for term in terms {
            model.push(term);
        }
        for _ in 0..ROUNDS {
            search::add_terms(&mut model);
            model.refit();
        }
        model
    }

    fn refit(&mut self) {
        let residuals = self.fit.residuals();
        self.load = self.contribution(Term::is_of_meters).into_iter().map(|it| it as f32).collect();
        leave_out_outliers(&residuals, &mut self.usable);
        let feeder = &self.site.meters[FEEDER].energy;
        self.fit = Fit::new(feeder.into(), Noise::of(&residuals, &self.usable));
        for term in std::mem::take(&mut self.terms) {
            self.push(term);
        }
    }

    /// Returns by how much the term lowers the sum of the squared residuals.
    pub(crate) fn push(&mut self, term: Term) -> f64 {
        self.terms.push(term);
        self.fit.push(self.column(term))
    }

    /// Adds a shift, and leaves out the intervals for which the shifted meter has no value.
    pub(crate) fn push_shift(&mut self, meter: usize, slots: isize) {
        self.push(Term::Shift { meter, slots });
        self.usable =
            (0..self.usable.len()).map(|at| self.usable[at] && self.neighbour(at, slots).is_some()).collect();
        self.refit();
    }

    fn neighbour(&self, at: usize, slots: isize) -> Option<usize> {
        at.checked_add_signed(slots).filter(|other| self.present.get(*other) == Some(&true))
    }

    pub(crate) fn truncate(&mut self, count: usize) {
        self.terms.truncate(count);
        self.fit.truncate(count);
    }

    /// A meter's values, or the whole load in place of the feeder's.
    pub(crate) fn series(&self, meter: usize) -> &[f32] {
        if meter == FEEDER { &self.load } else { &self.site.meters[meter].energy }
    }

    pub(crate) fn column(&self, term: Term) -> Cow<'a, [f32]> {
        let all = 0..self.usable.len();
        match term {
            Term::Meter(meter) => (&self.site.meters[meter].energy).into(),
            Term::Fixed => vec![1.0; all.len()].into(),
            Term::Square => self.load.iter().map(|load| (load / 1e3).powi(2)).collect(),
            Term::Shift { meter, slots } => {
                let series = self.series(meter);
                all.map(|at| self.neighbour(at, slots).map_or(0.0, |other| series[other] - series[at]))
                    .collect()
            }
            Term::Before { meter, slot } => {
                all.zip(self.series(meter)).map(|(at, value)| if at < slot { *value } else { 0.0 }).collect()
            }
            Term::FixedBefore { slot } => all.map(|at| f32::from(at < slot)).collect(),
        }
    }

    /// What the chosen terms add to each of the feeder's intervals.
    pub(crate) fn contribution(&self, is_chosen: impl Fn(Term) -> bool) -> Vec<f64> {
        let weights = self.terms.iter().zip(self.fit.coefficients());
        self.fit.combine(&Vec::from_iter(weights.map(|(term, it)| if is_chosen(*term) { it } else { 0.0 })))
    }

    /// The values of the intervals that are used.
    pub(crate) fn used<'b, T: Copy + Into<f64>>(&'b self, series: &'b [T]) -> impl Iterator<Item = f64> + 'b {
        series.iter().zip(&self.usable).filter(|(_, is_usable)| **is_usable).map(|(value, _)| (*value).into())
    }

    pub(crate) fn count(&self) -> f64 {
        self.usable.iter().filter(|it| **it).count() as f64
    }

    pub(crate) fn mean<T: Copy + Into<f64>>(&self, series: &[T]) -> f64 {
        self.used(series).sum::<f64>() / self.count()
    }

    pub(crate) fn variance<T: Copy + Into<f64>>(&self, series: &[T]) -> f64 {
        let mean = self.mean(series);
        self.used(series).map(|value| (value - mean).powi(2)).sum::<f64>() / self.count()
    }

    /// The variance that the rounding of all meters gives an interval, at most.
    pub(crate) fn rounding(&self) -> f64 {
        let gains = [1.0].into_iter().chain(self.fit.coefficients().into_iter().skip(1));
        let meters = self.site.meters.iter().zip(&self.variances).zip(gains);
        meters.map(|((meter, variance), gain)| gain * gain * (meter.step.powi(2) / 12.0).min(*variance)).sum()
    }

    pub(crate) fn residuals(&self) -> Residuals {
        let (whitened, count) = (self.fit.noise.whiten(&self.fit.residuals()), self.count());
        let freedom = (count - self.terms.len() as f64).max(1.0);
        let used = Vec::from_iter(self.used(&whitened));
        let lasting: f64 = used.chunks(BLOCK).map(|block| block.iter().sum::<f64>().powi(2)).sum();
        // Exact data must not make each rounding error of the arithmetic look significant.
        let least = (1e-6 * self.used(&self.load).map(f64::abs).sum::<f64>() / count).powi(2) + 1e-12;
        Residuals {
            variance: (dot(&used, &used) / freedom).max(least),
            lasting_variance: (lasting / freedom).max(least),
            unexplained: lasting / freedom * (1.0 - self.fit.noise.carry).powi(2),
            inflation: count / freedom,
            whitened,
        }
    }
}

/// Leaves out the few intervals that lie far from all others, as around a power cut.
fn leave_out_outliers(values: &[f64], usable: &mut [bool]) {
    let used = Vec::from_iter(values.iter().zip(&*usable).filter(|it| *it.1).map(|it| *it.0));
    let median = quantile(used.clone(), 0.5);
    let distances = Vec::from_iter(used.iter().map(|value| (value - median).abs()));
    let limit = (5.0 * quantile(distances.clone(), 0.9))
        .max(quantile(distances, 1.0 - OUTLIER_SHARE - 1.0 / used.len() as f64));
    usable.iter_mut().zip(values).for_each(|(usable, value)| *usable &= (value - median).abs() <= limit);
}
