//! Everything in coopcache that decides.
//!
//! [`Node`] is one member of a mesh as a state machine. Its driver hands it the time, datagrams and
//! what happened, and takes from it datagrams to send, actions and its next deadline. Nothing here
//! opens a socket or a file, reads a clock or draws randomness, so the daemon and the simulator
//! run the same code.
//!
//! This crate serves the workspace alone. Its items are no stable interface; the bytes that it
//! puts on the wire are.

// The layers, from the top. A module imports only from its own group and the later ones.
mod node;

pub mod fetch;
mod invalidation;
pub mod ledger;
pub mod policy;
mod replication;

mod config;

pub mod firewall;
mod search;

mod context;

mod catalog;
mod estimate;
mod mesh;

mod security;
mod wire;

pub mod delta;
pub mod http;
pub mod object;
pub mod registry;
mod util;

pub use catalog::{
    Holding, Intake, LASTING, Placement, Role, Segment, Standing, Stored, Threshold,
};
pub use config::{Config, Lambda, MoveBudget, PolicyName, Replicating, ReplicationScheme};
pub use context::{Action, Finding, HeldLater, Take};
pub use estimate::{DemandClock, Energy, Power, Toll};
pub use invalidation::TooManyReports;
pub use ledger::Quota;
pub use mesh::{
    Address, Counters, Destination, InterfaceId, MAX_NEIGHBOURS, Metric, NeighbourEvent,
    NeighbourInfo, Oddity, Source, Stranger, Transmit,
};
#[cfg(feature = "fuzz")]
pub use node::fuzz;
pub use node::{Event, Node, View};
pub use object::{ChunkSet, Name, ObjectKey};
pub use replication::{Duty, Giving, Passing, Replica, is_worth_placing, shortfall};
pub use search::{SearchScheme, Want};
pub use security::{
    BadChunk, BadMeshKey, BadNodeId, Declined, Handover, Identity, KeyHistory, MAX_NODE_NAME,
    MeshKey, NodeId, Provenance, RekeyError, Roster, Seal, Signed, Tag, Trust, TrustEdit,
    TrustError, TrustList, TrustMode,
};
pub use util::{Budget, Table, Time, codec};
pub use wire::{
    BadPosition, MAX_DATAGRAM, MAX_HOPS, Opened, PathCost, Position, Region, RegionEdit,
    RegionError, RegionTable, SearchId, multicast, transfer,
};
