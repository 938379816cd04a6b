//! The state database: what cannot be rebuilt from the objects' files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::ledger::{Book, CheckedReceipt};
use coopcache_proto::policy::ContactLog;
use coopcache_proto::registry::MirrorKind;
use coopcache_proto::{KeyHistory, NodeId, ObjectKey, Quota, RegionTable, Signed, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::database::Change;
use super::{Database, StoreError};
use crate::config::{MirrorSection, Upstream};
use crate::metrics::History;
use crate::sys::Stamp;
use crate::types::Mirror;

const PIN: &[u8] = b"pin/";
const BAN: &[u8] = b"ban/";
const MIRROR: &[u8] = b"mirror/";
const RECEIPT: &[u8] = b"receipt/";
const ORDER: &[u8] = b"order/";
const ABSENCE: &[u8] = b"attendance";
const CONTACTS: &[u8] = b"contacts";
const REGIONS: &[u8] = b"regions";
const LEDGER_ID: &[u8] = b"ledger";
const KEY_HISTORY: &[u8] = b"lineage";
const COUNTERS: &[u8] = b"counters";
const QUOTA: &[u8] = b"quota";
const HISTORY: &[u8] = b"history";
/// This is enough for hours of receipts, as sled uses its segments again.
const RESERVE: usize = 512 * 1024;

pub(crate) struct StateDb {
    database: Database,
    /// A file that holds room on the disk, and is deleted when the database needs it.
    reserve: PathBuf,
    failing: AtomicBool,
}

impl StateDb {
    pub(crate) fn open(state_dir: &Path) -> Result<Self, StoreError> {
        let state_db = Self {
            database: Database::closed(state_dir.join("vault")),
            reserve: state_dir.join("vault.reserve"),
            failing: false.into(),
        };
        let opened = state_db.with_reserve(|| state_db.database.open().map(drop));
        opened.or_else(|error| state_db.database.open_copy().map_err(|_| error))?;
        Ok(state_db)
    }

    /// Makes the reserve file again, if it has been deleted.
    pub(crate) fn keep_reserve(&self) {
        // A file system that compresses would keep no room for zeros.
        let noise = || {
            let mut bytes = vec![0; RESERVE];
            blake3::Hasher::new().finalize_xof().fill(&mut bytes);
            bytes
        };
        if !self.reserve.exists() && fs::write(&self.reserve, noise()).is_err() {
            let _ = fs::remove_file(&self.reserve);
        }
    }

    fn with_reserve(&self, attempt: impl Fn() -> Result<(), StoreError>) -> Result<(), StoreError> {
        attempt().or_else(|error| {
            fs::remove_file(&self.reserve).map_err(|_| error).and_then(|()| attempt())
        })
    }

    fn write(&self, changes: impl IntoIterator<Item = Change>) -> Result<(), StoreError> {
        let changes = Vec::from_iter(changes);
        let written = self.with_reserve(|| self.database.write(&changes));
        if let (Err(error), false) = (&written, self.failing.swap(written.is_err(), Relaxed)) {
            warn!("receipts and settings wait until they can be written: {error}");
        }
        written
    }

    /// The pinned resources, with their URLs.
    pub(crate) fn pins(&self) -> Result<BTreeMap<ObjectKey, String>, StoreError> {
        self.database.values(PIN).map(BTreeMap::from_iter)
    }

    pub(crate) fn set_pin(&self, key: ObjectKey, url: Option<&str>) -> Result<(), StoreError> {
        self.write([([PIN, &key.0].concat(), url.map(|url| codec::encode(&(key, url))))])
    }

    pub(crate) fn bans(&self) -> Result<BTreeSet<NodeId>, StoreError> {
        self.database.values(BAN).map(BTreeSet::from_iter)
    }

    pub(crate) fn set_ban(&self, node: NodeId, banned: bool) -> Result<(), StoreError> {
        self.write([([BAN, &node.0].concat(), banned.then(|| codec::encode(&node)))])
    }

    /// The mirrors that `coopctl setup` added.
    pub(crate) fn mirrors(&self) -> Result<Vec<Mirror>, StoreError> {
        let read = |(name, kind, upstream): (String, MirrorKind, String)| {
            let upstream = Upstream::parse(&upstream).ok();
            Mirror::new(&name, &MirrorSection { upstream, kind, path: None }).ok()
        };
        Ok(self.database.values(MIRROR)?.into_iter().filter_map(read).collect())
    }

    pub(crate) fn set_mirror(&self, name: &str, mirror: Option<&Mirror>) -> Result<(), StoreError> {
        let value =
            mirror.map(|mirror| codec::encode(&(name, mirror.kind, mirror.upstream.to_string())));
        self.write([([MIRROR, name.as_bytes()].concat(), value)])
    }

    pub(crate) fn ledger_id(&self) -> Result<[u8; 8], StoreError> {
        let id = self.database.get(LEDGER_ID)?.unwrap_or_else(coopcache_control::random);
        self.set_if_changed(LEDGER_ID, &id).map(|()| id)
    }

    pub(crate) fn receipts(&self) -> Result<Book, StoreError> {
        let mut book = Book::default();
        let stored = self.database.values(RECEIPT)?;
        book.extend(stored.into_iter().filter_map(|signed| CheckedReceipt::stored(signed).ok()));
        Ok(book)
    }

    /// Each receipt replaces the last one of its account.
    pub(crate) fn add_receipts(&self, entries: &[CheckedReceipt]) -> Result<(), StoreError> {
        let change = |entry: &CheckedReceipt| {
            ([RECEIPT, &entry.receipt().account.id()].concat(), Some(codec::encode(entry.signed())))
        };
        if entries.is_empty() { Ok(()) } else { self.write(entries.iter().map(change)) }
    }

    pub(crate) fn key_history(&self) -> Result<Option<KeyHistory>, StoreError> {
        self.database
            .get(KEY_HISTORY)
            .or_else(|_| self.database.open().and_then(|_| self.database.get(KEY_HISTORY)))
    }

    pub(crate) fn set_key_history(&self, key_history: &KeyHistory) -> Result<(), StoreError> {
        self.set_if_changed(KEY_HISTORY, key_history)
    }

    pub(crate) fn counters(&self) -> Result<Vec<u64>, StoreError> {
        self.database.get(COUNTERS).map(Option::unwrap_or_default)
    }

    pub(crate) fn set_counters(&self, counters: &Vec<u64>) -> Result<(), StoreError> {
        self.set_if_changed(COUNTERS, counters)
    }

    pub(crate) fn quota(&self) -> Result<Quota, StoreError> {
        self.database.get(QUOTA).map(Option::unwrap_or_default)
    }

    pub(crate) fn set_quota(&self, quota: &Quota) -> Result<(), StoreError> {
        self.set_if_changed(QUOTA, quota)
    }

    pub(crate) fn history(&self) -> Result<History, StoreError> {
        self.database.get(HISTORY).map(Option::unwrap_or_default)
    }

    pub(crate) fn set_history(&self, history: &History) -> Result<(), StoreError> {
        self.set_if_changed(HISTORY, history)
    }

    pub(crate) fn orders(&self) -> Result<Vec<QueueRecord>, StoreError> {
        self.database.values(ORDER)
    }

    pub(crate) fn set_order(
        &self,
        url: &str,
        order: Option<&QueueRecord>,
    ) -> Result<(), StoreError> {
        self.write([([ORDER, &ObjectKey::of(url).0].concat(), order.map(codec::encode))])
    }

    pub(crate) fn absence(&self) -> Result<Option<Absence>, StoreError> {
        self.database.get(ABSENCE)
    }

    pub(crate) fn set_absence(&self, absence: &Absence) -> Result<(), StoreError> {
        self.write([(ABSENCE.to_vec(), Some(codec::encode(absence)))])
    }

    pub(crate) fn regions(&self) -> Result<Option<Signed<RegionTable>>, StoreError> {
        self.database.get(REGIONS)
    }

    pub(crate) fn set_regions(&self, table: Option<Signed<RegionTable>>) -> Result<(), StoreError> {
        table.map_or(Ok(()), |table| self.set_if_changed(REGIONS, &table))
    }

    pub(crate) fn contacts(&self) -> Result<ContactLog, StoreError> {
        self.database.get(CONTACTS).map(Option::unwrap_or_default)
    }

    pub(crate) fn set_contacts(&self, contacts: &ContactLog) -> Result<(), StoreError> {
        self.set_if_changed(CONTACTS, contacts)
    }

    fn set_if_changed<T: PartialEq + Serialize + DeserializeOwned>(
        &self,
        key: &[u8],
        value: &T,
    ) -> Result<(), StoreError> {
        if self.database.get::<T>(key).is_ok_and(|stored| stored.as_ref() == Some(value)) {
            return Ok(());
        }
        self.write([(key.to_vec(), Some(codec::encode(value)))])
    }
}

/// What the next start must know to tell whether this node has been away.
#[derive(Serialize, Deserialize)]
pub(crate) struct Absence {
    pub noted: Stamp,
    pub out_of_touch_for: Duration,
    pub returned: Option<Stamp>,
}

/// What is stored of a download. Its chunks are in the cache.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct QueueRecord {
    pub url: String,
    pub placed: Stamp,
    pub within: Duration,
}
