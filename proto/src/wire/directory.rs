//! The records of the search schemes that do not flood.

use serde::{Deserialize, Serialize};

use crate::{Name, Position, SearchId, Tag};

/// The schemes that the sender runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AdvertisedSchemes {
    /// Schemes are numbered, so that an unknown one is merely different and not malformed.
    pub search: u8,
    pub replication: u8,
    /// One more than the hops within which all members take part in that search scheme.
    pub covers: u8,
    pub position: Option<Position>,
    /// The serial number and the hash of its region table.
    pub table: Option<(u32, [u8; 4])>,
}

impl AdvertisedSchemes {
    /// Added to `search` where summaries are in use. To a version that cannot read those it is
    /// another scheme, so that one does not take its index for complete.
    pub(crate) const WITH_SUMMARIES: u8 = 0x80;

    pub(crate) fn search_scheme(&self) -> u8 {
        self.search & !Self::WITH_SUMMARIES
    }
}

/// The destination of a carrier for which each relay chooses the next hop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Goal {
    /// The nearest holder of the queried object, according to the index.
    Holder,
    /// The member that notes who fetches that object. `not` has been tried.
    Registrar { node: Tag, not: Option<Tag> },
    /// One member, with hints for relays that do not know it: a route to it, or its position.
    Member { node: Tag, via: Vec<Tag>, near: Option<Position> },
    /// Any member in the region that has this centre.
    Region(Position),
}

/// What became of a guided query that found no copy. It is only a hint, and so is not signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pointer {
    pub search: SearchId,
    pub carrier: [u8; 8],
    pub referral: Referral,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Referral {
    /// The query has reached its goal, which knows of no copy.
    Nothing,
    /// The query has found no way to its goal.
    Lost,
    /// The query is being flooded in its region.
    Spreading,
    /// This member has the object, or is fetching it. `via` leads there from the pointer's sender.
    Try { node: Tag, via: Vec<Tag>, near: Option<Position> },
}

/// The start of a name. Two objects that share one cost a round trip.
pub(crate) type Stub = [u8; 6];

/// The changes to the sender's index that have the numbers after `after`, up to `to`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexNews {
    pub after: u64,
    pub to: u64,
    /// The last number that the sender's beacons have carried.
    pub told: u64,
    pub listings: Vec<Listing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub stub: Stub,
    pub holder: Tag,
    pub state: Listed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Listed {
    /// The holder is `hops` from the sender, and the entry travels up to `radius` from the holder.
    At {
        hops: u8,
        radius: u8,
    },
    Dropped,
    /// The sender has no route to the holder any more.
    OutOfReach,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexWanted {
    pub after: u64,
    pub to: u64,
}

/// The first 31 bits of a name. In a change, the last bit is set if the object has gone.
pub(crate) type Fingerprint = [u8; 4];
/// Drawn by a member whenever it makes its summary anew.
pub(crate) type SummaryEdition = [u8; 4];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SummaryNews(pub Vec<SummaryChanges>);

/// The changes to a member's summary that follow the number `after`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SummaryChanges {
    pub holder: Tag,
    pub edition: SummaryEdition,
    pub after: u64,
    pub changes: Vec<Fingerprint>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SummaryWanted {
    pub holder: Tag,
    pub part: SummaryPart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum SummaryPart {
    /// If they are no longer known, the reply is the first page.
    Changes {
        edition: SummaryEdition,
        after: u64,
    },
    Page {
        first: u32,
    },
}

/// A summary's fingerprints from `first` until `next` or the end, as of the change `latest`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SummaryPage {
    pub holder: Tag,
    pub edition: SummaryEdition,
    pub latest: u64,
    pub first: u32,
    pub next: Option<u32>,
    pub fingerprints: Vec<Fingerprint>,
}

/// Keeps a flood inside the region that has this centre.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fence {
    pub region: Position,
    /// Where the carrier set out.
    pub from: Option<Position>,
}

/// For a region to keep: who has which object, and where they stand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Keys(pub Vec<(Name, Tag, Position)>);

/// "Has this resource changed?", to its home region.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Poll {
    pub search: SearchId,
    pub resource: Name,
}

/// The answer to a [`Poll`]. The resource's latest report, if any, travels in the same carrier.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Polled {
    pub search: SearchId,
    pub ask_again_after_millis: u64,
}
