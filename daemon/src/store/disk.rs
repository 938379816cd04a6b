//! The folder of the objects' files and slabs, and the disk that it is on.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use coopcache_proto::ChunkSet;
use parking_lot::Mutex;

use super::body_file::BLOCK;
use super::packed::{self, Packed};
use super::slabs::{Slabs, Slot};
use super::{BodyFile, Chunk, Damage, IndexRecord, Kept, Meta, Place, StoreError};

const LARGEST_DEFAULT_SIZE: u64 = 20 << 30;
/// Objects leave this much of the disk to the index, and to other programs.
const LEFT_FREE: u64 = 512 * 1024;
/// So many of the largest slots are a small part of that.
const SLOTS_GRANTED: u32 = 8;
/// Beyond this many files, syncing the whole file system is quicker than syncing each.
const SYNCED_ONE_BY_ONE: usize = 32;

pub(crate) struct Disk {
    objects: PathBuf,
    pub(super) slabs: Slabs,
    /// Objects whose deletion failed, and is to be tried again.
    undeleted: Mutex<Vec<Place>>,
    /// Slots that the index may still name. An object in one would be taken for another after a crash.
    erased: Mutex<Vec<Slot>>,
    slots_granted: AtomicU32,
}

pub(super) struct Opened {
    pub meta: Meta,
    pub body: OpenedBody,
}

pub(super) enum OpenedBody {
    File(BodyFile),
    Packed(Packed),
}

impl From<(Meta, BodyFile)> for Opened {
    fn from((meta, file): (Meta, BodyFile)) -> Self {
        Self { meta, body: OpenedBody::File(file) }
    }
}

impl From<(Meta, Packed)> for Opened {
    fn from((meta, packed): (Meta, Packed)) -> Self {
        Self { meta, body: OpenedBody::Packed(packed) }
    }
}

impl Disk {
    pub(super) fn new(state_dir: &Path) -> Self {
        let objects = state_dir.join("objects");
        let slabs = Slabs::new(&objects, "small", &packed::SIZES);
        Self {
            objects,
            slabs,
            undeleted: Mutex::default(),
            erased: Mutex::default(),
            slots_granted: 0.into(),
        }
    }

    /// The disk's size, and what is free of it.
    pub(super) fn space(&self) -> Option<(u64, u64)> {
        let disk = nix::sys::statvfs::statvfs(self.objects.parent()?).ok()?;
        let bytes = |blocks| {
            u64::try_from(u128::from(blocks) * u128::from(disk.fragment_size())).unwrap_or(u64::MAX)
        };
        // Some file systems give no figures.
        (disk.blocks() > 0).then(|| (bytes(disk.blocks()), bytes(disk.blocks_available())))
    }

    /// A tenth of the disk, but no more than half of what a cache that has `used` could have.
    pub(super) fn suitable_size(&self, used: u64) -> u64 {
        let Some((size, free)) = self.space() else { return 1 << 30 };
        // A disk that others have filled is no reason to throw away what is there.
        (size / 10).min((free.saturating_add(used) / 2).max(used)).min(LARGEST_DEFAULT_SIZE)
    }

    /// The disk is not asked for each small object.
    pub(super) fn has_room_for_slot(&self) -> bool {
        let has_room = self.slots_granted.load(Relaxed) > 0 || self.has_room_for(0);
        let count = |left: u32| has_room.then(|| left.checked_sub(1).unwrap_or(SLOTS_GRANTED));
        self.slots_granted.fetch_update(Relaxed, Relaxed, count).is_ok()
    }

    pub(super) fn has_room_for(&self, bytes: u64) -> bool {
        self.space().is_none_or(|(_, free)| free >= bytes.saturating_add(LEFT_FREE))
    }

    pub(super) fn error(&self, cause: impl Into<io::Error>) -> StoreError {
        StoreError::at(&self.objects, cause.into())
    }

