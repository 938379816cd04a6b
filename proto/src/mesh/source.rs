//! A member that can give an object, and the way there.

use crate::object::Version;
use crate::{NodeId, PathCost, Tag};

/// A member to read from.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub node: NodeId,
    /// The relays in order, and then the member itself.
    pub route: Vec<Tag>,
    pub cost: PathCost,
    /// The member has offered no copy, but is fetching one or about to.
    pub claimant: bool,
    /// The member has only a part, and is not getting the rest from the origin.
    pub partial: bool,
    /// The version of its copy, if it has offered one.
    pub version: Option<Version>,
}
