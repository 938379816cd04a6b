//! Admitting objects and adding to them. Room is taken chunk by chunk, so a download that is
//! given up has evicted only what it used.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use coopcache_control::messages::Event;
use coopcache_proto::object::{CHUNK_SIZE, OPEN_END};
use coopcache_proto::{ChunkSet, Holding, Intake, ObjectKey, Placement, Role};
use tracing::warn;

use super::index::ROW_SHARE;
use super::packed::{self, Packed};
use super::record::{AWAITED_SPACE, footprint};
use super::{BodyFile, Chunk, IndexRecord, Meta, Object, Place, Progress, Store};
use crate::sys::{budget, descriptors};

/// A reply that states no length may evict others until this share of the cache is free for it. If
/// it needs more, it is kept the next time, when its length is known.
const UNKNOWN_LENGTH_SHARE: u64 = 10;

/// Why an object is to be stored.
#[derive(Clone, Copy)]
pub(crate) enum Admission {
    Whole(Role),
    /// It comes from the origin, and neighbours could keep it as well as this node.
    Download,
    /// This many bytes of it, which a neighbour hands on.
    Part(u64),
}

impl Store {
    /// Makes `meta` the newest version of its object. A whole copy stays until this one is whole
    /// too. If the core finds it worth no room, or the disk fails, or it is no better than that
    /// copy, the object lives in memory for as long as it is read.
    pub(crate) async fn admit(self: &Arc<Self>, meta: Meta, admission: Admission) -> Arc<Object> {
        match self.admit_at_once(&meta, admission) {
            Some(object) => object,
            None => Box::pin(self.admit_in_turn(meta, admission)).await,
        }
    }

    /// A small newcomer takes no room and no disk until its body has come, so it need not wait for the
    /// thread that writes.
    fn admit_at_once(&self, meta: &Meta, admission: Admission) -> Option<Arc<Object>> {
        let (key, length) = (meta.head.key, meta.head.length.filter(|&length| length > 0)?);
        let head = meta.kept.encode().len();
        packed::size_for(head, length).filter(|_| self.trouble.lock().is_none())?;
        let size = footprint(head, length);
        let intake = Intake { key, role: Role::Primary, size, may_hand_on: true };
        if matches!(admission, Admission::Download) && self.mesh.share_to_keep(intake) < size {
            return None;
        }
        let mut progress = Progress::new(meta.clone(), ChunkSet::default(), true);
        progress.kept_below = Some(OPEN_END);
        let (object, mut inventory) = (Object::new(progress, None), self.inventory.lock());
        inventory.is_vacant(&key).then_some(())?;
        let _closed = inventory.register(&object, descriptors::for_open_objects());
        drop(inventory);
        Some(object)
    }

    async fn admit_in_turn(self: &Arc<Self>, meta: Meta, admission: Admission) -> Arc<Object> {
        let (key, _open) = (meta.head.key, self.settled(meta.head.key).await);
        self.change(move |store| {
            let old = store.inventory.lock().in_use(&key);
            let old =
                old.and_then(|old| Some((Self::record_of(&old).filter(|it| it.complete)?, old)));
            match &old {
                Some((_, old)) if !store.may_replace(&old.meta(), &meta) => {
                    return Object::new(Progress::new(meta, ChunkSet::default(), false), None);
                }
                Some((_, old)) => {
                    store.drop_successor(key);
                    if !old.meta().head.vary_marker
                        && old.meta().age() < old.meta().freshness.lifetime
                    {
                        store.write_meta(old, old.meta().expired());
                    }
                }
                None => _ = store.remove(key, "replaced"),
            }
            let beside = old.map(|(record, _)| record.footprint());
            let object = store.create(meta, admission, beside);
            match beside {
                Some(beside) => store.add_successor(&object, beside),
                None => drop(store.register(&object)),
            }
            store.write_record(&object);
            object
        })
        .await
    }

    /// Returns any object that is to be closed for it.
    fn register(&self, object: &Arc<Object>) -> Option<Arc<Object>> {
        self.inventory.lock().register(object, descriptors::for_open_objects())
    }

