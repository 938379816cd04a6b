//! Who hears whom, and how well.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use coopcache_control::files::decode_lossily;
use coopcache_control::table::{self, BadLine};

use crate::error::{Context, Error, Result};

/// A Linux bridge has no more ports than this.
pub(crate) const MAX_NODES: usize = 1023;

/// How often Wi-Fi sends a unicast frame before it gives up (`dot11ShortRetryLimit`).
pub(crate) const UNICAST_TRIES: u8 = 7;

/// A link is good, and the testbed waits for it, if it delivers this share of frames both ways.
const GOOD_QUALITY: f64 = 0.5;

/// Nodes numbered from 0, and the directed links between them.
#[derive(Clone, Debug, PartialEq)]
pub struct Topology {
    nodes: usize,
    /// The share of frames that each directed link delivers, before the losses below.
    quality: BTreeMap<(usize, usize), f64>,
    down: BTreeSet<(usize, usize)>,
    frame_loss: f64,
    multicast_loss: f64,
}

/// The chances of loss on one directed link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Loss {
    /// Of one transmission of any frame.
    pub(crate) frame: f64,
    /// Of a multicast data frame, `frame` included.
    pub(crate) multicast: f64,
}

impl Loss {
    /// Of a unicast frame, after all its retries.
    pub(crate) fn unicast(self) -> f64 {
        self.frame.powi(UNICAST_TRIES.into())
    }
}

impl Topology {
    /// Nodes in a line, each of which hears only those next to it.
    pub fn chain(nodes: usize) -> Self {
        Self::lossless(nodes, (1..nodes).map(|b| (b - 1, b)))
    }

    /// Nodes that all hear each other.
    pub fn full(nodes: usize) -> Self {
        Self::lossless(nodes, (0..nodes).flat_map(|b| (0..b).map(move |a| (a, b))))
    }

    /// Reads a CSV file with the columns `a`, `b`, `quality_ab` and `quality_ba`.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes = fs::read(path).while_trying_to(format!("read {}", path.display()))?;
        let node = |field: &str| {
            let number = table::whole(field).filter(|&number| number < MAX_NODES as u64);
            let problem = || format!("{field:?} is not a node number from 0 to {}", MAX_NODES - 1);
            Ok(number.ok_or_else(problem)? as usize)
        };
        let located =
            |BadLine { line, problem }| Error::Topology { path: path.into(), line, problem };
        let links = table::links(&decode_lossily(&bytes), node).map_err(located)?;
        let quality: BTreeMap<_, _> =
            links.into_iter().map(|(a, b, share)| ((a, b), share)).collect();
        let nodes = quality.keys().map(|&(from, _)| from + 1).max().unwrap_or(0);
        Ok(Self { quality, ..Self::lossless(nodes, []) })
    }

    /// Loses each transmission on every link with this probability, on top of the link's quality.
    /// Unicast is tried seven times, as on Wi-Fi; multicast once.
    #[track_caller]
    pub fn with_loss(self, probability: f64) -> Self {
        Self { frame_loss: checked(probability), ..self }
    }

    /// Loses multicast alone with this probability. Address resolution still works at 1.0.
    #[track_caller]
    pub fn with_multicast_loss(self, probability: f64) -> Self {
        Self { multicast_loss: checked(probability), ..self }
    }

    /// The number of nodes.
    pub fn nodes(&self) -> usize {
        self.nodes
    }

    /// The share of transmissions by `from` that reach `to`: 0 where there is no link.
    pub fn quality(&self, from: usize, to: usize) -> f64 {
        self.loss(from, to).map_or(0.0, |loss| 1.0 - loss.frame)
    }

    /// The other nodes that `node` reaches in at most `hops` steps over links that deliver at least
    /// half of their frames each way.
    pub fn within(&self, node: usize, hops: usize) -> Vec<usize> {
        let is_good = |a, b| self.quality(a, b).min(self.quality(b, a)) >= GOOD_QUALITY;
        let mut reached = BTreeSet::from([node]);
        let mut frontier = vec![node];
        for _ in 0..hops.min(self.nodes) {
            frontier = (0..self.nodes)
                .filter(|&to| frontier.iter().any(|&from| is_good(from, to)) && reached.insert(to))
                .collect();
        }
        reached.into_iter().filter(|&other| other != node).collect()
    }

    /// `None` if `to` is out of the range of `from`.
    pub(crate) fn loss(&self, from: usize, to: usize) -> Option<Loss> {
        let quality = self.quality.get(&(from, to)).filter(|_| !self.down.contains(&(from, to)))?;
        let delivered = quality * (1.0 - self.frame_loss);
        Some(Loss {
            frame: 1.0 - delivered,
            multicast: 1.0 - delivered * (1.0 - self.multicast_loss),
        })
    }

    /// Every directed link that is up.
    pub(crate) fn links(&self) -> impl Iterator<Item = (usize, usize, Loss)> {
        self.quality.keys().filter_map(|&(from, to)| Some((from, to, self.loss(from, to)?)))
    }

    /// A link comes back with the quality that it had; a new one is perfect.
    #[track_caller]
    pub(crate) fn set_link(&mut self, a: usize, b: usize, up: bool) {
        assert!(a != b && a.max(b) < self.nodes, "{a} and {b} are not two nodes of this testbed");
        for direction in [(a, b), (b, a)] {
            if up {
                self.down.remove(&direction);
                self.quality.entry(direction).or_insert(1.0);
            } else {
                self.down.insert(direction);
            }
        }
    }

    fn lossless(nodes: usize, pairs: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let directions = pairs.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
        Self {
            nodes,
            quality: directions.map(|direction| (direction, 1.0)).collect(),
            down: BTreeSet::new(),
            frame_loss: 0.0,
            multicast_loss: 0.0,
        }
    }
}

#[track_caller]
fn checked(probability: f64) -> f64 {
    assert!((0.0..=1.0).contains(&probability), "a loss of {probability} is not within 0 to 1");
    probability
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reach_grows_by_hops_and_stops_at_a_cut() {
        let mut chain = Topology::chain(5);
        assert_eq!(chain.within(1, 1), [0, 2]);
        assert_eq!(chain.within(1, 2), [0, 2, 3]);
        chain.set_link(2, 3, false);
        assert_eq!(chain.within(1, usize::MAX), [0, 2]);
    }

    #[test]
    fn the_two_losses_compound_for_multicast_only() {
        let topology = Topology::full(2).with_loss(0.5).with_multicast_loss(0.5);
        let loss = topology.loss(0, 1).unwrap();
        assert_eq!((loss.frame, loss.multicast, loss.unicast()), (0.5, 0.75, 1.0 / 128.0));
    }
}
