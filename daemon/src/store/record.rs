//! What the index says of an object: enough to offer, list and evict it without reading it.

use std::num::NonZeroU32;
use std::time::Duration;

use coopcache_proto::codec::{Malformed, Reader};
use coopcache_proto::delta::Kin;
use coopcache_proto::object::{CHUNK_SIZE, MAX_LENGTH, Version};
use coopcache_proto::{ChunkSet, Holding, LASTING, ObjectKey};
use serde::{Deserialize, Serialize};

use super::index::ROW_SHARE;
use super::slabs::Slot;
use super::{BodyFile, packed};
use crate::store::Meta;
use crate::sys::{Stamp, clock};

#[derive(Clone, Debug, Serialize)]
pub(crate) struct IndexRecord {
    pub key: ObjectKey,
    pub url: String,
    pub vary_marker: bool,
    pub personal: bool,
    /// The bytes of the body that are held.
    pub bytes: u64,
    pub complete: bool,
    pub(super) place: Place,
    /// What its file takes for heads.
    pub(super) head_room: usize,
    pub(super) chunks: ChunkSet,
    version: Version,
    /// The object had `fresh_for` left at `stamp`.
    stamp: Stamp,
    fresh_for: Duration,
}

/// Where an object's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub(crate) enum Place {
    /// A file of its own, whose random id has more bits than a slot.
    File(u64),
    Slot(Slot),
    /// Nothing is written yet, since the body is small or may turn out to be.
    Awaited,
}

impl From<u64> for Place {
    fn from(number: u64) -> Self {
        match u32::try_from(number).map(NonZeroU32::new) {
            Ok(slot) => slot.map_or(Self::Awaited, |slot| Self::Slot(Slot(slot))),
            Err(_) => Self::File(number),
        }
    }
}

impl From<Place> for u64 {
    fn from(place: Place) -> Self {
        match place {
            Place::File(id) => id,
            Place::Slot(Slot(slot)) => slot.get().into(),
            Place::Awaited => 0,
        }
    }
}

/// The room that an object has while it is [`Place::Awaited`].
pub(super) const AWAITED_SPACE: u64 = packed::SIZES[0] as u64;

/// The disk space of a whole object with a head and a body of these lengths.
pub(super) fn footprint(head: usize, body: u64) -> u64 {
    let in_a_file = || BodyFile::footprint(BodyFile::head_room_for(head), body);
    packed::size_for(head, body).map_or_else(in_a_file, |size| packed::space(size) + ROW_SHARE)
}

impl IndexRecord {
    pub(super) fn new(meta: &Meta, place: Place, head_room: usize, chunks: ChunkSet) -> Self {
        Self {
            key: meta.head.key,
            url: meta.head.url.clone(),
            vary_marker: meta.head.vary_marker,
            personal: meta.kept.personal,
            bytes: bytes_in(meta, &chunks),
            complete: chunks.covers(&meta.head.chunks()),
            place,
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

    pub(super) fn read(reader: &mut Reader) -> Result<Self, Malformed> {
        let key = ObjectKey(reader.array()?);
        let (url, vary_marker, personal, bytes, complete, place, head_room, chunks) =
            reader.value()?;
        let (version, (stamp, fresh_for)) = (Version(reader.array()?), reader.value()?);
        Ok(Self {
            key,
            url,
            vary_marker,
            personal,
            bytes,
            complete,
            place,
            head_room,
            chunks,
            version,
            stamp,
            fresh_for,
        })
    }

    /// Whether its sizes can be added up.
    pub(super) fn is_sound(&self) -> bool {
        self.bytes <= MAX_LENGTH && self.head_room <= u32::MAX as usize / 2
    }

    pub(super) fn moved(self, place: Place) -> Self {
        Self { place, ..self }
    }

    pub(crate) fn fresh_for(&self) -> Duration {
        self.fresh_for.saturating_sub(self.stamp.elapsed())
    }

    pub(super) fn footprint(&self) -> u64 {
        match self.place {
            Place::File(_) => BodyFile::footprint(self.head_room, self.bytes),
            Place::Slot(slot) => {
                packed::SIZES.get(slot.slab()).map_or(0, |&size| packed::space(size)) + ROW_SHARE
            }
            Place::Awaited => AWAITED_SPACE,
        }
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
