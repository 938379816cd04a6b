//! The anonymous bearer tokens that container registries ask for. They say nothing of any client,
//! so what they fetch may be shared.

use std::num::NonZeroUsize;

use coopcache_proto::registry::oci;
use http::{HeaderMap, HeaderValue, Uri};
use lru::LruCache;
use parking_lot::Mutex;

use crate::ask::CacheRequest;
use crate::body;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::target::Target;

const REPOSITORIES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MAX_REPLY: usize = 64 * 1024;

/// A token is used until the registry refuses it, so no clock is needed.
pub(crate) struct Tokens(Mutex<LruCache<String, HeaderValue>>);

impl Tokens {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(REPOSITORIES_REMEMBERED)))
    }

    pub(super) fn known(&self, url: &Uri) -> Option<HeaderValue> {
        self.0.lock().get(oci::repository(&url.to_string())).cloned()
    }

    /// `None` if the registry gives none to strangers.
    pub(super) async fn fetch(
        &self,
        daemon: &Daemon,
        ask: &CacheRequest,
        url: &Uri,
        challenge: &HeaderMap,
    ) -> Result<Option<HeaderValue>, Failure> {
        let Some(Target { url: realm, .. }) =
            oci::token_url(challenge).and_then(|realm| Target::parse(&realm).ok())
        else {
            return Ok(None);
        };
        let reply = daemon
            .uplink
            .send(super::request(&realm, HeaderMap::new()), super::reach(ask, &realm))
            .await?;
        if reply.status().is_server_error() {
            return Err(Failure::Upstream(format!(
                "its token service answered {}",
                reply.status()
            )));
        }
        let reading = tokio::time::timeout(
            daemon.config.get().uplink.timeout,
            body::collect(reply.into_body(), MAX_REPLY),
        );
        let text = reading
            .await
            .map_err(|_| Failure::Timeout(realm.host().unwrap_or_default().into()))??;
        let token = oci::token(&text)
            .and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
        Ok(token.inspect(|token| {
            drop(self.0.lock().put(oci::repository(&url.to_string()).into(), token.clone()))
        }))
    }
}
