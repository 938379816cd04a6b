//! The control socket: one request as a line of JSON, then replies as lines of JSON.
//!
//! `coopctl --json` prints these structures, so their fields can be added to but never changed.

mod firewall;

use std::collections::BTreeMap;

use coopcache_proto::ledger::Settled;
use coopcache_proto::registry::MirrorKind;
use coopcache_proto::{RegionEdit, ReplicationScheme, SearchScheme};
pub use firewall::{FirewallStatus, ImportedRule, OwnRule};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    Peers,
    Doctor,
    Firewall,
    List,
    /// With `body` the bytes are sent; without, only their counts.
    Get {
        url: String,
        body: bool,
    },
    /// With `follow` the reply comes when the download has ended.
    Enqueue {
        url: String,
        within_seconds: u64,
        follow: bool,
    },
    Queue,
    /// Without a URL, all.
    Cancel {
        url: Option<String>,
    },
    /// Without a URL, everything that is not pinned.
    Purge {
        url: Option<String>,
        #[serde(default)]
        mesh: bool,
    },
    Pin {
        url: String,
    },
    Unpin {
        url: String,
    },
    /// With no edit, it only lists them.
    Regions {
        edit: Option<RegionEdit>,
    },
    Invite,
    Join {
        key: String,
    },
    Ban {
        node: String,
        lift: bool,
    },
    Watch,
    /// The export's bytes are sent as a download's.
    Export {
        prefixes: Vec<String>,
    },
    /// The export's bytes follow the line.
    Import,
    Ledger,
    Rekey {
        without: Vec<String>,
        only: Vec<String>,
        dry_run: bool,
    },
    AddMirror {
        name: String,
        kind: MirrorKind,
        upstream: String,
    },
    RemoveMirror {
        name: String,
    },
    /// The daemon restarts after its reply.
    NewIdentity,
    /// Drop the receipts of past months that this covers.
    Prune {
        settled: Settled,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Error(String),
    Status(Box<Status>),
    Peers(Vec<Peer>),
    Checks(Vec<Check>),
    Firewall(FirewallStatus),
    Objects(Vec<Listed>),
    Queue(Vec<Queued>),
    Regions(Vec<RegionStatus>),
    Purged(Usage),
    Pinned(Pinned),
    Mesh(Membership),
    Banned(Banned),
    Event(Event),
    /// A download has begun.
    Download {
        length: Option<u64>,
    },
    /// This many more bytes have come. If the body was asked for, they follow the line.
    Data(u64),
    Downloaded(Downloaded),
    Exported(Usage),
    /// This node's ledger, as it is exported.
    Ledger(String),
    Rekeyed(Rekeyed),
    Imported(Imported),
    Mirrors(Vec<MirrorStatus>),
    /// The id that the node will have.
    Identity(String),
    /// How many receipts have been dropped.
    Pruned(u64),
}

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
pub struct RegionStatus {
    pub name: String,
    pub south_west: [f64; 2],
    pub north_east: [f64; 2],
    /// Whether this node is in it.
    pub here: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorStatus {
    pub name: String,
    pub kind: MirrorKind,
    pub upstream: String,
    /// Where clients on this machine find it.
    pub url: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Imported {
    pub objects: u64,
    pub bytes: u64,
    /// Objects of which the cache has the same copy, or a newer one.
    pub already_held: u64,
    /// Objects that were not taken, by reason.
    pub declined: BTreeMap<String, u64>,
    /// Whether some of the file was cut off or unreadable.
    pub damaged: bool,
    /// The bytes that were passed over, to find the next object after some damage.
    #[serde(default)]
    pub skipped_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: String,
    pub name: String,
    pub listen: String,
    /// The proxy's URL for clients on this machine.
    pub proxy: String,
    pub uptime_seconds: u64,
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
    /// Last copies taken from neighbours, and handed to them, unasked.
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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Peer {
    pub id: String,
    pub name: String,
    pub address: String,
    pub interface: String,
    pub hops: u8,
    pub etx: f32,
    pub ett_ms: f32,
    pub ml: f32,
    pub rtt_ms: Option<f32>,
    pub multicast: bool,
    pub silent_seconds: u64,
    pub trusted: bool,
    /// Whether it is in this node's community; `None` unless the policy is `community`.
    pub community: Option<bool>,
    /// Whether it is behind the same uplink; `None` until a probe or an outage has shown that.
    pub shares_line: Option<bool>,
    /// Set for a machine that cannot be understood, of which only the address is known.
    pub other_wire_version: Option<u8>,
}

/// One finding of `coopctl doctor`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    pub check: String,
    pub level: Level,
    pub finding: String,
    /// What to do about it; empty if all is well.
    pub advice: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    /// It works, but could work better.
    Warning,
    Problem,
}

impl Check {
    pub fn new(
        check: &str,
        level: Level,
        finding: impl Into<String>,
        advice: impl Into<String>,
    ) -> Self {
        Self { check: check.into(), level, finding: finding.into(), advice: advice.into() }
    }

    pub fn ok(check: &str, finding: impl Into<String>) -> Self {
        Self::new(check, Level::Ok, finding, "")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub url: String,
    /// The bytes held, which are all of them if it is `complete`.
    pub bytes: u64,
    pub complete: bool,
    pub segment: String,
    pub pinned: bool,
    pub replica: bool,
    pub shared: bool,
    /// 0 once it is stale.
    pub fresh_seconds: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Queued {
    pub url: String,
    pub bytes: u64,
    pub length: Option<u64>,
    /// Until the origin is asked.
    pub seconds_left: u64,
    /// Why the last try did not end it.
    pub trouble: Option<String>,
    /// It will not be tried again.
    pub failed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pinned {
    pub url: String,
    pub pinned: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    pub key: String,
    pub fingerprint: String,
    pub warning: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rekeyed {
    /// The new key's; `None` after a dry run.
    pub fingerprint: Option<String>,
    pub members: Vec<Named>,
    pub removed: Vec<Named>,
    /// Nodes within reach whose identity could not be learnt, and which so get no key.
    pub unknown: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Named {
    pub id: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Banned {
    pub node: String,
    pub banned: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Downloaded {
    pub url: String,
    pub status: u16,
    pub bytes: u64,
    /// `local`, `peer` or `origin`.
    pub source: String,
    /// Whether the cache now has all of it.
    pub cached: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    /// The first event: from here on none is missed without notice.
    Watching,
    Request {
        method: String,
        url: String,
        status: u16,
        cache_status: String,
    },
    Stored {
        url: String,
        bytes: u64,
    },
    Removed {
        url: String,
        reason: String,
    },
    Gave {
        url: String,
        node: String,
        bytes: u64,
    },
    /// A neighbour's last copy is now kept here.
    Took {
        url: String,
        node: String,
        bytes: u64,
    },
    /// A member has reported a change at the origin.
    Doubted {
        url: String,
    },
    SourceDropped {
        url: String,
        node: String,
        reason: String,
    },
    NeighbourCame {
        node: String,
    },
    NeighbourWent {
        node: String,
    },
    Interfaces {
        names: Vec<String>,
    },
    /// The watcher read too slowly.
    Missed {
        events: u64,
    },
}
