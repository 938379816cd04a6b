//! What this node's own clients have asked for lately. Only that is fetched as a replica from an
//! origin, so no member can send this node to a URL of its choosing.

use std::num::NonZeroUsize;
use std::sync::Arc;

use coopcache_proto::{ObjectKey, ReplicationScheme};
use lru::LruCache;
use parking_lot::Mutex;

use super::{Cache, CacheRequest};

const MAX_REQUESTS: NonZeroUsize = NonZeroUsize::new(512).unwrap();

pub(crate) struct RecentRequests(Mutex<LruCache<ObjectKey, Arc<CacheRequest>>>);

impl RecentRequests {
    pub(crate) fn new() -> Self {
        Self(LruCache::sparse(MAX_REQUESTS).into())
    }

    pub(crate) fn all(&self) -> Vec<(ObjectKey, Arc<CacheRequest>)> {
        self.0.lock().iter().map(|(key, request)| (*key, request.clone())).collect()
    }

    pub(super) fn note(cache: &Cache, key: ObjectKey, request: &CacheRequest) {
        if cache.config.get().replication.scheme != ReplicationScheme::Off {
            let request =
                CacheRequest { indexes: Vec::new(), is_unasked: true, ..request.in_background() };
            cache.recent_requests.0.lock().put(key, Arc::new(request));
        }
    }
}
