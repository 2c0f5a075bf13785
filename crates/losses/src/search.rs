//! Looks in the residuals for a gain that has changed, and for intervals that are shifted in time.

use crate::{
    FEEDER,
    fit::dot,
    model::{Model, Term},
};
use std::ops::Range;

/// At most this many changes and shifts are added in one round.
const MAX_ADDED: usize = 6;
/// A change must explain this many times the variance of the residuals.
const MIN_SCORE: f64 = 40.0;
/// Where more than rounding is left, a change and a shift must also explain these shares of it. An unmetered
/// load may well resemble some meter's load for some time, but seldom so closely.
const CHANGE_SHARE: f64 = 0.2;
const SHIFT_SHARE: f64 = 0.3;
/// A smaller change of a gain is not worth a term.
const MIN_CHANGE: f64 = 0.02;
/// Shifts of up to this many slots are tried, for a wrong time zone.
const MAX_SHIFT: isize = 8;
/// A smaller share of a slot is not a wrong clock. It is one minute of a half-hour.
pub(crate) const MIN_SHIFT: f64 = 1.0 / 30.0;

pub(crate) fn add_terms(model: &mut Model<'_>) {
    for _ in 0..MAX_ADDED {
        let (residuals, count) = (model.residuals(), model.terms.len());
        let squares = dot(&residuals.whitened, &residuals.whitened);
        let mut least = MIN_SCORE * residuals.variance;
        if residuals.unexplained > model.rounding() {
            least = least.max(CHANGE_SHARE * squares);
        }
        let shift = best_shift(model).map(|term| (try_term(model, term), term));
        let shift = shift.filter(|(gain, _)| *gain > least.max(SHIFT_SHARE * squares));
        let all = 1..model.site.meters.len();
        let changes = [(FEEDER..1, false), (all.clone(), false), (all, true)].map(|(meters, is_centred)| {
            let (meter, slot) = best_change(model, meters, is_centred, &residuals.whitened)?;
            let term = Term::Before { meter, slot: refine(model, meter, slot) };
            Some((try_term(model, term), term)).filter(|(gain, _)| *gain > least)
        });
        match shift
            .into_iter()
            .chain(changes.into_iter().flatten())
            .max_by(|one, other| one.0.total_cmp(&other.0))
        {
            Some((_, term @ Term::Before { slot, .. })) => {
                model.push(Term::FixedBefore { slot });
                // If a steady load explains the change as well, the meter stays out of it.
                if model.push(term) < MIN_SCORE / 2.0 * model.residuals().lasting_variance {
                    model.truncate(count + 1);
                }
            }
            Some((_, Term::Shift { meter, slots })) => model.push_shift(meter, slots),
            _ => return,
        }
    }
}

/// By how much a term would lower the sum of the squared residuals.
fn try_term(model: &mut Model<'_>, term: Term) -> f64 {
    let count = model.terms.len();
    let gain = model.push(term);
    model.truncate(count);
    gain
}

/// The candidates are ranked by themselves. To fit each with all other terms would take too long.
fn best_shift(model: &Model<'_>) -> Option<Term> {
    let weighed = model.fit.noise.weigh(&model.fit.residuals());
    let mut best = (0.0, None);
    for meter in 0..model.site.meters.len() {
        let series = model.series(meter);
        let covariance = |slots: isize| match slots.unsigned_abs().min(series.len()) {
            skipped if slots > 0 => dot(&series[skipped..], &weighed),
            skipped => dot(series, &weighed[skipped..]),
        };
        let shifts =
            (-MAX_SHIFT..=MAX_SHIFT).filter(|slots| *slots != 0).map(|slots| (covariance(slots), slots));
        let (_, slots) = shifts.max_by(|one, other| one.0.total_cmp(&other.0))?;
        let term = Term::Shift { meter, slots };
        let column = model.column(term);
        let whitened = model.fit.noise.whiten(&column);
        let product = dot(&column, &weighed);
        let share = product / dot(&whitened, &whitened);
        if share > MIN_SHIFT / 2.0 && share * product > best.0 && !model.terms.contains(&term) {
            best = (share * product, Some(term));
        }
    }
    best.1
}

/// Returns a meter and a slot. With `is_centred`, only what varies counts, which tells meters apart better.
fn best_change(
    model: &Model<'_>,
    meters: Range<usize>,
    is_centred: bool,
    residuals: &[f64],
) -> Option<(usize, usize)> {
    let (mut best, ones) = ((0.0, None), model.fit.noise.whiten(&model.column(Term::Fixed)));
    for meter in meters {
        let mut series = model.fit.noise.whiten(model.series(meter));
        let mean = if is_centred { dot(&series, &ones) / dot(&ones, &ones) } else { 0.0 };
        series.iter_mut().zip(&ones).for_each(|(value, one)| *value -= mean * one);
        let (total, mut squares, mut product) = (dot(&series, &series), 0.0, 0.0);
        for (at, (value, residual)) in series.iter().zip(residuals).enumerate() {
            squares += value * value;
            product += value * residual;
            let norm = squares * (total - squares);
            if product * product * total > best.0 * norm
                && norm > 1e-4 * total * total
                && product.abs() * total > MIN_CHANGE / 2.0 * norm
            {
                best = (product * product * total / norm, Some((meter, at + 1)));
            }
        }
    }
    best.1
}

/// Moves a change to the slot at which it fits best, once the other terms no longer make up for it.
fn refine(model: &mut Model<'_>, meter: usize, mut slot: usize) -> usize {
    let count = model.terms.len();
    for _ in 0..2 {
        model.push(Term::Before { meter, slot });
        let (change, residuals) = (model.fit.coefficients()[count], model.fit.residuals());
        model.truncate(count);
        let (mut cost, mut best) = (0.0, (0.0, 0));
        for (at, (value, residual)) in model.series(meter).iter().zip(residuals).enumerate() {
            let part = change * f64::from(*value);
            let without = if at < slot { residual + part } else { residual };
            cost += if model.usable[at] { (without - part).powi(2) - without.powi(2) } else { 0.0 };
            // While the meter counts nothing, the latest possible slot is taken.
            if cost <= best.0 {
                best = (cost, at + 1);
            }
        }
        slot = best.1;
    }
    slot
}
