//! The state directory: its lock, its format, who may read it, and what was found wrong with it.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use coopcache_control::files::{self, FileError};
use coopcache_control::messages::{Check, Level};
use parking_lot::Mutex;
use tracing::warn;

/// Raised, with a migration, whenever an older daemon could no longer read what is stored.
pub(super) const FORMAT: u32 = 3;
/// The names of all that the daemon and `coopctl` keep here start with one of these.
const OWN: [&str; 9] = [
    "control.", "format", "index", "mesh.key", "node.key", "objects", "settled.", "state.", "vault",
];
const DAMAGED: &str = "damaged";

#[derive(Debug, thiserror::Error)]
#[error("another coopcached is already running on {}; stop it, or give this one another --state-dir", .0.display())]
pub(crate) struct InUse(PathBuf);

pub(crate) struct StateDir {
    path: PathBuf,
    /// The kernel releases the lock however the daemon ends.
    _lock: Option<File>,
    /// `None` for a new directory, and for one whose `format` is damaged.
    pub(super) format: Option<u32>,
    /// Why nothing here may be read or written.
    unusable: Mutex<Option<String>>,
    findings: Mutex<Vec<Check>>,
}

/// What a small text file holds.
pub(super) enum Content {
    Text(String),
    Missing,
    Damaged,
}

