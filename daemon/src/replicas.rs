//! Fetching the replicas that have been placed at this node.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::object::OPEN_END;
use coopcache_proto::{Event, ObjectKey, Replica, ReplicationScheme};
use lru::LruCache;
use parking_lot::Mutex;
use tracing::debug;

use crate::ask::CacheRequest;
use crate::cache::{self, CacheReply};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::mesh::Found;
use crate::reader::Reader;
use crate::{clock, peer};

const MAX_REQUESTS: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const MAX_SOURCES_TRIED: usize = 3;
/// The budget and the hours may have come round.
const LOOK_AGAIN_AFTER: Duration = Duration::from_mins(1);

/// What this node's own clients have asked for lately. Only that is fetched from an origin, so no
/// member can send this node to a URL of its choosing.
pub(crate) struct RecentRequests(Mutex<LruCache<ObjectKey, Arc<CacheRequest>>>);

impl RecentRequests {
    pub(crate) fn new() -> Self {
        Self(LruCache::sparse(MAX_REQUESTS).into())
    }

    pub(crate) fn note(daemon: &Daemon, key: ObjectKey, ask: &CacheRequest) {
        if daemon.config.get().replication.scheme != ReplicationScheme::Off {
            daemon
                .recent_requests
                .0
                .lock()
                .put(key, Arc::new(CacheRequest { indexes: Vec::new(), ..ask.in_background() }));
        }
    }
}

/// One at a time, for ever.
pub(crate) async fn fetch_all(daemon: Arc<Daemon>) {
    let mut reloads = daemon.config.watch();
    loop {
        let hours = daemon.config.get().replication.hours;
        let is_time = hours.is_always()
            || clock::minute_of_day().is_some_and(|minute| hours.contains(minute));
        match is_time.then(|| daemon.mesh.next_replica()).flatten() {
            Some(replica) => {
                if !from_a_member(&daemon, &replica).await
                    && let Err(failure) = from_the_origin(&daemon, &replica).await
                {
                    debug!("a replica has not come: {failure}");
                }
                daemon.mesh.tell(Event::ReplicaEnded(replica));
            }
            None => tokio::select! {
                () = daemon.mesh.replicas_wanted.notified() => {}
                _ = reloads.changed() => {}
                () = tokio::time::sleep(LOOK_AGAIN_AFTER) => {}
            },
        }
    }
}

async fn from_a_member(daemon: &Daemon, replica: &Replica) -> bool {
    let Found::Sources(sources) =
        daemon.mesh.search_for_name(replica.name, Vec::new()).outcome().await
    else {
        return false;
    };
    for source in sources.iter().filter(|it| !it.claimant && !it.partial).take(MAX_SOURCES_TRIED) {
        match peer::copy(daemon, source, replica).await {
            Ok(()) => return true,
            Err(error) => debug!("a replica from {} was not taken: {error}", source.node),
        }
    }
    false
}

async fn from_the_origin(daemon: &Arc<Daemon>, replica: &Replica) -> Result<(), Failure> {
    let asks = Vec::from_iter(
        daemon.recent_requests.0.lock().iter().map(|(key, ask)| (*key, ask.clone())),
    );
    let known = asks.into_iter().find(|(key, _)| daemon.mesh.name_of(key) == replica.name);
    let (_, ask) = known.ok_or(Failure::NoMember)?;
    let CacheReply::Object { interest, .. } = cache::get(daemon, &ask).await? else {
        return Err(Failure::Changed);
    };
    interest.move_to(0..OPEN_END);
    if interest.object.meta().head.length > Some(replica.size) {
        return Err(Failure::Changed);
    }
    let mut reader = Reader::new(daemon.clone(), ask, interest, 0..replica.size);
    while reader.next().await?.is_some() {}
    Ok(())
}
