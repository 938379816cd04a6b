//! Writing the index in batches, and sitting out a failing disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::ObjectKey;
use parking_lot::MutexGuard;
use tracing::{info, warn};

use super::{IndexRecord, PAGE, Place, Store, StoreError, blocking};
use crate::sys::{is_shortage, memory};

/// Changes are gathered this long, to spare flash. A crash loses none: the objects tell of them.
const BATCH_TIME: Duration = Duration::from_secs(2);
/// A batch ends early when it has this many changes, to spare memory.
pub(super) const BATCH_SIZE: usize = 1024;

impl Store {
    /// Has the next commit come soon, or at once if a batch is full.
    pub(super) fn note_change(&self) {
        let inventory = self.inventory.lock();
        if inventory.unsaved.len().max(inventory.dead_rows.len()) >= BATCH_SIZE {
            self.batch_full.notify_one();
        }
        self.changed.notify_one();
    }

    /// Stops the caching until [`Self::mend`] finds the disk working.
    pub(super) fn note_failure(&self, error: &StoreError) {
        if !is_shortage(&error.cause) && self.trouble.lock().replace(error.to_string()).is_none() {
            warn!("caching nothing new until the disk takes it again: {error}");
        }
        self.changed.notify_one();
    }

    /// Tries the disk out now, and returns what is wrong with it.
    pub(crate) fn test_disk(&self) -> Option<String> {
        if self.dir.unusable().is_none() {
            let _ = self.disk.try_out().inspect_err(|error| self.note_failure(error));
        }
        self.trouble()
    }

    /// Takes the disk into use, if it works.
    pub(crate) fn mend(&self) {
        if self.dir.unusable().is_some() {
            return;
        }
        let _ = self.sync_unsaved(&self.committing.lock());
        let usable = self.disk.try_out();
        // Even a disk that takes no objects may give those that it has.
        if !self.loaded.swap(true, Relaxed) {
            self.load();
        }
        // On a full disk, only a commit lets the slots of removed objects go.
        let committed = if usable.is_ok() || self.is_full() { self.commit() } else { Ok(()) };
        match usable.and(committed) {
            Ok(()) if self.trouble.lock().take().is_some() => info!("the disk takes objects again"),
            Ok(()) => {}
            Err(error) => self.note_failure(&error),
        }
    }

    fn is_full(&self) -> bool {
        self.loaded.load(Relaxed) && !self.disk.has_room_for(0)
    }

    /// Tells the core again what peers may have, after a change to `mesh.never_share`.
    pub(crate) fn offer_anew(&self) {
        let _changing = self.changing.lock();
        self.records().for_each(|record| self.offer(&record));
    }

    /// Commits changes as they come, and tries a failing disk again, while the daemon runs.
    pub(crate) async fn keep(self: Arc<Self>) {
        loop {
            self.changed.notified().await;
            let _ = tokio::time::timeout(BATCH_TIME, self.batch_full.notified()).await;
            let store = self.clone();
            blocking(move || {
                if store.trouble().is_some() {
                    store.mend();
                } else if let Err(error) = store.commit() {
                    store.note_failure(&error);
                }
                let _changing = store.changing.lock();
                if store.trouble().is_none() || store.is_full() {
                    let _ = store.compact().inspect_err(|error| store.note_failure(error));
                }
                store.fit();
                memory::give_back();
            })
            .await;
        }
    }

    /// Commits the objects' demand too, which changes with every hit and so is saved less often.
    pub(crate) fn save_everything(&self) {
        if self.trouble().is_none() {
            let save = || {
                self.commit()?;
                let _committing = self.committing.lock();
                while let Some(keys) = self.mesh.take_unsaved() {
                    self.write_standings(keys)?;
                }
                self.index.sync()
            };
            let _ = save().inspect_err(|error| self.note_failure(error));
        }
    }

    /// Has all objects on the disk when it returns. It blocks.
    pub(crate) fn sync(&self) -> Result<(), StoreError> {
        let synced = self.sync_unsaved(&self.committing.lock());
        synced.map(drop).inspect_err(|error| self.note_failure(error))
    }

