//! Adding chunks to an object. Room is taken chunk by chunk, so a download that is given up has
//! evicted only what it used.

use std::sync::Arc;

use coopcache_control::messages::Event;
use coopcache_proto::{Placement, Role};

use super::packed::{self, Packed};
use super::record::footprint;
use super::{BodyFile, Chunk, IndexRecord, Meta, Object, Place, Store};
use crate::sys::budget;

impl Store {
    /// Adds a chunk, on disk if it is worth the room, and then shows it to the readers.
    pub(crate) async fn add_chunk(
        self: &Arc<Self>,
        object: &Arc<Object>,
        index: u32,
        chunk: Chunk,
        role: Role,
    ) {
        let is_wanted = self.will_keep(object, index, role);
        self.take_chunk(object, (index, chunk), role, is_wanted).await
    }

    /// Adds a chunk that this node has agreed to keep, whatever becomes of the others.
    pub(crate) async fn keep_chunk(
        self: &Arc<Self>,
        object: &Arc<Object>,
        index: u32,
        chunk: Chunk,
        role: Role,
    ) {
        self.take_chunk(object, (index, chunk), role, true).await
    }

    async fn take_chunk(
        self: &Arc<Self>,
        object: &Arc<Object>,
        (index, chunk): (u32, Chunk),
        role: Role,
        is_wanted: bool,
    ) {
        let object = object.clone();
        self.change(move |store| {
            // Another version may have been admitted at the same moment.
            if object.file.get().is_none() && !store.is_current(&object) {
                object.look(|progress| progress.storing = false);
            }
            if object.look(|it| {
                if is_wanted && it.storing { it.on_disk.contains(index) } else { it.has(index) }
            }) {
                return;
            }
            if object.meta().kept.verified {
                store.write_meta(&object, object.meta().with_verified(false));
            }
            if index == 0 && object.meta().cannot_start_with(&chunk.data) {
                store.stats.decline(&"it does not begin as a file of its name does");
                store.drop_version(&object, "it is not what its name says");
            }
            let record =
                is_wanted.then(|| store.write_chunk(&object, index, &chunk, role)).flatten();
            let is_on_disk = record.is_some();
            // A client that has the last byte may at once ask a neighbour, or `coopctl ls`.
            if let Some(record) = record {
                if record.complete {
                    store
                        .stats
                        .report(|| Event::Stored { url: record.url.clone(), bytes: record.bytes });
                }
                store.note_record(&object, record);
            }
            let has_all_passed = object.look(|progress| {
                progress.arrived.insert(index);
                !is_on_disk && progress.arrived.covers(&progress.meta.head.chunks())
            });
            if has_all_passed {
                store.make_way_for(&object);
            }
            object.change(|progress| {
                progress.tails.settle(index, &chunk.data);
                if is_on_disk {
                    progress.on_disk.insert(index);
                } else {
                    progress.storing &= !is_wanted;
                    progress
                        .in_memory
                        .insert(index, Chunk { data: budget::counted(chunk.data), ..chunk });
                }
                progress.advance_suppliers();
            });
        })
        .await;
    }

    /// Returns the object's record as it is with the chunk.
    fn write_chunk(
        &self,
        object: &Arc<Object>,
        index: u32,
        chunk: &Chunk,
        role: Role,
    ) -> Option<IndexRecord> {
        let (meta, mut chunks, allowance) = object
            .look(|it| it.storing.then(|| (it.meta.clone(), it.on_disk.clone(), it.allowance)))?;
        chunks.insert(index);
        let beside = self.space_beside(object);
        let make_room = |size: u64, final_size: u64| {
            let [both, final_size] = [size, final_size].map(|size| size + beside.unwrap_or(0));
            (size <= allowance || meta.head.length.is_some())
                && self.make_room(Placement { key: object.key, role, size: both, final_size })
        };
        let write = || {
            if object.file.get().is_none() {
                let head = meta.kept.encode().len();
                if let Some(length) =
                    meta.head.length.filter(|&it| packed::size_for(head, it).is_some())
                {
                    let size = footprint(head, length);
                    let packed =
                        make_room(size, size).then(|| self.pack(&meta, Some(chunk.clone())))??;
                    let record = IndexRecord::new(&meta, Place::Slot(packed.slot), 0, chunks);
                    object.look(|it| it.packed = Some(packed));
                    return Some(record);
                }
                let created = self.create_file(&meta, chunk.data.len() as u64)?;
                object.file.get_or_init(|| created);
                // From now on it is the entry's to delete.
                self.write_record(object);
            }
            let file = object.file.get()?;
            let record = IndexRecord::new(&meta, Place::File(file.id), file.head_room(), chunks);
            let length = meta.head.length.unwrap_or(record.bytes);
            make_room(record.footprint(), BodyFile::footprint(file.head_room(), length))
                .then_some(())?;
            object.look(|it| _ = it.checked.at(file.revision()));
            let written = file.write_chunk(index, chunk);
            written.map_err(|error| self.note_failure(&self.disk.error(error))).ok()?;
            object.look(|it| it.checked.wrote(index, file.revision()));
            Some(record)
        };
        if let record @ Some(_) = write() {
            return record;
        }
        // Free the room, but let readers who come now still join the download.
        if beside.is_some() {
            self.stop_storing_successor(object.key);
        } else {
            self.remove(object.key, "no room for the rest");
            self.inventory.lock().in_use.insert(object.key, Arc::downgrade(object));
        }
        None
    }

    fn disk_has_room_for(&self, growth: u64) -> bool {
        let has_room = self.disk.has_room_for(growth);
        if !has_room {
            // A smaller object may still fit.
            self.test_disk();
        }
        has_room
    }

    pub(super) fn create_file(&self, meta: &Meta, growth: u64) -> Option<BodyFile> {
        let created = self.disk_has_room_for(growth).then(|| self.disk.create(&meta.kept))?;
        created.inspect_err(|error| self.note_failure(error)).ok()
    }

    pub(super) fn pack(&self, meta: &Meta, chunk: Option<Chunk>) -> Option<Packed> {
        let has_room = self.disk.has_room_for_slot() || self.disk_has_room_for(0);
        let packed = has_room.then(|| self.disk.pack(&meta.kept, chunk, 0))?;
        packed.map_err(|error| self.note_failure(&self.disk.error(error))).ok()
    }
}
