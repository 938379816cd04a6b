//! The objects on disk. The core says what is worth keeping; the store does the keeping.

mod body_file;
mod database;
mod disk;
mod index;
mod inventory;
mod load;
mod object;
mod pins;
mod read;
mod record;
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
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use std::sync::atomic::AtomicBool;

use body_file::{BodyFile, Damage, OpenedFile, SMALL};
use coopcache_control::files::FileError;
use coopcache_control::messages::Event;
use coopcache_proto::ObjectKey;
use database::Database;
pub(crate) use disk::Disk;
use index::Index;
use inventory::Inventory;
pub(crate) use object::{
    Chunk, Credentials, Interest, Kept, Meta, Object, Pace, Privacy, Progress, Tails, Whereabouts,
    strong_version,
};
use parking_lot::Mutex;
pub(crate) use record::IndexRecord;
use record::StoreEntry;
pub(crate) use state::{Absence, InUse, QueueRecord, StateDb, StateDir};
use tokio::sync::{Notify, Semaphore};
pub(crate) use write::Admission;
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

    async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let store = self.clone();
        let job = move || {
            let _changing = store.changing.lock();
            work(&store)
        };
        self.writer.run(job).await
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    pub(crate) fn free_on_disk(&self) -> Option<u64> {
        self.disk.space().map(|(_, free)| free)
    }

    /// Gives back the descriptors of the objects that nobody is reading.
    pub(crate) fn close_idle(&self) {
        self.inventory.lock().recent.clear();
    }

    /// All objects, a page at a time.
    pub(crate) fn pages(&self) -> impl Iterator<Item = Vec<(ObjectKey, StoreEntry)>> {
        let mut after = Bound::Unbounded;
        std::iter::from_fn(move || {
            let inventory = self.inventory.lock();
            let next = inventory.entries.range((after, Bound::Unbounded)).take(PAGE);
            let page: Vec<_> = next.map(|(key, entry)| (*key, *entry)).collect();
            after = Bound::Excluded(page.last()?.0);
            Some(page)
        })
    }

    /// All objects' records. It reads the disk, and so blocks.
    pub(crate) fn records(&self) -> impl Iterator<Item = IndexRecord> {
        self.pages().flatten().filter_map(|(key, _)| self.record(key))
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
        let file = {
            let inventory = self.inventory.lock();
            if let Some(unsaved) = inventory.unsaved.get(&key) {
                return unsaved.as_deref().cloned();
            }
            inventory.entries.get(&key)?.file
        };
        self.index
            .record(key)
            .filter(|record| record.file == file)
            .or_else(|| self.disk.examine(file))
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
        let mut variants = inventory.entries.range(resource.all_variants());
        variants.any(|(_, it)| it.complete && !it.vary_marker)
    }

    /// Whether any part of a resource is stored.
    pub(crate) fn has_some(&self, resource: ObjectKey) -> bool {
        self.inventory.lock().entries.range(resource.all_variants()).any(|(_, it)| !it.vary_marker)
    }

    fn keys_of(&self, resource: ObjectKey) -> BTreeSet<ObjectKey> {
        let inventory = self.inventory.lock();
        let stored = inventory.entries.range(resource.all_variants()).map(|(key, _)| key);
        let unstored = inventory.in_use.keys().filter(|key| key.resource() == resource);
        stored.chain(unstored).copied().collect()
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
            self.set_meta(object, meta.expired()).await;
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
        let space =
            Self::record_of(object).map(|record| (Arc::downgrade(object), record.footprint()));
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
        let (object, entry) = {
            let inventory = &mut *self.inventory.lock();
            let object = inventory.in_use.remove(&key).and_then(|object| object.upgrade());
            inventory.recent.pop(&key);
            (object, inventory.remove(key))
        };
        object.inspect(|object| self.stop_storing(object));
        self.mesh.tell(coopcache_proto::Event::Removed(key));
        self.disk.delete(entry?.file);
        self.changed.notify_one();
        if let Some(IndexRecord { url, vary_marker: false, .. }) = record {
            self.stats.report(|| Event::Removed { url, reason: reason.to_owned() });
        }
        entry
    }
}

/// Reads the same bytes as an object's file, as its head, and as a row of the index.
#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(file: &Path, bytes: &[u8]) {
    use coopcache_proto::codec;

    if let Ok(opened) = BodyFile::open(file, 1) {
        let _ = (opened.file.slots(), opened.file.read_chunk(0, opened.meta.head.chunk_len(0)));
    }
    if let Some(meta) = Kept::decode(bytes).and_then(Meta::read) {
        let record = IndexRecord::new(&meta, 1, 1, Default::default());
        let _ = (meta.age(), meta.popularity(), record.holding(None));
    }
    if let Ok((record, _)) = codec::decode::<index::Row>(bytes) {
        let _ = (
            record.holding(Some(crate::sys::Stamp::now())),
            record.is_sound().then(|| record.footprint()),
        );
    }
}