    /// Finds out whether the disk takes objects, by writing to it.
    pub(super) fn try_out(&self) -> Result<(), StoreError> {
        let undeleted = std::mem::take(&mut *self.undeleted.lock());
        undeleted.into_iter().for_each(|place| self.delete(place));
        if !self.has_room_for(0) {
            return Err(self.error(io::Error::from_raw_os_error(libc::ENOSPC)));
        }
        let name = format!("probe-{:x}", u32::from_le_bytes(coopcache_control::random()));
        let probe = self.objects.join(name);
        let written = make_folder(&self.objects).and_then(|()| {
            let mut file = File::create(&probe)?;
            fs::remove_file(&probe).and_then(|()| file.write_all(&[0; 4096]))
        });
        written.map_err(|error| self.error(error))
    }

    /// 16 folders keep each short enough for simple file systems.
    fn path(&self, file: u64) -> PathBuf {
        self.objects.join(format!("{:x}/{file:016x}", file >> 60))
    }

    pub(super) fn create(&self, kept: &Kept) -> Result<BodyFile, StoreError> {
        let file = u64::from_le_bytes(coopcache_control::random()) | 1 << u32::BITS;
        let path = self.path(file);
        let create = || BodyFile::create(&path, file, kept);
        let created = create().or_else(|error| match path.parent() {
            Some(folder) if error.kind() == io::ErrorKind::NotFound => {
                make_folder(folder).and_then(|()| create())
            }
            _ => Err(error),
        });
        created.map_err(|error| {
            let _ = fs::remove_file(path);
            self.error(error)
        })
    }

    /// Writes a small object whole, into a new slot.
    pub(super) fn pack(
        &self,
        kept: &Kept,
        chunk: Option<Chunk>,
        rewrites: u32,
    ) -> io::Result<Packed> {
        let slot = self.slabs.add(packed::encode(kept, chunk.as_ref(), rewrites))?;
        Ok(Packed { slot, chunk, rewrites })
    }

    pub(super) fn copy(&self, slot: Slot) -> Result<Slot, StoreError> {
        self.slabs.read(slot).and_then(|bytes| self.slabs.add(bytes)).map_err(|it| self.error(it))
    }

    pub(super) fn open(&self, place: Place) -> Result<Opened, Damage> {
        match place {
            Place::File(id) => BodyFile::open(&self.path(id), id).map(Opened::from),
            Place::Slot(slot) => {
                packed::decode(slot, self.slabs.read(slot)?.into()).map(Opened::from)
            }
            Place::Awaited => Err(Damage::Erased),
        }
    }

    /// Opens an object only if that needs no wait for the disk.
    pub(super) fn open_at_once(&self, place: Place) -> Option<Opened> {
        Some(match place {
            Place::File(id) => BodyFile::open_at_once(&self.path(id), id)?.into(),
            Place::Slot(slot) => {
                packed::decode(slot, self.slabs.read_at_once(slot)?.into()).ok()?.into()
            }
            Place::Awaited => return None,
        })
    }

