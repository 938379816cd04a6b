//! What an operator can choose about the core.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::firewall::Firewalling;
use crate::{Energy, Metric, SearchScheme, Threshold};

#[derive(Clone, Debug)]
pub struct Config {
    /// The name that other members are shown. It is not authenticated.
    pub node_name: String,
    /// Bytes that the objects may take.
    pub capacity: u64,
    pub policy: PolicyName,
    pub lambda: Lambda,
    /// The cost of a byte from a peer, where one from the origin costs 1.
    pub beta: f64,
    pub move_budget: MoveBudget,
    pub scheme: SearchScheme,
    pub max_hops: u8,
    /// Replaces the ring by one query to the hop limit, as a baseline for comparisons.
    pub floods: bool,
    /// The least time that neighbours get to answer, however short the measured round trips.
    pub min_wait: Duration,
    pub metric: Metric,
    /// After hearing no member for this long, a node revalidates its changeable copies.
    pub doubt_after: Option<Duration>,
    /// How long users wait for a member. Two nodes that meet within this time count as close.
    pub tolerable_delay: Duration,
    /// How long a copy that nobody nearby has is expected to be kept.
    pub presence_time: Duration,
    /// Whether copies are dropped when their time is up, and not only to make room.
    pub presence_drops: bool,
    pub energy: Energy,
    pub prefetch: Threshold,
    /// Under the region scheme, the longest that a copy is used without polling its home for changes.
    /// With `None`, changes are reported to all members.
    pub region_refresh: Option<Duration>,
    pub replication: Replicating,
    pub firewall: Option<Firewalling>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            node_name: String::new(),
            capacity: 1 << 30,
            policy: PolicyName::default(),
            lambda: Lambda::Auto,
            beta: 0.1,
            move_budget: MoveBudget::Auto,
            scheme: SearchScheme::default(),
            max_hops: 6,
            floods: false,
            min_wait: Duration::from_millis(40),
            metric: Metric::default(),
            doubt_after: Some(Duration::from_mins(1)),
            tolerable_delay: Duration::from_hours(1),
            presence_time: Duration::from_hours(1),
            presence_drops: false,
            energy: Energy::default(),
            prefetch: Threshold::Median,
            region_refresh: Some(Duration::from_mins(5)),
            replication: Replicating::default(),
            firewall: None,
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
    Distance,
    Lru,
}

impl PolicyName {
    pub const ALL: [Self; 7] = [
        Self::Benefit,
        Self::Split,
        Self::Community,
        Self::Presence,
        Self::Energy,
        Self::Distance,
        Self::Lru,
    ];
}

/// The bytes a second that are moved with no client asking, in and out together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveBudget {
    /// A low rate for evicted copies. Downloads are handed on as they come, since the uplink bounds them.
    Auto,
    /// One rate for both. At 0, only roles move.
    Fixed(u64),
}

impl MoveBudget {
    pub fn rate(self) -> u64 {
        if let Self::Fixed(rate) = self { rate } else { 256 * 1024 }
    }
}

/// The share of the cache that goes to objects which every node keeps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lambda {
    Auto,
    Fixed(f64),
}

/// Beacons name a scheme by its position, so a new one goes at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReplicationScheme {
    #[default]
    Off,
    Tree,
    Flat,
}

impl ReplicationScheme {
    pub const ALL: [Self; 3] = [Self::Off, Self::Tree, Self::Flat];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Replicating {
    pub scheme: ReplicationScheme,
    pub period: Duration,
    /// The share of the cache that replicas may take.
    pub share: f64,
    /// The bytes of replicas that a node may fetch in one period.
    pub budget: u64,
    /// The higher, the sooner a delegate hands a replica off to a larger partition.
    pub theta: f64,
}

impl Default for Replicating {
    fn default() -> Self {
        Self {
            scheme: ReplicationScheme::Off,
            period: Duration::from_hours(1),
            share: 0.25,
            budget: 256 << 20,
            theta: 1.0,
        }
    }
}
