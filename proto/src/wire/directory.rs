//! The records of the search schemes that do not flood.

use serde::{Deserialize, Serialize};

use crate::{Name, Position, SearchId, Tag};

/// The schemes that the sender runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AdvertisedSchemes {
    /// Numbered, so that a scheme which is not known here is only another one.
    pub search: u8,
    pub replication: u8,
    /// One more than the hops within which all members take part in that search scheme.
    pub covers: u8,
    pub position: Option<Position>,
    /// The serial number and the hash of its region table.
    pub table: Option<(u32, [u8; 4])>,
}

/// Where a carrier is going whose way each relay finds for itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Goal {
    /// The nearest holder of the object that it asks for, by the index.
    Holder,
    /// The member that notes who fetches that object. `not` has been tried.
    Registrar { node: Tag, not: Option<Tag> },
    /// With hints for the relays that do not know it: a way there, or where it stands.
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
    /// It has reached its goal, which knows of none.
    Nothing,
    /// It has found no way there.
    Lost,
    /// It is being flooded in its region.
    Spreading,
    /// This member has it, or is fetching it. `via` leads there from the pointer's sender.
    Try { node: Tag, via: Vec<Tag>, near: Option<Position> },
}

/// The start of a name. Two objects that share one cost a round trip.
pub(crate) type Stub = [u8; 6];

/// The changes to the sender's index that have the numbers after `after`, up to `to`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexNews {
    pub after: u64,
    pub to: u64,
    /// How far its beacons have come.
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
    /// So far from the sender, and to be announced so far from its holder.
    At {
        hops: u8,
        radius: u8,
    },
    Dropped,
    /// The sender has no way there any more.
    OutOfReach,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexWanted {
    pub after: u64,
    pub to: u64,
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

/// Its latest report travels beside this, if there is one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Polled {
    pub search: SearchId,
    pub ask_again_after_millis: u64,
}
