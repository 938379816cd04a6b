//! Passive prefetch: keeping an object that is multicast for others.

use std::sync::{Arc, Weak};
use std::time::Duration;

use coopcache_proto::fetch::Audience;
use coopcache_proto::multicast::{Block, ChunkId, ReceivedChunk};
use coopcache_proto::object::OPEN_END;
use coopcache_proto::{Name, Role};
use http::HeaderMap;
use tokio::time::timeout;

use crate::cache::{CacheRequest, Ingest, Reader, Rejection};
use crate::mesh::{Wait, Waiter};
use crate::metrics::Counter;
use crate::share::PeerServer;
use crate::store::{Admission, Chunk, Kept, Object};
use crate::types::{Client, Failure};

const MAX_AT_ONCE: usize = 4;
/// A multicast is over when no chunk has come for this long.
const SILENCE: Duration = Duration::from_secs(5);
const TIME_FOR_THE_REST: Duration = Duration::from_secs(10);

struct Prefetch {
    ingest: Ingest,
    object: Arc<Object>,
}

#[derive(Default)]
pub(crate) struct Bystander(Vec<(Name, Weak<Prefetch>)>);

impl Bystander {
    fn under_way(&self, name: &Name) -> Option<Arc<Prefetch>> {
        self.0.iter().filter(|(of, _)| of == name).find_map(|(_, prefetch)| prefetch.upgrade())
    }

    pub(super) fn wants(&mut self, server: &PeerServer, subject: &ChunkId) -> bool {
        let ChunkId { name, size, .. } = subject;
        self.0.retain(|(_, prefetch)| prefetch.strong_count() > 0);
        self.under_way(name).is_some()
            || (self.0.len() < MAX_AT_ONCE
                && server.mesh.key_of(name).is_none()
                && server.mesh.wants_unasked(name, *size))
    }

    pub(super) async fn take(&mut self, server: &Arc<PeerServer>, received: ReceivedChunk) {
        let ReceivedChunk { subject, block, .. } = received;
        let prefetch = match self.under_way(&subject.name) {
            Some(prefetch) => Ok(Some(prefetch)),
            None => self.begin(server, &subject, &block).await,
        };
        let added = async {
            let Some(prefetch) = prefetch? else { return Ok(()) };
            let chunk = Chunk { seal: block.seal, data: block.data.into() };
            prefetch.ingest.check_unasked(&server.cache, subject.chunk, &chunk)?;
            server.stats.add(Counter::Prefetched, chunk.data.len());
            server.store.add_chunk(&prefetch.object, subject.chunk, chunk, Role::Secondary).await;
            Ok(())
        };
        added.await.unwrap_or_else(|rejection: Rejection| server.stats.decline(&rejection));
    }

    async fn begin(
        &mut self,
        server: &Arc<PeerServer>,
        subject: &ChunkId,
        block: &Block,
    ) -> Result<Option<Arc<Prefetch>>, Rejection> {
        let age = Duration::from_millis(block.age_millis);
        let ingest = Ingest::judge(&server.cache, Kept::received(block.head.clone(), age))?;
        let name = server.mesh.name_of(&ingest.meta.head.key);
        if name != subject.name || ingest.length != subject.size {
            return Err(Rejection::Damaged);
        }
        if !ingest.is_welcome_unasked(&server.cache).await {
            return Ok(None);
        }
        let object =
            server.store.admit(ingest.meta.clone(), Admission::Whole(Role::Secondary)).await;
        let prefetch = Arc::new(Prefetch { ingest, object });
        self.0.push((subject.name, Arc::downgrade(&prefetch)));
        tokio::spawn(prefetch.clone().see_through(server.clone()));
        Ok(Some(prefetch))
    }
}

impl Prefetch {
    /// Waits for the multicast to end. The object is then completed and checked, or discarded.
    async fn see_through(self: Arc<Self>, server: Arc<PeerServer>) {
        let mut heard = 0;
        let more_than = |heard| {
            self.object.wait_for(move |it| Some(it.on_disk.count()).filter(|&now| now > heard))
        };
        while let Ok(count) = timeout(SILENCE, more_than(heard)).await {
            heard = count;
        }
        let is_mostly_here = 2 * heard >= self.ingest.meta.head.chunks().end.into();
        if !is_mostly_here || self.complete(&server).await.is_err() {
            server.store.discard(&self.object, "too little of its multicast came").await;
        }
    }

    async fn complete(&self, server: &Arc<PeerServer>) -> Result<(), Failure> {
        let wait = Some(Wait::new(&server.mesh, Waiter::Prefetch, TIME_FOR_THE_REST));
        let request = CacheRequest {
            wait,
            audience: Audience::Background,
            is_unasked: true,
            ..CacheRequest::new(self.ingest.target.clone(), HeaderMap::new(), Client::Lan)?
        };
        let interest = self.object.interest(0..OPEN_END, Audience::Background);
        let mut reader = Reader::new(server.cache.clone(), request.into(), interest, 0..u64::MAX);
        while reader.next().await?.is_some() {}
        Ok(())
    }
}
