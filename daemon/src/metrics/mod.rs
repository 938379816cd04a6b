//! What the daemon counts, and the events that `coopctl watch` shows.

mod bypass;
mod history;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use bypass::Bypass;
use coopcache_control::messages::{Event, Served};
use coopcache_proto::{Declined, NodeId};
pub(crate) use history::History;
use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use tokio::sync::broadcast;

/// A watcher that falls this far behind misses events; nothing ever waits for it.
const EVENT_BACKLOG: usize = 256;
const MAX_UNTRUSTED: usize = 16;

/// Counts of bytes. They are stored in this order, so new ones go at the end.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    ServedLocal,
    ServedPeer,
    ServedOrigin,
    FromOrigin,
    FromPeers,
    ToPeers,
    Relayed,
    SharedUplink,
    Tunnelled,
    MovedIn,
    MovedOut,
    Multicast,
    Prefetched,
    Replicated,
    SavedByDeltas,
    UpgradesFetched,
    UpgradesUsed,
    LanSaved,
    LanFetched,
    LanPassed,
}

impl Counter {
    const COUNT: usize = Self::LanPassed as usize + 1;
}

pub(crate) struct Stats {
    bytes: [AtomicU64; Counter::COUNT],
    pub history: Mutex<History>,
    declined: Mutex<BTreeMap<String, u64>>,
    /// Some of the members whose copies were declined for want of trust.
    pub untrusted: Mutex<BTreeSet<NodeId>>,
    /// How often each has happened, and at which host the last time.
    bypassed: Mutex<BTreeMap<Bypass, (u64, String)>>,
    events: broadcast::Sender<Event>,
}

impl Stats {
    pub(crate) fn resume(saved: &[u64], history: History) -> Self {
        Self {
            bytes: std::array::from_fn(|i| saved.get(i).copied().unwrap_or(0).into()),
            history: history.into(),
            declined: Mutex::default(),
            untrusted: Mutex::default(),
            bypassed: Mutex::default(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
        }
    }

    pub(crate) fn to_save(&self) -> Vec<u64> {
        self.bytes.iter().map(|count| count.load(Relaxed)).collect()
    }

    pub(crate) fn add(&self, counter: Counter, bytes: usize) {
        // Adding zero would still take the counter's cache line from the other processors.
        if bytes > 0 {
            self.bytes[counter as usize].fetch_add(bytes as u64, Relaxed);
        }
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.bytes[counter as usize].load(Relaxed)
    }

    /// Counts a declined copy. `reason` must be one of a fixed few, since each is kept as a key.
    pub(crate) fn decline(&self, reason: &dyn std::fmt::Display) {
        *self.declined.lock().entry(reason.to_string()).or_default() += 1;
    }

    pub(crate) fn decline_copy(&self, reason: Declined) {
        self.decline(&reason);
        let untrusted = &mut *self.untrusted.lock();
        untrusted.extend(reason.untrusted().filter(|_| untrusted.len() < MAX_UNTRUSTED));
    }

    pub(crate) fn declined(&self) -> BTreeMap<String, u64> {
        self.declined.lock().clone()
    }

    pub(crate) fn bypass(&self, how: Bypass, url: &http::Uri) {
        let mut all = self.bypassed.lock();
        let known = all.entry(how).or_default();
        *known = (known.0 + 1, url.host().unwrap_or_default().into());
    }

    pub(crate) fn bypassed(&self) -> BTreeMap<Bypass, (u64, String)> {
        self.bypassed.lock().clone()
    }

    pub(crate) fn served(&self) -> Served {
        let (local, peer) = (self.get(Counter::ServedLocal), self.get(Counter::ServedPeer));
        Served { local, peer, origin: self.get(Counter::ServedOrigin) }
    }

    pub(crate) fn is_watched(&self) -> bool {
        self.events.receiver_count() > 0 || tracing::enabled!(tracing::Level::DEBUG)
    }

    /// The event is made only if someone will see it.
    pub(crate) fn report(&self, event: impl FnOnce() -> Event) {
        if self.is_watched() {
            let event = event();
            tracing::debug!("{event:?}");
            let _ = self.events.send(event);
        }
    }

    pub(crate) fn watch(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
    }
}
