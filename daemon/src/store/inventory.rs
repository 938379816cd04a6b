//! What the store has in memory. For most objects that is a [`StoreEntry`]; the index has the rest.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};

use coopcache_proto::object::chunks_of;
use coopcache_proto::registry::apt;
use coopcache_proto::{ChunkSet, ObjectKey};
use lru::LruCache;

use super::successor::Successor;
use super::{IndexRecord, Object, StoreEntry};

const LENGTHS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(super) struct Inventory {
    pub entries: BTreeMap<ObjectKey, StoreEntry>,
    /// The chunks of the objects that are not complete.
    parts: HashMap<ObjectKey, ChunkSet>,
    /// The URLs of repositories' main indexes, which each request for a package looks through.
    pub roots: BTreeMap<ObjectKey, String>,
    /// What the index does not say yet; `None` for an object that has gone.
    pub unsaved: BTreeMap<ObjectKey, Option<Arc<IndexRecord>>>,
    /// The current version of each object in use, stored or not.
    pub in_use: HashMap<ObjectKey, Weak<Object>>,
    /// Objects that are kept open after their last reader has left.
    pub recent: LruCache<ObjectKey, Arc<Object>>,
    pub successors: HashMap<ObjectKey, Successor>,
    /// The files of copies that have been replaced, until their successors are synced.
    pub replaced: Vec<u64>,
    /// Objects that have gone but are still being read, with the space that their files hold.
    pub lingering: Vec<(Weak<Object>, u64)>,
    /// The lengths of some replies that stated none, and were not kept.
    pub lengths: LruCache<ObjectKey, u64>,
}

impl Inventory {
    pub(super) fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            parts: HashMap::new(),
            roots: BTreeMap::new(),
            unsaved: BTreeMap::new(),
            in_use: HashMap::new(),
            recent: LruCache::sparse(NonZeroUsize::MIN),
            successors: HashMap::new(),
            replaced: Vec::new(),
            lingering: Vec::new(),
            lengths: LruCache::sparse(LENGTHS_REMEMBERED),
        }
    }

    pub(super) fn set(&mut self, record: IndexRecord) {
        self.note_particulars(&record);
        self.entries.insert(record.key, record.entry());
        self.unsaved.insert(record.key, Some(Arc::new(record)));
    }

    /// Records a partial object's chunks or a main index's URL, which an entry has no room for.
    pub(super) fn note_particulars(&mut self, record: &IndexRecord) {
        self.forget_particulars(&record.key);
        if !record.complete {
            self.parts.insert(record.key, record.chunks.clone());
        } else if apt::is_root(&record.url) {
            self.roots.insert(record.key, record.url.clone());
        }
    }

    fn forget_particulars(&mut self, key: &ObjectKey) {
        self.parts.remove(key);
        self.roots.remove(key);
    }

    pub(super) fn remove(&mut self, key: ObjectKey) -> Option<StoreEntry> {
        let entry = self.entries.remove(&key)?;
        self.forget_particulars(&key);
        self.unsaved.insert(key, None);
        Some(entry)
    }

    /// What an object has on disk, if it still is in `file`.
    pub(super) fn chunks(&self, key: &ObjectKey, file: u64) -> Option<ChunkSet> {
        let entry = self.entries.get(key).filter(|entry| entry.file == file)?;
        let all = || ChunkSet::up_to(chunks_of(&(0..entry.bytes)).end);
        Some(self.parts.get(key).cloned().unwrap_or_else(all))
    }

    pub(super) fn in_use(&self, key: &ObjectKey) -> Option<Arc<Object>> {
        self.in_use.get(key)?.upgrade()
    }

    pub(super) fn successor(&self, key: &ObjectKey) -> Option<Arc<Object>> {
        self.successors.get(key)?.object.upgrade()
    }

    /// Returns any object that this pushes out of `recent`, to be closed outside the lock.
    pub(super) fn register(
        &mut self,
        object: &Arc<Object>,
        kept_open: NonZeroUsize,
    ) -> Option<Arc<Object>> {
        // Sweeping only when the table would grow keeps the cost constant for each object.
        if self.in_use.len() == self.in_use.capacity() {
            self.in_use.retain(|_, object| object.strong_count() > 0);
            self.in_use.reserve(self.in_use.len());
        }
        self.in_use.insert(object.key, Arc::downgrade(object));
        object.file.as_ref()?;
        self.recent.resize(kept_open);
        self.recent.push(object.key, object.clone()).map(|(_, closed)| closed)
    }
}
