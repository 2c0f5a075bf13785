//! How the errors of neighbouring intervals depend on each other.
//!
//! A clock that is off, or a total that is rounded, moves energy from one interval into the next. Such
//! errors cancel over time: they are a moving average of order 1, `e[t] = a[t] - carry * a[t - 1]`.

/// The values of `carry` that are tried. A higher one would trust slow changes too much.
const CARRIES: [f64; 6] = [0.0, 0.2, 0.4, 0.55, 0.7, 0.8];

/// The Cholesky factor of the errors' covariance, which has two diagonals.
pub(crate) struct Noise {
    pub(crate) carry: f64,
    /// For each interval, the entry below the diagonal and the inverse of the diagonal. Both are 0 for an
    /// interval that is left out.
    factor: Vec<(f64, f64)>,
}

impl Noise {
    pub(crate) fn new(carry: f64, usable: &[bool]) -> Self {
        let mut inverse = 0.0;
        let entry = |is_usable: &bool| {
            let below = if *is_usable { -carry * inverse } else { 0.0 };
            inverse = if *is_usable { (1.0 + carry * carry - below * below).sqrt().recip() } else { 0.0 };
            (below, inverse)
        };
        Self { carry, factor: usable.iter().map(entry).collect() }
    }

    /// Independent errors, whose squares count with these weights.
    pub(crate) fn weighted(weights: &[f64]) -> Self {
        Self { carry: 0.0, factor: weights.iter().map(|weight| (0.0, weight.sqrt())).collect() }
    }

    /// The noise under which these residuals are most likely.
    pub(crate) fn of(residuals: &[f64], usable: &[bool]) -> Self {
        let count = usable.iter().filter(|it| **it).count() as f64;
        let cost = |carry: f64| {
            let noise = Self::new(carry, usable);
            let squares: f64 = noise.whiten(residuals).iter().map(|it| it * it).sum();
            let scale: f64 = noise.factor.iter().filter(|it| it.1 > 0.0).map(|it| it.1.ln()).sum();
            (count * squares.ln() - 2.0 * scale, carry)
        };
        let best = CARRIES.map(cost).into_iter().min_by(|one, other| one.0.total_cmp(&other.0));
        Self::new(best.map_or(0.0, |it| it.1), usable)
    }

    /// Transforms a series so that its errors become independent.
    pub(crate) fn whiten<T: Copy + Into<f64>>(&self, series: &[T]) -> Vec<f64> {
        let mut last = 0.0;
        let next = |(value, (below, inverse)): (&T, &(f64, f64))| {
            last = ((*value).into() - below * last) * inverse;
            last
        };
        series.iter().zip(&self.factor).map(next).collect()
    }

    /// Multiplies a series by the inverse of the covariance.
    pub(crate) fn weigh<T: Copy + Into<f64>>(&self, series: &[T]) -> Vec<f64> {
        let (mut series, mut later) = (self.whiten(series), 0.0);
        for (value, (below, inverse)) in series.iter_mut().zip(&self.factor).rev() {
            *value = (*value - later) * inverse;
            later = below * *value;
        }
        series
    }
}