    /// `beside` is the space of a copy that stays meanwhile.
    fn create(&self, meta: Meta, admission: Admission, beside: Option<u64>) -> Arc<Object> {
        let (key, head) = (meta.head.key, meta.kept.encode().len());
        let expected =
            meta.head.length.or_else(|| self.inventory.lock().lengths.get(&key).copied());
        let whole = footprint(head, expected.unwrap_or(0));
        let needs_file = meta.head.length.is_some_and(|it| packed::size_for(head, it).is_none());
        let size = match meta.head.length {
            Some(0) => whole,
            _ if needs_file => BodyFile::footprint(BodyFile::head_room_for(head), 0),
            _ => AWAITED_SPACE,
        };
        let (role, final_size, kept_below) = match admission {
            Admission::Download if beside.is_none() => {
                let intake = Intake { key, role: Role::Primary, size: whole, may_hand_on: true };
                let share = self.mesh.share_to_keep(intake);
                (Role::Primary, share, Some(chunks_kept(share, whole)))
            }
            Admission::Download => (Role::Primary, whole, Some(OPEN_END)),
            Admission::Whole(role) => (role, whole, Some(OPEN_END)),
            Admission::Part(bytes) => (Role::Primary, footprint(head, bytes), None),
        };
        let (room, free) = self.room();
        let allowance = match meta.head.length {
            None if !self.is_pinned(key) => {
                free.max(room / UNKNOWN_LENGTH_SHARE).max(final_size + final_size / 8)
            }
            _ => u64::MAX,
        };
        let other = beside.unwrap_or(0);
        let placement = Placement { key, role, size: size + other, final_size: final_size + other };
        let is_placed =
            kept_below != Some(0) && self.trouble().is_none() && self.make_room(placement);
        let (mut file, mut packed) = (None, None);
        let is_stored = if is_placed && needs_file {
            // What the cache cannot grow by, it will evict.
            file = self.create_file(&meta, final_size.min(free));
            file.is_some()
        } else if is_placed && meta.head.length == Some(0) {
            packed = self.pack(&meta, None);
            packed.is_some()
        } else {
            is_placed
        };
        match beside.filter(|_| is_placed && !is_stored) {
            Some(size) => _ = self.make_room(Placement { size, final_size: size, ..placement }),
            None if is_placed && !is_stored => self.mesh.tell(coopcache_proto::Event::Removed(key)),
            None => {}
        }
        let mut progress = Progress::new(meta, ChunkSet::default(), is_stored);
        (progress.allowance, progress.kept_below, progress.packed) =
            (allowance, kept_below, packed);
        Object::new(progress, file)
    }

    fn disk_has_room_for(&self, growth: u64) -> bool {
        let has_room = self.disk.has_room_for(growth);
        if !has_room {
            // A smaller object may still fit.
            self.test_disk();
        }
        has_room
    }

    fn create_file(&self, meta: &Meta, growth: u64) -> Option<BodyFile> {
        let created = self.disk_has_room_for(growth).then(|| self.disk.create(&meta.kept))?;
        created.inspect_err(|error| self.note_failure(error)).ok()
    }

    fn pack(&self, meta: &Meta, chunk: Option<Chunk>) -> Option<Packed> {
        let has_room = self.disk.has_room_for_slot() || self.disk_has_room_for(0);
        let packed = has_room.then(|| self.disk.pack(&meta.kept, chunk, 0))?;
        packed.map_err(|error| self.note_failure(&self.disk.error(error))).ok()
    }

    /// Writes an object that has no file under a new head, if all of its body is here.
    fn repack(&self, object: &Object, meta: &Meta) -> io::Result<()> {
        let make_room = || {
            let slot = packed::slot_for(meta.kept.encode().len(), meta.head.length.unwrap_or(0));
            let needed = packed::space(slot.ok_or(ErrorKind::InvalidInput)?) + ROW_SHARE;
            let size = needed + self.space_beside(object).unwrap_or(0);
            let is_there = Self::record_of(object).is_some_and(|it| it.footprint() == needed);
            let placement =
                Placement { key: object.key, role: Role::Secondary, size, final_size: size };
            (is_there || self.make_room(placement)).then_some(()).ok_or(ErrorKind::StorageFull)
        };
        let new = match object.look(|it| it.packed.clone()) {
            Some(Packed { slot, chunk, rewrites }) => {
                make_room()?;
                let new = self.disk.pack(&meta.kept, chunk, rewrites.saturating_add(1))?;
                self.inventory.lock().replaced.push((object.key, Place::Slot(slot)));
                new
            }
            None if meta.head.length == Some(0) => {
                make_room()?;
                self.disk.pack(&meta.kept, None, 0)?
            }
            None => return Ok(()),
        };
        object.look(|it| it.packed = Some(new));
        Ok(())
    }

    /// Whether a chunk that comes for the object's readers in this role will go to disk.
    pub(crate) fn will_keep(&self, object: &Object, index: u32, role: Role) -> bool {
        let undecided =
            object.look(|it| it.meta.head.length.filter(|_| it.storing && it.kept_below.is_none()));
        if let Some(length) = undecided {
            let size = match object.file.get() {
                Some(file) => BodyFile::footprint(file.head_room(), length),
                None => footprint(object.meta().kept.encode().len(), length),
            };
            let share =
                self.mesh.share_to_keep(Intake { key: object.key, role, size, may_hand_on: false });
            object.change(|progress| progress.kept_below = Some(chunks_kept(share, size)));
        }
        object.look(|progress| progress.keeps(index))
    }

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

