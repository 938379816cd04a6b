//! What the index says of an object: enough to offer, list and evict it without opening its file.

use std::time::Duration;

use coopcache_proto::delta::Kin;
use coopcache_proto::object::{CHUNK_SIZE, MAX_LENGTH, Version};
use coopcache_proto::{ChunkSet, Holding, LASTING, ObjectKey};
use serde::{Deserialize, Serialize};

use super::BodyFile;
use crate::store::Meta;
use crate::sys::{Stamp, clock};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct IndexRecord {
    pub key: ObjectKey,
    pub url: String,
    pub vary_marker: bool,
    pub personal: bool,
    /// The bytes of the body that are held.
    pub bytes: u64,
    pub complete: bool,
    pub(super) file: u64,
    pub(super) head_room: usize,
    pub(super) chunks: ChunkSet,
    version: Version,
    /// The object had `fresh_for` left at `stamp`.
    stamp: Stamp,
    fresh_for: Duration,
}

/// The little of a record that stays in memory. Padding would add a third to it.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub(crate) struct StoreEntry {
    pub(super) file: u64,
    pub bytes: u64,
    pub complete: bool,
    pub vary_marker: bool,
}

impl IndexRecord {
    pub(super) fn new(meta: &Meta, file: u64, head_room: usize, chunks: ChunkSet) -> Self {
        Self {
            key: meta.head.key,
            url: meta.head.url.clone(),
            vary_marker: meta.head.vary_marker,
            personal: meta.kept.personal,
            bytes: bytes_in(meta, &chunks),
            complete: chunks.covers(&meta.head.chunks()),
            file,
            head_room,
            chunks,
            version: meta.head.version,
            stamp: meta.kept.stamp,
            // A vary marker is only a hint, which the next reply from the origin corrects.
            fresh_for: if meta.head.vary_marker {
                Duration::MAX
            } else {
                meta.freshness.lifetime.saturating_sub(meta.kept.age)
            },
        }
    }

    /// Whether its sizes can be added up.
    pub(super) fn is_sound(&self) -> bool {
        self.bytes <= MAX_LENGTH && self.head_room <= u32::MAX as usize / 2
    }

    pub(super) fn entry(&self) -> StoreEntry {
        StoreEntry {
            file: self.file,
            bytes: self.bytes,
            complete: self.complete,
            vary_marker: self.vary_marker,
        }
    }

    pub(crate) fn fresh_for(&self) -> Duration {
        self.fresh_for.saturating_sub(self.stamp.elapsed())
    }

    pub(super) fn footprint(&self) -> u64 {
        BodyFile::footprint(self.head_room, self.bytes)
    }

    /// Its place among its relatives, if it is a zip file that a digest names and its start is here.
    pub(super) fn kin(&self) -> Option<Kin> {
        let url = Some(&self.url).filter(|_| !self.personal && self.chunks.contains(0))?;
        Kin::of(url).filter(|_| self.key.resource() != ObjectKey::of(url))
    }

    /// A changeable copy from before this node `returned` is offered as one to be confirmed.
    pub(super) fn holding(&self, returned: Option<Stamp>) -> Holding {
        let is_suspect = |time: &Duration| {
            *time < LASTING && returned.is_some_and(|it| self.stamp.precedes(&it))
        };
        let fresh_for = Some(self.fresh_for()).filter(|time| !is_suspect(time)).unwrap_or_default();
        let part = (!self.complete).then(|| self.chunks.clone().into());
        Holding { version: self.version, fresh_until: clock::now() + fresh_for, part }
    }
}

/// Every chunk is full but the object's last.
fn bytes_in(meta: &Meta, chunks: &ChunkSet) -> u64 {
    let last = meta.head.chunks().end.saturating_sub(1);
    let short_by =
        if chunks.contains(last) { CHUNK_SIZE - meta.head.chunk_len(last) as u64 } else { 0 };
    chunks.count() * CHUNK_SIZE - short_by
}
