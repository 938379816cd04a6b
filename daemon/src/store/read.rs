//! Opening objects and reading their chunks. No chunk is used unless its hash has just matched.

use std::sync::Arc;

use coopcache_proto::{ChunkSet, ObjectKey, Time};
use tracing::warn;

use super::body_file::Revision;
use super::disk::{Opened, OpenedBody};
use super::{BodyFile, Chunk, Damage, Object, Place, Progress, Store};
use crate::sys::{clock, descriptors};
use crate::types::Piece;

/// For this long after its check a chunk is taken to be in the page cache, and so to be the same
/// bytes, which can be sent without waiting for the disk.
const CHECK_LASTS: std::time::Duration = std::time::Duration::from_secs(10);

/// With no descriptor to be had, a hit waits for one. A miss would need more.
const TRIES_TO_OPEN: usize = 100;
const SHORTAGE_PAUSE: std::time::Duration = std::time::Duration::from_millis(50);

/// The chunks of an open object that have just been written or checked.
#[derive(Default)]
pub(crate) struct Checked {
    chunks: ChunkSet,
    since: Time,
    revision: Option<Revision>,
}

impl Checked {
    /// The chunks that still count, now that the file is at `revision`.
    pub(super) fn at(&mut self, revision: Option<Revision>) -> &mut ChunkSet {
        let now = clock::now();
        if revision.is_none() || revision != self.revision || now - self.since > CHECK_LASTS {
            (self.chunks, self.since, self.revision) = (ChunkSet::default(), now, revision);
        }
        &mut self.chunks
    }

    /// Notes a chunk that this daemon has just written, which therefore needs no check.
    pub(super) fn wrote(&mut self, index: u32, revision: Option<Revision>) {
        self.revision = revision;
        self.chunks.insert(index);
    }
}

impl Store {
    /// The newest version of an object, whole or not.
    pub(crate) async fn get(self: &Arc<Self>, key: ObjectKey) -> Option<Arc<Object>> {
        self.find(key, true).await
    }

    /// The version that the index has, and not one that is still to replace it.
    pub(crate) async fn settled(self: &Arc<Self>, key: ObjectKey) -> Option<Arc<Object>> {
        self.find(key, false).await
    }

    async fn find(self: &Arc<Self>, key: ObjectKey, newest: bool) -> Option<Arc<Object>> {
        for _ in 0..TRIES_TO_OPEN {
            let place = {
                let inventory = &mut *self.inventory.lock();
                let open = newest.then(|| inventory.successor(&key)).flatten();
                let open = open
                    .or_else(|| inventory.recent.get(&key).cloned())
                    .or_else(|| inventory.in_use(&key));
                if open.is_some() {
                    return open;
                }
                inventory.entries.get(&key)?.place()
            };
            // The copy may have been replaced meanwhile, and the next round finds the new one.
            let at_once = || {
                let opened = self.disk.open_at_once(place).filter(|it| it.meta.head.key == key)?;
                self.take_into_use(place, opened)
            };
            let found = match at_once() {
                None => Box::pin(self.open_slowly(key, place)).await,
                found => found,
            };
            if found.is_some() {
                return found;
            }
        }
        None
    }

    async fn open_slowly(self: &Arc<Self>, key: ObjectKey, place: Place) -> Option<Arc<Object>> {
        match self.read_disk(move |store| store.disk.open(place)).await {
            Ok(opened) if opened.meta.head.key == key => return self.take_into_use(place, opened),
            Err(damage) if damage.is_passing() => {
                self.close_idle();
                tokio::time::sleep(SHORTAGE_PAUSE).await;
            }
            other => {
                let damage = other.err().unwrap_or(Damage::Altered);
                self.change(move |store| store.remove_damaged(key, place, &damage)).await
            }
        }
        None
    }

    fn take_into_use(&self, place: Place, Opened { meta, body }: Opened) -> Option<Arc<Object>> {
        let (key, kept_open) = (meta.head.key, descriptors::for_open_objects());
        let mut progress = Progress::new(meta, ChunkSet::default(), true);
        let object = match body {
            OpenedBody::File(file) => Object::new(progress, Some(file)),
            OpenedBody::Packed(packed) => {
                progress.packed = Some(packed);
                Object::new(progress, None)
            }
        };
        let mut inventory = self.inventory.lock();
        if let found @ Some(_) = inventory.in_use(&key) {
            return found;
        }
        let chunks = inventory.chunks(&key, place)?;
        object.look(|progress| progress.on_disk = chunks);
        let _closed = inventory.register(&object, kept_open);
        drop(inventory);
        Some(object)
    }

    /// The caller holds `changing`.
    pub(super) fn remove_damaged(&self, key: ObjectKey, place: Place, damage: &Damage) {
        if self.inventory.lock().entries.get(&key).is_some_and(|entry| entry.place() == place) {
            // A crash leaves the index naming what was evicted just before.
            if !matches!(damage, Damage::Erased) {
                let url = self.record(key).map(|record| record.url).unwrap_or_default();
                warn!("{url:?} is lost: {damage}");
            }
            self.remove(key, "damaged");
        }
    }

    /// A chunk that is on disk, with its seal. One that is damaged counts as missing from then on.
    pub(crate) async fn read(self: &Arc<Self>, object: &Arc<Object>, index: u32) -> Option<Chunk> {
        if object.file.get().is_none() {
            return object.look(|it| it.packed.as_ref()?.chunk.clone()).filter(|_| index == 0);
        }
        self.use_chunk(object, index, move |file, length| file.read_chunk(index, length)).await
    }

    /// A chunk on disk for a client, which needs neither the seal nor a copy of the bytes.
    pub(crate) async fn piece(self: &Arc<Self>, object: &Arc<Object>, index: u32) -> Option<Piece> {
        let Some(file) = object.file.get() else {
            let data = |it: &mut Progress| Some(it.packed.as_ref()?.chunk.as_ref()?.data.clone());
            return object.look(data).filter(|_| index == 0).map(Piece::from);
        };
        let length = object.look(|it| it.meta.head.chunk_len(index));
        let revision = file.revision();
        if !object.look(|it| it.checked.at(revision).contains(index)) {
            let check = move |file: &BodyFile, length| file.check_chunk(index, length);
            Box::pin(self.use_chunk(object, index, check)).await?;
            object.look(|it| it.checked.at(revision).insert(index));
        }
        Some(Piece::File(file.span(index, length)))
    }

    async fn use_chunk<T: Send + 'static>(
        self: &Arc<Self>,
        object: &Arc<Object>,
        index: u32,
        read: impl FnOnce(&BodyFile, usize) -> Result<T, Damage> + Send + 'static,
    ) -> Option<T> {
        let object = object.clone();
        self.read_disk(move |store| {
            let lose = |damage: &Damage| {
                warn!("chunk {index} of {:?} is lost: {damage}", object.meta().head.url);
                object.change(|progress| progress.on_disk.remove(index));
                store.record_change(&object);
            };
            read(object.file.get()?, object.meta().head.chunk_len(index)).inspect_err(lose).ok()
        })
        .await
    }
}
