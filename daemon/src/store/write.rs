//! Admitting objects and adding to them. Room is taken chunk by chunk, so a download that is
//! given up has evicted only what it used.

use std::sync::Arc;

use bytes::Bytes;
use coopcache_control::messages::Event;
use coopcache_proto::{ChunkSet, Holding, ObjectKey, Placement, Role};
use tracing::warn;

use super::upkeep::BATCH_SIZE;
use super::{BodyFile, Chunk, IndexRecord, Meta, Object, Progress, SMALL, Store};
use crate::sys::descriptors;

impl Store {
    /// Makes `meta` the current version of its object. If the core finds it worth no room, or the
    /// disk fails, the object lives in memory for as long as it is read.
    pub(crate) async fn admit(self: &Arc<Self>, meta: Meta, role: Role) -> Arc<Object> {
        self.change(move |store| {
            let key = meta.head.key;
            store.remove(key, "replaced");
            let head_room = BodyFile::head_room_for(&meta.kept);
            let [size, final_size] =
                [0, meta.head.length.unwrap_or(0)].map(|body| BodyFile::footprint(head_room, body));
            let file = store.create_file(&meta, Placement { key, role, size, final_size });
            let object =
                Object::new(Progress::new(meta, ChunkSet::default(), file.is_some()), file);
            let _closed = store.inventory.lock().register(&object, descriptors::for_open_objects());
            store.write_record(&object);
            object
        })
        .await
    }

    fn create_file(&self, meta: &Meta, placement: Placement) -> Option<BodyFile> {
        if self.trouble().is_some() || !self.make_room(placement) {
            return None;
        }
        // What the cache cannot grow by, it will evict.
        let unused = self.capacity().saturating_sub(self.mesh.used_bytes());
        let created = if self.disk.has_room_for(placement.final_size.min(unused)) {
            let id = u64::from_le_bytes(coopcache_control::random());
            self.disk.create(id, &meta.kept).inspect_err(|error| self.note_failure(error)).ok()
        } else {
            // A smaller object may still fit.
            self.test_disk();
            None
        };
        if created.is_none() {
            self.mesh.tell(coopcache_proto::Event::Removed(meta.head.key));
        }
        created
    }

    /// Adds a chunk, on disk if it can be, and then shows it to the readers.
    pub(crate) async fn add_chunk(
        self: &Arc<Self>,
        object: &Arc<Object>,
        index: u32,
        chunk: Chunk,
        role: Role,
    ) {
        let object = object.clone();
        self.change(move |store| {
            if object.look(|progress| progress.has(index)) {
                return;
            }
            if object.meta().kept.verified {
                store.write_meta(&object, object.meta().with_verified(false));
            }
            let record = store.write_chunk(&object, index, &chunk, role);
            let is_on_disk = record.is_some();
            if let Some(record) = record {
                // A client that has the last byte may at once ask a neighbour, or `coopctl ls`.
                if record.complete {
                    let stored = || Event::Stored { url: record.url.clone(), bytes: record.bytes };
                    store.stats.report(stored);
                }
                store.set_record(record);
            }
            object.change(|progress| {
                progress.tails.settle(index, &chunk.data);
                if is_on_disk {
                    progress.on_disk.insert(index);
                } else {
                    progress.storing = false;
                    progress.in_memory.insert(index, chunk);
                }
                progress.advance_suppliers();
            });
        })
        .await;
    }

    /// Returns the object's record as it is with the chunk.
    fn write_chunk(
        &self,
        object: &Object,
        index: u32,
        chunk: &Chunk,
        role: Role,
    ) -> Option<IndexRecord> {
        let file = object.file.as_ref()?;
        let (meta, mut chunks) =
            object.look(|it| it.storing.then(|| (it.meta.clone(), it.on_disk.clone())))?;
        chunks.insert(index);
        let record = IndexRecord::new(&meta, file.id, file.head_room(), chunks);
        let final_size =
            BodyFile::footprint(file.head_room(), meta.head.length.unwrap_or(record.bytes));
        let placement = Placement { key: object.key, role, size: record.footprint(), final_size };
        let write = || {
            object.look(|it| _ = it.checked.at(file.revision()));
            file.write_chunk(index, chunk).map_err(|it| self.note_failure(&self.disk.error(it)))
        };
        if self.make_room(placement) && write().is_ok() {
            // The client that waits for a small body need not have it read back.
            let is_small = meta.head.length.is_some_and(|length| length <= SMALL);
            let resident = is_small.then(|| Bytes::copy_from_slice(&chunk.data));
            object.look(|it| it.checked.wrote(index, file.revision(), resident));
            return Some(record);
        }
        // Free the room, but let readers who come now still join the download.
        let current = self.inventory.lock().in_use(&object.key);
        self.remove(object.key, "no room for the rest");
        if let Some(current) = current {
            self.inventory.lock().in_use.insert(object.key, Arc::downgrade(&current));
        }
        None
    }

