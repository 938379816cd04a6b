//! Who has an object, and if nobody does, who fetches it.
//!
//! A scheme makes a plan of where to ask. Following the plan, collecting answers and electing a
//! fetcher are the same for every scheme.

mod election;
mod forward;
mod guide;
mod index;
mod plan;
mod region;
mod registrar;
mod respond;
mod ring;
mod searches;
mod seeker;

use std::ops::Range;

pub(crate) use forward::Way;
pub(crate) use guide::Guide;
pub(crate) use region::course_to;
pub use region::{BadPosition, Position, Region, RegionEdit, RegionError, RegionTable};
pub(crate) use searches::Searches;
use serde::{Deserialize, Serialize};

use crate::content::Version;
use crate::node::Context;
use crate::{NodeId, ObjectKey, PathCost, Tag};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SearchId(pub(crate) [u8; 8]);

/// What a driver is looking for.
#[derive(Clone, Debug)]
pub struct Want {
    pub key: ObjectKey,
    /// A source must have the first of these.
    pub chunks: Range<u32>,
    /// The version that is being read; `None` for any fresh one.
    pub version: Option<Version>,
    /// Members that have been tried.
    pub avoid: Vec<NodeId>,
    /// A client's request begins with this search, so those who hear it count it as demand.
    pub requested: bool,
    /// Whether this node will go to the origin, and share what it gets, if no member has it.
    pub will_fetch: bool,
    /// The origin is no way out, so everyone is to be asked whatever a directory says.
    pub thorough: bool,
}

/// A member to read from.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub node: NodeId,
    /// The relays in order, and then the member itself.
    pub route: Vec<Tag>,
    pub cost: PathCost,
    /// It has offered no copy, but is fetching one or about to.
    pub claimant: bool,
    /// It has only a part, and is not getting the rest from the origin.
    pub partial: bool,
    /// Of its copy, if it has offered one.
    pub version: Option<Version>,
}

/// A search gives `Sources` or `Nobody` once, and after either perhaps `Late`.
#[derive(Clone, Debug, PartialEq)]
pub enum Finding {
    /// Members that have it or are fetching it, the best first.
    Sources(Vec<Source>),
    /// It is for this node to fetch, and others follow it until it ends the search. The members in
    /// `stale` have copies that a conditional request might revive.
    Nobody { stale: Vec<Source> },
    /// One more source. After `Nobody` it means that this node could leave the fetching to another.
    Late(Source),
}
