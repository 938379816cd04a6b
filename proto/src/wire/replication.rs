//! The records of a round of replication. After the map, members are named by their place in it.

use serde::{Deserialize, Serialize};

use crate::security::Statement;
use crate::{Name, Tag};

pub(crate) type RoundId = [u8; 4];

/// From the manager to all: a round begins, or its jobs have been given out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RoundCall {
    pub round: RoundId,
    pub scheme: u8,
    pub is_over: bool,
}

impl Statement for RoundCall {
    const DOMAIN: &'static str = "coopcache 1 call";
}

/// The members that take part, their links, and the partitions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Map {
    /// Each member, with the bytes that it has for replicas.
    pub members: Vec<(Tag, u64)>,
    /// Both ends, and the cost in eighths.
    pub links: Vec<(u8, u8, u8)>,
    /// The whole mesh comes first, and each partition comes after its parent.
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    /// The first member is the delegate, and the others stand by in their order.
    pub members: Vec<u8>,
    /// The least partition that has all of this one in it.
    pub parent: u16,
    /// In the flat scheme, into how many parts the mesh was cut when this one was made.
    pub level: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MapPiece {
    pub round: RoundId,
    pub number: u8,
    pub count: u8,
    pub bytes: Vec<u8>,
}

/// "Your flood has missed me."
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MapWanted(pub RoundId);

/// A parcel is sent again until one with its number and no letter comes back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Parcel {
    pub round: RoundId,
    pub number: u32,
    pub letter: Option<Letter>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Letter {
    /// To the manager: this node's room, and the cost of each of its links.
    Links {
        room: u64,
        links: Vec<(Tag, u8)>,
    },
    /// To the delegate of a partition.
    Demand {
        part: u16,
        wanted: Vec<Wanted>,
    },
    Jobs(Vec<Job>),
    /// "Keep these, which have these sizes."
    Orders(Vec<(Name, u64)>),
    Declined(Vec<Name>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub name: Name,
    pub size: u64,
    /// Each member's requests in the next period, in quarters.
    pub by: Vec<(u8, u16)>,
}

/// The task of placing one of an object's replicas in each of `parts`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Job {
    pub wanted: Wanted,
    pub replicas: u8,
    pub parts: Vec<u16>,
}
