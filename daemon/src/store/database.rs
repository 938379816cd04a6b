//! The one place that knows sled.

use std::path::{Path, PathBuf};

use coopcache_proto::codec;
use serde::de::DeserializeOwned;

use super::StoreError;

pub(super) struct Database {
    path: PathBuf,
    sled: sled::Db,
}

impl Database {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        // It is read once, at the start, and must write nothing unless told to.
        let config = sled::Config::new().path(path).cache_capacity(256 * 1024).flush_every_ms(None);
        let sled = config
            .mode(sled::Mode::LowSpace)
            .open()
            .map_err(|error| StoreError::at(path, error))?;
        Ok(Self { path: path.into(), sled })
    }

    pub(super) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, StoreError> {
        let bytes = self.sled.get(key).map_err(|error| StoreError::at(&self.path, error))?;
        bytes
            .map(|bytes| codec::decode(&bytes).map_err(|error| StoreError::at(&self.path, error)))
            .transpose()
    }

    /// Every value whose key starts with `prefix`.
    pub(super) fn values<T: DeserializeOwned>(&self, prefix: &[u8]) -> Result<Vec<T>, StoreError> {
        let values = self.sled.scan_prefix(prefix).values().map(|bytes| {
            let bytes = bytes.map_err(|error| StoreError::at(&self.path, error))?;
            codec::decode(&bytes).map_err(|error| StoreError::at(&self.path, error))
        });
        values.collect()
    }

    /// Sets keys, and removes those without a value: all or none, and on disk when it returns.
    pub(super) fn write(
        &self,
        changes: impl IntoIterator<Item = (Vec<u8>, Option<Vec<u8>>)>,
    ) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        let written = self.sled.apply_batch(batch).and_then(|()| self.sled.flush());
        written.map(drop).map_err(|error| StoreError::at(&self.path, error))
    }
}
