//! A change to one file.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use coopcache_control::files::FileError;
use coopcache_control::text::printable;
use coopcache_proto::registry::MirrorAddress;

use super::marked::{Marks, Setting};
use crate::Error;

/// A new file that is longer than this is a program, and is not shown.
const LONGEST_SHOWN: usize = 20;

/// `None` is a file that does not exist.
pub(crate) struct Change {
    pub path: PathBuf,
    pub before: Option<String>,
    pub after: Option<String>,
    /// The permissions that a new file gets.
    pub mode: u32,
}

impl Change {
    /// Starts with no change. The text is read as it is, so that what is not edited stays intact.
    pub(crate) fn to(path: PathBuf) -> Result<Self, FileError> {
        let before = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            read => Some(read.map_err(FileError::at(&path))?),
        };
        Ok(Self { after: before.clone(), before, path, mode: 0o644 })
    }

    pub(super) fn text(&self) -> &str {
        self.before.as_deref().unwrap_or_default()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.before == self.after
    }

    /// A file that the change leaves empty is removed.
    pub(crate) fn becoming(self, text: String) -> Self {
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
            if other.is_empty()
                && text.lines().count() > LONGEST_SHOWN
                && !text.contains("# coopctl setup")
            {
                return format!("  {sign} {} lines\n", text.lines().count());
            }
            // A line may be there twice, as a table's heading is, and then only one of them is kept.
            let mut kept = Vec::from_iter(other.lines());
            let lines = text.lines().filter(|line| {
                let twin = kept.iter().position(|it| it == line);
                twin.map(|at| kept.remove(at)).is_none() && !Marks::is_mark(line)
            });
            lines
                .map(|line| match line.split_once('=').filter(|(key, _)| key.contains(":_")) {
                    Some((key, _secret)) => format!("  {sign} {}=…\n", printable(key)),
                    None => format!("  {sign} {}\n", printable(&line.replace('\t', " "))),
                })
                .collect()
        };
        only_in(before, after, '-') + &only_in(after, before, '+')
    }

    /// Writes the file atomically, following a symbolic link and keeping the old mode and owner.
    pub(crate) fn make(&self) -> Result<(), FileError> {
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        let write = |text: &str| {
            let folder = path.parent().unwrap_or(Path::new("."));
            fs::create_dir_all(folder)?;
            let mut draft = tempfile::NamedTempFile::new_in(folder)?;
            let old = fs::metadata(&path).ok();
            draft.write_all(text.as_bytes())?;
            let mut mode = old.as_ref().map_or(self.mode, |old| old.mode());
            if let Some(old) = &old {
                fchown(draft.as_file(), Some(old.uid()), None)?;
                // Under sudo the user has only one group, which must not gain another's rights.
                if fchown(draft.as_file(), None, Some(old.gid())).is_err() {
                    mode &= !0o070;
                }
            }
            draft.as_file().set_permissions(Permissions::from_mode(mode))?;
            draft.as_file().sync_all()?;
            draft.persist(&path).map(drop).map_err(|failed| failed.error)
        };
        match &self.after {
            Some(text) => write(text),
            None if self.path.is_symlink() => write(""),
            // An empty folder of that kind is a broken package to Python.
            None => fs::remove_file(&path).inspect(|()| {
                let folder =
                    path.parent().filter(|it| it.extension().is_some_and(|end| end == "dist-info"));
                drop(folder.map(fs::remove_dir));
            }),
        }
        .map_err(FileError::at(&self.path))
    }
}

/// A file as it would be without our edits, and the edits that it is to get.
pub(super) struct Edit {
    marks: Marks,
    change: Change,
    pub original: String,
}

impl Edit {
    pub(super) fn of(tool: &'static str, path: PathBuf) -> Result<Self, Error> {
        let (marks, change) = (Marks(tool), Change::to(path)?);
        Ok(Self { original: marks.undo(change.text()), marks, change })
    }

    /// A file that its tool writes anew, as at `npm login`, and then without the comments that mark
    /// our lines. The mirror's address still tells the upstream.
    pub(super) fn of_rewritten(tool: &'static str, path: PathBuf) -> Result<Self, Error> {
        let edit = Self::of(tool, path)?;
        let original = edit.original.split_inclusive('\n').map(with_upstream).collect();
        Ok(Self { original, ..edit })
    }

    /// As [`Self::of`], after `prepare` has seen to what the marks do not tell.
    pub(super) fn of_prepared(
        tool: &'static str,
        path: PathBuf,
        prepare: impl FnOnce(&str) -> String,
    ) -> Result<Self, Error> {
        let edit = Self::of(tool, path)?;
        Ok(Self { original: edit.marks.undo(&prepare(edit.change.text())), ..edit })
    }

    /// A file that has nothing of the user's.
    pub(super) fn all_ours(path: PathBuf) -> Result<Self, Error> {
        Ok(Self { original: String::new(), ..Self::of("", path)? })
    }

    /// What an earlier set-up has added.
    pub(super) fn own_lines(&self) -> String {
        let is_ours = |line: &&str| !self.original.lines().any(|theirs| theirs == *line);
        Vec::from_iter(self.change.text().lines().filter(is_ours)).join("\n")
    }

    pub(super) fn with(self, settings: impl IntoIterator<Item = Setting<'static>>) -> Change {
        let set = |text: String, setting| self.marks.set(&text, &setting);
        self.change.becoming(settings.into_iter().fold(self.original, set))
    }

    pub(super) fn becoming(self, edit: impl FnOnce(&Marks, &str) -> String) -> Change {
        self.change.becoming(edit(&self.marks, &self.original))
    }
}

/// Gives a line that names a mirror on this machine its upstream, and drops npm's login for one.
fn with_upstream(line: &str) -> String {
    // A mirror's address may lack its last slash.
    let (line, ending) = line.split_at(line.trim_end().len());
    let mirror_at = |start: &str| {
        let (before, rest) = line.split_once(start)?;
        let (address, after) = MirrorAddress::in_path(&rest[rest.find('/')?..])?;
        Some((before, address.upstream, after))
    };
    match (mirror_at("http://127.0.0.1:"), mirror_at("//127.0.0.1:")) {
        (Some((before, upstream, after)), _) => {
            format!("{before}{upstream}{}{ending}", with_upstream(after))
        }
        (None, Some(("", ..))) => String::new(),
        _ => [line, ending].concat(),
    }
}

/// A table written inline or with dotted keys cannot be added to by lines.
pub(super) fn valid_toml(change: Change, is_undo: bool) -> Result<Change, Error> {
    if is_undo || change.after.as_deref().unwrap_or_default().parse::<toml::Table>().is_ok() {
        return Ok(change);
    }
    let (path, diff) = (change.path.display(), change.diff().replace('\n', " "));
    Err(Error::Refused(format!("{path} cannot be edited safely; make this change by hand: {diff}")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_mirror_in_a_line_without_marks_gets_its_upstream_back() {
        let ours = "http://127.0.0.1:3142/conda/~/https/a.test/~";
        let line = format!("key: {ours}/b {ours}\n");
        assert_eq!(super::with_upstream(&line), "key: https://a.test/b https://a.test/\n");
    }
}
