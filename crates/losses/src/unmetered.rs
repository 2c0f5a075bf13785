//! Whether the feeder carries a load that no meter counts, and what that load looks like.

use crate::{
    FEEDER, Slot, Unmetered,
    estimate::Estimator,
    fit::Fit,
    model::{Model, Term},
    noise::Noise,
};

/// What a meter and its modem may use themselves, in W.
const OWN_USE: f64 = 5.0;
/// A fixed loss may also be this share of the mean load, for a transformer or the lights of a staircase.
const FIXED_SHARE: f64 = 0.03;
/// The residuals may have this many times the variance of the rounding.
const ROUNDING_FACTOR: f64 = 1.7;
/// This is about a third more than the most that simulated risers have shown.
const UNEVEN_FACTOR: f64 = 4.0;
/// The losses are taken to be what this share of the intervals stays below.
const LOWEST_SHARE: f64 = 0.05;

/// Whether more is left unexplained than rounding and uneven losses in the wires account for.
pub(crate) fn is_varying(estimator: &Estimator<'_>) -> bool {
    let Estimator { model, coefficients, unexplained, rounding, .. } = estimator;
    let size = model.used(&model.load).map(f64::abs).sum::<f64>() / model.count();
    let spread: f64 =
        model.variances.iter().zip(coefficients).skip(1).map(|(variance, gain)| gain * gain * variance).sum();
    // The loss depends on how the load is spread over phases and floors, which the square of the sum lacks.
    let share = estimator.loss_share().clamp(0.015, 0.06);
    let uneven = UNEVEN_FACTOR * share * (spread / size).min(size);
    *unexplained > ROUNDING_FACTOR * rounding + uneven * uneven
}

/// The fixed loss as a load, if it is too large for a loss.
pub(crate) fn steady(estimator: &Estimator<'_>) -> Option<Unmetered> {
    let model = estimator.model;
    let (site, fixed) =
        (model.site, model.contribution(|it| matches!(it, Term::Fixed | Term::FixedBefore { .. })));
    // A meter that drops the fraction of each interval loses half a step.
    let dropped: f64 = site.meters.iter().map(|meter| meter.step / 2.0).sum();
    let allowed = site.watts(FIXED_SHARE * model.mean(&model.load).abs() + dropped)
        + OWN_USE * site.meters.len() as f64;
    let present = estimator.sum(&[1.0]);
    (site.watts(present.gain - present.margin) > allowed).then(|| describe(model, &fixed))
}

/// What the imbalance has above its lower edge. The gains of the fit are of no use here, because they have
/// taken up a part of the load.
pub(crate) fn varying(model: &Model<'_>) -> Unmetered {
    let mut sum = vec![0.0; model.usable.len()];
    for meter in &model.site.meters[1..] {
        sum.iter_mut().zip(&meter.energy).for_each(|(sum, value)| *sum += value);
    }
    let columns = [vec![1.0; sum.len()], sum.iter().map(|it| (it / 1e3_f32).powi(2)).collect(), sum];
    let (mut weights, mut above) = (Vec::from_iter(model.usable.iter().map(|it| f64::from(*it))), Vec::new());
    // This is a quantile regression, by least squares with ever better weights.
    for _ in 0..40 {
        let mut fit = Fit::new((&model.site.meters[FEEDER].energy).into(), Noise::weighted(&weights));
        for column in &columns {
            fit.push(column.into());
        }
        above = fit.residuals();
        let least = 1e-3 * model.used(&above).map(f64::abs).sum::<f64>() / model.count() + 1e-9;
        for (weight, residual) in weights.iter_mut().zip(&above).filter(|(weight, _)| **weight > 0.0) {
            *weight =
                if *residual > 0.0 { LOWEST_SHARE } else { 1.0 - LOWEST_SHARE } / residual.abs().max(least);
        }
    }
    describe(model, &above)
}

fn describe(model: &Model<'_>, load: &[f64]) -> Unmetered {
    let site = model.site;
    let means = |count: usize, group: fn(&Slot) -> usize| {
        let mut sums = vec![(0.0, 0.0); count];
        for ((slot, value), _) in site.slots.iter().zip(load).zip(&model.usable).filter(|it| *it.1) {
            let (sum, number) = &mut sums[group(slot) % count];
            (*sum, *number) = (*sum + value, *number + 1.0);
        }
        Vec::from_iter(
            sums.iter().map(|(sum, number)| (*number > 0.0).then(|| site.watts(sum / number).max(0.0))),
        )
    };
    Unmetered {
        watts: site.watts(model.mean(load)),
        hourly: means(24, |slot| slot.hour.into()),
        daily: means(site.days(), |slot| slot.day.into()),
    }
}
