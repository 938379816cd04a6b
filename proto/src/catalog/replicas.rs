//! Objects that this node keeps because a delegate has placed them here.

use std::collections::BTreeSet;

use super::Catalog;
use crate::Name;

impl Catalog {
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(crate) fn size_of(&self, name: &Name) -> Option<u64> {
        self.entry(name).map(|entry| entry.size)
    }

    pub(crate) fn has_whole(&self, name: &Name) -> bool {
        let entry = self.entry(name);
        let holding = entry.as_ref().and_then(|entry| entry.holding.as_ref());
        holding.is_some_and(|holding| holding.part.is_none()) && !self.leaving.contains_key(name)
    }

    /// Replaces the set of replicas, which may name objects that have not arrived yet.
    pub(crate) fn set_replicas(&mut self, replicas: BTreeSet<Name>) {
        let old = std::mem::replace(&mut self.replicas, replicas);
        for name in Vec::from_iter(old.symmetric_difference(&self.replicas).copied()) {
            self.unshelve(&name);
            self.policy.remove(&name);
            self.changed(name);
        }
        self.tune_at_next_request();
    }

    pub(crate) fn is_replica(&self, name: &Name) -> bool {
        self.replicas.contains(name) && self.has_whole(name)
    }
}