impl StateDir {
    /// Fails only if another daemon has the directory. With any other trouble it is left alone.
    pub(crate) fn open(path: &Path) -> Result<Self, InUse> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        let lock = made.and_then(|()| File::open(path));
        // Some file systems have no locks.
        if lock.as_ref().is_ok_and(|lock| matches!(lock.try_lock(), Err(TryLockError::WouldBlock)))
        {
            return Err(InUse(path.into()));
        }
        let (unusable, findings) = Default::default();
        let mut dir = Self { path: path.into(), _lock: None, format: None, unusable, findings };
        match lock.map_err(FileError::at(path)).and_then(|lock| dir.check_access().map(|()| lock)) {
            Ok(lock) => dir._lock = Some(lock),
            Err(error) => {
                let advice = "Make it a directory of the daemon's user, with all that is in it, and restart.";
                dir.leave_alone(error.to_string(), advice);
                return Ok(dir);
            }
        }
        if let Content::Text(text) = dir.read("format") {
            dir.format = text.parse().ok().filter(|&format| format > 0);
        }
        match dir.format.filter(|&found| found > FORMAT) {
            Some(found) => dir.leave_alone(
                format!(
                    "{} has format {found}, and this coopcached reads format {FORMAT}",
                    path.display()
                ),
                "Upgrade coopcached.",
            ),
            None => dir.make_private(),
        }
        Ok(dir)
    }

    /// A directory that is not even looked at, since the configuration might have named another.
    pub(crate) fn unused(path: &Path, reason: String, advice: &str) -> Self {
        let (unusable, findings) = Default::default();
        let dir = Self { path: path.into(), _lock: None, format: None, unusable, findings };
        dir.leave_alone(reason, advice);
        dir
    }

    /// When the node got its identity, which is as a rule when it first ran.
    pub(crate) fn first_used(&self) -> Option<SystemTime> {
        fs::metadata(self.path.join("node.key")).ok()?.modified().ok()
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn unusable(&self) -> Option<String> {
        self.unusable.lock().clone()
    }

    pub(super) fn leave_alone(&self, reason: String, advice: &str) {
        self.report(Level::Problem, format!("this is a plain proxy, since {reason}"), advice);
        *self.unusable.lock() = Some(reason);
    }

    /// Logs a finding, and keeps it for `doctor`.
    pub(super) fn report(&self, level: Level, finding: String, advice: &str) {
        warn!("{finding}. {advice}");
        self.findings.lock().push(Check::new("state", level, finding, advice));
    }

    pub(super) fn findings(&self) -> Vec<Check> {
        self.findings.lock().clone()
    }

    fn entries(&self) -> impl Iterator<Item = (bool, PathBuf)> {
        let is_own = |name: &str| OWN.iter().any(|start| name.starts_with(start));
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries.map(move |entry| (is_own(&entry.file_name().to_string_lossy()), entry.path()))
    }

    /// A file that is only another user's, as after one run as root, must not be taken for damaged.
    fn check_access(&self) -> Result<(), FileError> {
        for name in ["format", "node.key", "mesh.key", "mesh.keys", "state.redb", "state.copy.redb"]
        {
            let path = self.path.join(name);
            let error = path.is_file().then(|| File::open(&path).err()).flatten();
            if let Some(error) = error.filter(|it| it.kind() == ErrorKind::PermissionDenied) {
                return Err(FileError::at(&path)(error));
            }
        }
        Ok(())
    }

    /// Takes others' rights from all that is ours, and from the directory unless it is shared.
    fn make_private(&self) {
        let (own, others): (Vec<_>, Vec<_>) = self.entries().partition(|(is_own, _)| *is_own);
        let is_sticky = fs::metadata(&self.path).is_ok_and(|it| it.mode() & 0o1000 != 0);
        let is_shared = is_sticky || others.iter().any(|(_, path)| !path.ends_with("lost+found"));
        let paths = own.into_iter().map(|(_, path)| path).filter(|path| !path.is_symlink());
        let stays_open = |path: &PathBuf| {
            let mode = fs::metadata(path).map_or(0, |it| it.mode());
            mode & 0o077 != 0
                && fs::set_permissions(path, PermissionsExt::from_mode(mode & 0o700)).is_err()
        };
        let open = Vec::from_iter(paths.filter(stays_open));
        let is_closed = !is_shared && !stays_open(&self.path);
        if let Some(path) = open.first().filter(|_| !is_closed) {
            let finding = format!("other users can read {}", path.display());
            self.report(Level::Problem, finding, "Run `chmod go=` on the state directory.");
        }
    }

    pub(super) fn read(&self, name: &str) -> Content {
        let path = self.path.join(name);
        match path.is_file().then(|| files::read_text(&path)) {
            Some(Ok(text)) => Content::Text(text.trim().to_owned()),
            None if !path.exists() => Content::Missing,
            _ => Content::Damaged,
        }
    }

    /// A crash leaves the old text or the new one, whole.
    pub(super) fn write(&self, name: &str, text: &str) -> Result<(), FileError> {
        let path = self.path.join(name);
        match self.unusable() {
            Some(reason) => Err(FileError::at(&path)(io::Error::other(reason))),
            None => files::replace_secret(&path, text),
        }
    }

    /// Moves a file that could not be read out of the way. It stays as the sign that something is lost.
    pub(super) fn set_aside(&self, name: &str) {
        let path = self.path.join(name);
        let _ = fs::rename(&path, path.with_added_extension(DAMAGED));
    }

    pub(super) fn set_aside_files(&self) -> Vec<PathBuf> {
        let own = self.entries().filter_map(|(is_own, path)| is_own.then_some(path));
        own.filter(|path| path.extension().is_some_and(|end| end == DAMAGED)).collect()
    }

    /// The disk space of all but the objects and their index.
    pub(crate) fn overhead(&self) -> u64 {
        let own = self.entries().filter_map(|(is_own, path)| is_own.then_some(path));
        let others = own.filter(|path| !path.ends_with("objects") && !path.ends_with("index"));
        others.map(|path| space_of(&path)).sum()
    }
}

/// The disk space of a file, or of a folder with all that is in it.
pub(super) fn space_of(path: &Path) -> u64 {
    let Ok(facts) = fs::symlink_metadata(path) else { return 0 };
    let inside = facts.is_dir().then(|| fs::read_dir(path).ok()).flatten().into_iter().flatten();
    facts.blocks() * 512 + inside.flatten().map(|entry| space_of(&entry.path())).sum::<u64>()
}
