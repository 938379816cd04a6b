//! What the store has in memory. For most objects that is a [`StoreEntry`]; the index has the rest.

use std::collections::{BTreeMap, HashMap, VecDeque, hash_map};
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};

use coopcache_proto::object::chunks_of;
use coopcache_proto::registry::apt;
use coopcache_proto::{ChunkSet, ObjectKey};
use lru::LruCache;

use super::entries::Entries;
use super::slabs::Slot;
use super::successor::Successor;
use super::{IndexRecord, Object, Place, StoreEntry};

const LENGTHS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// By the time that this many more have been opened, a hit is most likely done with its object.
const OPENED_MEANWHILE: usize = 8;

pub(super) struct Inventory {
    pub entries: Entries,
    /// The chunks of the objects that are not complete.
    parts: HashMap<ObjectKey, ChunkSet>,
    /// The URLs of repositories' main indexes, which each request for a package looks through.
    pub roots: BTreeMap<ObjectKey, String>,
    /// What the index does not say yet.
    pub unsaved: BTreeMap<ObjectKey, Arc<IndexRecord>>,
    /// The rows that the index is still to erase.
    pub dead_rows: Vec<Slot>,
    /// The current version of each object in use, stored or not.
    pub in_use: HashMap<ObjectKey, Weak<Object>>,
    /// The last keys to have entered `in_use`.
    latest: VecDeque<ObjectKey>,
    /// Objects that are kept open after their last reader has left.
    pub recent: LruCache<ObjectKey, Arc<Object>>,
    /// Some bytes of the key of each of the last objects to be opened, at a place that another gives.
    just_opened: [[u8; 3]; 256],
    pub successors: HashMap<ObjectKey, Successor>,
    /// Copies that have been replaced, until their successors are synced.
    pub replaced: Vec<(ObjectKey, Place)>,
    /// Objects that have gone but are still being read, with the space that their files hold.
    pub lingering: Vec<(Weak<Object>, u64)>,
    /// The lengths of some replies that stated none, and were not kept.
    pub lengths: LruCache<ObjectKey, u64>,
}

impl Inventory {
    pub(super) fn new() -> Self {
        Self {
            entries: Entries::default(),
            parts: HashMap::new(),
            roots: BTreeMap::new(),
            unsaved: BTreeMap::new(),
            dead_rows: Vec::new(),
            in_use: HashMap::new(),
            latest: VecDeque::new(),
            recent: LruCache::sparse(NonZeroUsize::MIN),
            just_opened: [[0; 3]; 256],
            successors: HashMap::new(),
            replaced: Vec::new(),
            lingering: Vec::new(),
            lengths: LruCache::sparse(LENGTHS_REMEMBERED),
        }
    }

    pub(super) fn set(&mut self, record: IndexRecord) {
        self.forget_particulars(&record.key);
        self.note(&record, self.entries.get(&record.key).and_then(|entry| entry.row));
        self.unsaved.insert(record.key, Arc::new(record));
    }

    /// Notes the row that has been written for an object, which may have gone meanwhile.
    pub(super) fn set_row(&mut self, key: ObjectKey, row: Option<Slot>) {
        let Some(entry) = self.entries.get(&key) else { return self.dead_rows.extend(row) };
        self.dead_rows.extend(entry.row);
        self.entries.insert(key, entry.with_row(row));
    }

    /// Makes an entry. A partial object's chunks and a main index's URL are kept beside it.
    pub(super) fn note(&mut self, record: &IndexRecord, row: Option<Slot>) {
        self.entries.insert(record.key, StoreEntry::of(record, row));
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
        self.unsaved.remove(&key);
        self.dead_rows.extend(entry.row);
        Some(entry)
    }

    /// What an object has on disk, if it still is in this place.
    pub(super) fn chunks(&self, key: &ObjectKey, place: Place) -> Option<ChunkSet> {
        let entry = self.entries.get(key).filter(|entry| entry.place() == place)?;
        let all = || ChunkSet::up_to(chunks_of(&(0..entry.bytes)).end);
        Some(self.parts.get(key).cloned().unwrap_or_else(all))
    }

    /// Whether nothing is stored, or in use, under a key.
    pub(super) fn is_vacant(&self, key: &ObjectKey) -> bool {
        self.entries.get(key).is_none()
            && self.in_use.get(key).is_none_or(|object| object.strong_count() == 0)
            && !self.successors.contains_key(key)
    }

    pub(super) fn in_use(&self, key: &ObjectKey) -> Option<Arc<Object>> {
        self.in_use.get(key)?.upgrade()
    }

    pub(super) fn successor(&self, key: &ObjectKey) -> Option<Arc<Object>> {
        self.successors.get(key)?.object.upgrade()
    }

    fn was_just_opened(&mut self, key: ObjectKey) -> bool {
        let [place, mark @ ..] = [0, 1, 2, 3].map(|at| key.0[at] ^ key.0[16 + at]);
        std::mem::replace(&mut self.just_opened[usize::from(place)], mark) == mark
    }

    /// One object freed for each that is made stays in the allocator's cache for this thread. A
    /// sweep's hundreds would wait for the lock of the thread that made them.
    fn forget_unused(&mut self) {
        if self.latest.len() == OPENED_MEANWHILE
            && let Some(key) = self.latest.pop_front()
            && let hash_map::Entry::Occupied(entry) = self.in_use.entry(key)
            && entry.get().strong_count() == 0
        {
            entry.remove();
        }
        // Sweeping only when the table would grow keeps the cost constant for each object.
        if self.in_use.len() == self.in_use.capacity() {
            self.in_use.retain(|_, object| object.strong_count() > 0);
            self.in_use.reserve(self.in_use.len());
        }
    }

    /// Returns any object that this pushes out of `recent`, to be closed outside the lock.
    pub(super) fn register(
        &mut self,
        object: &Arc<Object>,
        kept_open: NonZeroUsize,
    ) -> Option<Arc<Object>> {
        self.forget_unused();
        self.latest.push_back(object.key);
        self.in_use.insert(object.key, Arc::downgrade(object));
        // A packed object is quickly read again, and pushing each through `recent` would cost more.
        let is_kept_open = object.file.get().is_some()
            || (self.was_just_opened(object.key) && object.look(|progress| progress.storing));
        match is_kept_open {
            true => self.keep_open(object, kept_open),
            false => self.recent.pop(&object.key),
        }
    }

    /// Returns any object that this pushes out, like [`Self::register`].
    pub(super) fn keep_open(
        &mut self,
        object: &Arc<Object>,
        kept_open: NonZeroUsize,
    ) -> Option<Arc<Object>> {
        self.recent.resize(kept_open);
        self.recent.push(object.key, object.clone()).map(|(_, closed)| closed)
    }
}
