//! Giving the disk back the free slots of slabs, by moving their last records down.

use std::collections::BTreeSet;

use coopcache_proto::ObjectKey;

use super::slabs::Slot;
use super::upkeep::BATCH_SIZE;
use super::{Damage, IndexRecord, Place, Store, StoreError};

impl Store {
    /// Does one batch of the work. The next commit frees what this leaves, and brings another call.
    /// The caller holds `changing`.
    pub(super) fn compact(&self) -> Result<(), StoreError> {
        let _committing = self.committing.lock();
        let mut unreadable = BTreeSet::new();
        for slot in self.disk.slabs.shrink(BATCH_SIZE) {
            match self.disk.open(Place::Slot(slot)) {
                Ok(opened) => self.move_object(opened.meta.head.key, slot)?,
                Err(damage) if damage.is_passing() || self.disk.has_erased(slot) => {}
                Err(_) => _ = unreadable.insert(Place::Slot(slot)),
            }
        }
        if !unreadable.is_empty() {
            let lost = self.pages().flatten().filter(|(_, it)| unreadable.contains(&it.place()));
            for (key, entry) in Vec::from_iter(lost) {
                self.remove_damaged(key, entry.place(), &Damage::Altered);
            }
        }
        for slot in self.index.rows.shrink(BATCH_SIZE) {
            let Some(row) = self.index.row(slot) else { continue };
            let key = row.0.key;
            if self.inventory.lock().entries.get(&key).is_some_and(|it| { it.row } == Some(slot)) {
                let moved = self.index.write(None, &row)?;
                self.inventory.lock().set_row(key, moved);
                self.note_change();
            }
        }
        Ok(())
    }

    fn move_object(&self, key: ObjectKey, from: Slot) -> Result<(), StoreError> {
        let old = Place::Slot(from);
        let Some(record) = self.record(key).filter(|record| record.place == old) else {
            return Ok(());
        };
        let slot = self.disk.copy(from)?;
        let in_use = {
            let inventory = &mut *self.inventory.lock();
            inventory.set(IndexRecord::moved(record, Place::Slot(slot)));
            inventory.replaced.push((key, old));
            inventory.in_use(&key)
        };
        in_use.inspect(|object| object.look(|it| _ = it.packed.as_mut().map(|it| it.slot = slot)));
        self.note_change();
        Ok(())
    }
}
