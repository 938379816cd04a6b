//! Replacing a whole copy. The new version, its *successor*, is written beside it and takes its
//! place only when it is whole too. Until then the index and the mesh know only the old one.

use std::sync::{Arc, Weak};

use coopcache_proto::{ObjectKey, Placement, Role};
use http::StatusCode;

use super::{IndexRecord, Meta, Object, Store};
use crate::sys::descriptors;

/// Successors that nobody reads are kept for a later resume, while there are no more than this.
const MAX_SUCCESSORS: usize = 32;

pub(super) struct Successor {
    pub object: Weak<Object>,
    /// The object, while it is being stored.
    kept: Option<Arc<Object>>,
    /// The disk space of the copy that it is to replace.
    pub beside: u64,
}

impl Store {
    /// Whether `new` would be a better copy than `old`, which is whole.
    pub(crate) fn may_replace(&self, old: &Meta, new: &Meta) -> bool {
        let is_for_fewer =
            new.kept.privacy.credentials.is_some() && old.kept.privacy.credentials.is_none();
        let is_failure = new.status.is_server_error() && !old.status.is_server_error();
        let ends_a_pin = old.status == StatusCode::OK
            && new.status != StatusCode::OK
            && self.is_pinned(old.head.key);
        !is_for_fewer && !is_failure && !ends_a_pin
    }

    pub(crate) fn is_successor(&self, object: &Object) -> bool {
        self.space_beside(object).is_some()
    }

    pub(super) fn space_beside(&self, object: &Object) -> Option<u64> {
        let inventory = self.inventory.lock();
        let successor = inventory.successors.get(&object.key)?;
        std::ptr::eq(successor.object.as_ptr(), object).then_some(successor.beside)
    }

    /// The caller holds `changing`, here and below.
    pub(super) fn add_successor(&self, object: &Arc<Object>, beside: u64) {
        let kept = object.look(|it| it.storing).then(|| object.clone());
        let idle = {
            let successors = &mut self.inventory.lock().successors;
            successors.retain(|_, it| it.object.strong_count() > 0);
            successors
                .insert(object.key, Successor { object: Arc::downgrade(object), kept, beside });
            let idle = successors
                .iter()
                .filter(|(_, it)| it.kept.is_some() && it.object.strong_count() == 1);
            Vec::from_iter(
                idle.map(|(key, _)| *key).take(successors.len().saturating_sub(MAX_SUCCESSORS)),
            )
        };
        idle.into_iter().for_each(|key| self.drop_successor(key));
    }

    /// Deletes a successor from the disk, and frees its room. Its readers go on from memory.
    pub(super) fn stop_storing_successor(&self, key: ObjectKey) {
        let taken = self
            .inventory
            .lock()
            .successors
            .get_mut(&key)
            .and_then(|it| Some((it.kept.take()?, it.beside)));
        let Some((object, size)) = taken else { return };
        let record = Self::record_of(&object);
        self.stop_storing(&object);
        record.inspect(|record| self.disk.delete(record.place));
        self.note_change();
        if self.mesh.holds(&key) {
            self.make_room(Placement { key, role: Role::Secondary, size, final_size: size });
        }
    }

    pub(super) fn drop_successor(&self, key: ObjectKey) {
        self.stop_storing_successor(key);
        self.inventory.lock().successors.remove(&key);
    }

    /// Makes a whole successor the stored copy. The old one stays until the new one is synced.
    pub(super) fn promote(&self, object: &Object, record: IndexRecord) {
        let (key, size) = (record.key, record.footprint());
        let (old, _closed) = {
            let inventory = &mut *self.inventory.lock();
            let Some(new) = inventory.successors.remove(&object.key).and_then(|it| it.kept) else {
                return;
            };
            let old =
                (inventory.in_use(&key), inventory.register(&new, descriptors::for_open_objects()));
            let replaced = inventory.entries.get(&key).map(|entry| (key, entry.place()));
            inventory.replaced.extend(replaced);
            inventory.set(record.clone());
            old
        };
        old.inspect(|old| self.stop_storing(old));
        self.make_room(Placement { key, role: Role::Secondary, size, final_size: size });
        self.set_record(record);
    }

    /// A new vary marker is whole at once, but is of use only when a variant has come.
    pub(super) fn promote_marker_of(&self, variant: &Meta) {
        let resource = variant.head.key.resource();
        let marker = self.inventory.lock().successors.get(&resource).and_then(|it| it.kept.clone());
        if let Some(marker) = marker.filter(|it| it.meta().head.vary_marker)
            && (variant.status == StatusCode::OK || !self.is_pinned(resource))
            && let Some(record) = Self::record_of(&marker)
        {
            self.promote(&marker, record);
        }
    }

    /// The cache had no room for both, and the successor has now come whole for its readers. The
    /// old copy goes, so that the next download is kept.
    pub(super) fn make_way_for(&self, object: &Arc<Object>) {
        if self.is_successor(object) && !self.is_pinned(object.key) && self.trouble().is_none() {
            self.remove(object.key, "replaced");
            self.inventory.lock().in_use.insert(object.key, Arc::downgrade(object));
        }
    }
}
