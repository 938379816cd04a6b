//! What a driver can read of a node. Nothing here changes it.

use std::time::Duration;

use super::{Node, Shared};
use crate::catalog::Catalog;
use crate::firewall::Firewall;
use crate::mesh::Mesh;
use crate::object::Version;
use crate::policy::ContactLog;
use crate::search::Guide;
use crate::{
    DemandClock, Duty, Name, NodeId, ObjectKey, Position, Power, RegionTable, Replica, Segment,
    Signed, Time,
};

#[derive(Clone, Copy)]
pub struct View<'a> {
    /// The neighbours and the members beyond them.
    pub mesh: &'a Mesh,
    node: &'a Node,
    catalog: &'a Catalog,
    guide: &'a Guide,
}

impl Node {
    pub fn view(&self) -> View<'_> {
        let Shared { mesh, catalog, guide, .. } = &self.shared;
        View { mesh, node: self, catalog, guide }
    }
}

impl<'a> View<'a> {
    pub fn name_of(self, key: &ObjectKey) -> Name {
        self.catalog.name(key)
    }

    /// The held object that a peer means by `name`, which may be that of its family.
    pub fn key_of(self, name: &Name) -> Option<ObjectKey> {
        self.catalog.key_of(&self.catalog.base_in(*name).unwrap_or(*name))
    }

    /// The newest zip files that this node keeps for the mesh, each with its [`Self::repeats`].
    pub fn newest_kept(self) -> Vec<(ObjectKey, f32)> {
        self.catalog.newest_kept().collect()
    }

    /// The requests in the mesh after an object's first. Those in a burst count less.
    pub fn repeats(self, key: &ObjectKey) -> f32 {
        self.catalog.repeats(&self.name_of(key))
    }

    /// `None` unless the object is held.
    pub fn segment(self, key: &ObjectKey) -> Option<Segment> {
        self.catalog.segment(&self.name_of(key))
    }

    pub fn used_bytes(self) -> u64 {
        self.catalog.used()
    }

    pub fn lambda(self) -> Option<f64> {
        self.catalog.lambda()
    }

    /// The clock to be saved with the standings. It must be read after them.
    pub fn demand_clock(self) -> DemandClock {
        self.catalog.demand_clock()
    }

    /// How many objects this node has seen other members offer.
    pub fn known_copies(self) -> usize {
        self.catalog.presence.len()
    }

    /// Whether `taker` has been offered the object, and so may have it for no receipt.
    pub fn is_given_to(self, name: &Name, taker: &NodeId) -> bool {
        self.node.moves.is_given_to(name, taker.tag())
    }

    pub fn is_replica(self, key: &ObjectKey) -> bool {
        self.catalog.is_replica(&self.name_of(key))
    }

    /// The replicas that are here, and how many are still to be fetched.
    pub fn replicas(self) -> (Vec<Replica>, usize) {
        self.node.replication.holdings.list(self.catalog)
    }

    pub fn duty(self) -> Duty {
        self.node.replication.duty(self.mesh.tag())
    }

    /// Whether a change has been reported since the origin last confirmed this copy, `age` ago.
    pub fn is_outdated(self, now: Time, key: &ObjectKey, version: Version, age: Duration) -> bool {
        self.node.invalidation.outdates(now, self.name_of(&key.resource()), version, age)
    }

    /// Whether [`Node::poll_for_changes`] can do anything at present.
    pub fn polls_for_changes(self) -> bool {
        self.node.invalidation.polls(self.guide)
    }

    /// Until when the last poll for this resource holds.
    pub fn next_poll(self, key: &ObjectKey) -> Option<Time> {
        self.node.invalidation.next_poll(&self.name_of(&key.resource()))
    }

    /// For how long no member has been heard.
    pub fn out_of_touch_for(self, now: Time) -> Duration {
        self.node.invalidation.out_of_touch_for(now)
    }

    /// Whether searches rely on the index or the regions, and so end without the ring.
    pub fn trusts_its_directory(self, now: Time) -> bool {
        self.guide.covers_the_mesh(now, self.mesh)
    }

    /// The entries of the index, or the keys that this node keeps for its region.
    pub fn directory_size(self) -> usize {
        self.guide.len()
    }

    pub fn position(self) -> Option<Position> {
        self.guide.regions.position
    }

    /// The table in force, and its signed form for storage.
    pub fn regions(self) -> (&'a RegionTable, Option<&'a Signed<RegionTable>>) {
        self.guide.regions.table()
    }

    /// `None` unless the policy is `community`.
    pub fn is_in_community(self, node: &NodeId) -> Option<bool> {
        self.node.community.as_ref().map(|_| self.catalog.circle().members.contains(&node.tag()))
    }

    /// The log that the driver is to keep across a restart.
    pub fn contact_log(self) -> Option<&'a ContactLog> {
        self.node.community.as_ref().map(|community| &community.log)
    }

    /// The bytes that the other members' clients have had from caches, members and origins.
    pub fn served_by_others(self) -> [u64; 3] {
        self.node.tallies.of_others(self.mesh.tag())
    }

    pub fn power(self) -> Power {
        self.node.shared.power
    }

    pub fn firewall(self) -> Option<&'a Firewall> {
        self.node.firewall.as_ref()
    }
}
