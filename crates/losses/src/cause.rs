//! What kind of fault a gain stands for.

use crate::{Cause, estimate::Estimate};

/// The ratios of the usual current transformers with a secondary current of 5 A, and a direct connection.
const RATIOS: [u16; 24] =
    [1, 2, 3, 4, 6, 8, 10, 15, 16, 20, 30, 40, 50, 60, 80, 100, 120, 150, 160, 200, 240, 300, 400, 600];
/// A meter without a known transformer is taken to lack one only from this ratio on. Half or a third of the
/// energy is more likely a bypass or a lost phase.
const LEAST_MISSING_RATIO: f64 = 6.0;
/// The errors of a meter and its transformers may add up to this.
const RATIO_TOLERANCE: f64 = 0.02;

/// `estimate` is relative to the sound meters. `ratio` is what has been applied to the meter.
pub(crate) fn of(Estimate { gain, margin }: Estimate, ratio: f64, has_changed: bool) -> Cause {
    let fits = |usual: &f64| {
        (gain * ratio / usual - 1.0).abs() <= RATIO_TOLERANCE + (margin / gain.abs()).min(RATIO_TOLERANCE)
            && (ratio > 1.0 || *usual >= LEAST_MISSING_RATIO)
    };
    match RATIOS.map(f64::from).into_iter().filter(|usual| *usual != ratio).find(fits) {
        _ if gain.abs() <= margin + 0.001 => Cause::OtherFeeder,
        Some(usual) if !has_changed => Cause::Ratio(usual),
        _ if gain.abs() <= margin + 0.05 && ratio <= 1.0 => Cause::OtherFeeder,
        _ if gain < 0.0 => Cause::Reversed,
        _ if gain > 1.0 => Cause::Slow,
        _ => Cause::Fast,
    }
}

/// The error in percent of a meter with this gain.
pub(crate) fn error_percent(gain: f64) -> f64 {
    (1.0 / gain - 1.0) * 100.0
}
