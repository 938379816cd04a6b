//! Each object's record and standing, so that a start need not open every file.

use std::path::Path;

use coopcache_proto::{DemandClock, ObjectKey, Standing, codec};

use super::{Database, IndexRecord, StoreError};

const OBJECT: &[u8] = b"o";
const CLOCK: &[u8] = b"clock";

pub(super) type Row = (IndexRecord, Standing);

pub(super) struct Index(Database);

fn place_of(key: ObjectKey) -> Vec<u8> {
    [OBJECT, &key.0].concat()
}

impl Index {
    pub(super) fn new(state_dir: &Path) -> Self {
        Self(Database::closed(state_dir.join("index")))
    }

    pub(super) fn open(&self) -> Result<(), StoreError> {
        self.0.open()
    }

    pub(super) fn erase(&self) -> Result<(), StoreError> {
        self.0.erase()
    }

    pub(super) fn read(
        &self,
    ) -> Result<(DemandClock, impl Iterator<Item = Result<Row, StoreError>>), StoreError> {
        let rows = self.0.scan(OBJECT)?;
        Ok((self.0.get(CLOCK)?.unwrap_or_default(), rows))
    }

    pub(super) fn record(&self, key: ObjectKey) -> Option<IndexRecord> {
        self.0.get(&place_of(key)).ok()?
    }

    /// Writes the rows, and deletes those of the objects that have `None`.
    pub(super) fn write(
        &self,
        rows: &[(ObjectKey, Option<Row>)],
        clock: DemandClock,
    ) -> Result<(), StoreError> {
        let rows = rows.iter().map(|(key, row)| (place_of(*key), row.as_ref().map(codec::encode)));
        // No row may be later than the clock.
        self.0.write([(CLOCK.into(), Some(codec::encode(&clock)))].into_iter().chain(rows))
    }
}
