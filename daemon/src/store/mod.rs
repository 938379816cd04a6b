//! The objects on disk. The core says what is worth keeping; the store does the keeping.

mod body_file;
mod database;
mod disk;
mod record;
mod upkeep;
mod vault;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

pub(crate) use body_file::{BodyFile, Damage};
use coopcache_control::messages::Event;
use coopcache_proto::ObjectKey;
pub(crate) use disk::Disk;
use lru::LruCache;
use parking_lot::Mutex;
pub(crate) use record::Record;
use tokio::sync::Notify;
use tracing::warn;
pub(crate) use vault::Vault;

use crate::config::Config;
use crate::member::Member;
use crate::object::{Chunk, Object, Progress};

/// Objects kept open after their last reader has left.
const KEPT_OPEN: NonZeroUsize = NonZeroUsize::new(128).unwrap();

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub(crate) struct StoreError {
    path: PathBuf,
    cause: String,
}

impl StoreError {
    fn at(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self { path: path.into(), cause: cause.to_string() }
    }
}

struct Contents {
    records: BTreeMap<ObjectKey, Record>,
    /// The current version of each object in use, stored or not.
    in_use: HashMap<ObjectKey, Weak<Object>>,
    recent: LruCache<ObjectKey, Arc<Object>>,
    pins: BTreeMap<ObjectKey, String>,
    /// Records and files that have changed since the last commit.
    unsaved: BTreeSet<ObjectKey>,
    unsynced: HashSet<u64>,
}

pub(crate) struct Store {
    disk: Disk,
    capacity: u64,
    config: Arc<Config>,
    member: Arc<Member>,
    /// Never held over a call to the core or the disk, so that hits wait for neither.
    contents: Mutex<Contents>,
    /// Held by whoever changes what is stored, to keep the records and the core in step.
    changing: Mutex<()>,
    committing: Mutex<()>,
    changed: Notify,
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
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(crate) async fn get(self: &Arc<Self>, key: ObjectKey) -> Option<Arc<Object>> {
        {
            let contents = &mut *self.contents.lock();
            if let Some(object) =
                contents.recent.get(&key).cloned().or_else(|| contents.in_use(&key))
            {
                return Some(object);
            }
            contents.records.get(&key)?;
        }
        let store = self.clone();
        blocking(move || store.load(key)).await
    }

    fn load(&self, key: ObjectKey) -> Option<Arc<Object>> {
        let id = self.contents.lock().records.get(&key)?.file;
        let (file, meta) = match self.disk.open_file(id) {
            Ok((file, meta)) if meta.head.key == key => (file, meta),
            // Out of descriptors, say: nothing is wrong with the object.
            Err(Damage::Disk(error)) if error.kind() != std::io::ErrorKind::NotFound => {
                return None;
            }
            other => {
                self.remove_damaged(key, id, &other.err().unwrap_or(Damage::Altered));
                return None;
            }
        };
        let contents = &mut *self.contents.lock();
        contents.in_use(&key).or_else(|| {
            let record = contents.records.get(&key).filter(|record| record.file == id)?;
            Some(contents.register(Object::new(
                Progress::new(meta, record.chunks.clone(), true),
                Some(file),
            )))
        })
    }

    /// Reads a chunk that is on disk. One that is damaged counts as missing from then on.
    pub(crate) async fn read(self: &Arc<Self>, object: &Arc<Object>, index: u32) -> Option<Chunk> {
        let (store, object) = (self.clone(), object.clone());
        blocking(move || {
            let (length, checked) =
                object.look(|it| (it.meta.head.chunk_len(index), it.checked.contains(index)));
            match object.file.as_ref()?.read_chunk(index, length, !checked) {
                Ok(chunk) => {
                    object.look(|progress| progress.checked.insert(index));
                    Some(chunk)
                }
                Err(damage) => {
                    warn!("chunk {index} of {:?} is lost: {damage}", object.meta().head.url);
                    object.change(|progress| {
                        progress.on_disk.remove(index);
                        progress.checked.remove(index);
                    });
                    store.record_change(&object);
                    None
                }
            }
        })
        .await
    }

    pub(crate) fn records(&self) -> Vec<Record> {
        self.contents.lock().records.values().cloned().collect()
    }

