//! Starting from what is on the disk. The objects are the truth, and the index only saves time.

use std::collections::HashSet;
use std::sync::mpsc;
use std::thread;

use coopcache_proto::{Placement, Role, Stored};

use super::upkeep::BATCH_SIZE;
use super::{IndexRecord, PAGE, Place, Store};

impl Store {
    pub(super) fn load(&self) {
        let _changing = self.changing.lock();
        let mut unsettled = self.disk.list_files();
        self.inventory.lock().entries.reserve_packed(self.disk.slabs.measure());
        self.index.migrate();
        self.read_index(&mut unsettled);
        // Nothing is evicted until all is known, since the default size depends on what is found.
        self.mesh.set_capacity(u64::MAX / 4);
        let files = unsettled.into_iter().map(Place::File);
        for place in files.chain(self.disk.slabs.unclaimed().map(Place::Slot)) {
            self.recover(place);
            // A failure shows again at the next commit.
            if self.inventory.lock().unsaved.len() >= BATCH_SIZE && self.commit().is_err() {
                // A record that the index lacks is read from its object.
                self.inventory.lock().unsaved.clear();
            }
        }
        self.choose_size();
    }

    /// Takes in the rows, claims their objects' slots, and takes their files off `unsettled`.
    fn read_index(&self, unsettled: &mut HashSet<u64>) {
        let (clock, most, rows) = self.index.read();
        let mut kin = Vec::new();
        let mut is_there = |record: &IndexRecord| match record.place {
            // More of a partial object may have been written since.
            Place::File(id) if !record.complete => unsettled.contains(&id),
            Place::File(id) => unsettled.remove(&id),
            Place::Slot(slot) => self.disk.slabs.claim(slot),
            Place::Awaited => false,
        };
        let mut present = rows.filter_map(|(row, (record, standing))| {
            self.index.rows.claim(row);
            let holding = self.holding(&record);
            let inventory = &mut *self.inventory.lock();
            let is_new = inventory.entries.get(&record.key).is_none();
            if !is_new || !record.is_sound() || !is_there(&record) {
                inventory.dead_rows.push(row);
                return None;
            }
            inventory.note(&record, Some(row));
            kin.extend(record.kin().map(|kin| coopcache_proto::Event::Kin(record.key, kin)));
            Some(Stored { key: record.key, size: record.footprint(), standing, holding })
        });
        // The core takes about as long over an object as the store, so they work side by side.
        let (sender, pages) = mpsc::sync_channel(2);
        thread::scope(|scope| {
            scope.spawn(move || self.mesh.restore(clock, pages.into_iter().flatten().take(most)));
            let page =
                || Some(Vec::from_iter(present.by_ref().take(PAGE))).filter(|it| !it.is_empty());
            let _ = std::iter::from_fn(page).try_for_each(move |page| sender.send(page));
        });
        drop(present);
        kin.into_iter().for_each(|event| self.mesh.tell(event));
    }

    /// Takes in an object that was written after the last commit.
    fn recover(&self, place: Place) {
        let record = self.disk.examine(place);
        if let Place::Slot(slot) = place
            && (record.is_none() || !self.disk.slabs.adopt(slot))
        {
            return;
        }
        let Some(record) = record else { return self.disk.delete(place) };
        let (key, size) = (record.key, record.footprint());
        let known = self.inventory.lock().entries.get(&key).map(|known| known.place());
        if let Some(other) = known.filter(|&known| known != place) {
            // One of the two was to replace the other.
            if !record.complete || !self.disk.is_better(place, other) {
                return self.disk.delete(place);
            }
            self.inventory.lock().replaced.push((key, other));
        }
        // A secondary placement leaves a known object's role as it is.
        let role = if known.is_some() { Role::Secondary } else { Role::Primary };
        let is_of_use = record.complete || self.disk.is_resumable(place);
        if is_of_use && self.make_room(Placement { key, role, size, final_size: size }) {
            self.set_record(record);
        } else if self.remove(key, "damaged").is_none_or(|entry| entry.place() != place) {
            self.disk.delete(place);
        }
    }
}
