//! What an operator can choose about the core.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Energy;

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
    /// A node that has heard no member for this long has been away.
    pub doubt_after: Option<Duration>,
    /// How long users wait for a member. A meeting within it makes two nodes close.
    pub tolerable_delay: Duration,
    /// How long a copy that nobody nearby has is expected to be kept.
    pub presence_time: Duration,
    /// Whether copies are dropped when their time is up, and not only to make room.
    pub presence_drops: bool,
    pub energy: Energy,
    pub prefetch: Threshold,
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
            doubt_after: Some(Duration::from_mins(1)),
            tolerable_delay: Duration::from_hours(1),
            presence_time: Duration::from_hours(1),
            presence_drops: false,
            energy: Energy::default(),
            prefetch: Threshold::Median,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PolicyName {
    #[default]
    Benefit,
    Split,
    Community,
    Presence,
    Energy,
    Lru,
}

impl PolicyName {
    pub const ALL: [Self; 6] =
        [Self::Benefit, Self::Split, Self::Community, Self::Presence, Self::Energy, Self::Lru];
}

/// The relative utility from which an object that is multicast for others is kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Threshold {
    /// That of the middling object in the cache.
    Median,
    Fixed(f64),
    Never,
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
