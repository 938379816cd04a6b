//! How far this node serves each reader ahead of its receipts.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use coopcache_proto::ledger::{Unsigned, WINDOW};
use coopcache_proto::{Budget, NodeId};
use lru::LruCache;
use parking_lot::Mutex;

use crate::sys::clock;

const READERS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Credit {
    /// Bytes a second for a reader whose window is used up.
    limit: Option<u64>,
    readers: Mutex<LruCache<NodeId, (Budget, Unsigned)>>,
}

impl Credit {
    pub(super) fn new(limit: Option<u64>) -> Self {
        Self { limit, readers: Mutex::new(LruCache::sparse(READERS_REMEMBERED)) }
    }

    /// How long to hold back bytes for this reader.
    pub(crate) fn delay_for(&self, reader: NodeId, bytes: usize) -> Duration {
        let mut readers = self.readers.lock();
        let (budget, tally) = readers.get_or_insert_mut(reader, || {
            (Budget::new(self.limit.unwrap_or(0), WINDOW), Unsigned::default())
        });
        tally.given += bytes as u64;
        self.limit.map(|_| budget.borrow(clock::now(), bytes as u64)).unwrap_or_default()
    }

    /// Restores a reader's credit. An extra eighth covers chunks that it asked for and never got.
    pub(super) fn signed(&self, reader: NodeId, bytes: u64) {
        if let Some((budget, tally)) = self.readers.lock().get_mut(&reader) {
            tally.signed_for = tally.signed_for.saturating_add(bytes);
            budget.repay(bytes + bytes / 8);
        }
    }

    pub(crate) fn tallies(&self) -> BTreeMap<NodeId, Unsigned> {
        self.readers.lock().iter().map(|(&reader, (_, tally))| (reader, *tally)).collect()
    }
}
