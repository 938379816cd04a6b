//! The flights under way, for clients and peers to join.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::ObjectKey;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Flight, Outcome};
use crate::ask::Ask;
use crate::clock::Stamp;
use crate::daemon::Daemon;
use crate::failure::Failure;

const CHANGES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Flights {
    /// By object, and by whether credentials fetch it.
    under_way: Mutex<HashMap<(ObjectKey, bool), Ticket>>,
    /// When a client of ours last changed a resource at its origin.
    changes: Mutex<LruCache<ObjectKey, Stamp>>,
}

#[derive(Clone)]
pub(crate) struct Ticket(watch::Receiver<Option<Arc<Outcome>>>);

impl Ticket {
    pub(crate) async fn outcome(mut self) -> Arc<Outcome> {
        let landed =
            self.0.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        landed.unwrap_or_else(|| {
            Arc::new(Outcome::Failed(Failure::Broken("the daemon is stopping".into())))
        })
    }
}

impl Flights {
    pub(crate) fn new() -> Self {
        Self {
            under_way: Mutex::default(),
            changes: Mutex::new(LruCache::sparse(CHANGES_REMEMBERED)),
        }
    }

    /// Also returns whether the flight was started for this request. It is a task of its own, so
    /// it outlives a client that leaves.
    pub(crate) fn join(
        &self,
        daemon: &Arc<Daemon>,
        ask: &Arc<Ask>,
        key: ObjectKey,
        alone: bool,
    ) -> (Ticket, bool) {
        let (slot, mut under_way) = ((key, ask.is_personal()), self.under_way.lock());
        let first = match under_way.get(&slot) {
            Some(ticket) if !alone => return (ticket.clone(), false),
            other => other.is_none(),
        };
        let (sender, receiver) = watch::channel(None);
        if first {
            under_way.insert(slot, Ticket(receiver.clone()));
        }
        let (daemon, ask) = (daemon.clone(), ask.clone());
        tokio::spawn(async move {
            let outcome = Flight::fly(daemon.clone(), ask, key).await;
            if first {
                daemon.flights.under_way.lock().remove(&slot);
            }
            sender.send_replace(Some(Arc::new(outcome)));
        });
        (Ticket(receiver), true)
    }

    /// The flight that a peer may wait for.
    pub(crate) fn under_way(&self, key: ObjectKey) -> Option<Ticket> {
        self.under_way.lock().get(&(key, false)).cloned()
    }

    pub(crate) fn note_change(&self, resource: ObjectKey) {
        self.changes.lock().put(resource, Stamp::now());
    }

    pub(super) fn changed_within(&self, resource: ObjectKey, time: Duration) -> bool {
        self.changes.lock().peek(&resource).is_some_and(|change| change.elapsed() <= time)
    }
}
