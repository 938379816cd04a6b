//! What a driver and a download's core say to each other.

use std::time::Duration;

use super::{Sign, SourceFault};
use crate::{NodeId, Source};

/// The state of the object and its readers. The driver passes it anew with each call.
#[derive(Clone, Copy, Debug)]
pub struct Needs {
    /// The mesh may hear of the object.
    pub may_search: bool,
    /// Cleared while the request would rather wait for a member.
    pub may_use_origin: bool,
    pub audience: Audience,
    pub stand_in: StandIn,
    /// `None` until the reply's head is known.
    pub body: Option<BodyRange>,
}

/// The most urgent kind of reader that waits for the object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    Nobody,
    /// The queue, a replica or a refresh. Such work yields the line to people.
    Background,
    Clients,
    /// Other members follow this download, and will soon leave it if it stalls.
    Members,
}

/// Whether a stale copy may answer if the origin does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StandIn {
    None,
    Allowed,
    /// The client is a package manager, which would soon give up.
    Urgent,
    /// The only copy is one that this node does not trust. A package manager must be told so before
    /// it gives up by itself.
    Untrusted,
}

impl StandIn {
    pub(super) fn can_answer(self) -> bool {
        matches!(self, Self::Allowed | Self::Urgent)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct BodyRange {
    /// The first byte that has not come yet.
    pub position: u64,
    /// Where the wanted bytes end, if that is known.
    pub end: Option<u64>,
    /// The origin can send it from any byte.
    pub is_seekable: bool,
}

impl BodyRange {
    /// A body of unknown length is taken to be half way.
    pub(super) fn left(&self) -> u64 {
        self.end.map_or(self.position, |end| end.saturating_sub(self.position))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Begin a search in place of any earlier one, and report what it finds. A search that finds
    /// nobody is this node's claim, and is to be kept through the steps that follow.
    Search {
        avoid: Vec<NodeId>,
        will_fetch: bool,
        thorough: bool,
    },
    /// Claim the download without asking anyone, since this node has the better line.
    Claim,
    /// Read from these members, the best first.
    Read(Vec<Source>),
    /// Ask the origin for what is missing, or for `at_most` bytes of it.
    AskOrigin {
        at_most: Option<u64>,
    },
    Pause(Duration),
    /// A stale copy may stand in now.
    GiveUp(Defeat),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defeat {
    /// The origin was not to be asked.
    NoMember,
    /// The origin has failed in the way that the driver last reported.
    OriginFailed,
    /// Nothing comes from the origin.
    Silence,
}

#[derive(Clone, Debug)]
pub enum FetchEvent {
    /// What a search has found. With no source, it is for this node to fetch.
    Found(Vec<Source>),
    /// The search found only fetchers that are not trusted for this object.
    FoundUntrusted,
    /// The body is now read from members, whatever the last step was.
    Following,
    /// A wait for a member's next reply begins. Connecting to it took `handshake`.
    Asked {
        node: NodeId,
        handshake: Duration,
    },
    Heard(NodeId, Sign),
    SourceFailed(NodeId, SourceFault),
    /// Members cannot answer this request by themselves.
    NeedsOrigin,
    /// The reply's head or some of its body has come, or a reader has made room for more.
    OriginSent,
    OriginFailed(OriginFault),
    /// A probe has brought this many bytes, or 0 if it failed.
    Probed(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginFault {
    /// There is no route, or no address.
    NoWay,
    Timeout,
    /// The origin refuses the connection, or answers that it cannot serve now.
    Unavailable,
    /// The reply makes no sense, or ends early.
    Broken,
    /// Trying again would not help.
    Final,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    /// End this step, and take the next.
    EndStep,
    /// Stop reading from the member under review, and report this fault.
    Leave(SourceFault),
    /// Beside this step, fetch this many of the object's first bytes, drop them, and report that.
    Probe(u64),
    /// Beside this step, search without a claim, and give the sources to [`Fetch::prefers`](super::Fetch::prefers).
    LookAround { avoid: Vec<NodeId> },
    /// Read nothing until the next review.
    Hold,
}
