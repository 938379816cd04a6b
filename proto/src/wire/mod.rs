//! The format of datagrams. `docs/protocol.md` describes it; `golden.rs` pins its bytes.

mod envelope;
mod messages;
mod opened;
mod record;

#[cfg(test)]
mod golden;

pub(crate) use envelope::{Envelope, Header, Lane, Unreadable};
pub(crate) use messages::*;
pub use opened::Opened;
pub(crate) use opened::{Contents, Message, Unchecked};
pub(crate) use record::RecordBody;
use record::{Kind, Record, records};

/// The largest UDP payload that every IPv6 link carries unfragmented.
pub const MAX_DATAGRAM: usize = 1232;
/// The longest path that a message can take.
pub const MAX_HOPS: u8 = 16;
/// The longest name of a node, in bytes.
pub const MAX_NODE_NAME: usize = 32;
