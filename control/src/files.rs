//! Files that people edit, and files that hold secrets.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use coopcache_proto::{BadMeshKey, MeshKey};

const MAX_TEXT: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("{}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{}:{line}: this is not UTF-8 text; save the file as UTF-8", path.display())]
    Encoding { path: PathBuf, line: usize },
    #[error("{}: {source}", path.display())]
    MeshKey { path: PathBuf, source: BadMeshKey },
}

impl FileError {
    pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Io { path: path.into(), source }
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == io::ErrorKind::NotFound)
    }
}

/// Reads text as editors save it: with any byte-order mark, line ending or trailing blanks.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_TEXT + 1).read_to_end(&mut bytes))
        .map_err(FileError::at(path))?;
    if bytes.len() as u64 > MAX_TEXT {
        return Err(FileError::at(path)(io::ErrorKind::FileTooLarge.into()));
    }
    let text = decode(&bytes).map_err(|line| FileError::Encoding { path: path.into(), line })?;
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').replace("\r\n", "\n");
    Ok(text.split(['\n', '\r']).map(str::trim_end).collect::<Vec<_>>().join("\n"))
}

/// For tables, whose keywords are ASCII: what is not Unicode is taken for Latin-1.
pub fn decode_lossily(bytes: &[u8]) -> String {
    let latin = |_| bytes.iter().copied().map(char::from).collect();
    decode(bytes).unwrap_or_else(latin)
}

/// The text, or the line at which it stops being text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| 1)
    };
    match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(str::to_owned)
            .map_err(|error| bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count()),
    }
}

/// Lines that start with `#` are comments.
pub fn read_mesh_key(path: &Path) -> Result<MeshKey, FileError> {
    let text = read_text(path)?;
    let key: String = text.lines().filter(|line| !line.trim_start().starts_with('#')).collect();
    key.parse().map_err(|source| FileError::MeshKey { path: path.into(), source })
}

/// Makes a file that only its owner can read. It must not exist yet.
pub fn create_secret(path: &Path, line: &str) -> Result<(), FileError> {
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        writeln!(file, "{line}")?;
        file.sync_all()
    };
    write().map_err(FileError::at(path))
}

/// Writes such a file so that a crash leaves the old one or the new one, whole.
pub fn replace_secret(path: &Path, line: &str) -> Result<(), FileError> {
    let draft = path.with_added_extension("new");
    // Only a crash leaves one, and if it cannot be removed the next step says so.
    let _ = fs::remove_file(&draft);
    create_secret(&draft, line)?;
    let sync_folder = |()| path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all());
    fs::rename(&draft, path).and_then(sync_folder).map_err(FileError::at(path))
}
