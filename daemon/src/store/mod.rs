//! The objects on disk. The core says what is worth keeping; the store does the keeping.

mod admit;
mod body_file;
mod compact;
mod disk;
mod entries;
mod heads;
mod holdings;
mod index;
mod inventory;
mod load;
mod object;
mod packed;
mod pins;
mod read;
mod record;
mod slabs;
#[cfg_attr(not(feature = "old-formats"), path = "no_sled.rs")]
mod sled;
mod space;
mod state;
mod successor;
mod upkeep;
mod write;
mod writer;

#[cfg(test)]
pub(crate) mod tests;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub(crate) use admit::Admission;
use body_file::{BodyFile, Damage};
use coopcache_control::files::FileError;
use coopcache_control::messages::Event;
use coopcache_proto::ObjectKey;
pub(crate) use disk::Disk;
use entries::{Cursor, StoreEntry};
use index::Index;
use inventory::Inventory;
pub(crate) use object::{
    Chunk, Credentials, Interest, Kept, Meta, Object, Pace, Privacy, Progress, Tails, Whereabouts,
    strong_version,
};
use parking_lot::Mutex;
pub(crate) use record::IndexRecord;
use record::Place;
pub(crate) use state::{Absence, InUse, QueueRecord, StateDb, StateDir, is_trial_of_database};
use tokio::sync::{Notify, Semaphore};
use writer::Writer;

use crate::config::LiveConfig;
use crate::mesh::MeshHandle;
use crate::metrics::Stats;

/// Whoever goes through all objects takes this many at a time, so that hits need not wait.
const PAGE: usize = 512;
const READERS: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub(crate) struct StoreError {
    path: PathBuf,
    cause: io::Error,
}

impl StoreError {
    fn at(path: &Path, cause: io::Error) -> Self {
        Self { path: path.into(), cause }
    }
}

impl From<FileError> for StoreError {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Io { path, source } => Self { path, cause: source },
            FileError::Encoding { path, .. } | FileError::MeshKey { path, .. } => {
                Self { path, cause: io::ErrorKind::InvalidData.into() }
            }
        }
    }
}

pub(crate) struct Store {
    dir: Arc<StateDir>,
    disk: Disk,
    index: Index,
    space: Mutex<space::Space>,
    config: LiveConfig,
    stats: Arc<Stats>,
    mesh: Arc<MeshHandle>,
    /// Never held over a call to the core or the disk, so that hits wait for neither.
    inventory: Mutex<Inventory>,
    /// Held by whoever changes what is stored, to keep the entries and the core in step.
    changing: Mutex<()>,
    committing: Mutex<()>,
    pins: Mutex<pins::Pins>,
    /// Reads wait for a permit here, so that a waiting read takes no thread.
    readers: Semaphore,
    writer: Writer,
    changed: Notify,
    batch_full: Notify,
    /// Whether what was on disk at the start has been taken in.
    loaded: AtomicBool,
    /// Why the disk takes no objects for now.
    trouble: Mutex<Option<String>>,
}

/// Runs disk work off the network's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The daemon is stopping.
        Err(_) => std::future::pending().await,
    }
}

impl Store {
    /// It is empty until [`Self::mend`] has read the disk.
    pub(crate) fn new(
        dir: Arc<StateDir>,
        config: LiveConfig,
        stats: Arc<Stats>,
        mesh: Arc<MeshHandle>,
    ) -> Arc<Self> {
        Arc::new(Self {
            disk: Disk::new(dir.path()),
            index: Index::new(dir.path()),
            space: space::Space::of(config.get().cache.size.unwrap_or(0)).into(),
            config,
            stats,
            mesh,
            inventory: Mutex::new(Inventory::new()),
            changing: Mutex::new(()),
            committing: Mutex::new(()),
            pins: Mutex::default(),
            readers: Semaphore::new(READERS),
            writer: Writer::start(),
            changed: Notify::new(),
            batch_full: Notify::new(),
            loaded: false.into(),
            trouble: dir.unusable().into(),
            dir,
        })
    }

