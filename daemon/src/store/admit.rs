//! Deciding whether an object is stored, and how much of it.

use std::sync::Arc;

use coopcache_proto::object::{CHUNK_SIZE, OPEN_END};
use coopcache_proto::{ChunkSet, Intake, Placement, Role};

use super::packed;
use super::record::{AWAITED_SPACE, footprint};
use super::{BodyFile, Meta, Object, Progress, Store};
use crate::sys::descriptors;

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
}

/// The end of the chunks that fit into a share of an object's whole size.
fn chunks_kept(share: u64, whole: u64) -> u32 {
    if share < whole { (share / CHUNK_SIZE) as u32 } else { OPEN_END }
}
