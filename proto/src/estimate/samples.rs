//! The last few measurements of something that has outliers.

use std::collections::VecDeque;

const KEPT: usize = 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct Samples {
    in_turn: VecDeque<f32>,
    sorted: Vec<f32>,
}

impl Samples {
    pub(crate) fn push(&mut self, sample: f32) {
        let place =
            |sorted: &[f32], sample| sorted.partition_point(|it| it.total_cmp(&sample).is_lt());
        if self.len() == KEPT
            && let Some(oldest) = self.in_turn.pop_front()
        {
            self.sorted.remove(place(&self.sorted, oldest));
        }
        self.in_turn.push_back(sample);
        self.sorted.insert(place(&self.sorted, sample), sample);
    }

    /// The mean without the lowest and the highest tenth.
    pub(crate) fn trimmed_mean(&self) -> Option<f32> {
        let trim = (self.len() + 5) / 10;
        let kept = &self.sorted[trim..self.len() - trim];
        (!kept.is_empty()).then(|| kept.iter().sum::<f32>() / kept.len() as f32)
    }

    pub(crate) fn len(&self) -> usize {
        self.sorted.len()
    }

    pub(crate) fn median(&self) -> Option<f32> {
        self.sorted.get(self.len().saturating_sub(1) / 2).copied()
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
