//! The anonymous bearer tokens that container registries ask for. They say nothing of any client,
//! so what they fetch may be shared.

use std::num::NonZeroUsize;

use coopcache_proto::registry::oci;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use lru::LruCache;
use parking_lot::Mutex;

use crate::origin::{self, Dialect, Hop, MAX_REDIRECTS};
use crate::types::{Body, Failure, Target, body};

const REPOSITORIES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MAX_REPLY: usize = 64 * 1024;
/// A registry may want a wider scope for the token that it has just given.
const MAX_CHALLENGES: usize = 3;

/// A token is used until the registry refuses it, so no clock is needed. Each server on the way
/// has its own.
pub(super) struct Tokens(Mutex<LruCache<String, HeaderValue>>);

enum Grant {
    Token(HeaderValue),
    Denied,
    /// The token service's reply, which says that it is busy or broken.
    Unavailable(Box<Response<Body>>),
}

async fn ask_for_token(hop: &Hop<'_>, realm: &str) -> Result<Grant, Failure> {
    let Ok(Target { mut url, .. }) = Target::parse(realm) else { return Ok(Grant::Denied) };
    let agent = HeaderMap::from_iter(
        hop.headers.get(header::USER_AGENT).map(|it| (header::USER_AGENT, it.clone())),
    );
    for _ in 0..MAX_REDIRECTS {
        let reply = hop.send(Method::GET, &url, agent.clone()).await?;
        if let Some(next) = origin::redirect_in(&reply, &url) {
            url = next;
            continue;
        }
        if reply.status().is_server_error() || reply.status() == StatusCode::TOO_MANY_REQUESTS {
            return Ok(Grant::Unavailable(Box::new(reply)));
        }
        let reading = body::collect(reply.into_body(), MAX_REPLY);
        let text = tokio::time::timeout(hop.of.uplink.timeout(), reading).await;
        let text = text.map_err(|_| Failure::Timeout(url.host().unwrap_or_default().into()))??;
        let token = oci::token(&text).and_then(|token| format!("Bearer {token}").try_into().ok());
        return Ok(token.map_or(Grant::Denied, Grant::Token));
    }
    Ok(Grant::Denied)
}

impl Tokens {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(REPOSITORIES_REMEMBERED)))
    }

    /// Makes one request, and answers its challenges.
    pub(super) async fn send(
        &self,
        hop: &Hop<'_>,
        method: Method,
    ) -> Result<Response<Body>, Failure> {
        if hop.headers.contains_key(header::AUTHORIZATION) {
            return hop.send(method, hop.url, hop.headers.clone()).await;
        }
        let url = hop.url.to_string();
        let (repository, mut answered) = (oci::repository(&url), Vec::new());
        let mut token = self.0.lock().get(repository).cloned();
        loop {
            let mut headers = hop.headers.clone();
            headers.extend(token.clone().map(|token| (header::AUTHORIZATION, token)));
            let reply = hop.send(method.clone(), hop.url, headers).await?;
            let is_refused = matches!(reply.status().as_u16(), 401 | 403);
            match oci::token_url(reply.headers(), &url).filter(|_| is_refused) {
                Some(realm) if !answered.contains(&realm) && answered.len() < MAX_CHALLENGES => {
                    let new = match ask_for_token(hop, &realm).await? {
                        Grant::Token(new) => new,
                        Grant::Denied => return Ok(reply),
                        Grant::Unavailable(reply) => return Ok(*reply),
                    };
                    self.0.lock().put(repository.into(), new.clone());
                    token = Some(new);
                    answered.push(realm);
                }
                // Some refuse an old token with no challenge, and give one to a request that has none.
                None if is_refused && answered.is_empty() && token.take().is_some() => {}
                _ => return Ok(reply),
            }
        }
    }
}

impl Dialect for Tokens {
    fn exchange<'a>(&'a self, hop: Hop<'a>) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        Box::pin(async move { self.send(&hop, Method::GET).await })
    }
}
