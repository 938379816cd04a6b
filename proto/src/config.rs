//! What an operator can choose about the core.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug)]
pub struct Config {
    /// Shown to other members. It proves nothing.
    pub node_name: String,
    /// Bytes that the objects may take.
    pub capacity: u64,
    pub policy: PolicyName,
    pub lambda: Lambda,
    /// The cost of a byte from a peer, where one from the origin costs 1.
    pub beta: f64,
    /// Bytes a second for last copies that are moved unasked, in and out together.
    pub move_budget: u64,
    pub scheme: SearchScheme,
    pub max_hops: u8,
    /// The least time that neighbours get to answer, however short the measured round trips.
    pub min_wait: Duration,
    pub metric: Metric,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            node_name: String::new(),
            capacity: 1 << 30,
            policy: PolicyName::default(),
            lambda: Lambda::Auto,
            beta: 0.1,
            move_budget: 256 * 1024,
            scheme: SearchScheme::default(),
            max_hops: 6,
            min_wait: Duration::from_millis(40),
            metric: Metric::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PolicyName {
    #[default]
    Benefit,
    Split,
    Lru,
}

/// The share of the cache that goes to objects which every node keeps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lambda {
    Auto,
    Fixed(f64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SearchScheme {
    #[default]
    Ring,
}

/// What makes one path better than another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metric {
    /// Fewest links.
    Hops,
    /// Fewest expected transmissions.
    #[default]
    Etx,
    /// Least expected time on the air.
    Ett,
    /// Least loss from end to end.
    Ml,
}
