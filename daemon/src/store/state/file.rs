//! One file of the state database. This is the one place that knows redb.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use std::process::Command;

use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("state");
const GENERATION: TableDefinition<(), u64> = TableDefinition::new("generation");
/// Several times what a full ledger takes.
const LARGEST_FILE: u64 = 256 << 20;
const CACHE: usize = 128 * 1024;
const TRIAL: &str = "COOPCACHED_TRIES_DATABASE";

pub(super) type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;
/// A key with its new value, or with none if it is to go.
pub(super) type Change = (Vec<u8>, Option<Vec<u8>>);

pub(super) struct StateFile(Database);

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE);
    builder
}

fn plain(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        other => io::Error::other(other.to_string()),
    }
}

/// Checks every page of a file, and returns its generation and its contents.
///
/// redb repairs a file as it opens it. It is given a copy in memory, so that a disk which is full or
/// read-only makes no difference, and the file stays as it was found.
pub(super) fn read(path: &Path) -> io::Result<(u64, Pairs)> {
    let facts = fs::metadata(path)?;
    if !facts.is_file() || facts.len() > LARGEST_FILE {
        return Err(io::Error::other("it is no database"));
    }
    if cfg!(not(panic = "unwind")) && ends_its_reader(path) {
        return Err(io::Error::other("it is damaged"));
    }
    read_here(path, &facts)
}

/// redb may panic on a damaged file. A daemon that could not catch that has a child try first.
fn ends_its_reader(path: &Path) -> bool {
    let trial =
        std::env::current_exe().and_then(|daemon| Command::new(daemon).env(TRIAL, path).output());
    trial.is_ok_and(|trial| trial.status.signal().is_some_and(|signal| signal != libc::SIGKILL))
}

/// Does the child's part of that, and returns whether this process is one.
pub(crate) fn is_trial_of_database() -> bool {
    let path = std::env::var_os(TRIAL).filter(|_| cfg!(not(panic = "unwind"))).map(PathBuf::from);
    path.map(|path| fs::metadata(&path).and_then(|facts| read_here(&path, &facts))).is_some()
}

fn read_here(path: &Path, facts: &fs::Metadata) -> io::Result<(u64, Pairs)> {
    let (backend, file) = (InMemoryBackend::new(), File::open(path)?);
    let read = || {
        backend.set_len(facts.len()).map_err(io::Error::other)?;
        let mut block = vec![0; CACHE];
        for offset in (0..facts.len()).step_by(CACHE) {
            let block = &mut block[..(facts.len() - offset).min(CACHE as u64) as usize];
            std::os::unix::fs::FileExt::read_exact_at(&file, block, offset)?;
            backend.write(offset, block).map_err(io::Error::other)?;
        }
        let database = builder().set_check_integrity_on_open(true).create_with_backend(backend)?;
        let reading = database.begin_read()?;
        let generation = reading.open_table(GENERATION)?.get(())?.map_or(0, |it| it.value());
        let mut pairs = Pairs::new();
        for pair in reading.open_table(TABLE)?.iter()? {
            let (key, value) = pair?;
            pairs.insert(key.value().into(), value.value().into());
        }
        Ok((generation, pairs))
    };
    let guarded = catch_unwind(std::panic::AssertUnwindSafe(read));
    guarded.map_err(|_| io::Error::other("it is damaged"))?.map_err(plain)
}

impl StateFile {
    /// Writes a whole new file, which takes the old one's place only when it is on the disk.
    pub(super) fn create(path: &Path, generation: u64, pairs: &Pairs) -> io::Result<Self> {
        let draft = path.with_added_extension("new");
        let create = || {
            // Only a crash leaves one, and if it cannot be removed the next step says so.
            let _ = fs::remove_file(&draft);
            let file = Self(builder().create(&draft).map_err(|error| plain(error.into()))?);
            file.write(generation, pairs.iter().map(|(key, value)| (key, Some(value))))?;
            fs::rename(&draft, path)?;
            path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all()).map(|()| file)
        };
        create().inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    /// Makes all of the changes or none, and has them on the disk when it returns.
    pub(super) fn write<'a>(
        &self,
        generation: u64,
        changes: impl Iterator<Item = (&'a Vec<u8>, Option<&'a Vec<u8>>)>,
    ) -> io::Result<()> {
        let write = || {
            let writing = self.0.begin_write()?;
            writing.open_table(GENERATION)?.insert((), generation)?;
            let mut table = writing.open_table(TABLE)?;
            for (key, value) in changes {
                match value {
                    Some(value) => table.insert(&key[..], &value[..])?,
                    None => table.remove(&key[..])?,
                };
            }
            drop(table);
            Ok(writing.commit()?)
        };
        // The file may have been damaged since it was made.
        let guarded = catch_unwind(std::panic::AssertUnwindSafe(write));
        guarded.map_err(|_| io::Error::other("it is damaged"))?.map_err(plain)
    }
}
