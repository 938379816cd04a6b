//! Telling the index and the core what the store holds.

use coopcache_proto::Holding;

use super::{IndexRecord, Object, Place, Store};

impl Store {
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
    pub(super) fn write_record(&self, object: &Object) {
        if let Some(record) = Self::record_of(object) {
            self.note_record(object, record);
        }
    }

    pub(super) fn note_record(&self, object: &Object, record: IndexRecord) {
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
}
