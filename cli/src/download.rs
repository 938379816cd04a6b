//! A download's progress bar, and where its bytes go.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use coopcache_control::files::FileError;
use coopcache_control::messages::Reply;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tempfile::NamedTempFile;

use crate::Error;
use crate::daemon::Connection;

pub(crate) enum Sink {
    Stdout,
    /// A device or a pipe, which must not be replaced.
    Special(File, PathBuf),
    /// A temporary file that is renamed when it is whole, so a failure leaves an older file intact.
    Draft(NamedTempFile, PathBuf),
}

impl Sink {
    pub(crate) fn open(named: &Path) -> Result<Self, FileError> {
        if named == Path::new("-") {
            return Ok(Self::Stdout);
        }
        let opened = if named.exists() && !named.is_file() {
            File::create(named).map(|file| Self::Special(file, named.into()))
        } else {
            let path = named.canonicalize().unwrap_or_else(|_| named.into());
            let mut draft = tempfile::Builder::new();
            draft.prefix(".coopctl-").permissions(Permissions::from_mode(0o666));
            draft
                .tempfile_in(path.parent().unwrap_or(Path::new(".")))
                .map(|draft| Self::Draft(draft, path))
        };
        opened.map_err(FileError::at(named))
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        match self {
            Self::Stdout => io::stdout().write_all(bytes)?,
            Self::Special(file, path) => file.write_all(bytes).map_err(FileError::at(path))?,
            Self::Draft(draft, path) => draft.write_all(bytes).map_err(FileError::at(path))?,
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<(), Error> {
        match self {
            Self::Stdout => io::stdout().flush()?,
            Self::Special(..) => {}
            Self::Draft(draft, path) => {
                // A USB stick may be pulled out the moment that the command ends.
                draft.as_file().sync_all().map_err(FileError::at(&path))?;
                draft.persist(&path).map_err(|failed| FileError::at(&path)(failed.error))?;
            }
        }
        Ok(())
    }
}

/// Makes a progress bar, which is drawn only on a terminal.
pub(crate) fn bar(length: Option<u64>) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (
            ProgressBar::new(length),
            "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes}, {bytes_per_sec}"),
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Returns the reply that ends the download.
pub(crate) fn run(mut daemon: Connection, mut sink: Option<Sink>) -> Result<Reply, Error> {
    let bar = match daemon.reply()? {
        Reply::Download { length } => bar(length),
        other => return Ok(other),
    };
    loop {
        match (daemon.reply()?, &mut sink) {
            (Reply::Data(count), sink) => {
                if let Some(sink) = sink {
                    sink.write(&daemon.data(count)?)?;
                }
                bar.inc(count);
            }
            (last, _) => return sink.map_or(Ok(()), Sink::finish).map(|()| last),
        }
    }
}
