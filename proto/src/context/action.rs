//! What a node asks of its driver.

use std::ops::Range;
use std::time::Duration;

use crate::object::Version;
use crate::wire::LineNews;
use crate::{Name, NeighbourEvent, NodeId, ObjectKey, SearchId, Source};

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Found(SearchId, Finding),
    Take(Take),
    /// No more of a download is to be handed on, so its chunks need not be held for a neighbour.
    HandedOn(ObjectKey),
    /// An object that waited to be moved, or whose time is up, is now to be deleted.
    Evicted(ObjectKey),
    /// A member has reported a change, `age` ago. Copies of the resource that the origin last
    /// confirmed before then are uncertain, unless they are of `version`.
    Changed {
        resource: ObjectKey,
        version: Option<Version>,
        age: Duration,
    },
    /// The node was away and may have missed reports, so all its changeable copies are uncertain.
    Returned,
    /// There is a new table of regions, to be stored.
    RegionsChanged,
    /// `Node::next_replica` has a replica to fetch.
    ReplicasWanted,
    /// The firewall has imported other rules.
    RulesChanged,
    /// A member's news of its uplink, for `Line::hear`.
    Line(NodeId, LineNews),
    Neighbour(NeighbourEvent),
}

/// A search gives `Sources` or `Nobody` once, and after either perhaps `Late`.
#[derive(Clone, Debug, PartialEq)]
pub enum Finding {
    /// Members that have the object or are fetching it, the best first.
    Sources(Vec<Source>),
    /// This node is to fetch the object, and others follow it until it ends the search. Members in
    /// `stale` have copies that a conditional request might revive.
    Nobody { stale: Vec<Source>, later: Option<HeldLater> },
    /// One more source. After `Nobody` it means that this node could leave the fetching to another.
    Late(Source),
    /// A nearer part than `Nobody` told of.
    LaterPart(HeldLater),
}

/// The next chunk that a member says it has. The origin is needed only up to there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HeldLater {
    pub version: Version,
    pub chunk: u32,
}

/// A last copy that the driver is to fetch from a neighbour and store as primary, and then report
/// by `Event::TakeEnded`. It is no client's request, and earns no rebate.
#[derive(Clone, Debug, PartialEq)]
pub struct Take {
    pub giver: NodeId,
    pub name: Name,
    pub version: Version,
    /// The most bytes that the copy may take.
    pub size: u64,
    /// The chunks to take, if they are of a download that the giver is handing on.
    pub part: Option<Range<u32>>,
}
