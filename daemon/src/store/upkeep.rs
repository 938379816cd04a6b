//! Starting from what is on disk, writing the index in batches, and sitting out a failing disk.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::{ObjectKey, Placement, Role, Stored};
use tracing::{info, warn};

use super::{PAGE, Store, StoreError, blocking};
use crate::sys::{is_shortage, memory};

/// Changes are gathered this long, to spare flash. A crash loses none: the files tell of them.
const BATCH_TIME: Duration = Duration::from_secs(2);
/// A batch ends early when it has this many changes, to spare memory.
pub(super) const BATCH_SIZE: usize = 1024;

impl Store {
    /// Stops the caching until [`Self::mend`] finds the disk working.
    pub(super) fn note_failure(&self, error: &StoreError) {
        if !is_shortage(&error.cause) && self.trouble.lock().replace(error.to_string()).is_none() {
            warn!("caching nothing new until the disk takes it again: {error}");
        }
        self.changed.notify_one();
    }

    /// Tries the disk out now, and returns what is wrong with it.
    pub(crate) fn test_disk(&self) -> Option<String> {
        let _ = self.disk.try_out().inspect_err(|error| self.note_failure(error));
        self.trouble()
    }

    /// Takes the disk into use, if it works.
    pub(crate) fn mend(&self) {
        let usable = self.disk.try_out();
        // Even a disk that takes no objects may give those that it has.
        let loaded = if self.loaded.load(Relaxed) { Ok(()) } else { self.load(usable.is_ok()) };
        let reopen = || self.index.open().or_else(|error| self.discard_index(&error));
        match usable.and(loaded).and_then(|()| reopen()).and_then(|()| self.commit()) {
            Ok(()) if self.trouble.lock().take().is_some() => info!("the disk takes objects again"),
            Ok(()) => {}
            Err(error) => self.note_failure(&error),
        }
    }

    /// Starts an empty index. What it lacks is read from the objects' files.
    fn discard_index(&self, reason: &StoreError) -> Result<(), StoreError> {
        warn!("rebuilding the index from the files: {reason}");
        self.index.erase()
    }

    fn load(&self, is_writable: bool) -> Result<(), StoreError> {
        let _changing = self.changing.lock();
        let (clock, rows) = self.index.read().or_else(|error| {
            if is_writable { self.discard_index(&error) } else { Err(error) }?;
            self.index.read()
        })?;
        let mut unsettled = self.disk.list_files();
        let (mut entries, mut damage) = (Vec::new(), None);
        let rows = rows.map_while(|row| row.map_err(|error| damage = Some(error)).ok());
        let present = rows.filter_map(|(record, standing)| {
            if !record.is_sound() || !unsettled.contains(&record.file) {
                self.inventory.lock().unsaved.insert(record.key, None);
                return None;
            }
            // More of a partial object may have been written since.
            if record.complete {
                unsettled.remove(&record.file);
            }
            entries.push((record.key, record.entry()));
            self.inventory.lock().note_particulars(&record);
            let holding = self.holding(&record);
            Some(Stored { key: record.key, size: record.footprint(), standing, holding })
        });
        self.mesh.restore(clock, present);
        self.inventory.lock().entries = BTreeMap::from_iter(entries);
        self.loaded.store(true, Relaxed);
        let replaced = damage.map_or(Ok(()), |error| self.discard_index(&error));

        for (count, file) in BTreeSet::from_iter(unsettled).into_iter().enumerate() {
            self.recover(file);
            if count % BATCH_SIZE == BATCH_SIZE - 1 {
                // A failure shows again at the next commit.
                let _ = self.commit();
            }
        }
        self.fit();
        replaced
    }

    /// Takes in a file that was written after the last commit.
    fn recover(&self, file: u64) {
        let Some(record) = self.disk.examine(file) else { return self.disk.delete(file) };
        let (key, size) = (record.key, record.footprint());
        let known = self.inventory.lock().entries.get(&key).map(|known| known.file);
        if known.is_some_and(|known| known != file) {
            return self.disk.delete(file);
        }
        // A secondary placement leaves a known object's role as it is.
        let role = if known.is_some() { Role::Secondary } else { Role::Primary };
        let is_of_use = record.complete || self.disk.is_resumable(file);
        if is_of_use && self.make_room(Placement { key, role, size, final_size: size }) {
            self.set_record(record);
        } else if self.remove(key, "damaged").is_none() {
            self.disk.delete(file);
        }
    }

    /// Evicts what the configured size has no room for. The caller holds `changing`.
    fn fit(&self) {
        let used = self.mesh.used_bytes();
        let capacity =
            self.config.get().cache.size.unwrap_or_else(|| self.disk.suitable_size(used));
        self.capacity.store(capacity, Relaxed);
        self.evict(self.mesh.set_capacity(capacity));
    }

    /// Applies a change to `cache.size`.
    pub(crate) fn resize(&self) {
        let _changing = self.changing.lock();
        self.fit();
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
                if store.trouble().is_some() || !store.loaded.load(Relaxed) {
                    store.mend();
                } else if let Err(error) = store.commit() {
                    store.note_failure(&error);
                }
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
                self.write_rows(self.mesh.take_unsaved())
            };
            let _ = save().inspect_err(|error| self.note_failure(error));
        }
    }

    /// Makes the data durable, and only then the index that names it.
    fn commit(&self) -> Result<(), StoreError> {
        let _committing = self.committing.lock();
        let unsaved = self.inventory.lock().unsaved.clone();
        self.disk.sync(&Vec::from_iter(unsaved.values().flatten().map(|record| record.file)))?;
        let records = unsaved.iter().map(|(key, record)| (*key, record.as_deref().cloned()));
        self.write_records(records)?;
        let identity = |record: &Option<Arc<_>>| record.as_ref().map(Arc::as_ptr);
        let is_newer = |key: &ObjectKey, now: &mut _| {
            unsaved.get(key).is_none_or(|saved| identity(saved) != identity(now))
        };
        self.inventory.lock().unsaved.retain(is_newer);
        Ok(())
    }

    /// Gives objects their present standing. One that has changed in other ways is left to the next commit.
    fn write_rows(&self, mut keys: Vec<ObjectKey>) -> Result<(), StoreError> {
        keys.sort_unstable();
        let committed =
            keys.into_iter().filter(|key| !self.inventory.lock().unsaved.contains_key(key));
        self.write_records(committed.filter_map(|key| Some((key, Some(self.record(key)?)))))
    }

    fn write_records(
        &self,
        mut records: impl Iterator<Item = (ObjectKey, Option<super::IndexRecord>)>,
    ) -> Result<(), StoreError> {
        loop {
            let page: Vec<_> = records.by_ref().take(PAGE).collect();
            if page.is_empty() {
                return Ok(());
            }
            let keys = page.iter().map(|(key, record)| record.as_ref().map(|_| *key));
            let (standings, clock) = self.mesh.save_standings(keys);
            let row =
                |((key, record), standing): ((_, Option<_>), _)| (key, record.zip(Some(standing)));
            let rows = Vec::from_iter(page.into_iter().zip(standings).map(row));
            self.index.write(&rows, clock)?;
        }
    }
}
