//! The bodies of records. Fields may be added at the end of a body, and nowhere else.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::*;
use crate::object::Version;
use crate::security::Statement;
use crate::{Name, RegionTable, Signed, Tag};

/// "I am here, and these are the members that I know."
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Beacon {
    pub node_name: String,
    pub neighbours: Vec<Heard>,
    /// A sample of the other members, each with its distance in hops; `None` if it is as before.
    pub others: Option<Vec<(Tag, u8)>>,
}

/// The shares of multicast that cross a link, in 255ths. 0 means that none does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Heard {
    pub node: Tag,
    pub inbound: u8,
    pub outbound: u8,
}

/// "Prove that you are there now." It also measures the round trip.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Challenge {
    pub nonce: [u8; 12],
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Response {
    pub nonce: [u8; 12],
    /// The header gives the counter of the unicast lane; this gives the other.
    pub multicast_counter: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Goodbye;

/// Requests that the sender served from its own store, and that so caused no query.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hits(pub Vec<(Name, u8)>);

/// The bytes that some members' clients have had from their own cache, from members and from origins.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ServedBytes(pub Vec<(Tag, [u64; 3])>);

/// A hash of the members that the sender has ever heard of.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RosterDigest(pub [u8; 4]);

/// "I take last copies, at this price once my free bytes are used."
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Room {
    pub free: u64,
    pub price: f32,
}

/// "I am evicting the primary copy. Will you keep this object?"
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MoveOffer {
    pub name: Name,
    pub version: Version,
    pub size: u64,
    /// The highest price at which the move pays. At 0, only a node that has a copy is meant.
    pub bid: f32,
    pub demand: DemandReport,
}

/// "I take parts of downloads too. One of this many bytes costs this price."
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lot {
    pub bytes: u64,
    pub price: f32,
}

/// "These chunks are on their way from the origin, and I will not keep them. Will you?"
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartOffer {
    /// Its size is that of the chunks.
    pub terms: MoveOffer,
    pub chunks: Range<u32>,
}

/// "I lack the chunk that you ask for, but have this later one."
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct LaterPart {
    pub search: SearchId,
    pub version: Version,
    pub chunk: u32,
}

/// "I will fetch it", or "I will not", or "I could not". For a part, `taking` is "I have it".
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MoveReply {
    pub name: Name,
    pub taking: bool,
}

/// Takes records over several hops. Relays pass `records` on untouched, known to them or not.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Carrier {
    pub id: [u8; 8],
    /// The nodes that it has left, its source first.
    pub trail: Vec<Tag>,
    /// The cost of the trail up to the last of those nodes.
    pub cost: PathCost,
    pub course: Course,
    pub records: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Course {
    /// To every node within `hops` of the sender. `insist` adds unicast over lossy links.
    Flood { hops: u8, insist: bool },
    /// Along these nodes, the receiver first.
    Path(Vec<Tag>),
    /// By the way that each relay thinks best, and back out of the `dead_ends`.
    Guided { goal: Goal, dead_ends: Vec<Tag> },
}

/// "Who has this?"
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Query {
    pub search: SearchId,
    pub name: Name,
    pub chunk: u32,
    pub version: Option<Version>,
    /// A client asked for it, so it counts as demand.
    pub requested: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub search: SearchId,
    /// The carrier that brought the query, by which the asker times the round trip.
    pub carrier: [u8; 8],
    pub name: Name,
    pub offer: Option<Offer>,
    pub claim: Option<Claim>,
    /// With a primary copy whose role the asker may take over: what it costs its holder.
    pub burden: Option<f32>,
}

/// A copy that has the chunk asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub version: Version,
    /// The copy is fresh, or is the version that the query named.
    pub usable: bool,
    pub whole: bool,
    /// Set on the copy that the mesh relies on: how many members there were when it became that.
    pub primary_among: Option<u32>,
}

/// "I will fetch these chunks unless someone has them", or with `fetching`, "I am fetching them."
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub name: Name,
    pub chunks: Range<u32>,
    pub fetching: bool,
}

