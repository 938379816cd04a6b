//! Keeping all that is on the disk within `cache.size`. The objects have what the rest leaves.

use std::sync::Arc;

use coopcache_proto::{ObjectKey, Placement, PolicyName};

use super::Store;
use super::index::ROW_SHARE;

/// The core lets objects that wait to be moved take one part in 25 on top of their room.
const OVERDRAFT_SHARE: u64 = 26;
/// A change of room has the core weigh all objects anew, so it goes in steps of this share.
const STEPS: u64 = 512;
/// The objects always have this much of the size, or the databases would leave a tiny cache nothing.
const LEAST_ROOM: u64 = 2 << 20;

#[derive(Clone, Copy)]
pub(super) struct Space {
    size: u64,
    /// What the disk holds beside the objects that the core knows of.
    overhead: u64,
    /// What the core may fill.
    room: u64,
}

impl Space {
    pub(super) fn of(size: u64) -> Self {
        Self { size, overhead: 0, room: 0 }
    }
}

impl Store {
    pub(crate) fn capacity(&self) -> u64 {
        self.space.lock().size
    }

    pub(crate) fn used(&self) -> u64 {
        let overhead = self.space.lock().overhead;
        self.mesh.used_bytes() + overhead
    }

    /// The room that objects have in all, and how much of that is free.
    pub(super) fn room(&self) -> (u64, u64) {
        let room = self.space.lock().room;
        (room, room.saturating_sub(self.mesh.used_bytes()))
    }

    fn overhead(&self) -> u64 {
        let (count, lingering) = {
            let inventory = &mut *self.inventory.lock();
            inventory.lingering.retain(|(object, _)| object.strong_count() > 0);
            (
                inventory.entries.len() as u64,
                inventory.lingering.iter().map(|(_, space)| space).sum::<u64>(),
            )
        };
        // Free slots beyond a slab's share are about to be given back, and evicting would add to them.
        let index = self.index.rows.space_of_records().saturating_sub(count * ROW_SHARE);
        let slabs = self.index.rows.overhead() + self.disk.slabs.overhead();
        self.dir.overhead() + self.disk.space_of_folders() + index + slabs + lingering
    }

    /// Takes `cache.size` anew. The caller holds `changing`, here and below.
    pub(super) fn choose_size(&self) {
        let suitable = || self.disk.suitable_size(self.mesh.used_bytes() + self.overhead());
        let size = self.config.get().cache.size.unwrap_or_else(suitable);
        *self.space.lock() = Space { room: u64::MAX, ..Space::of(size) };
        self.fit();
    }

    /// Evicts what there is no room for.
    pub(super) fn fit(&self) {
        let (Space { size, room: before, .. }, overhead) = (*self.space.lock(), self.overhead());
        let cache = &self.config.get().cache;
        let moves = cache.policy == PolicyName::Benefit
            && cache.move_budget.rate() > 0
            && self.mesh.mesh_key().is_some();
        let left = size.saturating_sub(overhead);
        let (most, step) = (left - u64::from(moves) * left.div_ceil(OVERDRAFT_SHARE), size / STEPS);
        let is_near = (most.saturating_sub(2 * step)..=most).contains(&before);
        let room =
            if is_near { before } else { most.saturating_sub(step) }.max(size.min(LEAST_ROOM));
        *self.space.lock() = Space { size, overhead, room };
        if room != before {
            self.evict(self.mesh.set_capacity(room));
        }
    }

    /// Applies a change to `cache.size`.
    pub(crate) fn resize(&self) {
        let _changing = self.changing.lock();
        self.choose_size();
    }

    pub(super) fn make_room(&self, placement: Placement) -> bool {
        let victims = self.mesh.place(placement);
        victims.map(|victims| self.evict(victims)).is_some()
    }

    /// Deletes an object that has waited to be moved, unless it has been admitted anew.
    pub(crate) async fn let_go(self: &Arc<Self>, key: ObjectKey) {
        self.change(move |store| {
            if !store.mesh.holds(&key) {
                store.remove(key, "evicted");
            }
        })
        .await;
    }

    pub(super) fn evict(&self, victims: Vec<ObjectKey>) {
        for victim in victims {
            self.remove(victim, "evicted");
        }
    }
}
