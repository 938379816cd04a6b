//! What cannot be rebuilt from the objects' files, in a database of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use coopcache_proto::ledger::{Book, Entry};
use coopcache_proto::registry::Kind;
use coopcache_proto::{Lineage, NodeId, ObjectKey, Quota, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::StoreError;
use super::database::Database;
use crate::config::{Mirror, MirrorSection, Upstream};

const PIN: &[u8] = b"pin/";
const BAN: &[u8] = b"ban/";
const MIRROR: &[u8] = b"mirror/";
const RECEIPT: &[u8] = b"receipt/";
const LEDGER_ID: &[u8] = b"ledger";
const LINEAGE: &[u8] = b"lineage";
const COUNTERS: &[u8] = b"counters";
const QUOTA: &[u8] = b"quota";

pub(crate) struct Vault(Database);

impl Vault {
    pub(crate) fn open(state_dir: &Path) -> Result<Self, StoreError> {
        Database::open(&state_dir.join("vault")).map(Self)
    }

    /// The pinned resources, with their URLs.
    pub(crate) fn pins(&self) -> Result<BTreeMap<ObjectKey, String>, StoreError> {
        self.0.values(PIN).map(BTreeMap::from_iter)
    }

    pub(crate) fn set_pin(&self, key: ObjectKey, url: Option<&str>) -> Result<(), StoreError> {
        self.0.write([([PIN, &key.0].concat(), url.map(|url| codec::encode(&(key, url))))])
    }

    pub(crate) fn bans(&self) -> Result<BTreeSet<NodeId>, StoreError> {
        self.0.values(BAN).map(BTreeSet::from_iter)
    }

    pub(crate) fn set_ban(&self, node: NodeId, banned: bool) -> Result<(), StoreError> {
        self.0.write([([BAN, &node.0].concat(), banned.then(|| codec::encode(&node)))])
    }

    /// The mirrors that `coopctl setup` added.
    pub(crate) fn mirrors(&self) -> Result<Vec<Mirror>, StoreError> {
        let read = |(name, kind, upstream): (String, Kind, String)| {
            Mirror::new(
                &name,
                &MirrorSection { upstream: Upstream::parse(&upstream).ok(), kind, path: None },
            )
            .ok()
        };
        Ok(self.0.values(MIRROR)?.into_iter().filter_map(read).collect())
    }

    pub(crate) fn set_mirror(&self, name: &str, mirror: Option<&Mirror>) -> Result<(), StoreError> {
        let value =
            mirror.map(|mirror| codec::encode(&(name, mirror.kind, mirror.upstream.to_string())));
        self.0.write([([MIRROR, name.as_bytes()].concat(), value)])
    }

    pub(crate) fn ledger_id(&self) -> Result<[u8; 8], StoreError> {
        let id = self.0.get(LEDGER_ID)?.unwrap_or_else(coopcache_control::random);
        self.set_if_changed(LEDGER_ID, &id).map(|()| id)
    }

    pub(crate) fn receipts(&self) -> Result<Book, StoreError> {
        let mut book = Book::default();
        book.extend(
            self.0.values(RECEIPT)?.into_iter().filter_map(|signed| Entry::stored(signed).ok()),
        );
        Ok(book)
    }

    /// Each replaces the last one of its account.
    pub(crate) fn add_receipts(&self, entries: &[Entry]) -> Result<(), StoreError> {
        let change = |entry: &Entry| {
            ([RECEIPT, &entry.receipt().account.id()].concat(), Some(codec::encode(entry.signed())))
        };
        if entries.is_empty() { Ok(()) } else { self.0.write(entries.iter().map(change)) }
    }

    pub(crate) fn lineage(&self) -> Result<Option<Lineage>, StoreError> {
        self.0.get(LINEAGE)
    }

    pub(crate) fn set_lineage(&self, lineage: &Lineage) -> Result<(), StoreError> {
        self.set_if_changed(LINEAGE, lineage)
    }

    pub(crate) fn counters(&self) -> Result<Vec<u64>, StoreError> {
        self.0.get(COUNTERS).map(Option::unwrap_or_default)
    }

    pub(crate) fn set_counters(&self, counters: &Vec<u64>) -> Result<(), StoreError> {
        self.set_if_changed(COUNTERS, counters)
    }

    pub(crate) fn quota(&self) -> Result<Quota, StoreError> {
        self.0.get(QUOTA).map(Option::unwrap_or_default)
    }

    pub(crate) fn set_quota(&self, quota: &Quota) -> Result<(), StoreError> {
        self.set_if_changed(QUOTA, quota)
    }

    fn set_if_changed<T: PartialEq + Serialize + DeserializeOwned>(
        &self,
        key: &[u8],
        value: &T,
    ) -> Result<(), StoreError> {
        if self.0.get::<T>(key)?.as_ref() == Some(value) {
            return Ok(());
        }
        self.0.write([(key.to_vec(), Some(codec::encode(value)))])
    }
}
