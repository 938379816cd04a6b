//! The index and the folder of files, and bringing the two back into step after a crash.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use coopcache_proto::{ChunkSet, ObjectKey, Standing, codec};
use tracing::warn;

use super::database::Database;
use super::{BodyFile, Record, StoreError};
use crate::object::{Kept, Meta};

const LARGEST_DEFAULT_SIZE: u64 = 20 << 30;

pub(crate) struct Disk {
    objects: PathBuf,
    index: Database,
    /// What the index held at the start, until the store takes it.
    pub(super) found: Vec<(Record, Standing)>,
}

impl Disk {
    pub(crate) fn open(state_dir: &Path) -> Result<Self, StoreError> {
        let (objects, path) = (state_dir.join("objects"), state_dir.join("index"));
        for folder in [&objects, &path] {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)
                .map_err(|error| StoreError::at(folder, error))?;
        }
        let read = || Database::open(&path).and_then(|index| Ok((index.values(b"")?, index)));
        let (found, index) = read().or_else(|error| {
            warn!("rebuilding the index from the files: {error}");
            fs::remove_dir_all(&path).map_err(|error| StoreError::at(&path, error))?;
            read()
        })?;
        Ok(Self { objects, index, found })
    }

    /// A tenth of the disk, but no more than half of what the cache could have.
    pub(crate) fn suitable_size(&self) -> u64 {
        let Ok(disk) = nix::sys::statvfs::statvfs(&self.objects) else { return 1 << 30 };
        let bytes = |blocks| {
            u64::try_from(u128::from(blocks) * u128::from(disk.fragment_size())).unwrap_or(u64::MAX)
        };
        let own: u64 = self.found.iter().map(|(record, _)| record.footprint()).sum();
        (bytes(disk.blocks()) / 10)
            .min(bytes(disk.blocks_available()).saturating_add(own) / 2)
            .min(LARGEST_DEFAULT_SIZE)
    }

    /// 16 folders keep each short enough for simple file systems.
    fn path(&self, file: u64) -> PathBuf {
        self.objects.join(format!("{:x}/{file:016x}", file >> 60))
    }

    pub(super) fn create(&self, file: u64, kept: &Kept) -> io::Result<BodyFile> {
        let path = self.path(file);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        BodyFile::create(&path, file, kept).inspect_err(|_| self.delete(file))
    }

    pub(super) fn open_file(&self, file: u64) -> Result<(BodyFile, Meta), super::Damage> {
        let (file, kept) = BodyFile::open(&self.path(file), file)?;
        Ok((file, Meta::read(kept).ok_or(super::Damage::Altered)?))
    }

    pub(super) fn delete(&self, file: u64) {
        if let Err(error) = fs::remove_file(self.path(file))
            && error.kind() != io::ErrorKind::NotFound
        {
            warn!("cannot remove {}: {error}", self.path(file).display());
        }
    }

    /// Makes the data durable, and only then the index that names it.
    pub(super) fn commit(
        &self,
        written: &HashSet<u64>,
        changes: Vec<(ObjectKey, Option<(Record, Standing)>)>,
    ) -> Result<(), StoreError> {
        for path in written.iter().map(|&file| self.path(file)) {
            match File::open(&path).and_then(|file| file.sync_data()) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(StoreError::at(&path, error));
                }
                _ => {}
            }
        }
        self.index.write(
            changes.iter().map(|(key, entry)| (key.0.to_vec(), entry.as_ref().map(codec::encode))),
        )
    }

    pub(super) fn list_files(&self) -> HashSet<u64> {
        let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
        let files = entries(&self.objects).flat_map(|folder| entries(&folder.path()));
        files.filter_map(|file| u64::from_str_radix(file.file_name().to_str()?, 16).ok()).collect()
    }

    /// Rehashes a file that the index does not name, or names in part.
    pub(super) fn examine(&self, id: u64) -> Option<Record> {
        let (file, meta) = self.open_file(id).ok()?;
        let mut chunks = ChunkSet::default();
        for index in 0..file.slots().ok()?.min(meta.head.chunks().end) {
            if file.read_chunk(index, meta.head.chunk_len(index), true).is_ok() {
                chunks.insert(index);
            }
        }
        Some(Record::new(&meta, id, file.head_room(), chunks))
            .filter(|record| record.complete || meta.resumable)
    }
}