    /// Gives an object a newer head for the same bytes.
    pub(crate) async fn set_meta(self: &Arc<Self>, object: &Arc<Object>, mut meta: Meta) {
        let mesh = self.mesh.clone();
        self.change_meta(object, move |it| {
            if meta.is_named_by_digest() && !it.meta.is_from(&meta.head.url) {
                meta = meta.with_mixed(&mesh.identity, !it.meta.kept.verified);
            }
            // These two are facts about the chunks, which a new head does not change.
            meta.kept.verified = it.meta.kept.verified;
            meta.kept = meta.kept.within(it.meta.kept.privacy);
            // Two confirmations may cross; a length once known is never unknown again.
            (meta.head.length.is_some() || it.meta.head.length.is_none()).then_some(meta)
        })
        .await;
    }

    /// Notes that all its chunks match its digest.
    pub(crate) async fn set_verified(self: &Arc<Self>, object: &Arc<Object>) {
        let mesh = self.mesh.clone();
        self.change_meta(object, move |it| {
            (it.is_whole_on_disk() && !it.meta.kept.verified)
                .then(|| it.meta.with_mixed(&mesh.identity, false).with_verified(true))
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
        let (before, is_whole, storing) =
            object.look(|it| (it.meta.clone(), it.is_whole_on_disk(), it.storing));
        let written = match object.file.get() {
            _ if !storing => Ok(()),
            Some(file) => file.write_head(&before, &meta.kept, is_whole),
            None => self.repack(object, &meta),
        };
        if let (None, Some(length), false) = (before.head.length, meta.head.length, storing) {
            self.inventory.lock().lengths.put(object.key, length);
        }
        // A whole copy is still good under the head that the disk has.
        let is_harmless = is_whole && before.kept.privacy == meta.kept.privacy;
        object.change(|progress| {
            progress.meta = Arc::new(meta);
            progress.advance_suppliers();
        });
        match written {
            Err(error) if !is_harmless => {
                warn!("not keeping {:?}: {error}", object.meta().head.url);
                self.drop_version(object, "its head could not be written");
            }
            _ if object.file.get().is_none() && object.look(|it| it.packed.is_none()) => {}
            Err(_) if !self.is_successor(object) => {
                // Only the open object has the new head.
                let kept_open = descriptors::for_open_objects();
                let _closed = self.inventory.lock().keep_open(object, kept_open);
                self.write_record(object);
            }
            _ => self.write_record(object),
        }
    }

    pub(super) fn record_of(object: &Object) -> Option<IndexRecord> {
        object.look(|it| {
            let (place, head_room) = match (object.file.get(), &it.packed) {
                (Some(file), _) => (Place::File(file.id), file.head_room()),
                (None, Some(packed)) => (Place::Slot(packed.slot), 0),
                (None, None) => (Place::Awaited, 0),
            };
            it.storing.then(|| IndexRecord::new(&it.meta, place, head_room, it.on_disk.clone()))
        })
    }

    /// The caller holds `changing`.
    fn write_record(&self, object: &Object) {
        if let Some(record) = Self::record_of(object) {
            self.note_record(object, record);
        }
    }

    fn note_record(&self, object: &Object, record: IndexRecord) {
        if record.complete && record.key != record.key.resource() {
            self.promote_marker_of(&object.meta());
        }
        if !self.is_successor(object) {
            self.set_record(record);
        } else if record.complete && !record.vary_marker {
            self.promote(object, record);
        }
    }

    pub(super) fn record_change(&self, object: &Object) {
        let _changing = self.changing.lock();
        self.write_record(object);
    }

    pub(super) fn set_record(&self, record: IndexRecord) {
        self.offer(&record);
        self.inventory.lock().set(record);
        self.note_change();
    }

    /// What peers can have of an object.
    pub(super) fn holding(&self, record: &IndexRecord) -> Option<Holding> {
        self.may_share(&record.url, record.personal).then(|| record.holding(self.mesh.returned()))
    }

    pub(super) fn offer(&self, record: &IndexRecord) {
        let holding = self.holding(record);
        self.mesh.tell(coopcache_proto::Event::Holding(record.key, holding));
        if let Some(kin) = record.kin() {
            self.mesh.tell(coopcache_proto::Event::Kin(record.key, kin));
        }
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

/// The end of the chunks that fit into a share of an object's whole size.
fn chunks_kept(share: u64, whole: u64) -> u32 {
    if share < whole { (share / CHUNK_SIZE) as u32 } else { OPEN_END }
}
