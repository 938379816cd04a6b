//! Starting from what is on the disk. The files are the truth, and the index only saves time.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use coopcache_proto::{Placement, Role, Stored};
use tracing::warn;

use super::upkeep::BATCH_SIZE;
use super::{Store, StoreError};

/// This file is there while the index is read. sled can be damaged so that reading it never ends.
const READING: &str = "index.reading";

impl Store {
    /// Starts an empty index. What it lacks is read from the objects' files.
    pub(super) fn discard_index(&self, reason: &dyn std::fmt::Display) -> Result<(), StoreError> {
        warn!("rebuilding the index from the files: {reason}");
        self.index.erase()
    }

    pub(super) fn load(&self, is_writable: bool) {
        let _changing = self.changing.lock();
        let mut unsettled = BTreeSet::from_iter(self.disk.list_files());
        let mark = self.dir.path().join(READING);
        let damage = match fs::File::create_new(&mark) {
            Err(_) if mark.exists() => Some("the last start ended while reading it".to_owned()),
            _ => self.read_index(&mut unsettled).err().map(|error| error.to_string()),
        };
        // A failure shows again at the next commit.
        let is_sound =
            damage.is_none_or(|damage| is_writable && self.discard_index(&damage).is_ok());
        if is_sound {
            let _ = fs::remove_file(mark);
        }
        // Nothing is evicted until all is known, since the default size depends on what is found.
        self.mesh.set_capacity(u64::MAX / 4);
        for (count, file) in unsettled.into_iter().enumerate() {
            self.recover(file);
            if count % BATCH_SIZE == BATCH_SIZE - 1 && (!is_sound || self.commit().is_err()) {
                // A record that the index lacks is read from its file.
                self.inventory.lock().unsaved.clear();
            }
        }
        self.choose_size();
    }

    /// Takes in the rows up to any damage, and takes the files of whole objects off `unsettled`.
    fn read_index(&self, unsettled: &mut BTreeSet<u64>) -> Result<(), StoreError> {
        let (clock, rows) = self.index.read()?;
        let (mut entries, mut outcome) = (Vec::new(), Ok(()));
        let rows = rows.map_while(|row| row.map_err(|error| outcome = Err(error)).ok());
        let mut kin = Vec::new();
        let present = rows.filter_map(|(record, standing)| {
            if !record.is_sound() || !unsettled.contains(&record.file) {
                self.inventory.lock().unsaved.insert(record.key, None);
                return None;
            }
            // More of a partial object may have been written since.
            if record.complete {
                unsettled.remove(&record.file);
            }
            entries.push((record.key, record.entry()));
            self.inventory.lock().note_particulars(&record);
            kin.extend(record.kin().map(|kin| coopcache_proto::Event::Kin(record.key, kin)));
            let holding = self.holding(&record);
            Some(Stored { key: record.key, size: record.footprint(), standing, holding })
        });
        self.mesh.restore(clock, present);
        kin.into_iter().for_each(|event| self.mesh.tell(event));
        self.inventory.lock().entries = BTreeMap::from_iter(entries);
        outcome
    }

    /// Takes in a file that was written after the last commit.
    fn recover(&self, file: u64) {
        let Some(record) = self.disk.examine(file) else { return self.disk.delete(file) };
        let (key, size) = (record.key, record.footprint());
        let known = self.inventory.lock().entries.get(&key).map(|known| known.file);
        if let Some(other) = known.filter(|&known| known != file) {
            // One of the two was to replace the other.
            if !record.complete || self.disk.merit(file) <= self.disk.merit(other) {
                return self.disk.delete(file);
            }
            self.inventory.lock().replaced.push(other);
        }
        // A secondary placement leaves a known object's role as it is.
        let role = if known.is_some() { Role::Secondary } else { Role::Primary };
        let is_of_use = record.complete || self.disk.is_resumable(file);
        if is_of_use && self.make_room(Placement { key, role, size, final_size: size }) {
            self.set_record(record);
        } else if self.remove(key, "damaged").is_none() {
            self.disk.delete(file);
        }
    }
}
