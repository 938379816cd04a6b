//! Who has an object, and if nobody does, who fetches it.
//!
//! A [`scheme::Scheme`] makes a plan of where to ask. Following the plan, collecting answers and electing a
//! fetcher are the same for every scheme.

mod election;
mod forward;
mod guide;
mod index;
mod plan;
mod region;
mod regions;
mod registrar;
mod respond;
mod ring;
mod scheme;
mod searches;
mod seeker;
mod summaries;
mod summary;

use std::ops::Range;

pub(crate) use forward::Way;
pub(crate) use guide::{Guide, SearchContext};
use plan::{QueryPlan, QueryStep};
use regions::Regions;
pub(crate) use regions::course_to;
pub use scheme::SearchScheme;
use scheme::{Planning, Scheme, SchemeContext};
pub(crate) use searches::Searches;

use crate::object::Version;
use crate::{NodeId, ObjectKey};

/// What a driver is looking for.
#[derive(Clone, Debug)]
pub struct Want {
    pub key: ObjectKey,
    /// A source must have the first of these chunks.
    pub chunks: Range<u32>,
    /// The version that is being read; `None` for any fresh one.
    pub version: Option<Version>,
    /// Members that have been tried.
    pub avoid: Vec<NodeId>,
    /// A client's request begins with this search, so those who hear it count it as demand.
    pub requested: bool,
    /// Whether this node will go to the origin, and share what it gets, if no member has it.
    pub will_fetch: bool,
    /// The origin cannot be relied on, so every member is asked, whatever a directory says.
    pub thorough: bool,
}
