//! The folder of the objects' files, and the disk that it is on.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use coopcache_proto::ChunkSet;
use parking_lot::Mutex;

use super::body_file::BLOCK;
use super::{BodyFile, Damage, IndexRecord, Kept, OpenedFile, StoreError};

const LARGEST_DEFAULT_SIZE: u64 = 20 << 30;
/// Objects leave this much of the disk to the index, and to other programs.
const LEFT_FREE: u64 = 512 * 1024;
/// Beyond this many files, syncing the whole file system is quicker than syncing each.
const SYNCED_ONE_BY_ONE: usize = 32;

pub(crate) struct Disk {
    objects: PathBuf,
    /// Files whose deletion failed, and is to be tried again.
    undeleted: Mutex<Vec<u64>>,
}

impl Disk {
    pub(super) fn new(state_dir: &Path) -> Self {
        Self { objects: state_dir.join("objects"), undeleted: Mutex::default() }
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

    pub(super) fn has_room_for(&self, bytes: u64) -> bool {
        self.space().is_none_or(|(_, free)| free >= bytes.saturating_add(LEFT_FREE))
    }

    pub(super) fn error(&self, cause: impl Into<io::Error>) -> StoreError {
        StoreError::at(&self.objects, cause.into())
    }

    /// Finds out whether the disk takes objects, by writing to it.
    pub(super) fn try_out(&self) -> Result<(), StoreError> {
        for file in std::mem::take(&mut *self.undeleted.lock()).into_iter() {
            self.delete(file);
        }
        if !self.has_room_for(0) {
            return Err(self.error(io::Error::from_raw_os_error(libc::ENOSPC)));
        }
        let name = format!("probe-{:x}", u32::from_le_bytes(coopcache_control::random()));
        let probe = self.objects.join(name);
        if self.objects.is_file() {
            let _ = fs::remove_file(&self.objects);
        }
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

    pub(super) fn create(&self, file: u64, kept: &Kept) -> Result<BodyFile, StoreError> {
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

    pub(super) fn open_file(&self, file: u64) -> Result<OpenedFile, Damage> {
        BodyFile::open(&self.path(file), file)
    }

    pub(super) fn open_at_once(&self, file: u64) -> Option<OpenedFile> {
        BodyFile::open_at_once(&self.path(file), file)
    }

    pub(super) fn delete(&self, file: u64) {
        let removed = fs::remove_file(self.path(file));
        if removed.is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
            self.undeleted.lock().push(file);
        }
    }

    /// Makes these files' data durable.
    pub(super) fn sync(&self, files: &[u64]) -> Result<(), StoreError> {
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
        fs::read_dir(&self.objects).map_or(0, |folders| (folders.count() as u64 + 1) * BLOCK)
    }

    /// How good a file is as its object's copy: the greater, the better. It hashes all chunks.
    pub(super) fn merit(&self, id: u64) -> Option<impl Ord + use<>> {
        let OpenedFile { file, meta, .. } = self.open_file(id).ok()?;
        let is_intact = |index| file.check_chunk(index, meta.head.chunk_len(index)).is_ok();
        let is_whole = meta.head.length.is_some() && meta.head.chunks().all(is_intact);
        let is_fresh = meta.age() < meta.freshness.lifetime;
        Some((is_whole, !meta.head.vary_marker, is_fresh, Reverse(meta.age())))
    }

    pub(super) fn list_files(&self) -> HashSet<u64> {
        let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
        let files = entries(&self.objects).flat_map(|folder| entries(&folder.path()));
        files.filter_map(|file| u64::from_str_radix(file.file_name().to_str()?, 16).ok()).collect()
    }

    /// What a file says of itself. Its chunks are not hashed: that happens before each is used.
    pub(super) fn examine(&self, id: u64) -> Option<IndexRecord> {
        let OpenedFile { file, meta, .. } = self.open_file(id).ok()?;
        let mut chunks = ChunkSet::default();
        for index in 0..file.slots().ok()?.min(meta.head.chunks().end) {
            if file.has_chunk(index, meta.head.chunk_len(index)) {
                chunks.insert(index);
            }
        }
        Some(IndexRecord::new(&meta, id, file.head_room(), chunks))
    }

    /// Whether a download that ended with this file in part can be taken up again.
    pub(super) fn is_resumable(&self, id: u64) -> bool {
        self.open_file(id).is_ok_and(|opened| opened.meta.resumable)
    }
}

fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
