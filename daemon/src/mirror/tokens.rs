//! The anonymous bearer tokens that container registries ask for. They say nothing of any client,
//! so what they fetch may be shared.

use std::num::NonZeroUsize;

use coopcache_proto::registry::oci;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use lru::LruCache;
use parking_lot::Mutex;

use crate::origin::{Dialect, Hop};
use crate::types::{Body, Failure, Target, body};

const REPOSITORIES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MAX_REPLY: usize = 64 * 1024;

/// A token is used until the registry refuses it, so no clock is needed.
pub(super) struct Tokens(Mutex<LruCache<String, HeaderValue>>);

impl Tokens {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(REPOSITORIES_REMEMBERED)))
    }

    /// Returns `None` if the registry gives no anonymous token.
    async fn fetch(
        &self,
        hop: &Hop<'_>,
        challenge: &HeaderMap,
    ) -> Result<Option<HeaderValue>, Failure> {
        let realm = oci::token_url(challenge).and_then(|realm| Target::parse(&realm).ok());
        let Some(Target { url: realm, .. }) = realm else { return Ok(None) };
        let reply = hop.send(Method::GET, &realm, HeaderMap::new()).await?;
        if reply.status().is_server_error() {
            let problem = format!("its token service answered {}", reply.status());
            return Err(Failure::Upstream(problem));
        }
        let reading = body::collect(reply.into_body(), MAX_REPLY);
        let text = tokio::time::timeout(hop.of.uplink.timeout(), reading).await;
        let text =
            text.map_err(|_| Failure::Timeout(realm.host().unwrap_or_default().into()))??;
        let token = oci::token(&text)
            .and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
        Ok(token.inspect(|token| {
            drop(self.0.lock().put(oci::repository(&hop.url.to_string()).into(), token.clone()))
        }))
    }
}

impl Dialect for Tokens {
    fn exchange<'a>(&'a self, hop: Hop<'a>) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        Box::pin(async move {
            let send = |token: Option<HeaderValue>| {
                let mut headers = hop.headers.clone();
                headers.extend(token.map(|token| (header::AUTHORIZATION, token)));
                hop.send(Method::GET, hop.url, headers)
            };
            if !hop.is_home || hop.of.is_personal() {
                return send(None).await;
            }
            let known = self.0.lock().get(oci::repository(&hop.url.to_string())).cloned();
            let reply = send(known).await?;
            if reply.status() != StatusCode::UNAUTHORIZED {
                return Ok(reply);
            }
            let challenge = reply.headers().clone();
            match self.fetch(&hop, &challenge).await? {
                Some(token) => send(Some(token)).await,
                None => Ok(reply),
            }
        })
    }
}