    /// The whole objects whose URL is `wanted`.
    pub(crate) fn find(&self, wanted: impl Fn(&str) -> bool) -> Vec<(ObjectKey, String)> {
        let contents = self.contents.lock();
        let found =
            contents.records.values().filter(|record| record.complete && wanted(&record.url));
        found.map(|record| (record.key, record.url.clone())).collect()
    }

    /// Whether some variant of a resource is stored whole.
    pub(crate) fn has_whole(&self, resource: ObjectKey) -> bool {
        let contents = self.contents.lock();
        contents
            .records
            .range(resource.all_variants())
            .any(|(_, record)| record.complete && !record.signpost)
    }

    pub(crate) fn pins(&self) -> BTreeMap<ObjectKey, String> {
        self.contents.lock().pins.clone()
    }

    pub(crate) fn set_pins(&self, pins: BTreeMap<ObjectKey, String>) {
        self.member.with(|node, _| node.set_pins(pins.keys().copied().collect()));
        self.contents.lock().pins = pins;
    }

    /// Whether peers may have an object with this URL, fetched in this way.
    pub(crate) fn may_share(&self, url: &str, personal: bool) -> bool {
        !personal && self.config.may_share(url)
    }

    /// Removes every variant of a resource.
    pub(crate) async fn purge(
        self: &Arc<Self>,
        resource: ObjectKey,
        reason: &'static str,
    ) -> Vec<Record> {
        let store = self.clone();
        blocking(move || {
            let _changing = store.changing.lock();
            let keys: BTreeSet<_> = {
                let contents = store.contents.lock();
                let unstored = contents.in_use.keys().filter(|key| key.resource() == resource);
                contents
                    .records
                    .range(resource.all_variants())
                    .map(|(key, _)| key)
                    .chain(unstored)
                    .copied()
                    .collect()
            };
            keys.into_iter().filter_map(|key| store.remove(key, reason)).collect()
        })
        .await
    }

    /// Lets an object's readers finish, and has nobody else find it.
    pub(crate) async fn discard(self: &Arc<Self>, object: &Arc<Object>, reason: &'static str) {
        let (store, object) = (self.clone(), object.clone());
        blocking(move || {
            let _changing = store.changing.lock();
            if store.is_current(&object) {
                store.remove(object.key, reason);
            }
        })
        .await;
    }

    pub(crate) fn is_current(&self, object: &Arc<Object>) -> bool {
        self.contents
            .lock()
            .in_use(&object.key)
            .is_some_and(|current| Arc::ptr_eq(&current, object))
    }

    fn remove_damaged(&self, key: ObjectKey, file: u64, damage: &Damage) {
        let _changing = self.changing.lock();
        let unchanged =
            self.contents.lock().records.get(&key).is_some_and(|record| record.file == file);
        if let Some(record) = unchanged.then(|| self.remove(key, "damaged")).flatten() {
            warn!("{:?} is lost: {damage}", record.url);
        }
    }

    /// The caller holds `changing`.
    fn remove(&self, key: ObjectKey, reason: &str) -> Option<Record> {
        let (object, record) = {
            let contents = &mut *self.contents.lock();
            let object = contents.in_use.remove(&key).and_then(|object| object.upgrade());
            contents.recent.pop(&key);
            (object, contents.records.remove(&key))
        };
        object.inspect(|object| object.change(|progress| progress.storing = false));
        self.member.with(|node, _| node.removed(&key));
        let record = record?;
        self.disk.delete(record.file);
        self.contents.lock().unsaved.insert(key);
        self.changed.notify_one();
        if !record.signpost {
            self.member
                .stats
                .report(|| Event::Removed { url: record.url.clone(), reason: reason.to_owned() });
        }
        Some(record)
    }
}

impl Contents {
    fn in_use(&self, key: &ObjectKey) -> Option<Arc<Object>> {
        self.in_use.get(key)?.upgrade()
    }

    fn register(&mut self, object: Arc<Object>) -> Arc<Object> {
        // Sweeping only when the table would grow keeps the cost constant for each object.
        if self.in_use.len() == self.in_use.capacity() {
            self.in_use.retain(|_, object| object.strong_count() > 0);
            self.in_use.reserve(self.in_use.len());
        }
        self.in_use.insert(object.key, Arc::downgrade(&object));
        if object.file.is_some() {
            self.recent.put(object.key, object.clone());
        }
        object
    }
}
