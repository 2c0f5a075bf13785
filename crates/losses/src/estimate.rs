//! A gain, and how far from it the truth may lie.

use crate::{
    fit::dot,
    model::{Model, Residuals, Term},
};

/// An interval reaches this many standard errors to each side, because each of hundreds of meters is tested.
const STANDARD_ERRORS: f64 = 4.0;
/// At least this share of a meter's variance must be unlike that of all other meters.
const MIN_OWN_SHARE: f64 = 0.03;
/// Without its two most telling days, a meter must keep this share of its evidence.
const MIN_REST: f64 = 0.15;
/// The correlation that the residuals' cause may have with a meter's load by chance, and how much more it may
/// have if rounding is not the cause.
const RESEMBLANCE: f64 = 0.2;
const EXCESS_RESEMBLANCE: f64 = 0.5;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    pub(crate) gain: f64,
    /// Half the width of its interval.
    pub(crate) margin: f64,
}

impl Estimate {
    /// Adds a doubt that is independent of the others.
    pub(crate) fn widened(self, by: f64) -> Self {
        Self { margin: self.margin.hypot(by), ..self }
    }
}

pub(crate) struct Estimator<'a> {
    pub(crate) model: &'a Model<'a>,
    pub(crate) residuals: Residuals,
    pub(crate) coefficients: Vec<f64>,
    /// As in the residuals, but with the steady loads that begin or end.
    pub(crate) unexplained: f64,
    pub(crate) rounding: f64,
}

/// The weights that pick one coefficient.
fn only(place: usize) -> Vec<f64> {
    Vec::from_iter((0..=place).map(|at| f64::from(at == place)))
}

impl<'a> Estimator<'a> {
    pub(crate) fn new(model: &'a Model<'a>) -> Self {
        let residuals = model.residuals();
        let steps = model.contribution(|term| matches!(term, Term::FixedBefore { .. }));
        let unexplained = residuals.unexplained + model.variance(&steps);
        Self {
            model,
            residuals,
            coefficients: model.fit.coefficients(),
            unexplained,
            rounding: model.rounding(),
        }
    }

    /// A weighted sum of the coefficients.
    pub(crate) fn sum(&self, weights: &[f64]) -> Estimate {
        let variance = self.residuals.variance.max(self.residuals.lasting_variance);
        let margin = STANDARD_ERRORS * (variance * self.model.fit.variance(weights)).sqrt();
        Estimate { gain: dot(weights, &self.coefficients), margin }
    }

    /// The share of the energy that the loss takes which grows with the square of the load.
    pub(crate) fn loss_share(&self) -> f64 {
        let model = self.model;
        let size = model.used(&model.load).map(f64::abs).sum::<f64>();
        let loss: f64 = model.used(&model.contribution(|term| term == Term::Square)).sum();
        (loss / (size + 1e-9)).clamp(0.0, 0.1)
    }

    pub(crate) fn term(&self, place: usize) -> Estimate {
        self.sum(&only(place))
    }

    pub(crate) fn meter(&self, meter: usize) -> Estimate {
        let Estimate { gain, margin } = self.term(meter);
        let variance = self.model.count() * self.model.fit.variance(&only(meter));
        // Two meters with the same load differ only by their errors, and the fit gives all to the better one.
        if variance * self.model.variances[meter] * MIN_OWN_SHARE > 1.0 {
            return Estimate { gain, margin: f64::INFINITY };
        }
        // A meter's own rounding pulls its gain towards 0, by the share that it has in what the meter shows.
        let rounding = self.model.site.meters[meter].step.powi(2) / 12.0;
        let carry = self.model.fit.noise.carry;
        // Whitening amplifies the rounding by the first if the meter carries its remainder, else by the second.
        let amplified = (2.0 / (1.0 + carry)).max(1.0 / (1.0 - carry * carry));
        let share = rounding * amplified * variance;
        Estimate { gain, margin: margin + share * gain.abs().max(1.0) }
    }

    /// The margin with which a meter may be named. It allows for days that disagree with each other, and for
    /// an unmetered load that is too small to be noticed but resembles this meter's load.
    pub(crate) fn strict_margin(&self, meter: usize) -> f64 {
        let (model, Residuals { whitened, inflation, lasting_variance, .. }) = (self.model, &self.residuals);
        let influence = model.fit.influence(&only(meter));
        let mut days = vec![(0.0, 0.0); model.site.days()];
        for ((slot, weight), residual) in model.site.slots.iter().zip(&influence).zip(whitened) {
            let (information, pull) = &mut days[usize::from(slot.day)];
            *information += weight * weight;
            *pull += weight * residual;
        }
        let total = dot(&influence, &influence);
        let mut shares = Vec::from_iter(days.iter().map(|(information, _)| information / total));
        shares.sort_unstable_by(f64::total_cmp);
        if shares.iter().rev().skip(2).sum::<f64>() < MIN_REST {
            return f64::INFINITY;
        }
        // This is the jackknife: how far the gain moves if each day in turn is left out.
        let moves: f64 =
            days.iter().map(|(information, pull)| (pull / (1.0 - information / total)).powi(2)).sum();
        let excess = (1.0 - self.rounding / self.residuals.unexplained).max(0.0).sqrt();
        let resemblance =
            (RESEMBLANCE + EXCESS_RESEMBLANCE * excess) * (lasting_variance * total * model.count()).sqrt();
        self.meter(meter).margin.max(STANDARD_ERRORS * (moves * inflation).sqrt()).max(resemblance)
    }

    /// For each day by itself, the gain of `counted` in `contribution` and the residuals. A day on which
    /// `counted` hardly varies has none.
    pub(crate) fn daily(&self, counted: &[f64], contribution: &[f64]) -> Vec<Option<f64>> {
        let (noise, slots) = (&self.model.fit.noise, &self.model.site.slots);
        let [counted, contribution, ones] =
            [counted, contribution, &vec![1.0; slots.len()]].map(|it| noise.whiten(it));
        let day = |day: usize| {
            let [start, end] =
                [day, day + 1].map(|day| slots.partition_point(|it| usize::from(it.day) < day));
            let (counted, ones) = (&counted[start..end], &ones[start..end]);
            let mean = dot(counted, ones) / dot(ones, ones);
            let varying = Vec::from_iter(counted.iter().zip(ones).map(|(value, one)| value - mean * one));
            let squares = dot(&varying, &varying);
            let gain = (dot(&varying, &contribution[start..end])
                + dot(&varying, &self.residuals.whitened[start..end]))
                / squares;
            ((self.residuals.variance / squares).sqrt() < 0.1 * gain.abs()).then_some(gain)
        };
        (0..self.model.site.days()).map(day).collect()
    }
}
