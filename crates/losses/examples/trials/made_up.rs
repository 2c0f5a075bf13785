//! Loads for the tests, which have no recorded ones.

use crate::riser::{PER_DAY, between};
use fastrand::Rng;

/// A made-up household: a refrigerator, a daily habit, and appliances that run for an hour or two.
pub(crate) fn load(days: usize, random: &mut Rng) -> Vec<f64> {
    let (base, size, evening) =
        (between(random, 20.0, 80.0), between(random, 400.0, 1200.0), random.usize(34..42));
    let (mut left, mut power) = (0, 0.0);
    let interval = |at: usize| {
        let is_busy = (at % PER_DAY).abs_diff(evening) < 5 || (13..17).contains(&(at % PER_DAY));
        if left == 0 && random.f64() < if is_busy { 0.3 } else { 0.05 } {
            (left, power) = (random.usize(1..5), size * between(random, 0.3, 1.5));
        }
        let running = if left > 0 { power * between(random, 0.7, 1.0) } else { 0.0 };
        left = left.saturating_sub(1);
        base * between(random, 0.6, 1.4) * if is_busy { 2.0 } else { 1.0 } + running
    };
    (0..days * PER_DAY).map(interval).collect()
}
