//! What the other layers may ask of the core. Each call holds its lock for one short step.

use std::ops::Range;
use std::time::Duration;

use coopcache_proto::firewall::{Firewall, RuleTables};
use coopcache_proto::object::{Head, Version};
use coopcache_proto::policy::ContactLog;
use coopcache_proto::{
    Address, Counters, DemandClock, Duty, Intake, Name, NeighbourInfo, NodeId, ObjectKey, Passing,
    Placement, Position, Power, RegionEdit, RegionError, RegionTable, Replica, Segment, Signed,
    Standing, Stored, Stranger, Tag, TooManyReports,
};

use super::MeshHandle;

/// How the node stands, for reports.
pub(crate) struct Snapshot {
    pub neighbours: Vec<NeighbourInfo>,
    pub strangers: Vec<Stranger>,
    pub links_beyond: Vec<(Tag, Tag, f32)>,
    pub member_tags: Vec<Tag>,
    pub member_count: u32,
    pub counters: Counters,
    pub served_by_others: [u64; 3],
    pub known_copies: usize,
    pub lambda: Option<f64>,
    pub power: Power,
    pub position: Option<Position>,
    pub regions: RegionTable,
    pub trusts_its_directory: bool,
    pub directory_size: usize,
    pub duty: Duty,
    pub replicas: (Vec<Replica>, usize),
}

impl MeshHandle {
    pub(crate) fn name_of(&self, key: &ObjectKey) -> Name {
        self.view(|view, _| view.name_of(key))
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.view(|view, _| view.used_bytes())
    }

    /// Each held object's segment, and whether it is a replica.
    pub(crate) fn segments(
        &self,
        keys: impl Iterator<Item = ObjectKey>,
    ) -> Vec<Option<(Segment, bool)>> {
        self.view(|view, _| {
            keys.map(|key| Some((view.segment(&key)?, view.is_replica(&key)))).collect()
        })
    }

    pub(crate) fn holds(&self, key: &ObjectKey) -> bool {
        self.view(|view, _| view.segment(key).is_some())
    }

    pub(crate) fn place(&self, placement: Placement) -> Option<Vec<ObjectKey>> {
        self.with(|node, now| node.place(now, placement))
    }

    pub(crate) fn share_to_keep(&self, intake: Intake) -> u64 {
        self.with(|node, now| node.share_to_keep(now, intake))
    }

    pub(crate) fn hand_on(&self, passing: Passing) -> bool {
        self.with(|node, now| node.hand_on(now, passing))
    }

    pub(crate) fn begin_part(
        &self,
        name: &Name,
        taker: &NodeId,
    ) -> Option<(ObjectKey, Range<u32>)> {
        self.with(|node, _| node.begin_part(name, taker))
    }

    pub(crate) fn base_for_upgrade(&self, family: &ObjectKey) -> Option<ObjectKey> {
        self.with(|node, _| node.base_for_upgrade(family))
    }

    pub(crate) fn newest_kept(&self) -> Vec<(ObjectKey, f32)> {
        self.view(|view, _| view.newest_kept())
    }

    /// `None` if the object is not held.
    pub(crate) fn repeats(&self, key: &ObjectKey) -> Option<f32> {
        self.view(|view, _| view.segment(key).map(|_| view.repeats(key)))
    }

    pub(crate) fn set_capacity(&self, capacity: u64) -> Vec<ObjectKey> {
        self.with(|node, _| node.set_capacity(capacity))
    }

    /// Restores stored objects, and evicts none.
    pub(crate) fn restore(&self, clock: DemandClock, objects: impl Iterator<Item = Stored>) {
        self.with(|node, now| {
            node.set_capacity(u64::MAX / 4);
            node.restore(now, clock, objects)
        });
    }

    pub(crate) fn take_unsaved(&self) -> Option<Vec<ObjectKey>> {
        self.with(|node, _| node.take_unsaved())
    }

    /// The objects' standings, for the index.
    pub(crate) fn save_standings(
        &self,
        keys: impl Iterator<Item = ObjectKey>,
    ) -> (Vec<Standing>, DemandClock) {
        self.with(|node, _| {
            let standings = keys.map(|key| node.save_standing(&key).unwrap_or_default());
            (standings.collect(), node.view().demand_clock())
        })
    }

    pub(crate) fn is_outdated(&self, head: &Head, age: Duration) -> bool {
        self.view(|view, now| view.is_outdated(now, &head.key, head.version, age))
    }

    pub(crate) fn report_change(
        &self,
        key: &ObjectKey,
        version: Option<Version>,
    ) -> Result<(), TooManyReports> {
        self.with(|node, now| node.report_change(now, key, version))
    }

    /// The object that `taker` has been offered under this name.
    pub(crate) fn offered_to(&self, taker: &NodeId, name: &Name) -> Option<ObjectKey> {
        self.view(|view, _| view.key_of(name).filter(|_| view.is_given_to(name, taker)))
    }

    /// Waits until the budget for moves has room for these bytes.
    pub(crate) async fn pace_move(&self, bytes: usize) {
        tokio::time::sleep(self.with(|node, now| node.pace_move(now, bytes as u64))).await;
    }

    pub(crate) fn wants_unasked(&self, name: &Name, size: u64) -> bool {
        self.with(|node, now| node.wants_unasked(now, name, size))
    }

    pub(crate) fn next_replica(&self) -> Option<Replica> {
        self.with(|node, now| node.next_replica(now))
    }

    pub(crate) fn neighbours(&self) -> Vec<NeighbourInfo> {
        self.view(|view, now| view.mesh.neighbours(now))
    }

    pub(crate) fn address_of(&self, neighbour: Tag) -> Option<Address> {
        self.view(|view, _| view.mesh.address_of(neighbour))
    }

    pub(crate) fn hears_multicast(&self, neighbour: Tag) -> Option<bool> {
        self.view(|view, _| view.mesh.hears_multicast(neighbour))
    }

    pub(crate) fn is_in_community(&self, node: &NodeId) -> Option<bool> {
        self.view(|view, _| view.is_in_community(node))
    }

    pub(crate) fn out_of_touch_for(&self) -> Duration {
        self.view(|view, now| view.out_of_touch_for(now))
    }

    pub(crate) fn edit_regions(&self, edit: RegionEdit) -> Result<(), RegionError> {
        self.with(|node, now| node.edit_regions(now, edit))
    }

    pub(crate) fn signed_regions(&self) -> Option<Signed<RegionTable>> {
        self.view(|view, _| view.regions().1.cloned())
    }

    pub(crate) fn contact_log(&self) -> Option<ContactLog> {
        self.view(|view, _| view.contact_log().cloned())
    }

    pub(crate) fn firewall_rules(&self) -> RuleTables {
        self.view(|view, _| view.firewall().map(Firewall::rules).unwrap_or_default())
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        self.view(|view, now| Snapshot {
            neighbours: view.mesh.neighbours(now),
            strangers: view.mesh.strangers(now),
            links_beyond: view.mesh.links_beyond(),
            member_tags: view.mesh.member_tags(),
            member_count: view.mesh.member_count(),
            counters: view.mesh.counters(),
            served_by_others: view.served_by_others(),
            known_copies: view.known_copies(),
            lambda: view.lambda(),
            power: view.power(),
            position: view.position(),
            regions: view.regions().0.clone(),
            trusts_its_directory: view.trusts_its_directory(now),
            directory_size: view.directory_size(),
            duty: view.duty(),
            replicas: view.replicas(),
        })
    }
}
