//! The flights under way, for clients and peers to join.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::ObjectKey;
use coopcache_proto::fetch::{Audience, REVIEW_EVERY};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Flight, Outcome};
use crate::cache::{Cache, CacheRequest};
use crate::sys::{Shortage, Stamp, budget};
use crate::types::Failure;

const CHANGES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Flights {
    /// The key is the object, and whether it is fetched with credentials.
    under_way: Mutex<HashMap<(ObjectKey, bool), FlightEntry>>,
    /// When a client of ours last changed a resource at its origin.
    changes: Mutex<LruCache<ObjectKey, Stamp>>,
}

#[derive(Clone)]
struct FlightEntry {
    stage: watch::Receiver<Stage>,
    waiters: Arc<Waiters>,
}

pub(super) enum Stage {
    /// The flight is searching, or asking the origin.
    OnItsOwn,
    Following,
    Landed(Arc<Outcome>),
}

/// How many of each audience wait for a flight.
#[derive(Default)]
pub(crate) struct Waiters([AtomicUsize; 4]);

impl Waiters {
    pub(crate) fn audience(&self) -> Audience {
        let all = [Audience::Members, Audience::Clients, Audience::Background];
        let is_waiting = |audience: &Audience| self.0[*audience as usize].load(Relaxed) > 0;
        all.into_iter().find(is_waiting).unwrap_or(Audience::Nobody)
    }

    /// A flight outlives its clients, but not at the cost of a newcomer.
    pub(super) async fn have_left_in_a_shortage(&self) -> Shortage {
        loop {
            tokio::time::sleep(REVIEW_EVERY).await;
            if let Some(shortage) =
                budget::shortage().filter(|_| self.audience() == Audience::Nobody)
            {
                return shortage;
            }
        }
    }
}

/// A ticket counts as one waiter for a flight until it is dropped.
pub(crate) struct Ticket {
    entry: FlightEntry,
    audience: Audience,
}

impl Ticket {
    fn new(entry: &FlightEntry, audience: Audience) -> Self {
        entry.waiters.0[audience as usize].fetch_add(1, Relaxed);
        Self { entry: entry.clone(), audience }
    }

    pub(crate) async fn outcome(self) -> Arc<Outcome> {
        self.until(|stage| matches!(stage, Stage::Landed(_))).await.unwrap_or_else(|| {
            Arc::new(Outcome::Failed(Failure::Broken("the daemon is stopping".into())))
        })
    }

    /// Returns `None` as soon as the flight follows another member.
    pub(crate) async fn outcome_from_origin(self) -> Option<Arc<Outcome>> {
        self.until(|stage| !matches!(stage, Stage::OnItsOwn)).await
    }

    async fn until(mut self, has_come: fn(&Stage) -> bool) -> Option<Arc<Outcome>> {
        match &*self.entry.stage.wait_for(has_come).await.ok()? {
            Stage::Landed(outcome) => Some(outcome.clone()),
            _ => None,
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.entry.waiters.0[self.audience as usize].fetch_sub(1, Relaxed);
    }
}

impl Flights {
    pub(crate) fn new() -> Self {
        Self { under_way: Mutex::default(), changes: LruCache::sparse(CHANGES_REMEMBERED).into() }
    }

    /// Joins or starts a flight, and returns whether it was started for this request. A flight is
    /// a task of its own, so it outlives a client that leaves.
    pub(crate) fn join(
        &self,
        cache: &Arc<Cache>,
        request: &Arc<CacheRequest>,
        key: ObjectKey,
        alone: bool,
    ) -> (Ticket, bool) {
        let (slot, mut under_way) = ((key, request.is_personal()), self.under_way.lock());
        let first = match under_way.get(&slot) {
            Some(entry) if !alone => return (Ticket::new(entry, request.audience), false),
            other => other.is_none(),
        };
        let (sender, stage) = watch::channel(Stage::OnItsOwn);
        let entry = FlightEntry { stage, waiters: Arc::default() };
        let ticket = Ticket::new(&entry, request.audience);
        let flight = Flight::new(cache, request, key, entry.waiters.clone(), sender.clone());
        if first {
            under_way.insert(slot, entry);
        }
        let cache = cache.clone();
        let flying = Box::pin(flight.fly());
        tokio::spawn(async move {
            let outcome = flying.await;
            if first {
                cache.flights.under_way.lock().remove(&slot);
            }
            sender.send_replace(Stage::Landed(Arc::new(outcome)));
        });
        (ticket, true)
    }

    /// The flight that a peer may wait for.
    pub(crate) fn follow(&self, key: ObjectKey, audience: Audience) -> Option<Ticket> {
        self.under_way.lock().get(&(key, false)).map(|entry| Ticket::new(entry, audience))
    }

    pub(crate) fn is_under_way(&self, key: ObjectKey) -> bool {
        self.under_way.lock().contains_key(&(key, false))
    }

    pub(crate) fn note_change(&self, resource: ObjectKey) {
        self.changes.lock().put(resource, Stamp::now());
    }

    pub(super) fn changed_within(&self, resource: ObjectKey, time: Duration) -> bool {
        self.changes.lock().peek(&resource).is_some_and(|change| change.elapsed() <= time)
    }
}
