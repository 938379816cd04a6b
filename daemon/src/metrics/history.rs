//! How the saving has grown, for the status page.

use std::time::Duration;

use coopcache_control::messages::Served;
use serde::{Deserialize, Serialize};

use crate::sys::{Stamp, UNKNOWN_SPAN};

const MAX_SAMPLES: usize = 96;

/// The bytes served up to some moments: those that the uplink was spared, and all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History(Vec<(Stamp, [u64; 2])>);

fn saved_and_all(served: &Served) -> [u64; 2] {
    [served.saved(), served.all()]
}

impl History {
    /// Changes nothing while nothing is served.
    pub(crate) fn note(&mut self, served: &Served) {
        let bytes = saved_and_all(served);
        if self.0.last().is_some_and(|last| last.1 == bytes) {
            return;
        }
        self.0.push((Stamp::now(), bytes));
        if self.0.len() > MAX_SAMPLES {
            // Dropping the sample whose neighbours are nearest keeps the rest evenly spread.
            let gap =
                |at: &usize| self.0[at - 1].0.elapsed().saturating_sub(self.0[at + 1].0.elapsed());
            let crowded = (1..MAX_SAMPLES).min_by_key(gap).unwrap_or(0);
            self.0.remove(crowded);
        }
    }

    /// Each sample with its age, up to the present.
    pub(crate) fn up_to(&self, now: &Served) -> Vec<(Duration, [u64; 2])> {
        let aged = self.0.iter().map(|(stamp, bytes)| (stamp.elapsed(), *bytes));
        let dated = aged.filter(|(age, _)| *age < UNKNOWN_SPAN);
        dated.chain([(Duration::ZERO, saved_and_all(now))]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_short_and_keeps_both_ends() {
        let (mut history, served) =
            (History::default(), |origin| Served { local: 1, peer: 2, origin });
        (0..1000).for_each(|step| history.note(&served(step / 2)));
        let samples = history.up_to(&served(700));
        assert_eq!(samples.len(), MAX_SAMPLES + 1);
        assert_eq!(
            [samples[0].1, samples[MAX_SAMPLES - 1].1, samples[MAX_SAMPLES].1],
            [[3, 3], [3, 502], [3, 703]]
        );
    }
}
