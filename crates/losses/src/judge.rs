//! Turns a fit into a verdict. In doubt, it names nobody.

use crate::{
    Analysis, Cause, FEEDER, Lack, Suspect, Verdict,
    cause::{self, error_percent},
    estimate::{Estimate, Estimator},
    fit::dot,
    model::{Model, Term},
    quantile,
    search::MIN_SHIFT,
    unmetered,
};

/// A meter is sound if its interval comes this close to the other meters.
const TOLERANCE: f64 = 0.015;
/// No smaller error is named, because the losses at the far end of a line are as large.
const MIN_ERROR: f64 = 0.04;
/// The feeder may count this much more than its meters, because a part of the losses grows with the load.
const LINEAR_LOSS: f64 = 0.04;
/// The error of the meters that are taken as sound widens each interval by this.
const SOUND_ERROR: f64 = 0.005;
/// A meter is judged if its margin is no wider than this.
const JUDGED_MARGIN: f64 = 0.08;

/// From this number on, the meters' gains show how far sound meters differ.
const MANY_METERS: usize = 8;
/// The wires may change a gain by this many times the median distance between the gains, but by no more than
/// this many times the share that is lost.
const WIRES_PER_DISTANCE: f64 = 5.0;
const WIRES_PER_LOSS: f64 = 3.5;

pub(crate) fn judge(model: &Model<'_>) -> Analysis {
    let estimator = Estimator::new(model);
    let shifted = shifted(&estimator);
    let (verdict, unjudged, fixed_loss_watts) = if shifted.contains(&FEEDER) {
        (Verdict::NotEnoughData(Lack::Clocks), Vec::new(), None)
    } else if !unmetered::is_varying(&estimator) {
        let (verdict, unjudged) = Comparison::new(&estimator).verdict(&shifted);
        (verdict, unjudged, Some(model.site.watts(estimator.coefficients[0])))
    } else if shifted.is_empty() {
        (Verdict::UnmeteredLoad(unmetered::varying(model)), Vec::new(), None)
    } else {
        (Verdict::NotEnoughData(Lack::Clocks), Vec::new(), None)
    };
    Analysis { verdict, unjudged, shifted, fixed_loss_watts, ..Analysis::default() }
}

fn shifted(estimator: &Estimator<'_>) -> Vec<usize> {
    let Estimator { model, coefficients, .. } = estimator;
    let is_shown = |meter: usize| {
        model.terms.iter().enumerate().any(|(place, term)| {
            // The feeder's shifts are always in the fit, so they may have taken up a part of an unmetered load.
            let least =
                || if meter == FEEDER { 4.0 * MIN_SHIFT + estimator.term(place).margin } else { MIN_SHIFT };
            matches!(term, Term::Shift { meter: it, .. } if *it == meter) && coefficients[place] > least()
        })
    };
    (0..model.site.meters.len())
        .filter(|meter| model.site.meters[*meter].is_clock_off || is_shown(*meter))
        .collect()
}

/// Each meter beside the others. The feeder is one of them, with a gain of exactly 1.
struct Comparison<'a> {
    estimator: &'a Estimator<'a>,
    estimates: Vec<Estimate>,
    /// The gain of a sound meter, if most meters agree on one.
    sound: Option<Estimate>,
    /// By how much the wires may make a sound meter's gain differ from that, as a share.
    wires: f64,
}

/// Each Wh costs more loss at the far end of a loaded phase than near the feeder, and the fit takes that for
/// an error of the meter. Many meters show how much that matters here. For a few, the loss gives a bound.
fn effect_of_wires(estimator: &Estimator<'_>, voters: &[Estimate], median: f64) -> f64 {
    let bound = WIRES_PER_LOSS * estimator.loss_share().max(0.015);
    if voters.len() < MANY_METERS {
        return 0.8 * bound;
    }
    let distances = voters.iter().map(|it| ((it.gain - median).abs() - it.margin / 4.0).max(0.0));
    // The fewer the meters are, the more their spread may be too small by chance.
    let factor = WIRES_PER_DISTANCE * (1.0 + MANY_METERS as f64 / voters.len() as f64);
    let shown = factor * quantile(distances.collect(), 0.5) / median.abs();
    shown.min(bound)
}

