//! Starting from what is on disk, and writing the index in batches.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::{ObjectKey, Placement, Role};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::{info, warn};

use super::{Contents, Disk, KEPT_OPEN, Store, StoreError, blocking};
use crate::config::Config;
use crate::member::Member;

/// Changes are gathered this long, to spare flash. A crash loses none: the files are rehashed.
const BATCH_TIME: Duration = Duration::from_secs(2);

impl Store {
    pub(crate) fn new(
        mut disk: Disk,
        capacity: u64,
        config: Arc<Config>,
        member: Arc<Member>,
        pins: BTreeMap<ObjectKey, String>,
    ) -> Arc<Self> {
        let mut unindexed = disk.list_files();
        let found = std::mem::take(&mut disk.found).into_iter();
        let (present, lost): (Vec<_>, Vec<_>) =
            found.partition(|(record, _)| unindexed.remove(&record.file));
        let standings = present
            .iter()
            .map(|(record, standing)| (record.key, record.footprint(), *standing))
            .collect();
        let contents = Contents {
            records: BTreeMap::new(),
            in_use: HashMap::new(),
            recent: LruCache::new(KEPT_OPEN),
            pins: BTreeMap::new(),
            unsaved: lost.iter().map(|(record, _)| record.key).collect(),
            unsynced: HashSet::new(),
        };
        let store = Arc::new(Self {
            disk,
            capacity,
            config,
            member,
            contents: Mutex::new(contents),
            changing: Mutex::new(()),
            committing: Mutex::new(()),
            changed: Notify::new(),
        });
        store.set_pins(pins);
        let excess = store.member.with(|node, _| node.restore(standings));
        let mut partial = Vec::new();
        for (record, _) in present {
            store.offer(&record);
            partial.extend((!record.complete).then_some(record.file));
            store.contents.lock().records.insert(record.key, record);
        }
        store.evict(excess);
        store.recover(unindexed, partial);
        store
    }

    /// Takes in what was written after the last commit: whole files, and more chunks of partial ones.
    fn recover(&self, unindexed: HashSet<u64>, partial: Vec<u64>) {
        if !unindexed.is_empty() {
            info!("checking {} files that the index does not name", unindexed.len());
        }
        for file in partial.into_iter().chain(unindexed) {
            let Some(record) = self.disk.examine(file) else {
                let named = self
                    .contents
                    .lock()
                    .records
                    .values()
                    .find(|record| record.file == file)
                    .map(|record| record.key);
                named.and_then(|key| self.remove(key, "damaged"));
                self.disk.delete(file);
                continue;
            };
            let (key, size) = (record.key, record.footprint());
            let known = self.contents.lock().records.get(&key).map(|known| known.file);
            // A secondary placement leaves a known object's role as it is.
            let role = if known.is_some() { Role::Secondary } else { Role::Primary };
            if known.is_none_or(|known| known == file)
                && self.make_room(Placement { key, role, size, final_size: size })
            {
                self.set_record(record);
            } else if known == Some(file) {
                self.remove(key, "evicted");
            } else {
                self.disk.delete(file);
            }
        }
    }

    /// Commits changes as they come, for ever.
    pub(crate) async fn keep_index(self: Arc<Self>) {
        loop {
            self.changed.notified().await;
            tokio::time::sleep(BATCH_TIME).await;
            let store = self.clone();
            if let Err(error) = blocking(move || store.commit()).await {
                warn!("cannot write the index: {error}");
            }
        }
    }

    /// Commits the objects' demand too, which changes with every hit and so is saved less often.
    pub(crate) fn save_everything(&self) -> Result<(), StoreError> {
        let unsaved = self.member.with(|node, _| node.take_unsaved());
        self.contents.lock().unsaved.extend(unsaved);
        self.commit()
    }

    fn commit(&self) -> Result<(), StoreError> {
        let _committing = self.committing.lock();
        let (records, files): (Vec<_>, _) = {
            let contents = &mut *self.contents.lock();
            let keys = std::mem::take(&mut contents.unsaved).into_iter();
            (
                keys.map(|key| (key, contents.records.get(&key).cloned())).collect(),
                std::mem::take(&mut contents.unsynced),
            )
        };
        if records.is_empty() {
            return Ok(());
        }
        let keys: BTreeSet<_> = records.iter().map(|(key, _)| *key).collect();
        let changes = self.member.with(|node, _| {
            let standing = |key| node.standing(&key).unwrap_or_default();
            records
                .into_iter()
                .map(|(key, record)| (key, record.map(|record| (record, standing(key)))))
                .collect()
        });
        self.disk.commit(&files, changes).inspect_err(|_| {
            let contents = &mut *self.contents.lock();
            // Objects that have gone meanwhile need no second try: their files are not there.
            contents
                .unsaved
                .extend(keys.into_iter().filter(|key| contents.records.contains_key(key)));
            contents.unsynced.extend(
                contents.unsaved.iter().filter_map(|key| Some(contents.records.get(key)?.file)),
            );
        })
    }
}