    async fn read_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let (_turn, store) = (self.readers.acquire().await, self.clone());
        blocking(move || work(&store)).await
    }

    fn change<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> impl Future<Output = T> {
        let store = self.clone();
        let job = move || {
            let _changing = store.changing.lock();
            work(&store)
        };
        self.writer.run(Box::new(job))
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Returns only if neither the store nor the core hangs.
    pub(crate) fn prove_alive(&self) {
        self.mesh.used_bytes();
        drop(self.inventory.lock());
    }

    pub(crate) fn free_on_disk(&self) -> Option<u64> {
        self.disk.space().map(|(_, free)| free)
    }

    /// Gives back the descriptors of the objects that nobody is reading.
    pub(crate) fn close_idle(&self) {
        self.inventory.lock().recent.clear();
    }

    /// All objects, a page at a time. While others come and go, one may be met twice.
    pub(crate) fn pages(&self) -> impl Iterator<Item = Vec<(ObjectKey, StoreEntry)>> {
        let mut cursor = Cursor::START;
        std::iter::from_fn(move || {
            Some(self.inventory.lock().entries.page(&mut cursor, PAGE)).filter(|it| !it.is_empty())
        })
    }

    /// All objects' records. It reads the disk, and so blocks.
    pub(crate) fn records(&self) -> impl Iterator<Item = IndexRecord> {
        self.pages().flatten().filter_map(|(key, _)| self.record(key))
    }

    /// The records that are wanted, each once, and a vary marker before its variants. It blocks.
    pub(crate) fn sorted_records(
        &self,
        is_wanted: impl Fn(&IndexRecord) -> bool,
    ) -> Vec<IndexRecord> {
        let mut records = Vec::from_iter(self.records().filter(is_wanted));
        records.sort_unstable_by_key(|record| record.key);
        records.dedup_by_key(|record| record.key);
        records
    }

    /// The largest objects, the largest first. Reads the disk.
    pub(crate) fn largest(&self, count: usize) -> Vec<IndexRecord> {
        let mut largest = BTreeSet::new();
        for (key, entry) in self.pages().flatten().filter(|(_, entry)| !entry.vary_marker) {
            largest.insert((entry.bytes, key));
            if largest.len() > count {
                largest.pop_first();
            }
        }
        largest.into_iter().rev().filter_map(|(_, key)| self.record(key)).collect()
    }

    fn record(&self, key: ObjectKey) -> Option<IndexRecord> {
        let entry = {
            let inventory = self.inventory.lock();
            if let Some(unsaved) = inventory.unsaved.get(&key) {
                return Some(IndexRecord::clone(unsaved));
            }
            inventory.entries.get(&key)?
        };
        if entry.place() == Place::Awaited {
            let object = self.inventory.lock().in_use(&key)?;
            return Self::record_of(&object);
        }
        let saved = entry.row.and_then(|row| self.index.row(row)).map(|(record, _)| record);
        let is_right = |record: &IndexRecord| (record.key, record.place) == (key, entry.place());
        saved.filter(is_right).or_else(|| self.disk.examine(entry.place()).filter(is_right))
    }

    /// The main indexes of repositories that are stored whole, and whose URL is `wanted`.
    pub(crate) fn roots(&self, wanted: impl Fn(&str) -> bool) -> Vec<(ObjectKey, String)> {
        let inventory = self.inventory.lock();
        let found = inventory.roots.iter().filter(|(_, url)| wanted(url));
        found.map(|(key, url)| (*key, url.clone())).collect()
    }

    /// Whether some variant of a resource is stored whole.
    pub(crate) fn has_whole(&self, resource: ObjectKey) -> bool {
        let inventory = self.inventory.lock();
        inventory.entries.variants(resource).any(|(_, it)| it.complete && !it.vary_marker)
    }

    /// Whether any part of a resource is stored.
    pub(crate) fn has_some(&self, resource: ObjectKey) -> bool {
        let is_listed =
            self.inventory.lock().entries.variants(resource).any(|(_, it)| !it.vary_marker);
        // A small object has no entry until its body has come.
        let is_coming = |key| {
            let object = self.inventory.lock().in_use(&key);
            object.is_some_and(|it| it.look(|it| it.storing && !it.meta.head.vary_marker))
        };
        is_listed || self.keys_of(resource).into_iter().any(is_coming)
    }

    fn keys_of(&self, resource: ObjectKey) -> BTreeSet<ObjectKey> {
        let inventory = self.inventory.lock();
        let stored = inventory.entries.variants(resource).map(|(key, _)| key);
        let unstored = inventory.in_use.keys().filter(|key| key.resource() == resource);
        stored.chain(unstored.copied()).collect()
    }

    pub(crate) async fn variants(self: &Arc<Self>, resource: ObjectKey) -> Vec<Arc<Object>> {
        let mut objects = Vec::new();
        for key in self.keys_of(resource) {
            objects.extend(self.settled(key).await);
            objects.extend(self.inventory.lock().successor(&key));
        }
        objects
    }

    /// Whether peers may have an object with this URL, fetched in this way.
    pub(crate) fn may_share(&self, url: &str, personal: bool) -> bool {
        !personal && self.config.get().may_share(url)
    }

    /// Removes every variant of a resource.
    pub(crate) async fn purge(
        self: &Arc<Self>,
        resource: ObjectKey,
        reason: &'static str,
    ) -> Vec<StoreEntry> {
        self.change(move |store| {
            let keys = store.keys_of(resource);
            keys.into_iter().filter_map(|key| store.remove(key, reason)).collect()
        })
        .await
    }

    /// Lets an object's readers finish, and has nobody else find it.
    pub(crate) async fn discard(self: &Arc<Self>, object: &Arc<Object>, reason: &'static str) {
        let object = object.clone();
        self.change(move |store| store.drop_version(&object, reason)).await;
    }

    /// The caller holds `changing`.
    fn drop_version(&self, object: &Arc<Object>, reason: &str) {
        if self.is_successor(object) {
            self.drop_successor(object.key);
        } else if self.is_current(object) {
            self.remove(object.key, reason);
        }
    }

    /// Has a copy used no more unless the origin confirms it, or cannot be reached.
    pub(crate) async fn expire(self: &Arc<Self>, object: &Arc<Object>) {
        let meta = object.meta();
        if !meta.head.vary_marker && !meta.is_named_by_digest() {
            Box::pin(self.set_meta(object, meta.expired())).await;
        }
    }

    /// Discards a sound copy that is not to be used any more. A pinned one only expires.
    pub(crate) async fn withdraw(self: &Arc<Self>, object: &Arc<Object>, reason: &'static str) {
        if self.is_pinned(object.key) {
            self.expire(object).await
        } else {
            self.discard(object, reason).await
        }
    }

    pub(crate) fn is_current(&self, object: &Arc<Object>) -> bool {
        let in_use = self.inventory.lock().in_use(&object.key);
        in_use.is_some_and(|it| Arc::ptr_eq(&it, object)) || self.is_successor(object)
    }

    /// Notes that an object's file is gone, or about to go. Its readers keep it open.
    fn stop_storing(&self, object: &Arc<Object>) {
        let in_a_file = Self::record_of(object).filter(|_| object.file.get().is_some());
        let space = in_a_file.map(|record| (Arc::downgrade(object), record.footprint()));
        object.change(|progress| progress.storing = false);
        let lingering = &mut self.inventory.lock().lingering;
        if lingering.len() == lingering.capacity() {
            lingering.retain(|(object, _)| object.strong_count() > 0);
        }
        lingering.extend(space);
    }

    /// The caller holds `changing`.
    fn remove(&self, key: ObjectKey, reason: &str) -> Option<StoreEntry> {
        self.drop_successor(key);
        let record = self.stats.is_watched().then(|| self.record(key)).flatten();
        let (object, entry, replaced) = {
            let inventory = &mut *self.inventory.lock();
            let object = inventory.in_use.remove(&key).and_then(|object| object.upgrade());
            inventory.recent.pop(&key);
            let replaced = Vec::from_iter(inventory.replaced.extract_if(.., |it| it.0 == key));
            (object, inventory.remove(key), replaced)
        };
        object.inspect(|object| self.stop_storing(object));
        self.mesh.tell(coopcache_proto::Event::Removed(key));
        // After a crash, a copy that it has replaced would come back.
        replaced.into_iter().for_each(|(_, place)| self.disk.delete(place));
        self.disk.delete(entry?.place());
        self.note_change();
        if let Some(IndexRecord { url, vary_marker: false, .. }) = record {
            self.stats.report(|| Event::Removed { url, reason: reason.to_owned() });
        }
        entry
    }
}

/// Reads the same bytes as an object's file, as its slot, as its head, and as a row of the index.
#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(file: &Path, bytes: &[u8]) {
    use coopcache_proto::codec;

    if let Ok((meta, file)) = BodyFile::open(file, 1) {
        let _ = (file.slots(), file.read_chunk(0, meta.head.chunk_len(0)));
    }
    let _ = packed::decode(slabs::Slot(std::num::NonZeroU32::MAX), bytes.to_vec().into());
    if let Some(meta) = Kept::decode(&bytes.to_vec().into()).and_then(Meta::read) {
        let record = IndexRecord::new(&meta, Place::Awaited, 1, Default::default());
        let _ = (meta.age(), meta.popularity(), record.holding(None));
    }
    if let Some(record) = index::row_in(bytes)
        .map(|row| row.0)
        .or(IndexRecord::read(&mut codec::Reader::new(bytes)).ok())
    {
        let _ = (
            record.holding(Some(crate::sys::Stamp::now())),
            record.is_sound().then(|| record.footprint()),
        );
    }
}
