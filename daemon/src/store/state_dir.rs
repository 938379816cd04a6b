//! The state directory: its lock, its format and the keys in it.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use coopcache_control::files::{self, FileError};
use coopcache_proto::{Identity, MeshKey};
use data_encoding::HEXLOWER_PERMISSIVE;

/// Raised, with a migration, whenever an older daemon could no longer read what is stored.
const FORMAT: &str = "1";

#[derive(Debug, thiserror::Error)]
pub(crate) enum StateError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("another coopcached is already running on {}; stop it, or give this one another --state-dir", .0.display())]
    InUse(PathBuf),
    #[error("{} has format {found:?}, and this coopcached reads format {FORMAT}; upgrade it", path.display())]
    OtherFormat { path: PathBuf, found: String },
    #[error("{} is damaged; restore it, or remove it to give this node a new identity", .0.display())]
    BadNodeKey(PathBuf),
}

pub(crate) struct StateDir {
    path: PathBuf,
    /// The kernel releases the lock however the daemon ends.
    _lock: File,
}

impl StateDir {
    pub(crate) fn open(path: &Path) -> Result<Self, StateError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(FileError::at(path))?;
        let lock = File::open(path).map_err(FileError::at(path))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(StateError::InUse(path.into())),
            Err(TryLockError::Error(error)) => return Err(FileError::at(path)(error).into()),
        }
        let found = read_or_create(&path.join("format"), || FORMAT.to_owned())?;
        if found != FORMAT {
            return Err(StateError::OtherFormat { path: path.into(), found });
        }
        Ok(Self { path: path.into(), _lock: lock })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn identity(&self) -> Result<Identity, StateError> {
        let path = self.path.join("node.key");
        let generate = || HEXLOWER_PERMISSIVE.encode(&coopcache_control::random::<32>());
        let text = read_or_create(&path, generate)?;
        let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok();
        let secret = bytes.and_then(|bytes| bytes.try_into().ok());
        secret.map(|secret| Identity::from_secret(&secret)).ok_or(StateError::BadNodeKey(path))
    }

    pub(crate) fn mesh_key(&self) -> Result<Option<MeshKey>, FileError> {
        match files::read_mesh_key(&self.path.join("mesh.key")) {
            Err(error) if error.is_not_found() => Ok(None),
            other => other.map(Some),
        }
    }

    /// The previous key is kept in a second file, in case the `join` was a mistake.
    pub(crate) fn save_mesh_key(&self, key: &MeshKey) -> Result<(), FileError> {
        if let Ok(Some(old)) = self.mesh_key()
            && old != *key
        {
            files::replace_secret(&self.path.join("mesh.key.previous"), &old.to_string())?;
        }
        files::replace_secret(&self.path.join("mesh.key"), &key.to_string())
    }
}

fn read_or_create(path: &Path, make: impl FnOnce() -> String) -> Result<String, FileError> {
    match files::read_text(path) {
        Err(error) if error.is_not_found() => {
            let line = make();
            files::replace_secret(path, &line).map(|()| line)
        }
        other => other.map(|text| text.trim().to_owned()),
    }
}