fn differs(Estimate { gain, margin }: Estimate, other: f64) -> bool {
    let distance = (gain - other).abs();
    distance - margin > TOLERANCE * other.abs() && distance > MIN_ERROR * other.abs()
}

fn is_feeder_wrong(sound: Estimate) -> bool {
    differs(sound, sound.gain.clamp(1.0, 1.0 + LINEAR_LOSS))
}

impl<'a> Comparison<'a> {
    fn new(estimator: &'a Estimator<'a>) -> Self {
        let meters = (1..estimator.model.site.meters.len()).map(|meter| estimator.meter(meter));
        let estimates = Vec::from_iter([Estimate { gain: 1.0, margin: 0.0 }].into_iter().chain(meters));
        let is_precise = |it: &Estimate| it.margin <= JUDGED_MARGIN * it.gain.abs();
        let voters = Vec::from_iter(estimates[1..].iter().copied().filter(is_precise));
        // Where the meters are evenly split, the feeder decides.
        let median = quantile(voters.iter().map(|it| it.gain).chain([1.0]).collect(), 0.499);
        let wires = effect_of_wires(estimator, &voters, median);
        let agrees = |it: &Estimate| is_precise(it) && !differs(it.widened(wires * median), median);
        let weight = |it: &Estimate| (it.margin.powi(2) + (TOLERANCE * it.gain).powi(2)).recip();
        let mut weights =
            Vec::from_iter(estimates.iter().map(|it| if agrees(it) { weight(it) } else { 0.0 }));
        weights[FEEDER] = 0.0;
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        let sound = (total > 0.0).then(|| estimator.sum(&weights)).filter(|sound| {
            let votes = voters.iter().filter(|it| agrees(it)).count() + usize::from(!is_feeder_wrong(*sound));
            // Meters that side with the feeder against the others speak for the feeder.
            let siding = voters.iter().filter(|it| !agrees(it) && !differs(**it, 1.0)).count();
            2 * votes > voters.len() + 1 && !(is_feeder_wrong(*sound) && 10 * siding > voters.len())
        });
        Self { estimator, estimates, sound, wires }
    }

    /// Also returns the meters that cannot be judged.
    fn verdict(&self, shifted: &[usize]) -> (Verdict, Vec<usize>) {
        let (model, reference) = (self.estimator.model, self.sound.map_or(1.0, |it| it.gain));
        let (mut suspects, mut unjudged, mut is_inconclusive) = (Vec::new(), Vec::new(), false);
        for (meter, estimate) in
            self.estimates.iter().enumerate().skip(1).filter(|it| !shifted.contains(&it.0))
        {
            let wires = self.wires * reference;
            if differs(estimate.widened(wires), reference) {
                let strict =
                    Estimate { margin: self.estimator.strict_margin(meter), ..*estimate }.widened(wires);
                // A meter that agrees with the feeder is never named, whatever the other meters show.
                if self.sound.is_some() && differs(strict, reference) && differs(strict, 1.0) {
                    suspects.push(self.suspect(meter, strict, reference));
                } else {
                    is_inconclusive = true;
                    unjudged.push(meter);
                }
            } else if estimate.widened(wires).margin > JUDGED_MARGIN * reference.abs()
                || estimate.margin.is_nan()
            {
                unjudged.push(meter);
            }
        }
        if let Some(Estimate { gain, margin }) = self.sound.filter(|sound| is_feeder_wrong(*sound)) {
            // A part of the difference may be a loss.
            let margin = margin / gain.abs() + TOLERANCE - SOUND_ERROR;
            suspects.push(self.suspect(FEEDER, Estimate { gain: 1.0, margin }, gain));
        }
        suspects.sort_by(|one, other| other.missing_watts.abs().total_cmp(&one.missing_watts.abs()));
        let size = |meter: usize| model.used(model.series(meter)).map(f64::abs).sum::<f64>();
        let hidden: f64 = unjudged.iter().map(|meter| size(*meter)).sum();
        let verdict = if !suspects.is_empty() {
            Verdict::MeterError(suspects)
        } else if let Some(load) = unmetered::steady(self.estimator) {
            Verdict::UnmeteredLoad(load)
        } else if is_inconclusive || self.are_wrong_together(&unjudged, reference) {
            Verdict::NotEnoughData(Lack::Inconclusive)
        } else if self.sound.is_none() || 2.0 * hidden > (1..self.estimates.len()).map(size).sum() {
            Verdict::NotEnoughData(Lack::Noise)
        } else {
            Verdict::Ok
        };
        (verdict, unjudged)
    }

