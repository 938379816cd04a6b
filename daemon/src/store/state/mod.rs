//! The state database: what cannot be rebuilt from the objects' files.
//!
//! What a user sets takes effect only if it can be written. What the daemon notes takes effect at
//! once, and is written as soon as it can be. Reading never touches the disk.

mod copies;
mod directory;
mod file;
mod keys;
mod vault;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::{Check, Level};
use coopcache_proto::ledger::{Account, Book, CheckedReceipt};
use coopcache_proto::policy::ContactLog;
use coopcache_proto::registry::MirrorKind;
use coopcache_proto::{NodeId, ObjectKey, Quota, RegionTable, Signed, codec};
use copies::Copies;
pub(crate) use directory::{InUse, StateDir};
use file::Change;
pub(crate) use file::is_trial_of_database;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::warn;

use super::{StoreError, blocking};
use crate::config::{MirrorSection, Upstream};
use crate::mesh::TrustLists;
use crate::metrics::History;
use crate::sys::Stamp;
use crate::types::Mirror;

const PIN: &[u8] = b"pin/";
const BAN: &[u8] = b"ban/";
const MIRROR: &[u8] = b"mirror/";
const MIRROR_USERS: &[u8] = b"mirror-users/";
const TRUST: &[u8] = b"trust";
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
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);

pub(crate) struct StateDb {
    pub dir: Arc<StateDir>,
    copies: Mutex<Copies>,
    failed: Notify,
}

fn change(key: impl Into<Vec<u8>>, value: Option<&impl Serialize>) -> Change {
    (key.into(), value.map(codec::encode))
}

fn receipt_key(account: &Account) -> Vec<u8> {
    [RECEIPT, &account.id()].concat()
}

impl StateDb {
    /// Takes what can be read, and leaves the rest to [`Self::checks`].
    pub(crate) fn open(dir: Arc<StateDir>) -> Self {
        let state_db =
            Self { copies: Copies::open(dir.clone()).into(), dir, failed: Notify::new() };
        if let Some(Check { finding, advice, .. }) = state_db.loss() {
            warn!("{finding}. {advice}");
        }
        state_db
    }

    /// Writes again what has failed, for as long as the daemon runs.
    pub(crate) async fn keep(self: Arc<Self>) {
        loop {
            self.failed.notified().await;
            tokio::time::sleep(TRY_AGAIN_AFTER).await;
            let state_db = self.clone();
            let _ = blocking(move || state_db.apply(&mut state_db.copies.lock(), &[])).await;
        }
    }

    pub(crate) fn keep_reserve(&self) {
        self.copies.lock().keep_reserve();
    }

    /// All that is wrong with the state, or has been found so since the start.
    pub(crate) fn checks(&self) -> Vec<Check> {
        let trouble = self.copies.lock().trouble.clone().map(|trouble| {
            let advice = "Free some space, or mount the disk for writing. Until then receipts wait in memory.";
            Check::new("state", Level::Problem, format!("the state cannot be written: {trouble}"), advice)
        });
        self.dir.findings().into_iter().chain(self.loss()).chain(trouble).collect()
    }

    fn loss(&self) -> Option<Check> {
        let set_aside = self.dir.set_aside_files();
        let what =
            match Vec::from_iter(set_aside.iter().map(|it| it.display().to_string())).join(", ") {
                _ if self.dir.unusable().is_some() => return None,
                names if names.is_empty() => {
                    self.copies.lock().is_lost.then_some("the state database")?.to_owned()
                }
                names => names,
            };
        let advice = "Restore a backup, or set pins, bans, trust and mirrors again; receipts come back from the members. Then remove what is damaged.";
        Some(Check::new("state", Level::Problem, format!("damaged beyond repair: {what}"), advice))
    }

    fn has_lost_database(&self) -> bool {
        let is_database = |path: &std::path::PathBuf| !path.ends_with("node.key.damaged");
        self.copies.lock().is_lost || self.dir.set_aside_files().iter().any(is_database)
    }

    fn apply(&self, copies: &mut Copies, changes: &[Change]) -> Result<(), StoreError> {
        let written = copies.apply(changes);
        if copies.trouble.is_some() {
            self.failed.notify_one();
        }
        written
    }

    /// Makes all of the changes or none, and has them on the disk when it returns.
    fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let copies = &mut *self.copies.lock();
        let undo = Vec::from_iter(
            changes.iter().map(|(key, _)| (key.clone(), copies.pairs.get(key).cloned())),
        );
        self.apply(copies, &changes).inspect_err(|_| drop(self.apply(copies, &undo)))
    }

    fn note(&self, key: &[u8], value: &impl Serialize) {
        let (copies, change) = (&mut *self.copies.lock(), change(key, Some(value)));
        let changes =
            Vec::from_iter((copies.pairs.get(key) != change.1.as_ref()).then_some(change));
        let _ = self.apply(copies, &changes);
    }

    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Option<T> {
        codec::decode(self.copies.lock().pairs.get(key)?).ok()
    }

    /// Every value whose key starts with `prefix`.
    fn values<T: DeserializeOwned, All: FromIterator<T>>(&self, prefix: &[u8]) -> All {
        let copies = self.copies.lock();
        let pairs =
            copies.pairs.range(prefix.to_vec()..).take_while(|(key, _)| key.starts_with(prefix));
        pairs.filter_map(|(_, value)| codec::decode(value).ok()).collect()
    }
}

