//! `export` and `import`. The daemon makes and reads the bytes; only `coopctl` touches the file.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use coopcache_control::files::FileError;
use coopcache_control::messages::{Reply, Request};
use coopcache_control::text::size;

use crate::context::Context;
use crate::download::{self, Sink};
use crate::{Error, show};

const SECTOR: usize = 4096;
/// The number of `EIO` on Linux.
const UNREADABLE: i32 = 5;

/// Gives zeros for what the medium cannot read, so that the daemon gets all that follows.
struct PastBadSectors(File);

impl Read for PastBadSectors {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer) {
            Err(error) if error.raw_os_error() == Some(UNREADABLE) => {
                let (position, length) = (self.0.stream_position()?, self.0.metadata()?.len());
                let sector =
                    (SECTOR as u64 - position % SECTOR as u64).min(length.saturating_sub(position));
                let count = buffer.len().min(sector as usize);
                buffer[..count].fill(0);
                self.0.seek_relative(count as i64).map(|()| count)
            }
            read => read,
        }
    }
}

/// A folder, such as a USB stick's, stands for a file in it.
fn file_at(path: &Path) -> PathBuf {
    if path.is_dir() { path.join("coopcache.export") } else { path.into() }
}

pub(crate) fn export(context: &Context, path: &Path, prefixes: Vec<String>) -> Result<(), Error> {
    let sink = Sink::open(&file_at(path))?;
    let is_on_stdout = matches!(sink, Sink::Stdout);
    match download::run(context.ask(&Request::Export { prefixes })?, Some(sink))? {
        Reply::Exported(_) if is_on_stdout => Ok(()),
        Reply::Exported(all) => context.print(&all, |all| {
            format!("Exported {}, {}.", show::count(all.objects, "object"), size(all.bytes))
        }),
        _ => Err(Error::Unexpected),
    }
}

pub(crate) fn import(context: &Context, path: &Path) -> Result<(), Error> {
    let path = if path == Path::new("-") { "/dev/stdin".into() } else { file_at(path) };
    let file = File::open(&path).map_err(FileError::at(&path))?;
    let bar = download::bar(file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len()));
    let mut daemon = context.ask(&Request::Import)?;
    daemon.send(bar.wrap_read(PastBadSectors(file))).map_err(FileError::at(&path))?;
    let Reply::Imported(imported) = daemon.reply()? else { return Err(Error::Unexpected) };
    drop(bar);
    context.print(&imported, show::imported)?;
    match (imported.damaged, imported.declined.is_empty()) {
        (true, _) => Err(Error::Refused(format!(
            "{} is damaged or cut short; {} of it could not be read, and the objects there are missing",
            path.display(),
            size(imported.skipped_bytes)
        ))),
        (false, false) => Err(Error::Refused("some objects were declined".into())),
        (false, true) => Ok(()),
    }
}
