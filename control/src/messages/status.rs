//! What `coopctl status` and the page tell.

use std::collections::BTreeMap;

use coopcache_proto::registry::MirrorKind;
use coopcache_proto::{ReplicationScheme, SearchScheme};
use serde::{Deserialize, Serialize};

use super::Named;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub node: NodeStatus,
    pub cache: CacheSummary,
    pub segments: Segments,
    /// Bytes given to this node's clients, by where they came from.
    pub served: Served,
    /// Bytes that crossed this node's links.
    pub traffic: Traffic,
    pub mesh: MeshStatus,
    pub datagrams: Datagrams,
    /// Copies at peers that were not taken, by reason.
    pub declined: BTreeMap<String, u64>,
    pub mirrors: Vec<MirrorStatus>,
    /// Downloads that wait for a member.
    pub queued: u64,
    /// `ample`, `low` or `critical`.
    pub power: String,
    pub search: SearchStatus,
    pub replication: ReplicationStatus,
    #[serde(default)]
    pub uplink: UplinkStatus,
    #[serde(default)]
    pub budgets: Budgets,
    /// Downloads through mirrors that escaped the cache or the mesh, by cause.
    #[serde(default)]
    pub bypassed: BTreeMap<String, u64>,
    /// `None` unless a currency is set.
    #[serde(default)]
    pub price: Option<Price>,
    #[serde(default)]
    pub upgrades: UpgradeBytes,
    #[serde(default)]
    pub lan: LanStatus,
}

/// The interception of port 80.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LanStatus {
    pub interfaces: Vec<String>,
    pub intercepting: bool,
    /// The bytes that the cache gave to the LAN from the mesh, and from the uplink.
    pub saved: u64,
    pub fetched: u64,
    /// The bytes, in both directions, that were passed on unread.
    pub passed: u64,
}

impl LanStatus {
    pub fn all(&self) -> u64 {
        self.saved.saturating_add(self.fetched).saturating_add(self.passed)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct UpgradeBytes {
    /// Taken from older versions, and so not downloaded.
    pub saved_by_deltas: u64,
    /// The new versions that were fetched ahead of demand, and those of them that were then asked for.
    pub fetched_ahead: u64,
    pub used: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UplinkStatus {
    /// Whether this node, or a member that may share its line, has found that nothing crosses it.
    pub down: bool,
    /// The most that it has been seen to carry in the last ten minutes.
    pub bits_per_second: Option<u64>,
    pub rtt_ms: Option<u64>,
    /// The host in whose place a captive portal has lately answered.
    #[serde(default)]
    pub portal: Option<String>,
}

/// The budgets of memory, in bytes, and of file descriptors.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Budgets {
    pub memory: BudgetStatus,
    pub descriptors: BudgetStatus,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct BudgetStatus {
    pub size: u64,
    pub used: u64,
    /// The requests that were refused for want of it, since the start.
    pub refused: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SearchStatus {
    pub scheme: SearchScheme,
    /// Whether a miss does without the ring, since all members within reach take part in the scheme.
    pub complete: bool,
    /// Of the index, or the keys that this node keeps for its region.
    pub entries: u64,
    /// Latitude and longitude.
    pub position: Option<[f64; 2]>,
    pub region: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicationStatus {
    pub scheme: ReplicationScheme,
    /// `manager`, `delegate` or `member`; `none` before the first round.
    pub role: String,
    /// The start of its id.
    pub manager: Option<String>,
    /// Of how many this node is the delegate.
    pub partitions: u64,
    /// Whether a round has begun whose jobs have yet to be given out.
    pub under_way: bool,
    pub replicas: Usage,
    /// Replicas that are placed here and have yet to come.
    pub awaited: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorStatus {
    pub name: String,
    pub kind: MirrorKind,
    pub upstream: String,
    /// Where clients on this machine find it.
    pub url: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: String,
    pub name: String,
    pub listen: String,
    /// The proxy's URL for clients on this machine.
    pub proxy: String,
    pub uptime_seconds: u64,
    /// When the node first ran, in seconds since 1970.
    #[serde(default)]
    pub first_used: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CacheSummary {
    pub size: u64,
    /// Includes what heads, seals and the index take.
    pub used: u64,
    pub policy: String,
    pub lambda: Option<f64>,
    pub pins: Vec<String>,
    /// Why the disk takes no objects for now.
    pub trouble: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Segments {
    pub duplicate: Usage,
    pub unique: Usage,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    pub objects: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Served {
    pub local: u64,
    pub peer: u64,
    pub origin: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub from_origin: u64,
    pub from_peers: u64,
    pub to_peers: u64,
    pub relayed: u64,
    /// Carried over this node's uplink for other members.
    pub shared_uplink: u64,
    /// Passed through `CONNECT`, which no cache can see into.
    pub tunnelled: u64,
    /// Last copies and downloads taken from neighbours, and handed to them, unasked.
    pub moved_in: u64,
    pub moved_out: u64,
    /// Sent once for several neighbours, repair included.
    pub multicast: u64,
    /// Kept of what was multicast for others.
    pub prefetched: u64,
    /// Fetched from members to be kept as replicas.
    pub replicated: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MeshStatus {
    /// The key's fingerprint; `None` if this node is in no mesh.
    pub key: Option<String>,
    pub interfaces: Vec<String>,
    pub overhearing: Vec<String>,
    pub neighbours: u64,
    /// This node included.
    pub members: u64,
    /// Objects that other members have been seen to offer.
    pub known_copies: u64,
    pub banned: Vec<String>,
    /// The sums over all members that have been heard of, this node included.
    #[serde(default)]
    pub served: Served,
    #[serde(default)]
    pub trusted: Trusted,
    /// Members whose copies were left for want of trust, as `coopctl trust` takes them.
    #[serde(default)]
    pub untrusted: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Datagrams {
    pub sent: u64,
    pub sent_bytes: u64,
    pub received: u64,
    pub overheard_answers: u64,
    pub forwards_cancelled: u64,
    /// By cause.
    pub dropped: BTreeMap<String, u64>,
}

/// Whose word this node takes for HTTPS content, apart from its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trusted {
    pub all: bool,
    pub nodes: Vec<Named>,
    /// Whether this node is an admin, so that what it says holds for the whole mesh.
    pub is_admin: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Price {
    /// What a billion bytes over the uplink cost.
    pub per_gb: f64,
    pub currency: String,
}

impl Price {
    pub fn of(&self, bytes: u64) -> String {
        match self.per_gb * bytes as f64 / 1e9 {
            amount if bytes > 0 && amount < 0.005 => format!("less than 0.01 {}", self.currency),
            amount => format!("{amount:.2} {}", self.currency),
        }
    }
}

impl Served {
    /// The bytes that did not cross the uplink.
    pub fn saved(self) -> u64 {
        self.local.saturating_add(self.peer)
    }

    pub fn all(self) -> u64 {
        self.saved().saturating_add(self.origin)
    }

    /// Returns `None` if nothing has been served.
    pub fn percent_saved(self) -> Option<u128> {
        (u128::from(self.saved()) * 100).checked_div(self.all().into())
    }
}

impl From<Served> for [u64; 3] {
    fn from(Served { local, peer, origin }: Served) -> Self {
        [local, peer, origin]
    }
}
