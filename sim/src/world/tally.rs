//! Where the bytes came from.

use std::time::Duration;

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NodeTally {
    pub local: u64,
    pub peer: u64,
    pub origin: u64,
    /// The bytes that the node gave to other nodes' clients.
    pub provided: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub nodes: Vec<NodeTally>,
    pub requests: u64,
    /// The bytes that were moved between nodes with no client asking.
    pub moved: u64,
    /// The bytes from peers, each times its hops.
    pub byte_hops: u64,
    /// The same for the bytes of replicas.
    pub replica_byte_hops: u64,
    pub control_bytes: u64,
    /// Requests that a copy has answered without a word from the origin.
    pub hits: u64,
    /// The hits whose object had changed at the origin.
    pub stale_hits: u64,
    /// Microjoules, by the configured model.
    pub transfer_energy: f64,
    pub control_energy: f64,
    /// The time that requests waited for the origin, each as a multiple of its object's time on the air.
    pub stretch: f64,
    pub searches: u64,
    /// The searches that ended with a member's copy.
    pub found: u64,
    pub search_time: Duration,
    /// The total time from each request that missed to its last byte.
    pub miss_time: Duration,
    /// The longest that any client has waited for its next byte.
    pub longest_silence: Duration,
    /// Requests that were given up.
    pub failed: u64,
    /// All that has crossed the lines, probes and broken downloads included.
    pub line_bytes: u64,
    /// The bytes from the origin, each times its hops. The uplink counts as one hop.
    pub origin_byte_hops: u64,
    /// The datagrams about changes, and about replicas.
    pub change_messages: u64,
    pub replica_messages: u64,
}

/// Shares of the bytes requested.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Shares {
    pub local: f64,
    pub peer: f64,
    pub origin: f64,
    pub moved: f64,
}

impl Tally {
    pub(super) fn new(nodes: usize) -> Self {
        Self { nodes: vec![NodeTally::default(); nodes], ..Self::default() }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.nodes.iter().map(|node| node.local + node.peer + node.origin).sum()
    }

    /// Millijoules for each request.
    pub(crate) fn energy(&self) -> f64 {
        (self.transfer_energy + self.control_energy) / 1e3 / self.requests.max(1) as f64
    }

    pub(crate) fn shares(&self) -> Shares {
        let all = self.bytes().max(1) as f64;
        let share =
            |part: fn(&NodeTally) -> u64| self.nodes.iter().map(part).sum::<u64>() as f64 / all;
        Shares {
            local: share(|node| node.local),
            peer: share(|node| node.peer),
            origin: share(|node| node.origin),
            moved: self.moved as f64 / all,
        }
    }

    /// The requests of some of the nodes, without any moves.
    pub(crate) fn of(&self, nodes: std::ops::Range<usize>) -> Self {
        Self { nodes: self.nodes[nodes].to_vec(), ..Self::default() }
    }
}

impl Shares {
    pub(crate) fn cost(&self, beta: f64) -> f64 {
        self.origin + beta * (self.peer + self.moved)
    }
}
