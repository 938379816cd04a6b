//! Where a node stands, and the table of regions.

use std::time::Duration;

use super::Node;
use crate::wire::Unchecked;
use crate::{
    Event, NodeId, ObjectKey, Position, RegionEdit, RegionError, RegionTable, SearchId, Signed,
    Time,
};

impl Node {
    pub fn set_position(&mut self, now: Time, position: Option<Position>) {
        let regions = &mut self.shared.guide.regions;
        let region = |position: Option<Position>| {
            position.map(|it| regions.table().0.region_at(it).cloned())
        };
        if region(regions.position) != region(position) {
            self.shared.mesh.beacon_within(now, Duration::from_millis(250));
        }
        regions.position = position;
    }

    pub fn position(&self) -> Option<Position> {
        self.shared.guide.regions.position
    }

    /// The nodes whose tables of regions are obeyed.
    pub fn set_admins(&mut self, admins: Vec<NodeId>) {
        self.shared.guide.regions.admins = admins;
    }

    /// The table in force, also as it is to be stored.
    pub fn regions(&self) -> (&RegionTable, Option<&Signed<RegionTable>>) {
        self.shared.guide.regions.table()
    }

    pub fn restore_regions(&mut self, now: Time, signed: Signed<RegionTable>) {
        if let Ok(says) = signed.unverified() {
            self.adopt_regions(now, &Unchecked { says, signed });
        }
    }

    pub fn edit_regions(&mut self, now: Time, edit: RegionEdit) -> Result<(), RegionError> {
        self.shared.guide.regions.edit(&self.shared.identity, edit)?;
        self.tell_of_regions(now);
        Ok(())
    }

    pub(super) fn adopt_regions(&mut self, now: Time, table: &Unchecked<RegionTable>) {
        if self.shared.guide.regions.adopt(table) {
            self.tell_of_regions(now);
        }
    }

    fn tell_of_regions(&mut self, now: Time) {
        self.shared.mesh.hurry_beacon(now);
        self.shared.mesh.push_event(Event::RegionsChanged);
    }

    /// To be called before a changeable copy is used. If it begins a search, the driver waits for its
    /// end, and then asks [`Node::is_outdated`].
    pub fn poll_for_changes(&mut self, now: Time, key: &ObjectKey) -> Option<SearchId> {
        let resource = self.shared.catalog.name(&key.resource());
        self.changes.poll(&mut self.shared.at(now), resource)
    }
}
