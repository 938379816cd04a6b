//! The format of datagrams. `docs/protocol.md` describes it; `golden.rs` pins its bytes.

mod directory;
mod envelope;
mod firewall;
mod messages;
mod opened;
mod record;
mod replication;

#[cfg(test)]
mod golden;

pub(crate) use directory::*;
pub(crate) use envelope::{Envelope, Header, Lane, Unreadable};
pub(crate) use firewall::*;
pub(crate) use messages::*;
pub use opened::Opened;
pub(crate) use opened::{Contents, Message, Payload, Unchecked};
use record::{Record, RecordKind, records};
pub(crate) use record::{RecordBody, pack};
pub(crate) use replication::*;

/// The largest UDP payload that every IPv6 link carries unfragmented.
pub const MAX_DATAGRAM: usize = 1232;
/// What is left of that for records, after the envelope and the longest header.
pub(crate) const MAX_RECORDS: usize = 1127;
/// The longest path that a message can take.
pub const MAX_HOPS: u8 = 16;
/// The longest name of a node, in bytes.
pub const MAX_NODE_NAME: usize = 32;
