//! Finding objects.

use std::time::Duration;

use super::Node;
use crate::{Name, NodeId, SearchId, Source, Time, Want};

/// A shorter transfer says more about latency than about a link's rate.
const LEAST_TIMED_TRANSFER: u64 = 128 * 1024;

impl Node {
    /// Begins a search, which reports through [`Event::Found`]. The driver must end it.
    pub fn search(&mut self, now: Time, want: Want) -> SearchId {
        if want.requested {
            let name = self.shared.catalog.name(&want.key);
            self.shared.catalog.requested(name);
            self.replication.count(name);
        }
        self.searches.start(&mut self.shared.at(now), want)
    }

    /// The same for a download that has begun already: it finds [`Finding::Nobody`] at once.
    pub fn claim(&mut self, now: Time, want: Want) -> SearchId {
        self.searches.claim(&mut self.shared.at(now), want)
    }

    /// Begins a search for a member that shares its uplink.
    pub fn search_for_uplink(&mut self, now: Time, avoid: Vec<NodeId>) -> SearchId {
        self.search_for_name(now, Name::UPLINK, avoid)
    }

    /// Begins a search for a replica, whose URL is not known.
    pub fn search_for_name(&mut self, now: Time, name: Name, avoid: Vec<NodeId>) -> SearchId {
        self.searches.start_for_name(&mut self.shared.at(now), name, avoid)
    }

    /// Whether searches end without the ring, on the word of the index or the regions.
    pub fn trusts_its_directory(&self, now: Time) -> bool {
        self.shared.guide.covers_the_mesh(now, &self.shared.mesh)
    }

    /// The entries of the index, or the keys that this node keeps for its region.
    pub fn directory_size(&self) -> usize {
        self.shared.guide.len()
    }

    /// Ends a search, and with it any claim to be fetching.
    pub fn end_search(&mut self, now: Time, id: SearchId) {
        self.searches.end(now, id);
    }

    pub fn transferred(&mut self, source: &Source, bytes: u64, took: Duration) {
        self.searches.set_last_provider(Some(source.route.clone()));
        if let [neighbour] = source.route[..]
            && bytes >= LEAST_TIMED_TRANSFER
            && !took.is_zero()
        {
            self.shared.mesh.transferred(neighbour, bytes as f32 / took.as_secs_f32());
        }
    }

    pub fn transfer_failed(&mut self, now: Time, source: &Source) {
        self.searches.set_last_provider(None);
        if let Some(&first) = source.route.first() {
            self.shared.mesh.doubt(now, first);
        }
    }
}
