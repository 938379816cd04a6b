//! What the core knows of one object that this node holds.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Item;
use crate::object::Version;
use crate::{ChunkSet, Name, ObjectKey, Tag, Time, estimate};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// The copy came from the origin, so the mesh relies on it.
    Primary,
    /// Another member has it too.
    Secondary,
    /// Only members outside this node's community are known to have it too.
    Communal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    Duplicate,
    Unique,
}

/// What the store can give to peers of one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub version: Version,
    pub fresh_until: Time,
    /// The chunks present, unless all are.
    pub part: Option<Box<ChunkSet>>,
}

/// A request for room.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    pub key: ObjectKey,
    pub role: Role,
    /// The bytes that the object takes from now on.
    pub size: u64,
    /// The expected final size. An object that would be refused at this size is refused at once.
    pub final_size: u64,
}

/// What the core knows of an object that is worth keeping over a restart.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    pub(super) role: Role,
    pub(super) partition: u32,
    pub(super) last_used: u64,
    pub(super) demand: estimate::DemandRecord,
}

/// The standing of an object that was found on disk with no record.
impl Default for Standing {
    fn default() -> Self {
        Self { role: Role::Primary, partition: 1, last_used: 0, demand: Default::default() }
    }
}

/// An object that a store has from before its start.
#[derive(Clone, Debug)]
pub struct Stored {
    pub key: ObjectKey,
    pub size: u64,
    pub standing: Standing,
    pub holding: Option<Holding>,
}

/// The pinned resources, the replicas, and the objects that wait to be moved.
pub(super) type Exempt<'a> = (&'a BTreeSet<ObjectKey>, &'a BTreeSet<Name>, &'a BTreeMap<Name, u64>);

#[derive(Clone)]
pub(super) struct CatalogEntry {
    pub key: ObjectKey,
    pub size: u64,
    pub role: Role,
    /// The number of members when this was last known to be the only primary copy.
    pub partition: u32,
    pub last_used: u64,
    /// `None` if the object is not offered to peers.
    pub holding: Option<Holding>,
    /// The neighbour that is most likely to have a copy too.
    pub heir: Option<Tag>,
    /// See [`Item::distance`].
    pub distance: u8,
}

impl CatalogEntry {
    pub(super) fn new(
        key: ObjectKey,
        size: u64,
        role: Role,
        partition: u32,
        last_used: u64,
    ) -> Self {
        Self { key, size, role, partition, last_used, holding: None, heir: None, distance: 0 }
    }

    /// Whether no policy may evict it.
    pub(super) fn is_exempt(&self, name: &Name, (pins, replicas, leaving): Exempt) -> bool {
        pins.contains(&self.key.resource()) || replicas.contains(name) || leaving.contains_key(name)
    }

    /// The entry as a policy sees it.
    pub(super) fn item(&self, name: Name, now: Time) -> Item {
        let &Self { size, last_used, role, distance, .. } = self;
        let certain = self.holding.as_ref().is_none_or(|holding| now < holding.fresh_until);
        let (movable, base) = (self.is_whole_primary(), Item::newcomer(name, size, 0.0, role));
        Item { last_used, distance, certain, movable, ..base }
    }
}
