//! Reading the state database of format 1, which is in sled. Its keys and values are still ours.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use coopcache_control::messages::Level;
use coopcache_proto::ledger::{Book, CheckedReceipt};
use coopcache_proto::{KeyHistory, codec};

use super::directory::StateDir;
use super::file::Pairs;
use super::{KEY_HISTORY, RECEIPT, receipt_key};
use crate::store::sled;

pub(super) const NAME: &str = "vault";
pub(super) const RESERVE: &str = "vault.reserve";
const SCRATCH: &str = "vault.scratch";

/// Returns `None` if it cannot be read. sled writes even to read, so it is given a copy.
pub(super) fn read(dir: &StateDir) -> Option<Pairs> {
    if cfg!(not(feature = "old-formats")) {
        let reason = "the state directory has format 1, which this build cannot migrate";
        dir.leave_alone(reason.into(), "Start a build with the feature `old-formats` on it once.");
        return None;
    }
    let vault = dir.path().join(NAME);
    let name = format!("coopcache-{:x}", u64::from_le_bytes(coopcache_control::random()));
    let places = [
        dir.path().join(SCRATCH),
        Path::new("/dev/shm").join(&name),
        std::env::temp_dir().join(&name),
    ];
    let read_in = |copy: PathBuf| {
        let _ = fs::remove_dir_all(&copy);
        let mut pairs = Pairs::new();
        let take = |key: &[u8], value: &[u8]| {
            pairs.insert(key.into(), value.into());
            Ok(())
        };
        let read = copy_folder(&vault, &copy).and_then(|()| sled::read(&copy, take));
        let _ = fs::remove_dir_all(&copy);
        read.map(|()| pairs)
    };
    let mut outcome = Err(io::Error::other("there is no room for a copy"));
    for place in places {
        outcome = outcome.or_else(|_| read_in(place));
    }
    match outcome {
        Ok(mut pairs) => {
            if salvage(&fs::read(vault.join("db")).unwrap_or_default(), &mut pairs) {
                let finding = format!(
                    "{NAME}/db was damaged; the mesh key and the receipts are recovered, but later pins and bans may be lost"
                );
                dir.report(
                    Level::Problem,
                    finding,
                    "Look through those in `coopctl status`, and restart.",
                );
            }
            return Some(pairs);
        }
        Err(error) if error.raw_os_error().is_some() || error.kind() == ErrorKind::WouldBlock => {
            dir.leave_alone(
                format!("{} cannot be copied to be read: {error}", vault.display()),
                "Free some space in the state directory or in /tmp, and restart.",
            )
        }
        Err(_) => dir.set_aside(NAME),
    }
    None
}

/// Snapshots are left out. They only speed up a start, and one that was cut short stops it.
fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::DirBuilder::new().mode(0o700).create(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy_folder(&from, &to)?;
        } else if !entry.file_name().to_string_lossy().starts_with("snap.") {
            fs::copy(from, to)?;
        }
    }
    Ok(())
}

/// sled drops its log from the first damaged record on, and says nothing. Keys and receipts are
/// signed, so later ones can be taken from the log's bytes. Returns whether there were any.
fn salvage(log: &[u8], pairs: &mut Pairs) -> bool {
    let mut has_found = false;
    for value in values_after(log, KEY_HISTORY, 0) {
        let known = pairs.get(KEY_HISTORY).and_then(|bytes| codec::decode(bytes).ok());
        let is_later =
            |it: &KeyHistory| it.is_certified() && known.is_none_or(|known| it.continues(&known));
        if let Some(history) = codec::decode(value).ok().filter(is_later) {
            pairs.insert(KEY_HISTORY.into(), codec::encode(&history));
            has_found = true;
        }
    }
    let stored = |bytes: &[u8]| CheckedReceipt::stored(codec::decode(bytes).ok()?).ok();
    for found in values_after(log, RECEIPT, 16).filter_map(stored) {
        let (key, mut known) = (receipt_key(&found.receipt().account), Book::default());
        known.extend(pairs.get(&key).and_then(|bytes| stored(bytes)));
        if known.gain(&found) > 0 && found.signed().is_authentic() {
            pairs.insert(key, codec::encode(found.signed()));
            has_found = true;
        }
    }
    has_found
}

/// The log from each value on whose key is `prefix` and `more` bytes. A value follows its length,
/// whose first byte tells how many more it has.
fn values_after<'a>(
    log: &'a [u8],
    prefix: &'a [u8],
    more: usize,
) -> impl Iterator<Item = &'a [u8]> {
    (0..log.len()).filter_map(move |at| match log[at..].strip_prefix(prefix)?.get(more..)? {
        [0..=240, value @ ..] | [241..=248, _, value @ ..] | [249, _, _, value @ ..] => Some(value),
        _ => None,
    })
}

/// It is renamed first, since half of it might be taken for a backup that has been restored.
pub(super) fn remove(dir: &StateDir) {
    let [vault, scratch, reserve] = [NAME, SCRATCH, RESERVE].map(|name| dir.path().join(name));
    let _ = (
        fs::rename(vault, &scratch).and_then(|()| fs::remove_dir_all(scratch)),
        fs::remove_file(reserve),
    );
}
