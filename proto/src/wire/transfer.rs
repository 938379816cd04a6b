//! What members say to each other over an encrypted TCP connection.
//!
//! Variants are numbered by their position, so new ones go at the end.

use serde::{Deserialize, Serialize};

use super::Receipt;
use crate::codec::{self, Malformed};
use crate::object::Head;
use crate::security::Statement;
use crate::{Handover, Name, Roster, Seal, Signed, Tag, TrustList};

/// Each side's first message. It ties a node's identity to one side of one handshake.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub handshake_hash: Vec<u8>,
    pub initiator: bool,
}

impl Statement for Hello {
    const DOMAIN: &'static str = "coopcache 1 hello";
}

/// What a side can do beyond the first version. It follows the signed [`Hello`] in the same
/// message, where that version does not look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(u32);

impl Features {
    /// The sender understands [`Reply::Part`].
    pub const PARTS: Self = Self(1);
    /// Nobody is waiting for what the sender reads on this connection.
    pub const BACKGROUND: Self = Self(2);

    /// The sender answers [`Request::HeldReceipts`].
    pub const RECEIPTS_BACK: Self = Self(4);
    /// The sender answers [`Request::Trust`] and [`Request::Index`].
    pub const TRUST: Self = Self(8);

    #[must_use]
    pub fn with(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    pub fn has(self, feature: Self) -> bool {
        self.0 & feature.0 == feature.0
    }
}

pub fn decode_greeting(bytes: &[u8]) -> Result<(Signed<Hello>, Features), Malformed> {
    codec::decode(bytes).or_else(|_| Ok((codec::decode(bytes)?, Features::default())))
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Join this connection to a new one with your neighbour, and pass bytes both ways unread.
    Relay { next: Tag },
    /// Tell me the head of this object; `Get` will then mean its chunks.
    /// With `wait`, tell me the one that you are about to get, not the one that you have.
    Open { name: Name, wait: bool },
    /// Requests may be sent ahead; they are answered in order.
    Get { chunk: u32 },
    /// Join this connection to a host beyond your uplink.
    Tunnel { host: String, port: u16 },
    /// My latest running totals that name you.
    Receipts(Vec<Signed<Receipt>>),
    /// The members that I have heard of.
    Roster(Roster),
    /// Your key has been replaced by this one.
    Rekey(Handover),
    /// As `Open`, for the last copy that you have offered me. Its chunks earn no rebate.
    Take { name: Name },
    /// As `Get`, from a neighbour that would take the chunk from a multicast too. It tells
    /// the bytes a second at which its last unicast came, and the 255ths of multicast that it misses.
    Listen { chunk: u32, rate: Option<u32>, loss: Option<u8> },
    /// Give me back the receipts that I have signed for you, but for the first `skip`.
    HeldReceipts { skip: u32 },
    /// An admin's list of the members that all trust.
    Trust(Signed<TrustList>),
    /// As `Open`, for a registry's index that you are to fetch or confirm first, since members
    /// would not take my word for it. With `confirm`, even a fresh copy is to be confirmed.
    Index { url: String, accept: Option<String>, confirm: bool },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    /// The relay or tunnel is established.
    Joined,
    Refused(Refusal),
    /// Answers `Open`, and comes again before a chunk when the length has become known.
    Head {
        head: Signed<Head>,
        age_millis: u64,
    },
    /// The chunk has `length` bytes. Those that no `Part` has brought follow.
    Chunk {
        seal: Seal,
        length: u32,
    },
    /// Nothing yet, but the origin has sent this many bytes since my last message.
    Fetching {
        progress: u32,
    },
    /// Nothing yet: other readers have my upload slots.
    Queued,
    /// What you told me is on my disk.
    Noted,
    /// The chunk has been multicast. If too little of that arrived, `Get` it.
    Multicast,
    /// The next `length` bytes of the chunk follow, as I have just had them from the origin.
    Part {
        length: u32,
    },
    /// Some of your receipts, or none if there are no more.
    Receipts(Vec<Signed<Receipt>>),
    /// The index whose head follows crosses the uplink for your sake, so it is no saving.
    FromOrigin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("it does not have that")]
    Missing,
    #[error("the reply may not be shared")]
    NotShared,
    #[error("it is serving too many others")]
    Busy,
    #[error("it cannot reach the next hop")]
    Unreachable,
    #[error("it does not share its uplink for that address")]
    Forbidden,
    #[error("its uplink quota is used up for this period")]
    QuotaSpent,
    #[error("it does not know that request")]
    Unsupported,
    #[error("it finds what it was told invalid")]
    Invalid,
}
