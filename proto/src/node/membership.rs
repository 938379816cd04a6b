//! A node's place in the mesh.

use std::collections::BTreeSet;

use super::Node;
use crate::{Address, Counters, InterfaceId, MeshKey, NeighbourInfo, NodeId, Stranger, Tag, Time};

impl Node {
    /// Until this is called, the node sends nothing.
    pub fn set_mesh_key(&mut self, now: Time, key: &MeshKey) {
        self.shared.mesh.set_key(now, key);
        let (moves, mut context) = (&mut self.moves, self.shared.at(now));
        moves.give_up(&mut context);
        self.shared.catalog.set_naming(key.naming());
        self.changes.start_afresh(now);
        self.shared.guide.start_afresh(&mut self.shared.catalog);
        self.replication.start_afresh(now);
        self.hits = Default::default();
    }

    /// The keys that this mesh had before.
    pub fn set_former_keys(&mut self, keys: &[MeshKey]) {
        self.shared.mesh.set_former_keys(keys);
    }

    pub fn set_roster_digest(&mut self, now: Time, digest: [u8; 4]) {
        self.shared.mesh.set_roster(now, digest);
    }

    /// The other members within reach, or in a large mesh a sample of them.
    pub fn member_tags(&self) -> Vec<Tag> {
        self.shared.mesh.member_tags()
    }

    /// To be called whenever an interface comes, goes or changes its address.
    pub fn set_interfaces(&mut self, now: Time, interfaces: &[InterfaceId]) {
        self.shared.mesh.set_interfaces(now, interfaces);
    }

    /// Addresses at which members may be that multicast does not reach.
    pub fn set_peers(&mut self, now: Time, peers: Vec<Address>) {
        self.shared.mesh.set_peers(now, peers);
    }

    pub fn set_banned(&mut self, now: Time, banned: &BTreeSet<NodeId>) {
        self.shared.mesh.set_banned(now, banned);
        if let Some(firewall) = &mut self.firewall {
            firewall.set_banned(banned);
        }
    }

    pub fn set_shares_uplink(&mut self, shares: bool) {
        self.searches.set_shares_uplink(shares);
    }

    pub fn address_of(&self, neighbour: Tag) -> Option<Address> {
        self.shared.mesh.address_of(neighbour)
    }

    pub fn neighbours(&self, now: Time) -> Vec<NeighbourInfo> {
        self.shared.mesh.neighbours(now)
    }

    /// The links that the neighbours say they have, each with the chance that a frame crosses it
    /// and its acknowledgement comes back.
    pub fn links_beyond(&self) -> Vec<(Tag, Tag, f32)> {
        self.shared.mesh.links_beyond()
    }

    pub fn strangers(&self, now: Time) -> Vec<Stranger> {
        self.shared.mesh.strangers(now)
    }

    /// The size of the partition, this node included.
    pub fn member_count(&self) -> u32 {
        self.shared.mesh.member_count()
    }

    pub fn counters(&self) -> Counters {
        self.shared.mesh.counters()
    }

    /// How many objects it has seen other members offer.
    pub fn known_copies(&self) -> usize {
        self.shared.catalog.presence.len()
    }
}
