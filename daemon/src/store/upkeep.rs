//! Writing the index in batches, and sitting out a failing disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::ObjectKey;
use tracing::{info, warn};

use super::{IndexRecord, PAGE, Store, StoreError, blocking};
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
        let _ = self.sync_unsaved();
        let usable = self.disk.try_out();
        // Even a disk that takes no objects may give those that it has.
        if !self.loaded.swap(true, Relaxed) {
            self.load(usable.is_ok());
        }
        let reopen = || self.index.open().or_else(|error| self.discard_index(&error));
        match usable.and_then(|()| reopen()).and_then(|()| self.commit()) {
            Ok(()) if self.trouble.lock().take().is_some() => info!("the disk takes objects again"),
            Ok(()) => {}
            Err(error) => self.note_failure(&error),
        }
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
                self.write_rows(self.mesh.take_unsaved())
            };
            let _ = save().inspect_err(|error| self.note_failure(error));
        }
    }

    /// Has all objects on the disk when it returns. It blocks.
    pub(crate) fn sync(&self) -> Result<(), StoreError> {
        self.sync_unsaved().map(drop).inspect_err(|error| self.note_failure(error))
    }

    /// Makes the files durable that the index does not tell of yet, and returns their records.
    fn sync_unsaved(&self) -> Result<BTreeMap<ObjectKey, Option<Arc<IndexRecord>>>, StoreError> {
        let (unsaved, replaced) = {
            let inventory = self.inventory.lock();
            (inventory.unsaved.clone(), inventory.replaced.clone())
        };
        self.disk.sync(&Vec::from_iter(unsaved.values().flatten().map(|record| record.file)))?;
        replaced.iter().for_each(|&file| self.disk.delete(file));
        self.inventory.lock().replaced.retain(|file| !replaced.contains(file));
        Ok(unsaved)
    }

    /// Makes the data durable, and only then the index that names it.
    pub(super) fn commit(&self) -> Result<(), StoreError> {
        let _committing = self.committing.lock();
        let unsaved = self.sync_unsaved()?;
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
        mut records: impl Iterator<Item = (ObjectKey, Option<IndexRecord>)>,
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
