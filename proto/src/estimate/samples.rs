//! The last few measurements of something that has outliers.

use std::collections::VecDeque;

const KEPT: usize = 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct Samples(VecDeque<f32>);

impl Samples {
    pub(crate) fn push(&mut self, sample: f32) {
        if self.0.len() == KEPT {
            self.0.pop_front();
        }
        self.0.push_back(sample);
    }

    /// The mean without the lowest and the highest tenth.
    pub(crate) fn trimmed_mean(&self) -> Option<f32> {
        let sorted = self.sorted();
        let trim = (sorted.len() + 5) / 10;
        let kept = &sorted[trim..sorted.len() - trim];
        (!kept.is_empty()).then(|| kept.iter().sum::<f32>() / kept.len() as f32)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn median(&self) -> Option<f32> {
        self.sorted().get(self.0.len().saturating_sub(1) / 2).copied()
    }

    fn sorted(&self) -> Vec<f32> {
        let mut sorted = Vec::from(self.0.clone());
        sorted.sort_by(f32::total_cmp);
        sorted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outliers_do_not_move_the_estimates() {
        let mut samples = Samples::default();
        assert_eq!((samples.trimmed_mean(), samples.median()), (None, None));
        for sample in [2.0, 2.0, 900.0, 2.0, 2.0, 0.0, 2.0, 2.0, 2.0, 2.0] {
            samples.push(sample);
        }
        assert_eq!((samples.trimmed_mean(), samples.median()), (Some(2.0), Some(2.0)));
    }
}
