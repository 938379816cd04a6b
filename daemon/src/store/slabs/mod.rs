//! Many small records in a few files. A *slab* is a file of slots of one size.
//!
//! A record takes the lowest free slot of the least size that holds it. Slots have a fixed stride,
//! so damage to one hides no other, and no record has to move to make room. What a record means,
//! and whether it is sound, is for its owner to say; a slot that holds none is zeros.

mod slot_map;

#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSliceMut};
use std::num::NonZeroU32;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, RwLock};
use rustix::io::{ReadWriteFlags, preadv2};
use slot_map::SlotMap;

use super::disk::make_folder;
use crate::sys::{DESCRIPTORS, Lease};

const NUMBER_BITS: u32 = 28;
const READ_AT_ONCE: usize = 64 * 1024;
/// A slab may have one free slot for this many that are taken, and [`SPARE_BYTES`] more.
pub(super) const TAKEN_PER_SPARE: u64 = 8;
const SPARE_BYTES: u64 = 8 * 1024;

/// The high bits count the slabs from 1, and the others are the slot's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(pub NonZeroU32);

impl Slot {
    fn new(slab: usize, number: u32) -> Self {
        Self(NonZeroU32::MIN.saturating_add((((slab as u32 + 1) << NUMBER_BITS) | number) - 1))
    }

    pub(super) fn slab(self) -> usize {
        ((self.0.get() >> NUMBER_BITS) as usize).wrapping_sub(1)
    }

    fn number(self) -> u32 {
        self.0.get() & ((1 << NUMBER_BITS) - 1)
    }
}

pub(super) struct Slabs(Vec<Slab>);

struct Slab {
    path: PathBuf,
    size: usize,
    /// It is opened at its first use, and again after a failure.
    open: RwLock<Option<Arc<OpenSlab>>>,
    map: Mutex<SlotMap>,
    is_unsynced: AtomicBool,
}

struct OpenSlab {
    file: File,
    is_name_synced: AtomicBool,
    _descriptor: Lease,
}

impl Slab {
    fn offset(&self, number: u32) -> u64 {
        u64::from(number) * self.size as u64
    }

    fn opened(&self, may_create: bool) -> io::Result<Arc<OpenSlab>> {
        if let Some(open) = &*self.open.read() {
            return Ok(open.clone());
        }
        let mut options = File::options();
        options.read(true).write(true).create(may_create).mode(0o600);
        let file = options.open(&self.path).or_else(|_| match self.path.parent() {
            Some(folder) if may_create => {
                let _ = fs::remove_dir_all(&self.path);
                make_folder(folder).and_then(|()| options.open(&self.path))
            }
            // On a disk that has gone read-only, what is there can still be served.
            _ => File::open(&self.path),
        })?;
        let open =
            OpenSlab { file, is_name_synced: false.into(), _descriptor: DESCRIPTORS.take(1) };
        Ok(self.open.write().get_or_insert(open.into()).clone())
    }

    fn change(&self, change: impl Fn(&File) -> io::Result<()>) -> io::Result<()> {
        let attempt = || {
            let changed = self.opened(true).and_then(|open| change(&open.file));
            changed.inspect_err(|_| *self.open.write() = None)
        };
        // The file may have been opened while it could only be read.
        let was_open = self.open.read().is_some();
        let changed = attempt().or_else(|error| if was_open { attempt() } else { Err(error) });
        self.is_unsynced.fetch_or(changed.is_ok(), SeqCst);
        changed
    }

    fn sync(&self) -> io::Result<()> {
        let open = self.opened(true)?;
        if open.file.metadata()?.nlink() == 0 {
            return Err(io::Error::other(format!("{} has been removed", self.path.display())));
        }
        open.file.sync_data()?;
        // A new file is not safe until its name is, and its folder's.
        if !open.is_name_synced.load(SeqCst) {
            self.path.ancestors().skip(1).take(2).try_for_each(|it| File::open(it)?.sync_all())?;
            open.is_name_synced.store(true, SeqCst);
        }
        Ok(())
    }
}

impl Slabs {
    /// The files are called `NAME-SIZE`. There may be 15 sizes, in rising order.
    pub(super) fn new(folder: &Path, name: &str, sizes: &[usize]) -> Self {
        let slab = |&size| Slab {
            path: folder.join(format!("{name}-{size}")),
            size,
            open: RwLock::default(),
            map: Mutex::default(),
            is_unsynced: false.into(),
        };
        Self(sizes.iter().map(slab).collect())
    }

    fn slab(&self, slot: Slot) -> io::Result<&Slab> {
        self.0.get(slot.slab()).ok_or_else(|| ErrorKind::NotFound.into())
    }

    /// Finds out how many slots the files have. All count as free until they are claimed.
    pub(super) fn measure(&self) -> usize {
        let measure = |slab: &Slab| {
            let length = fs::metadata(&slab.path).map_or(0, |facts| facts.len());
            let slots = (length / slab.size as u64).min(1 << NUMBER_BITS) as u32;
            *slab.map.lock() = SlotMap::of_length(slots);
            slots as usize
        };
        self.0.iter().map(measure).sum()
    }

    /// Returns whether there is such a slot, and it was free.
    pub(super) fn claim(&self, slot: Slot) -> bool {
        self.slab(slot).is_ok_and(|slab| slab.map.lock().claim(slot.number()))
    }

    /// Claims a slot whose record may be in the kernel's memory only, and has the next sync save it.
    pub(super) fn adopt(&self, slot: Slot) -> bool {
        let _ = self.slab(slot).map(|slab| slab.is_unsynced.store(true, SeqCst));
        self.claim(slot)
    }

