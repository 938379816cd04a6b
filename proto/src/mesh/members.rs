//! How many members are within reach, and how far the farthest is.
//!
//! Beacons carry a distance vector, but only of the members with the lowest tags. Up to that many
//! the count is exact. Beyond, tags are uniform, so the highest one in the sample tells how many
//! there are (a k-minimum-values sketch), and beacons stay small in a mesh of any size.

use std::collections::BTreeMap;

use crate::Tag;
use crate::wire::Beacon;

pub(super) const SAMPLE: usize = 64;

/// The other members known, with their distances in hops, by tag.
#[derive(Debug, Default)]
pub(crate) struct Members(Vec<(Tag, u8)>);

impl Members {
    pub(super) fn gather<'a>(
        own: Tag,
        max_hops: u8,
        neighbours: impl Iterator<Item = (Tag, &'a Beacon)>,
    ) -> Self {
        let mut distances = BTreeMap::new();
        for (neighbour, beacon) in neighbours {
            let theirs = beacon.neighbours.iter().map(|heard| (heard.node, 1));
            let all = theirs.chain(beacon.others.iter().flatten().copied()).chain([(neighbour, 0)]);
            // The limit also ends the counting to infinity after a member has left.
            for (member, hops) in all.filter(|&(member, hops)| member != own && hops < max_hops) {
                let distance = distances.entry(member).or_insert(u8::MAX);
                *distance = (hops + 1).min(*distance);
            }
        }
        Self(distances.into_iter().collect())
    }

    pub(super) fn sample(&self) -> impl Iterator<Item = (Tag, u8)> {
        self.0.iter().take(SAMPLE).copied()
    }

    pub(super) fn same_sample(&self, other: &Self) -> bool {
        self.sample().map(|it| it.0).eq(other.sample().map(|it| it.0))
    }

    /// The size of the partition, this node included.
    pub(super) fn count(&self) -> u32 {
        // One place in a neighbour's sample may be ours, so only this many are surely the lowest.
        let lowest = SAMPLE - 1;
        let estimate = self.0.get(lowest - 1).map_or(0.0, |(highest, _)| {
            let covered = f64::from(u32::from_be_bytes(highest.0).max(1)) / f64::from(u32::MAX);
            ((lowest - 1) as f64 / covered).min(1e5)
        });
        (estimate as u32).max(self.0.len() as u32) + 1
    }

    pub(super) fn farthest(&self) -> u8 {
        let known = self.0.iter().map(|&(_, hops)| hops).max().unwrap_or(0);
        // A sample is likely to miss the few at the very edge.
        known + u8::from(self.0.len() >= SAMPLE)
    }
}
