//! What a node that comes and goes needs: news of changes, its community, and thrift.

use std::time::Duration;

use super::Node;
use crate::community::{ContactLog, Finder};
use crate::content::Version;
use crate::{Name, NodeId, ObjectKey, Power, Time, TooManyReports};

/// Changes at origins.
impl Node {
    /// Tells the mesh that the origin now has this version of an object, or with `None` that no
    /// copy of it is to be relied on. What the mesh has just been told is not told again.
    pub fn report_change(
        &mut self,
        now: Time,
        key: &ObjectKey,
        version: Option<Version>,
    ) -> Result<(), TooManyReports> {
        self.changes.report(&mut self.shared.at(now), key, version)
    }

    /// Whether a report has come since the origin last confirmed this copy, `age` ago.
    pub fn is_outdated(&self, now: Time, key: &ObjectKey, version: Version, age: Duration) -> bool {
        self.changes.outdates(now, self.shared.catalog.name(&key.resource()), version, age)
    }

    /// For how long no member has been heard.
    pub fn out_of_touch_for(&self, now: Time) -> Duration {
        self.changes.out_of_touch_for(now)
    }

    /// Adds the time for which none had been heard when the node got its key.
    pub fn was_out_of_touch(&mut self, time: Duration) {
        self.changes.was_out_of_touch(time);
    }
}

/// Communities, of which only the policy of that name keeps track.
impl Node {
    pub fn is_in_community(&self, node: &NodeId) -> Option<bool> {
        self.community.as_ref().map(|_| self.shared.catalog.circle().members.contains(&node.tag()))
    }

    /// To be kept over a restart.
    pub fn contact_log(&self) -> Option<&ContactLog> {
        self.community.as_ref().map(|community| &community.log)
    }

    pub fn restore_contact_log(&mut self, log: ContactLog) {
        if let Some(community) = &mut self.community {
            community.restore(log);
        }
    }

    /// Puts another way of finding communities in the place of the shipped one.
    pub fn set_community_finder(&mut self, finder: Finder) {
        if let Some(community) = &mut self.community {
            community.finder = finder;
        }
    }
}

/// Thrift.
impl Node {
    /// While something waits for a member to come into range, beacons stay frequent.
    pub fn set_looking_around(&mut self, now: Time, looking: bool) {
        self.shared.mesh.set_looking_around(now, looking);
    }

    pub fn set_power(&mut self, power: Power) {
        self.shared.power = power;
    }

    pub fn power(&self) -> Power {
        self.shared.power
    }

    /// Whether to keep an object that is being multicast for others.
    pub fn wants_unasked(&mut self, now: Time, name: &Name, size: u64) -> bool {
        self.power() == Power::Ample && self.shared.at(now).catalog.is_worth_prefetching(name, size)
    }

    /// Whether a neighbour gets any of this node's multicast; `None` while it is too early to tell.
    pub fn hears_multicast(&self, neighbour: &NodeId) -> Option<bool> {
        self.shared.mesh.hears_multicast(neighbour.tag())
    }
}
