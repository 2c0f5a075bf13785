//! The baseline: ordinary least squares, with no test of whether the model fits.

use losses::{Cause, FEEDER, Site, Suspect, Verdict};

/// Names each meter that is more than 4% and more than 4 standard errors off.
pub(crate) fn verdict(site: &Site) -> Verdict {
    let size = site.meters.len() + 1;
    // Each row has the normal equation, its right-hand side, and a row of the identity.
    let mut rows = vec![vec![0.0; 2 * size + 1]; size];
    let (mut count, mut squares) = (0.0, 0.0);
    for at in (0..site.slots.len()).filter(|at| site.meters.iter().all(|it| it.energy[*at].is_finite())) {
        let mut values = Vec::from_iter(site.meters.iter().map(|meter| f64::from(meter.energy[at])));
        let sum: f64 = values[1..].iter().sum();
        let imbalance = std::mem::replace(&mut values[FEEDER], 1.0) - sum;
        values.extend([(sum / 1e3).powi(2), imbalance]);
        for (row, factor) in rows.iter_mut().zip(&values) {
            row.iter_mut().zip(&values).for_each(|(entry, value)| *entry += factor * value);
        }
        (count, squares) = (count + 1.0, squares + imbalance * imbalance);
    }
    let right = Vec::from_iter(rows.iter().map(|row| row[size]));
    for (place, row) in rows.iter_mut().enumerate() {
        (row[place], row[size + 1 + place]) = (row[place] + 1e-6, 1.0);
    }
    for place in 0..size {
        let pivot = Vec::from_iter(rows[place].iter().map(|entry| entry / rows[place][place]));
        for row in &mut rows {
            let factor = row[place];
            row.iter_mut().zip(&pivot).for_each(|(entry, value)| *entry -= factor * value);
        }
        rows[place] = pivot;
    }
    let explained: f64 = rows.iter().zip(right).map(|(row, right)| row[size] * right).sum();
    let variance = (squares - explained) / (count - size as f64);
    let suspect = |meter: usize| {
        let (excess, deviation) = (rows[meter][size], (variance * rows[meter][size + 1 + meter]).sqrt());
        let error = Some(
            [excess, excess + 4.0 * deviation, excess - 4.0 * deviation].map(|it| 100.0 / (1.0 + it) - 100.0),
        );
        let cause = if excess > 0.0 { Cause::Slow } else { Cause::Fast };
        (excess.abs() > (4.0 * deviation).max(0.04)).then(|| Suspect {
            meter,
            cause,
            error,
            since: None,
            missing_watts: 0.0,
            daily: Vec::new(),
        })
    };
    let suspects = Vec::from_iter((1..site.meters.len()).filter_map(suspect));
    if suspects.is_empty() { Verdict::Ok } else { Verdict::MeterError(suspects) }
}