    /// Meters with the same load cannot be told apart, but the error of their sum shows.
    fn are_wrong_together(&self, meters: &[usize], reference: f64) -> bool {
        let model = self.estimator.model;
        let mut weights = vec![0.0; self.estimates.len()];
        for meter in meters {
            weights[*meter] = model.variances[*meter].sqrt();
        }
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        let Estimate { gain, margin } = self.estimator.sum(&weights);
        total > 0.0 && (gain - reference).abs() - margin > (TOLERANCE + self.wires) * reference.abs()
    }

    fn suspect(&self, meter: usize, estimate: Estimate, reference: f64) -> Suspect {
        let (model, site) = (self.estimator.model, self.estimator.model.site);
        let gain = estimate.gain / reference;
        let margin = estimate.margin / reference.abs() + SOUND_ERROR * gain.abs();
        let change = self.last_change(meter, reference);
        let cause = cause::of(Estimate { gain, margin }, site.meters[meter].ratio, change.is_some());
        let own = &site.meters[meter].energy;
        let start = change.unwrap_or(0);
        let counted = Vec::from_iter(model.usable[start..].iter().map(|it| f64::from(*it)));
        let mean = dot(&own[start..], &counted) / counted.iter().sum::<f64>();
        let daily = if meter == FEEDER {
            let feeder = |term: Term| term.is_of_meters() || matches!(term, Term::Before { .. });
            let true_load =
                Vec::from_iter(model.contribution(Term::is_of_meters).iter().map(|it| it / reference));
            let gains = self.estimator.daily(&true_load, &model.contribution(feeder));
            gains.into_iter().map(|it| it.map(f64::recip)).collect()
        } else {
            let is_own =
                |term| matches!(term, Term::Meter(it) | Term::Before { meter: it, .. } if it == meter);
            let counted = Vec::from_iter(own.iter().map(|it| f64::from(*it) * reference));
            self.estimator.daily(&counted, &model.contribution(is_own))
        };
        let has_error = cause != Cause::OtherFeeder;
        Suspect {
            meter,
            cause,
            error: has_error.then(|| [gain, gain + margin, gain - margin].map(error_percent)),
            since: change.and_then(|slot| Some(site.slots.get(slot)?.day)),
            missing_watts: site.watts(mean * (gain - 1.0)),
            daily: daily.into_iter().map(|it| it.filter(|_| has_error).map(error_percent)).collect(),
        }
    }

    /// The slot at which a meter's error began. A change from one error to a similar one is no beginning.
    fn last_change(&self, meter: usize, reference: f64) -> Option<usize> {
        let changes =
            self.estimator.model.terms.iter().zip(&self.estimator.coefficients).filter_map(|(term, by)| {
                match term {
                    Term::Before { meter: it, slot } if *it == meter => Some((*slot, *by)),
                    _ => None,
                }
            });
        let mut changes = Vec::from_iter(changes);
        changes.sort_unstable_by_key(|(slot, _)| std::cmp::Reverse(*slot));
        // The feeder's changes are shares of the whole load, and its error is that of all the others.
        let (scale, error) = if meter == FEEDER {
            (reference, reference - 1.0)
        } else {
            (1.0, self.estimates[meter].gain - reference)
        };
        let mut earlier = error;
        changes.into_iter().find_map(|(slot, by)| {
            earlier += by * scale;
            (earlier.abs() < error.abs() / 2.0).then_some(slot)
        })
    }
}