    pub(super) fn delete(&self, place: Place) {
        let deleted = match place {
            Place::File(id) => fs::remove_file(self.path(id)),
            Place::Slot(slot) => {
                self.slabs.write(slot, Vec::new()).map(|()| self.erased.lock().push(slot))
            }
            Place::Awaited => Ok(()),
        };
        if deleted.is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
            self.undeleted.lock().push(place);
        }
    }

    pub(super) fn has_erased(&self, slot: Slot) -> bool {
        self.erased.lock().contains(&slot)
    }

    pub(super) fn count_erased(&self) -> usize {
        self.erased.lock().len()
    }

    /// Lets the slots that were erased first be used again, now that the index names them no more.
    pub(super) fn release_erased(&self, count: usize) {
        self.erased.lock().drain(..count).for_each(|slot| self.slabs.release(slot));
    }

    /// Makes the slabs and these files durable.
    pub(super) fn sync(&self, files: &[u64]) -> Result<(), StoreError> {
        self.slabs.sync().map_err(|error| self.error(error))?;
        let unless_gone = |synced: io::Result<()>| match synced {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.error(error)),
            _ => Ok(()),
        };
        if files.len() > SYNCED_ONE_BY_ONE {
            let folder = File::open(&self.objects);
            return unless_gone(folder.and_then(|folder| Ok(nix::unistd::syncfs(folder)?)));
        }
        let paths = Vec::from_iter(files.iter().map(|&file| self.path(file)));
        paths
            .iter()
            .try_for_each(|path| unless_gone(File::open(path).and_then(|file| file.sync_data())))?;
        // A new file is not safe until its name is, and its folder's.
        let folders =
            BTreeSet::from_iter(paths.iter().flat_map(|path| path.ancestors().skip(1).take(3)));
        folders
            .iter()
            .try_for_each(|path| unless_gone(File::open(path).and_then(|it| it.sync_all())))
    }

    /// The space of the folders themselves, but for their entries.
    pub(super) fn space_of_folders(&self) -> u64 {
        let entries = fs::read_dir(&self.objects).into_iter().flatten().flatten();
        (entries.filter(|it| it.file_type().is_ok_and(|it| it.is_dir())).count() as u64 + 1) * BLOCK
    }

    /// Whether one of an object's two copies is better than the other. It hashes all their chunks.
    pub(super) fn is_better(&self, place: Place, than: Place) -> bool {
        let merit = |Opened { meta, body }: Opened| {
            let is_whole = match body {
                OpenedBody::File(file) => {
                    let is_intact = |at| file.check_chunk(at, meta.head.chunk_len(at)).is_ok();
                    meta.head.length.is_some() && meta.head.chunks().all(is_intact)
                }
                OpenedBody::Packed(_) => true,
            };
            let is_fresh = meta.age() < meta.freshness.lifetime;
            (is_whole, !meta.head.vary_marker, is_fresh, Reverse(meta.age()))
        };
        match [place, than].map(|place| self.open(place).ok()) {
            // The later head counts, though it may be one that has the copy expire.
            [
                Some(Opened { meta, body: OpenedBody::Packed(one) }),
                Some(Opened { meta: its, body: OpenedBody::Packed(other) }),
            ] if meta.has_same_bytes(&its.head) && one.rewrites != other.rewrites => {
                one.rewrites > other.rewrites
            }
            [one, other] => one.map(merit) > other.map(merit),
        }
    }

    pub(super) fn list_files(&self) -> HashSet<u64> {
        let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
        let files = entries(&self.objects).flat_map(|folder| entries(&folder.path()));
        files.filter_map(|file| u64::from_str_radix(file.file_name().to_str()?, 16).ok()).collect()
    }

    /// What an object says of itself. A file's chunks are not hashed: that happens before each is used.
    pub(super) fn examine(&self, place: Place) -> Option<IndexRecord> {
        let Opened { meta, body } = self.open(place).ok()?;
        let OpenedBody::File(file) = body else {
            return Some(IndexRecord::new(
                &meta,
                place,
                0,
                ChunkSet::up_to(meta.head.chunks().end),
            ));
        };
        let mut chunks = ChunkSet::default();
        for index in 0..file.slots().ok()?.min(meta.head.chunks().end) {
            if file.has_chunk(index, meta.head.chunk_len(index)) {
                chunks.insert(index);
            }
        }
        Some(IndexRecord::new(&meta, place, file.head_room(), chunks))
    }

    /// Whether a download that ended with this object in part can be taken up again.
    pub(super) fn is_resumable(&self, place: Place) -> bool {
        self.open(place).is_ok_and(|opened| opened.meta.is_resumable())
    }
}

pub(super) fn make_folder(path: &Path) -> io::Result<()> {
    if path.is_file() {
        let _ = fs::remove_file(path);
    }
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
