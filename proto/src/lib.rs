//! Everything in coopcache that decides.
//!
//! [`Node`] is one member of a mesh as a state machine. Its driver hands it the time, datagrams and
//! what happened, and takes from it datagrams to send, events and its next deadline. Nothing here
//! opens a socket or a file, reads a clock or draws randomness, so the daemon and the simulator
//! run the same code.
//!
//! This crate serves the workspace alone. Its items are no stable interface; the bytes that it
//! puts on the wire are.

pub mod caching;
pub mod codec;
pub mod community;
pub mod content;
pub mod fetch;
pub mod firewall;
#[cfg(feature = "fuzz")]
pub mod fuzz;
pub mod ledger;
pub mod multicast;
pub mod policy;
pub mod registry;
pub mod transfer;

mod budget;
mod catalog;
mod changes;
mod chunk_set;
mod config;
mod energy;
mod estimate;
mod identity;
mod key_history;
mod mesh;
mod mesh_key;
mod moves;
mod name;
mod node;
mod quota;
mod random;
mod replication;
mod search;
mod time;
mod trust;
mod wire;

#[cfg(test)]
mod tests;

pub use budget::Budget;
pub use catalog::{Holding, LASTING, Placement, Role, Segment, Standing, Stored};
pub use changes::TooManyReports;
pub use chunk_set::ChunkSet;
pub use config::{
    Config, Lambda, Metric, PolicyName, Replicating, ReplicationScheme, SearchScheme, Threshold,
};
pub use energy::{Energy, Power, Toll};
pub use estimate::DemandClock;
pub use identity::{BadNodeId, Identity, NodeId, Signed, Tag};
pub use key_history::{Handover, KeyHistory, RekeyError, Roster};
pub use mesh::{
    Address, Counters, Destination, InterfaceId, MAX_NEIGHBOURS, NeighbourInfo, Oddity, PathCost,
    Stranger, Transmit,
};
pub use mesh_key::{BadMeshKey, MeshKey};
pub use moves::Take;
pub use name::{Name, ObjectKey};
pub use node::{Event, Node};
pub use quota::Quota;
pub use replication::{Duty, Replica, is_worth_placing, shortfall};
pub use search::{
    BadPosition, Finding, Position, Region, RegionEdit, RegionError, RegionTable, SearchId, Source,
    Want,
};
pub use time::Time;
pub use trust::{Declined, Provenance, Trust, TrustMode};
pub use wire::{MAX_DATAGRAM, MAX_HOPS, MAX_NODE_NAME, Opened};