/// "Another member keeps this for the mesh; yours is a spare."
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Duplicate {
    pub name: Name,
}

/// "The origin has another version of this."
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub resource: Name,
    /// The variant that was seen to change; the resource again, if it has none.
    pub variant: Name,
    /// `None` if no copy is to be relied on.
    pub version: Option<Version>,
    /// Distinguishes this report from an earlier one that says the same.
    pub nonce: [u8; 8],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ChangeReport {
    pub change: Signed<Change>,
    /// The age is not signed, since each node that passes the report on late adds to it.
    pub age_millis: u64,
}

/// The start of a hash of a signed change.
pub(crate) type ReportId = [u8; 4];

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReportsKnown(pub Vec<ReportId>);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReportsWanted(pub Vec<ReportId>);

/// The members that the signer meets most, each with the chance, in 255ths, of a meeting in time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contacts(pub Vec<(Tag, u8)>);

impl Statement for Change {
    const DOMAIN: &'static str = "coopcache 1 change";
}

impl Statement for Contacts {
    const DOMAIN: &'static str = "coopcache 1 contacts";
}

impl Statement for Answer {
    const DOMAIN: &'static str = "coopcache 1 answer";
}

impl Statement for MoveOffer {
    const DOMAIN: &'static str = "coopcache 1 gift";
}

impl Statement for PartOffer {
    const DOMAIN: &'static str = "coopcache 1 part";
}

impl Statement for Claim {
    const DOMAIN: &'static str = "coopcache 1 claim";
}

impl Statement for Duplicate {
    const DOMAIN: &'static str = "coopcache 1 duplicate";
}

macro_rules! record_kinds {
    ($($body:ty => $kind:ident,)*) => {
        $(impl RecordBody for $body {
            const KIND: RecordKind = RecordKind::$kind;
        })*
    };
}

record_kinds! {
    Beacon => BEACON,
    Challenge => CHALLENGE,
    Response => RESPONSE,
    Goodbye => GOODBYE,
    Hits => HITS,
    ServedBytes => SERVED,
    Carrier => CARRIER,
    RosterDigest => ROSTER,
    Room => ROOM,
    Signed<MoveOffer> => MOVE_OFFER,
    MoveReply => MOVE_REPLY,
    Lot => LOT,
    Signed<PartOffer> => PART_OFFER,
    LaterPart => LATER_PART,
    ReportsKnown => REPORTS_KNOWN,
    ReportsWanted => REPORTS_WANTED,
    Signed<Contacts> => CONTACTS,
    Query => QUERY,
    Signed<Answer> => ANSWER,
    Signed<Claim> => CLAIM,
    Signed<Duplicate> => DUPLICATE,
    ChangeReport => REPORT,
    AdvertisedSchemes => SCHEMES,
    IndexNews => INDEX_NEWS,
    IndexWanted => INDEX_WANTED,
    SummaryNews => SUMMARY_NEWS,
    SummaryWanted => SUMMARY_WANTED,
    SummaryPage => SUMMARY_PAGE,
    Signed<RegionTable> => REGIONS,
    MapWanted => MAP_WANTED,
    Pointer => POINTER,
    Fence => FENCE,
    Keys => KEYS,
    Poll => POLL,
    Polled => POLLED,
    Signed<RoundCall> => CALL,
    MapPiece => MAP_PIECE,
    Parcel => PARCEL,
    Rules => RULES,
    RulesWanted => RULES_WANTED,
    RoundWanted => ROUND_WANTED,
    Signed<Grant> => GRANT,
    Signed<Revocation> => REVOCATION,
    Signed<LineNews> => LINE,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SearchId(pub(crate) [u8; 8]);

/// The quality of a path under every metric, so that each node can judge by its own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathCost {
    pub hops: u8,
    pub etx: f32,
    pub ett_millis: f32,
    /// The chance that a frame and its acknowledgement cross every link at the first try.
    pub ml: f32,
}

/// An object's demand, as it is told to a member that may have forgotten the object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct DemandReport {
    /// The requests seen since its last one.
    pub age: u64,
    pub counts: [f32; 4],
    pub prior: Option<f32>,
}
