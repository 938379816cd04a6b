//! The control socket: one request as a line of JSON, then replies as lines of JSON.
//!
//! `coopctl --json` prints these structures, so their fields can be added to but never changed.

mod firewall;
mod status;

use std::collections::BTreeMap;

use coopcache_proto::RegionEdit;
use coopcache_proto::ledger::Settled;
use coopcache_proto::registry::MirrorKind;
pub use firewall::{FirewallStatus, ImportedRule, OwnRule};
use serde::{Deserialize, Serialize};
pub use status::*;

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
    /// With no node and without `all`, it only tells who is trusted.
    Trust {
        nodes: Vec<String>,
        all: bool,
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
    Trusted(Trusted),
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
pub struct RegionStatus {
    pub name: String,
    pub south_west: [f64; 2],
    pub north_east: [f64; 2],
    /// Whether this node is in it.
    pub here: bool,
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
    /// The ids of the admins that this node trusts by being in this mesh.
    #[serde(default)]
    pub trusted_admins: Vec<String>,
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
