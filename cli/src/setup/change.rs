//! A change to one file.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use coopcache_control::files::FileError;
use coopcache_control::text::printable;

/// `None` is a file that does not exist.
pub(super) struct Change {
    pub path: PathBuf,
    pub before: Option<String>,
    pub after: Option<String>,
    /// The permissions that a new file gets.
    pub mode: u32,
}

impl Change {
    /// Starts with no change. The text is read as it is, so that what is not edited stays intact.
    pub(super) fn to(path: PathBuf) -> Result<Self, FileError> {
        let before = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            read => Some(read.map_err(FileError::at(&path))?),
        };
        Ok(Self { after: before.clone(), before, path, mode: 0o644 })
    }

    pub(super) fn text(&self) -> &str {
        self.before.as_deref().unwrap_or_default()
    }

    /// A file that the change leaves empty is removed.
    pub(super) fn becoming(self, text: String) -> Self {
        let after = if text == self.text() {
            self.before.clone()
        } else {
            Some(text).filter(|text| !text.is_empty())
        };
        Self { after, ..self }
    }

    /// Shows only the lines that differ, since the others may hold passwords.
    pub(super) fn diff(&self) -> String {
        let (before, after) = (self.text(), self.after.as_deref().unwrap_or_default());
        let only_in = |text: &str, other: &str, sign: char| -> String {
            let lines = text.lines().filter(|line| !other.lines().any(|kept| kept == *line));
            lines
                .map(|line| match line.split_once('=').filter(|(key, _)| key.contains(":_")) {
                    Some((key, _secret)) => format!("  {sign} {}=…\n", printable(key)),
                    None => format!("  {sign} {}\n", printable(line)),
                })
                .collect()
        };
        only_in(before, after, '-') + &only_in(after, before, '+')
    }

    /// Writes the file atomically, following a symbolic link and keeping the old mode and owner.
    pub(super) fn make(&self) -> Result<(), FileError> {
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        let write = |text: &str| {
            let folder = path.parent().unwrap_or(Path::new("."));
            fs::create_dir_all(folder)?;
            let mut draft = tempfile::NamedTempFile::new_in(folder)?;
            let old = fs::metadata(&path).ok();
            draft.write_all(text.as_bytes())?;
            if let Some(old) = &old {
                fchown(draft.as_file(), Some(old.uid()), Some(old.gid()))?;
            }
            let mode = old.map_or(self.mode, |old| old.mode());
            draft.as_file().set_permissions(Permissions::from_mode(mode))?;
            draft.as_file().sync_all()?;
            draft.persist(&path).map(drop).map_err(|failed| failed.error)
        };
        match &self.after {
            Some(text) => write(text),
            None if self.path.is_symlink() => write(""),
            None => fs::remove_file(&path),
        }
        .map_err(FileError::at(&self.path))
    }
}