    /// Makes the objects durable that the index does not tell of yet, and returns their records.
    fn sync_unsaved(
        &self,
        _committing: &MutexGuard<()>,
    ) -> Result<BTreeMap<ObjectKey, Arc<IndexRecord>>, StoreError> {
        let (unsaved, mut replaced) = {
            let inventory = self.inventory.lock();
            // A new slot is written a moment before its record is noted.
            let is_superseded = |(key, place): &&(ObjectKey, Place)| {
                inventory.entries.get(key).is_none_or(|entry| entry.place() != *place)
            };
            let replaced = inventory.replaced.iter().filter(is_superseded);
            (inventory.unsaved.clone(), Vec::from_iter(replaced.copied()))
        };
        let file = |record: &Arc<IndexRecord>| match record.place {
            Place::File(id) => Some(id),
            _ => None,
        };
        self.disk.sync(&Vec::from_iter(unsaved.values().filter_map(file)))?;
        // A removal may have deleted some meanwhile, and none may be deleted twice.
        replaced.sort_unstable();
        let is_due = |it: &mut _| replaced.binary_search(it).is_ok();
        let due = Vec::from_iter(self.inventory.lock().replaced.extract_if(.., is_due));
        due.into_iter().for_each(|(_, place)| self.disk.delete(place));
        Ok(unsaved)
    }

    /// Makes the data durable, then the index that names it, and only then frees the slots that the
    /// index named before.
    pub(super) fn commit(&self) -> Result<(), StoreError> {
        let committing = self.committing.lock();
        let unsaved = self.sync_unsaved(&committing)?;
        let erased = self.disk.count_erased();
        let written = self.write_records(unsaved.values().map(|record| IndexRecord::clone(record)));
        if written.is_err() {
            // Erasing takes no room. These objects do without rows, which might name the erased slots.
            unsaved.keys().for_each(|&key| self.inventory.lock().set_row(key, None));
        }
        let dead_rows = self.inventory.lock().dead_rows.clone();
        dead_rows.iter().try_for_each(|&row| self.index.erase(row))?;
        self.index.sync()?;
        self.disk.release_erased(erased);
        let inventory = &mut *self.inventory.lock();
        inventory.dead_rows.drain(..dead_rows.len()).for_each(|row| self.index.rows.release(row));
        inventory.dead_rows.shrink_to(BATCH_SIZE);
        written?;
        inventory
            .unsaved
            .retain(|key, now| unsaved.get(key).is_none_or(|it| !Arc::ptr_eq(it, now)));
        Ok(())
    }

    /// Gives objects their present standing. One that has changed in other ways is left to the next commit.
    fn write_standings(&self, keys: Vec<ObjectKey>) -> Result<(), StoreError> {
        let committed =
            keys.into_iter().filter(|key| !self.inventory.lock().unsaved.contains_key(key));
        self.write_records(committed.filter_map(|key| self.record(key)))
    }

    fn write_records(&self, records: impl Iterator<Item = IndexRecord>) -> Result<(), StoreError> {
        let mut records = records.filter(|record| record.place != Place::Awaited);
        loop {
            let page: Vec<_> = records.by_ref().take(PAGE).collect();
            if page.is_empty() {
                return Ok(());
            }
            let (standings, clock) = self.mesh.save_standings(page.iter().map(|it| it.key));
            self.index.write_clock(clock)?;
            for row in page.into_iter().zip(standings) {
                let key = row.0.key;
                let Some(entry) = self.inventory.lock().entries.get(&key) else { continue };
                // The object may have gone, and come back in another place.
                if let Place::Slot(slot) = row.0.place
                    && entry.place() != row.0.place
                    && self.disk.has_erased(slot)
                {
                    continue;
                }
                let written = self.index.write(entry.row, &row)?;
                if written != { entry.row } {
                    self.inventory.lock().set_row(key, written);
                }
            }
        }
    }
}