    /// Lets a slot be used again.
    pub(super) fn release(&self, slot: Slot) {
        let _ = self.slab(slot).map(|slab| slab.map.lock().release(slot.number()));
    }

    pub(super) fn unclaimed(&self) -> impl Iterator<Item = Slot> {
        self.0.iter().enumerate().flat_map(|(index, slab)| {
            let free_from = |from| slab.map.lock().next_free(from);
            let numbers = std::iter::successors(free_from(0), move |last| free_from(last + 1));
            numbers.map(move |number| Slot::new(index, number))
        })
    }

    /// Gives what `decode` makes of each slot. One that cannot be read is left out.
    pub(super) fn scan<T>(
        &self,
        decode: fn(&[u8]) -> Option<T>,
    ) -> impl Iterator<Item = (Slot, T)> {
        self.0.iter().enumerate().flat_map(move |(index, slab)| {
            let (length, step) = (slab.map.lock().length(), READ_AT_ONCE.div_ceil(slab.size));
            let mut block = Vec::new();
            (0..length).step_by(step).flat_map(move |first| {
                block.resize(step.min((length - first) as usize) * slab.size, 0);
                let read =
                    |it: Arc<OpenSlab>| it.file.read_exact_at(&mut block, slab.offset(first));
                let is_read = slab.opened(false).and_then(read).is_ok();
                let slots = (first..).zip(block.chunks(slab.size)).filter(|_| is_read);
                let decoded = |(number, bytes)| Some((Slot::new(index, number), decode(bytes)?));
                Vec::from_iter(slots.filter_map(decoded))
            })
        })
    }

    /// Fails with [`ErrorKind::InvalidInput`] if no slot is large enough.
    pub(super) fn add(&self, record: Vec<u8>) -> io::Result<Slot> {
        let index = self.slab_for(record.len()).ok_or(ErrorKind::InvalidInput)?;
        let number = self.0[index].map.lock().take_lowest(1 << NUMBER_BITS);
        let slot = Slot::new(index, number.ok_or(ErrorKind::FileTooLarge)?);
        self.write(slot, record).inspect_err(|_| self.release(slot)).map(|()| slot)
    }

    pub(super) fn slab_for(&self, length: usize) -> Option<usize> {
        self.0.iter().position(|slab| length <= slab.size)
    }

    /// The record must fit. An empty one erases the slot.
    pub(super) fn write(&self, slot: Slot, mut record: Vec<u8>) -> io::Result<()> {
        let slab = self.slab(slot)?;
        record.resize(slab.size, 0);
        slab.change(|file| file.write_all_at(&record, slab.offset(slot.number())))
    }

    pub(super) fn read(&self, slot: Slot) -> io::Result<Vec<u8>> {
        let slab = self.slab(slot)?;
        let mut bytes = vec![0; slab.size];
        slab.opened(false)?.file.read_exact_at(&mut bytes, slab.offset(slot.number()))?;
        Ok(bytes)
    }

    /// Reads a slot only if the kernel can do so from memory, which is quicker than another thread.
    pub(super) fn read_at_once(&self, slot: Slot) -> Option<Vec<u8>> {
        let slab = self.slab(slot).ok()?;
        let (mut bytes, offset) = (vec![0; slab.size], slab.offset(slot.number()));
        let (open, buffers) = (slab.open.read(), &mut [IoSliceMut::new(&mut bytes)]);
        let count = preadv2(&open.as_ref()?.file, buffers, offset, ReadWriteFlags::NOWAIT).ok()?;
        (count == slab.size).then_some(bytes)
    }

    /// Makes all that has been written durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        let mut unsynced = self.0.iter().filter(|slab| slab.is_unsynced.swap(false, SeqCst));
        unsynced.try_for_each(|slab| {
            slab.sync().inspect_err(|_| {
                *slab.open.write() = None;
                slab.is_unsynced.store(true, SeqCst);
            })
        })
    }

    /// Cuts the free slots off the files' ends. Where too many are left between the others, it
    /// returns the last records, for their owner to add anew. Nothing may be added meanwhile.
    pub(super) fn shrink(&self, most: usize) -> Vec<Slot> {
        let mut stragglers = Vec::new();
        for (index, slab) in self.0.iter().enumerate() {
            let shortened = slab.map.lock().shorten();
            if let Some(length) = shortened {
                // Free slots that stay do no harm.
                let _ = slab.change(|file| file.set_len(slab.offset(length)));
            }
            let map = slab.map.lock();
            let spare = u64::from(map.taken()) / TAKEN_PER_SPARE + SPARE_BYTES / slab.size as u64;
            if u64::from(map.length() - map.taken()) > spare {
                let last = map.stragglers().take(most - stragglers.len());
                stragglers.extend(last.map(|number| Slot::new(index, number)));
            }
        }
        stragglers
    }

    /// The disk space of the records, with the free slots that they may have among them.
    pub(super) fn space_of_records(&self) -> u64 {
        let taken: u64 = self.0.iter().map(|slab| slab.offset(slab.map.lock().taken())).sum();
        taken + taken / TAKEN_PER_SPARE
    }

    /// The most that the files take beside that, once they have shrunk.
    pub(super) fn overhead(&self) -> u64 {
        let in_use = self.0.iter().filter(|slab| slab.map.lock().length() > 0);
        in_use.count() as u64 * (SPARE_BYTES + super::body_file::BLOCK)
    }
}
