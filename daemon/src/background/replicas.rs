//! Fetching the replicas that have been placed at this node.

use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::object::OPEN_END;
use coopcache_proto::{Event, Replica};
use tracing::debug;

use super::{Copier, moves};
use crate::cache::{self, CacheReply, Reader};
use crate::mesh::Found;
use crate::sys::clock;
use crate::types::Failure;

const MAX_SOURCES_TRIED: usize = 3;
/// By then the budget may have refilled, or `replication.hours` may have begun.
const LOOK_AGAIN_AFTER: Duration = Duration::from_mins(1);

/// Fetches replicas one at a time, for as long as the daemon runs.
pub(crate) async fn fetch_replicas(copier: Arc<Copier>) {
    let mut reloads = copier.config.watch();
    loop {
        let is_time = copier.config.get().replication.hours.contains(clock::minute_of_day());
        match is_time.then(|| copier.mesh.next_replica()).flatten() {
            Some(replica) => {
                if !from_a_member(&copier, &replica).await
                    && let Err(failure) = from_the_origin(&copier, &replica).await
                {
                    debug!("a replica has not come: {failure}");
                }
                copier.mesh.tell(Event::ReplicaEnded(replica));
            }
            None => tokio::select! {
                () = copier.mesh.replicas_wanted.notified() => {}
                _ = reloads.changed() => {}
                () = tokio::time::sleep(LOOK_AGAIN_AFTER) => {}
            },
        }
    }
}

async fn from_a_member(copier: &Copier, replica: &Replica) -> bool {
    let found = copier.mesh.search_for_name(replica.name, Vec::new()).outcome().await;
    let Found::Sources(sources) = found else { return false };
    for source in sources.iter().filter(|it| !it.claimant && !it.partial).take(MAX_SOURCES_TRIED) {
        match moves::copy(copier, source, replica).await {
            Ok(()) => return true,
            Err(error) => debug!("a replica from {} was not taken: {error}", source.node),
        }
    }
    false
}

async fn from_the_origin(copier: &Arc<Copier>, replica: &Replica) -> Result<(), Failure> {
    let requests = copier.cache.recent_requests.all();
    let known = requests.into_iter().find(|(key, _)| copier.mesh.name_of(key) == replica.name);
    let (_, request) = known.ok_or(Failure::NoMember)?;
    let CacheReply::Object { interest, .. } = cache::get(&copier.cache, &request).await? else {
        return Err(Failure::Changed);
    };
    interest.move_to(0..OPEN_END);
    if interest.object.meta().head.length > Some(replica.size) {
        return Err(Failure::Changed);
    }
    let mut reader = Reader::new(copier.cache.clone(), request, interest, 0..replica.size);
    while reader.next().await?.is_some() {}
    Ok(())
}