    /// Gives an object a newer head for the same bytes.
    pub(crate) async fn set_meta(self: &Arc<Self>, object: &Arc<Object>, mut meta: Meta) {
        self.change_meta(object, move |it| {
            // These two are facts about the chunks, which a new head does not change.
            meta.kept.verified = it.meta.kept.verified;
            meta.kept.personal |= it.meta.kept.personal;
            // Two confirmations may cross; a length once known is never unknown again.
            (meta.head.length.is_some() || it.meta.head.length.is_none()).then_some(meta)
        })
        .await;
    }

    /// Notes that all its chunks match its digest.
    pub(crate) async fn set_verified(self: &Arc<Self>, object: &Arc<Object>) {
        self.change_meta(object, |it| {
            (it.is_whole_on_disk() && !it.meta.kept.verified).then(|| it.meta.with_verified(true))
        })
        .await;
    }

    async fn change_meta(
        self: &Arc<Self>,
        object: &Arc<Object>,
        change: impl FnOnce(&mut Progress) -> Option<Meta> + Send + 'static,
    ) {
        let object = object.clone();
        self.change(move |store| {
            if let Some(meta) = object.look(change) {
                store.write_meta(&object, meta);
            }
        })
        .await;
    }

    /// The caller holds `changing`.
    fn write_meta(&self, object: &Arc<Object>, meta: Meta) {
        let written = object.file.as_ref().map_or(Ok(()), |file| file.write_head(&meta.kept));
        object.change(|progress| {
            progress.meta = Arc::new(meta);
            progress.advance_suppliers();
        });
        match written {
            Ok(()) => self.write_record(object),
            Err(error) if self.is_current(object) => {
                warn!("not keeping {:?}: {error}", object.meta().head.url);
                self.remove(object.key, "its head could not be written");
            }
            Err(_) => {}
        }
    }

    pub(super) fn record_change(&self, object: &Object) {
        let _changing = self.changing.lock();
        self.write_record(object);
    }

    /// The caller holds `changing`.
    fn write_record(&self, object: &Object) {
        let Some(file) = &object.file else { return };
        let record = object.look(|it| {
            it.storing
                .then(|| IndexRecord::new(&it.meta, file.id, file.head_room(), it.on_disk.clone()))
        });
        if let Some(record) = record {
            self.set_record(record);
        }
    }

    pub(super) fn set_record(&self, record: IndexRecord) {
        self.offer(&record);
        let inventory = &mut *self.inventory.lock();
        inventory.set(record);
        if inventory.unsaved.len() >= BATCH_SIZE {
            self.batch_full.notify_one();
        }
        self.changed.notify_one();
    }

    /// What peers can have of an object.
    pub(super) fn holding(&self, record: &IndexRecord) -> Option<Holding> {
        self.may_share(&record.url, record.personal).then(|| record.holding(self.mesh.returned()))
    }

    pub(super) fn offer(&self, record: &IndexRecord) {
        let holding = self.holding(record);
        self.mesh.tell(coopcache_proto::Event::Holding(record.key, holding));
    }

    pub(super) fn make_room(&self, placement: Placement) -> bool {
        let victims = self.mesh.place(placement);
        victims.map(|victims| self.evict(victims)).is_some()
    }

    /// Deletes an object that has waited to be moved, unless it has been admitted anew.
    pub(crate) async fn let_go(self: &Arc<Self>, key: ObjectKey) {
        self.change(move |store| {
            if !store.mesh.holds(&key) {
                store.remove(key, "evicted");
            }
        })
        .await;
    }

    pub(super) fn evict(&self, victims: Vec<ObjectKey>) {
        for victim in victims {
            self.remove(victim, "evicted");
        }
    }
}