/// What users set.
impl StateDb {
    /// The pinned resources, with their URLs.
    pub(crate) fn pins(&self) -> BTreeMap<ObjectKey, String> {
        self.values(PIN)
    }

    pub(crate) fn set_pin(&self, key: ObjectKey, url: Option<&str>) -> Result<(), StoreError> {
        self.write(vec![change([PIN, &key.0].concat(), url.map(|url| (key, url)).as_ref())])
    }

    pub(crate) fn bans(&self) -> BTreeSet<NodeId> {
        self.values(BAN)
    }

    pub(crate) fn set_ban(&self, node: NodeId, banned: bool) -> Result<(), StoreError> {
        self.write(vec![change([BAN, &node.0].concat(), banned.then_some(&node))])
    }

    /// The mirrors that `coopctl setup` added.
    pub(crate) fn mirrors(&self) -> Vec<Mirror> {
        let read = |(name, kind, upstream): (String, MirrorKind, String)| {
            let upstream = Upstream::parse(&upstream).ok();
            Mirror::new(&name, &MirrorSection { upstream, kind, path: None }).ok()
        };
        self.values::<_, Vec<_>>(MIRROR).into_iter().filter_map(read).collect()
    }

    /// The ordinary users for whom a mirror was added. With none, it is the daemon's owner's.
    pub(crate) fn users_of_mirror(&self, name: &str) -> BTreeSet<u32> {
        self.get(&[MIRROR_USERS, name.as_bytes()].concat()).unwrap_or_default()
    }

    pub(crate) fn set_mirror(
        &self,
        name: &str,
        mirror: Option<&Mirror>,
        users: &BTreeSet<u32>,
    ) -> Result<(), StoreError> {
        let value = mirror.map(|mirror| (name, mirror.kind, mirror.upstream.to_string()));
        self.write(vec![
            change([MIRROR, name.as_bytes()].concat(), value.as_ref()),
            change([MIRROR_USERS, name.as_bytes()].concat(), (!users.is_empty()).then_some(users)),
        ])
    }

    pub(crate) fn trust_lists(&self) -> TrustLists {
        self.get(TRUST).unwrap_or_default()
    }

    pub(crate) fn set_trust_lists(&self, lists: &TrustLists) -> Result<(), StoreError> {
        self.write(vec![change(TRUST, Some(lists))])
    }

    pub(crate) fn orders(&self) -> Vec<QueueRecord> {
        self.values(ORDER)
    }

    pub(crate) fn set_order(
        &self,
        url: &str,
        order: Option<&QueueRecord>,
    ) -> Result<(), StoreError> {
        self.write(vec![change([ORDER, &ObjectKey::of(url).0].concat(), order)])
    }

    pub(crate) fn regions(&self) -> Option<Signed<RegionTable>> {
        self.get(REGIONS)
    }

    pub(crate) fn set_regions(&self, table: Option<Signed<RegionTable>>) -> Result<(), StoreError> {
        let table = table.filter(|table| self.regions().as_ref() != Some(table));
        table.map_or(Ok(()), |table| self.write(vec![change(REGIONS, Some(&table))]))
    }
}

/// What the daemon notes.
impl StateDb {
    pub(crate) fn ledger_id(&self) -> [u8; 8] {
        let id = self.get(LEDGER_ID).unwrap_or_else(coopcache_control::random);
        self.note(LEDGER_ID, &id);
        id
    }

    pub(crate) fn receipts(&self) -> Book {
        let (mut book, stored) = (Book::default(), self.values::<_, Vec<_>>(RECEIPT));
        book.extend(stored.into_iter().filter_map(|signed| CheckedReceipt::stored(signed).ok()));
        book
    }

    /// Each `new` receipt replaces the last one of its account. Returns whether these, and all
    /// before them, are on the disk.
    pub(crate) fn note_receipts(&self, new: &[CheckedReceipt], closed: &[Account]) -> bool {
        let new =
            new.iter().map(|it| change(receipt_key(&it.receipt().account), Some(it.signed())));
        let changes =
            Vec::from_iter(closed.iter().map(|account| (receipt_key(account), None)).chain(new));
        self.apply(&mut self.copies.lock(), &changes).is_ok()
    }

    pub(crate) fn counters(&self) -> Vec<u64> {
        self.get(COUNTERS).unwrap_or_default()
    }

    pub(crate) fn quota(&self) -> Quota {
        self.get(QUOTA).unwrap_or_default()
    }

    pub(crate) fn note_usage(&self, counters: &[u64], quota: &Quota) {
        self.note(COUNTERS, &counters);
        self.note(QUOTA, quota);
    }

    pub(crate) fn history(&self) -> History {
        self.get(HISTORY).unwrap_or_default()
    }

    pub(crate) fn note_history(&self, history: &History) {
        self.note(HISTORY, history);
    }

    pub(crate) fn absence(&self) -> Option<Absence> {
        self.get(ABSENCE)
    }

    pub(crate) fn note_absence(&self, absence: &Absence) {
        self.note(ABSENCE, absence);
    }

    pub(crate) fn contacts(&self) -> ContactLog {
        self.get(CONTACTS).unwrap_or_default()
    }

    pub(crate) fn note_contacts(&self, contacts: &ContactLog) {
        self.note(CONTACTS, contacts);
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
