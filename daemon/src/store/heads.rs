//! Giving a stored object a new head, while its body stays.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use coopcache_proto::{Placement, Role};
use tracing::warn;

use super::index::ROW_SHARE;
use super::packed::{self, Packed};
use super::{Meta, Object, Place, Progress, Store};
use crate::sys::descriptors;

impl Store {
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
    pub(super) fn write_meta(&self, object: &Arc<Object>, meta: Meta) {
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
}
