//! The one place that knows sled.
//!
//! After a failed write sled refuses all further work, so it is closed then, and opened anew later.

use std::collections::BTreeMap;
use std::os::unix::fs::DirBuilderExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use coopcache_proto::codec;
use parking_lot::RwLock;
use serde::de::DeserializeOwned;

use super::StoreError;

/// sled's default, 512 KiB, would have an empty database take a large share of a small cache.
const SEGMENT: usize = 64 * 1024;

/// The extra uses that [`age_page`] makes for a single key. A scan uses every key, so needs fewer.
const AGEING: usize = 40;
const AGEING_IN_SCAN: usize = 3;

/// A key with its new value, or with none if it is to go.
pub(super) type Change = (Vec<u8>, Option<Vec<u8>>);

enum Handle {
    Open(sled::Db),
    /// What was found on a disk that cannot be written to.
    Copy(BTreeMap<Vec<u8>, Vec<u8>>),
    Closed,
}

pub(super) struct Database {
    path: PathBuf,
    handle: RwLock<Handle>,
}

fn open_sled(path: &Path) -> io::Result<sled::Db> {
    // It is seldom read, and must write nothing unless told to.
    let config = sled::Config::new().path(path).segment_size(SEGMENT).cache_capacity(256 * 1024);
    let config = config.flush_every_ms(None).mode(sled::Mode::LowSpace);
    Ok(guarded(|| config.open())?)
}

/// sled looks at the size of its cache only after 64 uses of one of the cache's 256 shards. Pages
/// that are used once would so stay in memory, some 16,000 of them. This uses one `times` more.
fn age_page(sled: &sled::Db, key: &[u8], times: usize) -> sled::Result<()> {
    (0..times).try_for_each(|_| sled.get(key).map(drop))
}

/// sled trusts its files enough to panic on some kinds of damage.
fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> sled::Result<T> {
    catch_unwind(AssertUnwindSafe(call))
        .unwrap_or_else(|_| Err(io::Error::other("it is damaged").into()))
}

fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::DirBuilder::new().mode(0o700).create(to)?;
    for entry in fs::read_dir(from)? {
        let (from, to) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
        if from.is_dir() { copy_folder(&from, &to)? } else { _ = fs::copy(from, to)? }
    }
    Ok(())
}

impl Database {
    pub(super) fn closed(path: PathBuf) -> Self {
        Self { path, handle: RwLock::new(Handle::Closed) }
    }

    fn error(&self, cause: impl Into<io::Error>) -> StoreError {
        StoreError::at(&self.path, cause.into())
    }

    pub(super) fn open(&self) -> Result<sled::Db, StoreError> {
        let handle = &mut *self.handle.write();
        if let Handle::Open(sled) = handle {
            return Ok(sled.clone());
        }
        let sled = open_sled(&self.path).map_err(|error| self.error(error))?;
        *handle = Handle::Open(sled.clone());
        Ok(sled)
    }

    /// sled writes even to read, so it is given a copy elsewhere, which lasts only for this call.
    pub(super) fn open_copy(&self) -> Result<(), StoreError> {
        let name = format!("coopcache-{:x}", u64::from_le_bytes(coopcache_control::random()));
        let read_in = |folder: PathBuf| {
            let copy = folder.join(&name);
            let pairs = copy_folder(&self.path, &copy).and_then(|()| {
                let owned = |(key, value): (sled::IVec, sled::IVec)| (key.to_vec(), value.to_vec());
                let sled = open_sled(&copy)?;
                Ok(sled.iter().map(|pair| pair.map(owned)).collect::<sled::Result<_>>()?)
            });
            let _ = fs::remove_dir_all(copy);
            pairs
        };
        let pairs = read_in("/dev/shm".into()).or_else(|_| read_in(env::temp_dir()));
        *self.handle.write() = Handle::Copy(pairs.map_err(|error| self.error(error))?);
        Ok(())
    }

    /// Starts anew with nothing.
    pub(super) fn erase(&self) -> Result<(), StoreError> {
        *self.handle.write() = Handle::Closed;
        let removed = fs::remove_dir_all(&self.path).or_else(|_| fs::remove_file(&self.path));
        if let Err(error) = removed
            && self.path.exists()
        {
            return Err(self.error(error));
        }
        self.open().map(drop)
    }

    pub(super) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, StoreError> {
        match &*self.handle.read() {
            Handle::Open(sled) => {
                let bytes = guarded(|| age_page(sled, key, AGEING).and_then(|()| sled.get(key)))
                    .map_err(|error| self.error(error))?;
                bytes.map(|bytes| self.decode(&bytes)).transpose()
            }
            Handle::Copy(pairs) => pairs.get(key).map(|bytes| self.decode(bytes)).transpose(),
            Handle::Closed => {
                Err(self.error(io::Error::other("it is closed since a write failed")))
            }
        }
    }

    /// Every value whose key starts with `prefix`.
    pub(super) fn values<T: DeserializeOwned>(&self, prefix: &[u8]) -> Result<Vec<T>, StoreError> {
        if let Handle::Copy(pairs) = &*self.handle.read() {
            let chosen = pairs.iter().filter(|(key, _)| key.starts_with(prefix));
            return chosen.map(|(_, bytes)| self.decode(bytes)).collect();
        }
        self.scan(prefix)?.collect()
    }

    /// Yields the values under `prefix` one at a time. The caller must stop at the first error.
    pub(super) fn scan<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
    ) -> Result<impl Iterator<Item = Result<T, StoreError>>, StoreError> {
        let sled = self.open()?;
        let mut pairs = sled.scan_prefix(prefix);
        Ok(std::iter::from_fn(move || {
            let aged = |(key, value): (sled::IVec, _)| {
                age_page(&sled, &key, AGEING_IN_SCAN).map(|()| value)
            };
            let bytes =
                guarded(|| pairs.next().map(|pair| pair.and_then(aged)).transpose()).transpose()?;
            Some(bytes.map_err(|error| self.error(error)).and_then(|bytes| self.decode(&bytes)))
        }))
    }

    fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, StoreError> {
        codec::decode(bytes).map_err(|error| self.error(io::Error::other(error)))
    }

    /// Makes all of the changes or none, and has them on disk when it returns.
    pub(super) fn write(&self, changes: &[Change]) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&key[..], &value[..]),
                None => batch.remove(&key[..]),
            }
        }
        self.flush_after(|sled| sled.apply_batch(batch))
    }

    /// Takes far less memory than [`Self::write`], but a crash may leave only some of the changes.
    pub(super) fn write_each(
        &self,
        changes: impl IntoIterator<Item = Change>,
    ) -> Result<(), StoreError> {
        self.flush_after(|sled| {
            changes.into_iter().try_for_each(|(key, value)| {
                match value {
                    Some(value) => sled.insert(&key, value)?,
                    None => sled.remove(&key)?,
                };
                age_page(sled, &key, AGEING)
            })
        })
    }

    fn flush_after(
        &self,
        write: impl FnOnce(&sled::Db) -> sled::Result<()>,
    ) -> Result<(), StoreError> {
        let sled = self.open()?;
        guarded(|| write(&sled).and_then(|()| sled.flush().map(drop))).map_err(|error| {
            *self.handle.write() = Handle::Closed;
            self.error(error)
        })
    }
}
