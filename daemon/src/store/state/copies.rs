//! The state's pairs: in memory, and in two files of which either is enough.
//!
//! Each write goes to one file and then to the other, under a rising generation. A start takes the
//! sound file with the highest, and writes both anew. So does a file's first write after a failure.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use coopcache_control::messages::Level;
use tracing::{info, warn};

use super::directory::{FORMAT, StateDir, space_of};
use super::file::{self, Change, Pairs, StateFile};
use super::vault;
use crate::store::StoreError;

pub(super) const FILES: [&str; 2] = ["state.redb", "state.copy.redb"];
/// A file that holds room on the disk, and is deleted when the database needs it.
const RESERVE: &str = "state.reserve";
/// The reserve has room for a new file, and for this much growth.
const GROWTH: u64 = 64 * 1024;
const CHECK_THE_DISK: &str = "Nothing is lost, but the disk may be failing.";

pub(super) struct Copies {
    dir: Arc<StateDir>,
    pub pairs: Pairs,
    generation: u64,
    /// `None` for a file that is not up to date.
    files: [Option<StateFile>; 2],
    /// Until the format is written, the next start would not look at the files.
    has_format: bool,
    is_migrating: bool,
    /// Small files beside the database that are still to be written, by name.
    pub unwritten: BTreeMap<&'static str, String>,
    /// Why something is not on the disk as it should be.
    pub trouble: Option<String>,
    /// This start has found that the state is lost.
    pub is_lost: bool,
}

impl Copies {
    pub(super) fn open(dir: Arc<StateDir>) -> Self {
        let mut copies = Self {
            has_format: dir.format == Some(FORMAT),
            dir,
            pairs: Pairs::new(),
            generation: 0,
            files: [None, None],
            is_migrating: false,
            unwritten: BTreeMap::new(),
            trouble: None,
            is_lost: false,
        };
        if copies.dir.unusable().is_none() {
            copies.load();
        }
        copies
    }

    fn load(&mut self) {
        let dir = self.dir.clone();
        let read = FILES.map(|name| {
            let (generation, pairs) = file::read(&dir.path().join(name))?;
            if generation > self.generation {
                (self.generation, self.pairs) = (generation, pairs);
            }
            Ok::<_, io::Error>(generation)
        });
        let is_missing =
            |it: &io::Result<u64>| it.as_ref().is_err_and(|it| it.kind() == ErrorKind::NotFound);
        let has_none = read.iter().all(is_missing);
        if dir.path().join(vault::NAME).exists() && (dir.format == Some(1) || has_none) {
            let pairs = vault::read(&dir);
            (self.is_migrating, self.is_lost) = (pairs.is_some(), pairs.is_none());
            self.pairs = pairs.unwrap_or_default();
        } else if has_none {
            if dir.format > Some(1) {
                let finding = format!(
                    "{} and its copy were missing, so pins, bans and receipts are lost",
                    FILES[0]
                );
                dir.report(
                    Level::Problem,
                    finding,
                    "Restore them from a backup, or restart to go on without.",
                );
            }
        } else if read.iter().all(Result::is_err) {
            FILES.into_iter().for_each(|name| dir.set_aside(name));
            self.is_lost = true;
        } else {
            // A crash may leave the second file behind or missing, but never the first.
            let faults = [
                match &read[0] {
                    Ok(generation) => {
                        (*generation < self.generation).then(|| "it lacked the last writes".into())
                    }
                    Err(error) => Some(error.to_string()),
                },
                read[1].as_ref().err().filter(|_| !is_missing(&read[1])).map(ToString::to_string),
            ];
            for (name, fault) in FILES.iter().zip(faults).filter_map(|(name, it)| Some((name, it?)))
            {
                let finding =
                    format!("{name} was damaged ({fault}), and is restored from the other copy");
                dir.report(Level::Warning, finding, CHECK_THE_DISK);
            }
        }
    }

    /// Makes the changes in memory, and returns whether they and all before them are on the disk.
    pub(super) fn apply(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        for (key, value) in changes {
            match value {
                Some(value) => self.pairs.insert(key.clone(), value.clone()),
                None => self.pairs.remove(key),
            };
        }
        if let Some(reason) = self.dir.unusable() {
            return Err(StoreError::at(self.dir.path(), io::Error::other(reason)));
        }
        let is_current = self.files.iter().all(Option::is_some);
        let [first, second] = if changes.is_empty() && is_current {
            [Ok(()), Ok(())]
        } else {
            self.generation += 1;
            [0, 1].map(|number| self.with_reserve(|copies| copies.write_file(number, changes)))
        };
        let lesser = first.as_ref().and(second.as_ref()).err().map(ToString::to_string);
        let written = first
            .or_else(|error| second.map_err(|_| error))
            .and_then(|()| self.with_reserve(Self::write_format));
        let beside = self.with_reserve(Self::write_small_files);
        let trouble =
            written.as_ref().and(beside.as_ref()).err().map(ToString::to_string).or(lesser);
        match (&self.trouble, &trouble) {
            (None, Some(trouble)) => warn!("the state cannot be written: {trouble}"),
            (Some(_), None) => info!("the state is on the disk again"),
            _ => {}
        }
        self.trouble = trouble;
        written
    }

    fn with_reserve(
        &mut self,
        attempt: impl Fn(&mut Self) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        attempt(self).or_else(|error| {
            let freed = [RESERVE, vault::RESERVE]
                .iter()
                .any(|name| fs::remove_file(self.dir.path().join(name)).is_ok());
            if freed { attempt(self) } else { Err(error) }
        })
    }

    fn write_file(&mut self, number: usize, changes: &[Change]) -> Result<(), StoreError> {
        let path = self.dir.path().join(FILES[number]);
        let changes = changes.iter().map(|(key, value)| (key, value.as_ref()));
        let written = match self.files[number].take().filter(|_| path.exists()) {
            Some(file) => file.write(self.generation, changes).map(|()| file),
            None => StateFile::create(&path, self.generation, &self.pairs),
        };
        self.files[number] = Some(written.map_err(|error| StoreError::at(&path, error))?);
        Ok(())
    }

    /// A migration ends here. Until then the old database is untouched, and is read again.
    fn write_format(&mut self) -> Result<(), StoreError> {
        if !self.has_format {
            self.dir.write("format", &FORMAT.to_string())?;
            self.has_format = true;
        }
        if self.files.iter().all(Option::is_some) && std::mem::take(&mut self.is_migrating) {
            vault::remove(&self.dir);
        }
        Ok(())
    }

    fn write_small_files(&mut self) -> Result<(), StoreError> {
        let mut outcome = Ok(());
        self.unwritten.retain(|name, text| {
            self.dir.write(name, text).map_err(|error| outcome = Err(error.into())).is_err()
        });
        outcome
    }

    /// Makes the reserve again, if it has been deleted or outgrown.
    pub(super) fn keep_reserve(&self) {
        let path = self.dir.path().join(RESERVE);
        let needed = space_of(&self.dir.path().join(FILES[0])) + GROWTH;
        let is_ample = fs::metadata(&path).is_ok_and(|it| it.len() >= needed);
        if is_ample || self.trouble.is_some() || self.dir.unusable().is_some() {
            return;
        }
        // A file system that compresses would keep no room for zeros.
        let mut noise = io::Read::take(blake3::Hasher::new().finalize_xof(), needed + GROWTH);
        if fs::File::create(&path).and_then(|mut file| io::copy(&mut noise, &mut file)).is_err() {
            let _ = fs::remove_file(&path);
        }
    }
}
