//! Each object's record and standing, so that a start need not read every object.
//!
//! A *row* is a slot of a slab: `CRC-32 | length (u32) | record | standing`. One that is torn or
//! damaged counts as free, and its object is then found by what that says of itself.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use coopcache_proto::{DemandClock, Standing, codec};
use tracing::{info, warn};

use super::slabs::{Slabs, Slot};
use super::{IndexRecord, StoreError, disk, sled};

const SIZES: [usize; 6] = [256, 384, 512, 1024, 4096, 20480];
const FRAME_LEN: usize = 8;
/// What an object is taken to need in the index, with its share of the free rows.
pub(super) const ROW_SHARE: u64 = 288;

pub(super) type Row = (IndexRecord, Standing);

pub(super) struct Index {
    folder: PathBuf,
    pub rows: Slabs,
}

fn framed(value: &[u8]) -> Vec<u8> {
    let frame = [crc32fast::hash(value), value.len() as u32].map(u32::to_le_bytes);
    [frame.as_flattened(), value].concat()
}

fn unframed(bytes: &[u8]) -> Option<&[u8]> {
    let (frame, rest) = bytes.split_first_chunk::<FRAME_LEN>()?;
    let number = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| frame[at + i]));
    rest.get(..number(4) as usize).filter(|it| crc32fast::hash(it) == number(0))
}

pub(super) fn row_in(bytes: &[u8]) -> Option<Row> {
    let reader = &mut codec::Reader::new(unframed(bytes)?);
    Some((IndexRecord::read(reader).ok()?, reader.value().ok()?))
}

impl Index {
    pub(super) fn new(state_dir: &Path) -> Self {
        let folder = state_dir.join("index");
        Self { rows: Slabs::new(&folder, "rows", &SIZES), folder }
    }

    fn error(&self, cause: io::Error) -> StoreError {
        StoreError::at(&self.folder, cause)
    }

    /// Formats 1 and 2 had the same rows in sled. That is moved aside before it is read, so a start
    /// that ends or hangs there does not meet it again.
    pub(super) fn migrate(&self) {
        let old = self.folder.with_added_extension("old");
        let _ = fs::remove_dir_all(&old);
        let is_in_sled = ["conf", "db"].iter().any(|name| self.folder.join(name).exists());
        if !is_in_sled || fs::rename(&self.folder, &old).is_err() {
            return;
        }
        let copied = sled::read(&old, |key, value| match key {
            b"clock" => self.write_clock_file(value),
            _ => self.add(framed(value)).map(drop),
        });
        match copied {
            Ok(()) => info!("the index is migrated"),
            Err(error) => warn!("rebuilding the index from the objects: {error}"),
        }
        let _ = fs::remove_dir_all(old);
    }

    /// The clock, how many rows there may be, and the rows. The caller claims those that it keeps.
    pub(super) fn read(&self) -> (DemandClock, usize, impl Iterator<Item = (Slot, Row)>) {
        let mut clock = [0; 64];
        let _ = File::open(self.folder.join("clock")).and_then(|it| it.read_at(&mut clock, 0));
        let clock = unframed(&clock).and_then(|bytes| codec::decode(bytes).ok());
        (clock.unwrap_or_default(), self.rows.measure(), self.rows.scan(row_in))
    }

    pub(super) fn row(&self, slot: Slot) -> Option<Row> {
        row_in(&self.rows.read(slot).ok()?)
    }

    /// Writes a row in its old slot if that suits it, and returns where it is. One that is too long
    /// for any slot is left out.
    pub(super) fn write(&self, old: Option<Slot>, row: &Row) -> Result<Option<Slot>, StoreError> {
        let bytes = framed(&codec::encode(row));
        let written = match old.filter(|old| self.rows.slab_for(bytes.len()) == Some(old.slab())) {
            Some(old) => self.rows.write(old, bytes).map(|()| Some(old)),
            None => self.add(bytes),
        };
        written.map_err(|error| self.error(error))
    }

    fn add(&self, bytes: Vec<u8>) -> io::Result<Option<Slot>> {
        match self.rows.add(bytes) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(None),
            added => added.map(Some),
        }
    }

    pub(super) fn erase(&self, slot: Slot) -> Result<(), StoreError> {
        self.rows.write(slot, Vec::new()).map_err(|error| self.error(error))
    }

    /// It is not synced. With an older clock, the last requests only seem more recent.
    pub(super) fn write_clock(&self, clock: DemandClock) -> Result<(), StoreError> {
        self.write_clock_file(&codec::encode(&clock)).map_err(|error| self.error(error))
    }

    fn write_clock_file(&self, clock: &[u8]) -> io::Result<()> {
        let path = self.folder.join("clock");
        let open = || File::options().write(true).create(true).truncate(false).open(&path);
        let file = open().or_else(|_| {
            let _ = fs::remove_dir_all(&path);
            disk::make_folder(&self.folder).and_then(|()| open())
        });
        file?.write_all_at(&framed(clock), 0)
    }

    pub(super) fn sync(&self) -> Result<(), StoreError> {
        self.rows.sync().map_err(|error| self.error(error))
    }
}
