//! The little that memory has of each stored object: enough to find it, and to add up sizes.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;

use coopcache_proto::{ObjectKey, Table};

use super::slabs::Slot;
use super::{IndexRecord, Place};

/// Padding would add half to it.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub(crate) struct StoreEntry {
    place: u64,
    /// Where the index has its record, if it has.
    pub(super) row: Option<Slot>,
    pub bytes: u64,
    pub complete: bool,
    pub vary_marker: bool,
}

impl StoreEntry {
    pub(super) fn of(record: &IndexRecord, row: Option<Slot>) -> Self {
        let &IndexRecord { place, bytes, complete, vary_marker, .. } = record;
        Self { place: place.into(), row, bytes, complete, vary_marker }
    }

    pub(super) fn place(&self) -> Place {
        self.place.into()
    }

    pub(super) fn with_row(self, row: Option<Slot>) -> Self {
        Self { row, ..self }
    }
}

/// The key and the entry of a packed object that is no variant. There may be a million of these.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
struct ShortEntry {
    resource: [u8; 16],
    slot: Slot,
    row: Option<Slot>,
    bytes: u16,
    vary_marker: bool,
}

impl ShortEntry {
    fn of(key: ObjectKey, entry: StoreEntry) -> Option<Self> {
        let (Place::Slot(slot), true) = (entry.place(), entry.complete) else { return None };
        let (resource, bytes) = (key.resource_hash()?, entry.bytes.try_into().ok()?);
        Some(Self { resource, slot, row: entry.row, bytes, vary_marker: entry.vary_marker })
    }

    fn in_full(self) -> (ObjectKey, StoreEntry) {
        let Self { resource, slot, row, bytes, vary_marker } = self;
        let (place, bytes) = (Place::Slot(slot).into(), bytes.into());
        let entry = StoreEntry { place, row, bytes, complete: true, vary_marker };
        (ObjectKey::of_resource_hash(resource), entry)
    }
}

/// How far a walk through all entries has come.
pub(super) enum Cursor {
    Full(Bound<ObjectKey>),
    /// A removal moves the last entry down. Walking down too may meet that twice, but misses none.
    Short(usize),
}

impl Cursor {
    pub(super) const START: Self = Self::Full(Bound::Unbounded);
}

#[derive(Default)]
pub(super) struct Entries {
    short: Table<ShortEntry>,
    full: BTreeMap<ObjectKey, StoreEntry>,
    /// Any client can choose URLs whose keys are alike.
    hasher: RandomState,
}

fn hash_of(hasher: &RandomState) -> impl Fn(&ShortEntry) -> u64 {
    |entry| hasher.hash_one(u128::from_ne_bytes(entry.resource))
}

impl Entries {
    pub(super) fn len(&self) -> usize {
        self.short.entries().len() + self.full.len()
    }

    pub(super) fn reserve_packed(&mut self, objects: usize) {
        self.short.reserve(objects, hash_of(&self.hasher));
    }

    fn position(&self, key: &ObjectKey) -> Option<usize> {
        let resource = key.resource_hash()?;
        let hash = self.hasher.hash_one(u128::from_ne_bytes(resource));
        self.short.position(hash, |entry| entry.resource == resource)
    }

    fn get_short(&self, key: &ObjectKey) -> Option<(ObjectKey, StoreEntry)> {
        Some(self.short.entries()[self.position(key)?].in_full())
    }

    pub(super) fn get(&self, key: &ObjectKey) -> Option<StoreEntry> {
        self.get_short(key).map(|(_, entry)| entry).or_else(|| self.full.get(key).copied())
    }

    pub(super) fn insert(&mut self, key: ObjectKey, entry: StoreEntry) {
        match (ShortEntry::of(key, entry), self.position(&key)) {
            (Some(short), Some(position)) => self.short.entries_mut()[position] = short,
            (Some(short), None) => {
                self.full.remove(&key);
                let hash_of = hash_of(&self.hasher);
                self.short.push(hash_of(&short), short, hash_of);
            }
            (None, position) => {
                position.map(|at| self.short.swap_remove(at, hash_of(&self.hasher)));
                self.full.insert(key, entry);
            }
        }
    }

    pub(super) fn remove(&mut self, key: &ObjectKey) -> Option<StoreEntry> {
        match self.position(key) {
            Some(at) => Some(self.short.swap_remove(at, hash_of(&self.hasher)).in_full().1),
            None => self.full.remove(key),
        }
    }

    pub(super) fn variants(
        &self,
        resource: ObjectKey,
    ) -> impl Iterator<Item = (ObjectKey, StoreEntry)> {
        let full = self.full.range(resource.all_variants()).map(|(key, entry)| (*key, *entry));
        self.get_short(&resource.resource()).into_iter().chain(full)
    }

    /// The next entries, in no useful order. There are none only at the end.
    pub(super) fn page(&self, cursor: &mut Cursor, most: usize) -> Vec<(ObjectKey, StoreEntry)> {
        match cursor {
            Cursor::Full(after) => {
                let next = self.full.range((*after, Bound::Unbounded)).take(most);
                let page = Vec::from_iter(next.map(|(key, entry)| (*key, *entry)));
                let Some((last, _)) = page.last() else {
                    *cursor = Cursor::Short(usize::MAX);
                    return self.page(cursor, most);
                };
                *after = Bound::Excluded(*last);
                page
            }
            Cursor::Short(before) => {
                let end = self.short.entries().len().min(*before);
                *before = end.saturating_sub(most);
                self.short.entries()[*before..end].iter().map(|entry| entry.in_full()).collect()
            }
        }
    }
}
