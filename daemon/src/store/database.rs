//! The one place that knows sled.
//!
//! After a failed write sled refuses all further work, so it is closed then, and opened anew later.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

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

pub(super) struct Database {
    path: PathBuf,
    handle: RwLock<Option<Arc<Sled>>>,
}

/// sled panics as it closes, if the disk fails then.
struct Sled(Option<sled::Db>);

impl Deref for Sled {
    type Target = sled::Db;

    fn deref(&self) -> &sled::Db {
        self.0.as_ref().expect("it is taken only by `drop`")
    }
}

impl Drop for Sled {
    fn drop(&mut self) {
        let _ = catch_unwind(AssertUnwindSafe(|| drop(self.0.take())));
    }
}

fn open_sled(path: &Path) -> io::Result<Arc<Sled>> {
    // It is seldom read, and must write nothing unless told to.
    let config = sled::Config::new().path(path).segment_size(SEGMENT).cache_capacity(256 * 1024);
    let config = config.flush_every_ms(None).mode(sled::Mode::LowSpace);
    Ok(Sled(Some(guarded(|| config.open())?)).into())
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

pub(super) fn read_all(path: &Path) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (sled, owned) =
        (open_sled(path)?, |(key, value): (sled::IVec, sled::IVec)| (key.to_vec(), value.to_vec()));
    Ok(guarded(|| sled.iter().map(|pair| pair.map(owned)).collect())?)
}

impl Database {
    pub(super) fn closed(path: PathBuf) -> Self {
        Self { path, handle: RwLock::default() }
    }

    fn error(&self, cause: impl Into<io::Error>) -> StoreError {
        StoreError::at(&self.path, cause.into())
    }

    pub(super) fn open(&self) -> Result<(), StoreError> {
        self.opened().map(drop)
    }

    fn opened(&self) -> Result<Arc<Sled>, StoreError> {
        let handle = &mut *self.handle.write();
        if let Some(sled) = handle {
            return Ok(sled.clone());
        }
        let sled = open_sled(&self.path).map_err(|error| self.error(error))?;
        *handle = Some(sled.clone());
        Ok(sled)
    }

    /// Starts anew with nothing.
    pub(super) fn erase(&self) -> Result<(), StoreError> {
        *self.handle.write() = None;
        let removed = fs::remove_dir_all(&self.path).or_else(|_| fs::remove_file(&self.path));
        if let Err(error) = removed
            && self.path.exists()
        {
            return Err(self.error(error));
        }
        self.open()
    }

    pub(super) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, StoreError> {
        let sled = self.handle.read().clone();
        let sled =
            sled.ok_or_else(|| self.error(io::Error::other("it is closed since a write failed")))?;
        let bytes = guarded(|| age_page(&sled, key, AGEING).and_then(|()| sled.get(key)));
        bytes.map_err(|error| self.error(error))?.map(|bytes| self.decode(&bytes)).transpose()
    }

    /// Yields the values under `prefix` one at a time. The caller must stop at the first error.
    pub(super) fn scan<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
    ) -> Result<impl Iterator<Item = Result<T, StoreError>>, StoreError> {
        let sled = self.opened()?;
        // In this order, since the iterator too keeps sled open.
        let mut scan = (sled.scan_prefix(prefix), sled);
        Ok(std::iter::from_fn(move || {
            let scan = &mut scan;
            let (pairs, sled) = scan;
            let aged = |(key, value): (sled::IVec, _)| {
                age_page(sled, &key, AGEING_IN_SCAN).map(|()| value)
            };
            let bytes =
                guarded(|| pairs.next().map(|pair| pair.and_then(aged)).transpose()).transpose()?;
            Some(bytes.map_err(|error| self.error(error)).and_then(|bytes| self.decode(&bytes)))
        }))
    }

    fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, StoreError> {
        codec::decode(bytes).map_err(|error| self.error(io::Error::other(error)))
    }

    /// A crash may leave only some of the changes.
    pub(super) fn write(
        &self,
        changes: impl IntoIterator<Item = Change>,
    ) -> Result<(), StoreError> {
        let sled = self.opened()?;
        let write = || {
            for (key, value) in changes {
                match value {
                    Some(value) => sled.insert(&key, value)?,
                    None => sled.remove(&key)?,
                };
                age_page(&sled, &key, AGEING)?;
            }
            sled.flush().map(drop)
        };
        guarded(write).map_err(|error| {
            *self.handle.write() = None;
            self.error(error)
        })
    }
}
