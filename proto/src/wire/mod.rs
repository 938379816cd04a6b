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

pub(crate) use directory::{
    AdvertisedSchemes, Fence, Goal, IndexNews, IndexWanted, Keys, Listed, Listing, Pointer, Poll,
    Polled, Referral, Stub,
};
pub(crate) use envelope::{Envelope, Header, Lane, Unreadable};
pub(crate) use firewall::{
    Bulletin, BusyRule, Edition, FIELDS, FirewallMessage, Grant, Revocation, RoundWanted,
    RuleRound, Rules, RulesWanted,
};
pub use firewall::{Interval, Pattern};
pub use line::{LineNews, ProbeOutcome};
pub(crate) use messages::{
    Answer, Beacon, Carrier, Challenge, Change, ChangeReport, Claim, Contacts, Course,
    DemandReport, Duplicate, Goodbye, Heard, Hits, MoveOffer, MoveReply, Offer, Query, ReportId,
    ReportsKnown, ReportsWanted, Response, Room, RosterDigest,
};
pub use messages::{PathCost, SearchId};
pub use opened::Opened;
pub(crate) use opened::{Contents, Message, Payload, Unchecked};
pub use receipt::{Account, BadReceipt, CheckedReceipt, MAX_PRICE, Party, Receipt, Terms, UNDATED};
use record::{Record, RecordKind, records};
pub(crate) use record::{RecordBody, pack};
pub use regions::{BadPosition, Position, Region, RegionEdit, RegionError, RegionTable};
pub(crate) use replication::{
    Job, Letter, Map, MapPiece, MapWanted, Parcel, Part, RoundCall, RoundId, Wanted,
};

/// The largest UDP payload that every IPv6 link carries unfragmented.
pub const MAX_DATAGRAM: usize = 1232;
/// What is left of that for records, after the envelope and the longest header.
pub(crate) const MAX_RECORDS: usize = 1127;
/// The longest path that a message can take.
pub const MAX_HOPS: u8 = 16;
