//! Which chunks of an object are present.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A set of chunk numbers, kept as sorted runs that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkSet(Vec<Range<u32>>);

impl ChunkSet {
    /// The chunks from 0 to just before `end`.
    pub fn up_to(end: u32) -> Self {
        Self(Vec::from_iter((end > 0).then_some(0..end)))
    }

    pub fn contains(&self, chunk: u32) -> bool {
        self.run_from(chunk).is_some_and(|run| run.start <= chunk)
    }

    pub fn insert(&mut self, chunk: u32) {
        let next = chunk.saturating_add(1);
        let first = self.0.partition_point(|run| run.end < chunk);
        let count = self.0[first..].iter().take_while(|run| run.start <= next).count();
        let merged = self.0[first..first + count]
            .iter()
            .fold(chunk..next, |all, run| all.start.min(run.start)..all.end.max(run.end));
        self.0.splice(first..first + count, [merged]);
    }

    pub fn remove(&mut self, chunk: u32) {
        if let Some(at) = self.0.iter().position(|run| run.contains(&chunk)) {
            let pieces = [self.0[at].start..chunk, chunk + 1..self.0[at].end];
            self.0.splice(at..=at, pieces.into_iter().filter(|run| !run.is_empty()));
        }
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|run| run.len() as u64).sum()
    }

    /// The first chunk at or after `from` that is not in the set.
    pub fn next_missing(&self, from: u32) -> u32 {
        self.run_from(from).filter(|run| run.start <= from).map_or(from, |run| run.end)
    }

    /// The first chunk at or after `from` that is in the set.
    pub fn next_present(&self, from: u32) -> Option<u32> {
        self.run_from(from).map(|run| run.start.max(from))
    }

    pub fn covers(&self, chunks: &Range<u32>) -> bool {
        self.next_missing(chunks.start) >= chunks.end
    }

    fn run_from(&self, chunk: u32) -> Option<&Range<u32>> {
        self.0.get(self.0.partition_point(|run| run.end <= chunk))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn behaves_like_a_plain_set() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut set, mut model) = (ChunkSet::default(), BTreeSet::new());
        for _ in 0..5000 {
            let (chunk, probe) = (random.u32(..40), random.u32(..42));
            if random.bool() {
                set.insert(chunk);
                model.insert(chunk);
            } else {
                set.remove(chunk);
                model.remove(&chunk);
            }
            assert_eq!(set.count(), model.len() as u64);
            assert_eq!(set.contains(probe), model.contains(&probe));
            assert_eq!(set.next_present(probe), model.range(probe..).next().copied());
            assert_eq!(Some(set.next_missing(probe)), (probe..99).find(|c| !model.contains(c)));
        }
    }
}
