//! The format of datagrams. `docs/protocol.md` describes it; `golden.rs` pins its bytes.

pub mod multicast;
pub mod transfer;

mod directory;
mod envelope;
mod firewall;
mod line;
mod messages;
mod opened;
mod receipt;
mod record;
mod regions;
mod replication;

#[cfg(test)]
mod golden;

pub(crate) use directory::*;
pub(crate) use envelope::{Envelope, Header, Lane, Unreadable};
pub(crate) use firewall::*;
pub use firewall::{Interval, Pattern};
pub use line::{LineNews, ProbeOutcome};
pub(crate) use messages::*;
pub use messages::{PathCost, SearchId};
pub use opened::Opened;
pub(crate) use opened::{Contents, Message, Payload, Unchecked};
pub use receipt::{Account, BadReceipt, CheckedReceipt, MAX_PRICE, Party, Receipt, Terms, UNDATED};
use record::{Record, RecordKind, records};
pub(crate) use record::{RecordBody, pack};
pub use regions::{BadPosition, Position, Region, RegionEdit, RegionError, RegionTable};
pub(crate) use replication::*;

/// The largest UDP payload that every IPv6 link carries unfragmented.
pub const MAX_DATAGRAM: usize = 1232;
/// What is left of that for records, after the envelope and the longest header.
pub(crate) const MAX_RECORDS: usize = 1127;
/// The longest path that a message can take.
pub const MAX_HOPS: u8 = 16;
