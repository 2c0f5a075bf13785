//! Generalised least squares, to which columns are added one at a time.

use crate::noise::Noise;
use std::borrow::Cow;

/// This share is added to the diagonal. Columns that are equal then get huge variances, and no error.
const RIDGE: f64 = 1e-11;

pub(crate) struct Fit<'a> {
    pub(crate) noise: Noise,
    target: Cow<'a, [f32]>,
    columns: Vec<Cow<'a, [f32]>>,
    /// The rows of the Cholesky factor of the normal equations.
    factor: Vec<Vec<f64>>,
    /// The right-hand side, after the forward substitution.
    projected: Vec<f64>,
}

/// Eight sums are kept apart, so that the compiler can use vector instructions.
pub(crate) fn dot<T: Copy + Into<f64>>(one: &[T], other: &[f64]) -> f64 {
    let length = one.len().min(other.len());
    let ((one, one_rest), (other, other_rest)) =
        (one[..length].as_chunks::<8>(), other[..length].as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (one, other) in one.iter().zip(other) {
        for lane in 0..8 {
            sums[lane] += one[lane].into() * other[lane];
        }
    }
    sums.iter().sum::<f64>() + one_rest.iter().zip(other_rest).map(|(a, b)| (*a).into() * b).sum::<f64>()
}

impl<'a> Fit<'a> {
    pub(crate) fn new(target: Cow<'a, [f32]>, noise: Noise) -> Self {
        Self { noise, target, columns: Vec::new(), factor: Vec::new(), projected: Vec::new() }
    }

    /// Returns by how much the column lowers the sum of the squared residuals.
    pub(crate) fn push(&mut self, column: Cow<'a, [f32]>) -> f64 {
        let weighed = self.noise.weigh(&column);
        let mut row = Vec::with_capacity(self.columns.len() + 1);
        row.extend(self.columns.iter().map(|other| dot(other, &weighed)));
        self.substitute_forward(&mut row);
        let square = dot(&column, &weighed);
        let diagonal = ((square - dot(&row, &row)).max(0.0) + RIDGE * (square + 1.0)).sqrt();
        let projected = (dot(&self.target, &weighed) - dot(&row, &self.projected)) / diagonal;
        row.push(diagonal);
        self.columns.push(column);
        self.factor.push(row);
        self.projected.push(projected);
        projected * projected
    }

    /// Keeps only the first columns.
    pub(crate) fn truncate(&mut self, count: usize) {
        self.columns.truncate(count);
        self.factor.truncate(count);
        self.projected.truncate(count);
    }

    pub(crate) fn coefficients(&self) -> Vec<f64> {
        self.substitute_backward(self.projected.clone())
    }

    /// The sum of the columns, each times its weight.
    pub(crate) fn combine(&self, weights: &[f64]) -> Vec<f64> {
        let mut sum = vec![0.0; self.target.len()];
        for (column, weight) in self.columns.iter().zip(weights).filter(|(_, weight)| **weight != 0.0) {
            sum.iter_mut().zip(column.iter()).for_each(|(sum, value)| *sum += weight * f64::from(*value));
        }
        sum
    }

    pub(crate) fn residuals(&self) -> Vec<f64> {
        let fitted = self.combine(&self.coefficients());
        self.target.iter().zip(fitted).map(|(value, fitted)| f64::from(*value) - fitted).collect()
    }

    /// The variance of this weighted sum of the coefficients, if the errors have the variance 1.
    pub(crate) fn variance(&self, weights: &[f64]) -> f64 {
        let solved = self.solve_forward(weights);
        dot(&solved, &solved)
    }

    /// How much each whitened interval contributes to this weighted sum of the coefficients.
    pub(crate) fn influence(&self, weights: &[f64]) -> Vec<f64> {
        self.noise.whiten(&self.combine(&self.substitute_backward(self.solve_forward(weights))))
    }

    fn solve_forward(&self, weights: &[f64]) -> Vec<f64> {
        let mut values = weights.to_vec();
        values.resize(self.columns.len(), 0.0);
        self.substitute_forward(&mut values);
        values
    }

    fn substitute_forward(&self, values: &mut [f64]) {
        for (place, row) in self.factor.iter().enumerate() {
            values[place] = (values[place] - dot(&row[..place], values)) / row[place];
        }
    }

    fn substitute_backward(&self, mut values: Vec<f64>) -> Vec<f64> {
        for (place, row) in self.factor.iter().enumerate().rev() {
            let solved = values[place] / row[place];
            values.iter_mut().zip(row).for_each(|(value, entry)| *value -= entry * solved);
            values[place] = solved;
        }
        values
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_found_as_in_the_textbook() {
        let usable = [true, true, false, true, true];
        let mut fit = Fit::new(vec![6.0, 5.0, 99.0, 7.0, 10.0].into(), Noise::new(0.0, &usable));
        fit.push(vec![1.0; 5].into());
        let explained = fit.push(vec![1.0, 2.0, 0.0, 3.0, 4.0].into());
        let found = [fit.coefficients(), vec![explained, fit.variance(&[0.0, 1.0])]].concat();
        assert!(found.iter().zip([3.5, 1.4, 9.8, 0.2]).all(|(a, b)| (a - b).abs() < 1e-6), "{found:?}");
    }

    #[test]
    fn weighing_undoes_the_covariance_of_a_moving_average() {
        // This is the covariance times [1, 2, 3], and after the gap times [4].
        let series = [1.25 - 1.0, -0.5 + 2.5 - 1.5, -1.0 + 3.75, 77.0, 5.0];
        let found = Noise::new(0.5, &[true, true, true, false, true]).weigh(&series);
        assert!(found.iter().zip([1.0, 2.0, 3.0, 0.0, 4.0]).all(|(a, b)| (a - b).abs() < 1e-9), "{found:?}");
    }
}
