//! One client's `GET` or `HEAD`, which may take several objects from the cache to answer.

use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::fetch::Audience;
use coopcache_proto::http::{caching, conditional};
use coopcache_proto::registry::ResourceClass;
use http::{HeaderMap, Method, Request, Response, header};

use super::{Answered, forward, reply};
use crate::ask::CacheRequest;
use crate::body::{self, Body};
use crate::cache::{self, CacheReply};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::mesh::Wait;
use crate::object::Meta;
use crate::proof::MAX_WRONG_COPIES;
use crate::reader::Reader;
use crate::target::{self, Target};
use crate::uplink::Client;

/// A client goes on from one index to the next within this time.
const RECENT: Duration = Duration::from_secs(300);

pub(crate) struct RequestContext {
    pub daemon: Arc<Daemon>,
    pub client: Client,
    pub is_head: bool,
    pub headers: HeaderMap,
    /// Is told of each object before it is fetched.
    pub observer: Option<Observer>,
    pub wait: Option<Arc<Wait>>,
}

pub(crate) type Observer = Arc<dyn Fn(&Target) + Send + Sync>;

/// How new an index must be for the daemon's own use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recency {
    Any,
    Recent,
    Fresh,
}

impl RequestContext {
    pub(crate) fn is_personal(&self) -> bool {
        caching::has_credentials(&self.headers)
    }

    /// The client's fields without its preferences, which would only split one file into variants.
    pub(crate) fn fields_for_known_file(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        for name in [header::ACCEPT, header::ACCEPT_ENCODING, header::ACCEPT_LANGUAGE] {
            headers.remove(name);
        }
        headers
    }

    async fn ask(&self, mut target: Target, headers: HeaderMap) -> Result<CacheRequest, Failure> {
        let host = target.url.host().unwrap_or_default();
        if !self.client.may_name(host) {
            return Err(Failure::Forbidden(host.to_owned()));
        }
        // Under a digest, what one client's credentials fetched would be there for any other.
        if self.is_personal() && target.class.digest().is_some() {
            target = target.known_as(ResourceClass::Package);
        }
        self.observer.as_ref().inspect(|observer| observer(&target));
        let indexes = if target.class == ResourceClass::Package {
            self.indexes_beside(&target).await
        } else {
            Vec::new()
        };
        let mut ask = CacheRequest {
            indexes,
            audience: self.wait.as_ref().map_or(Audience::Clients, |wait| wait.audience()),
            returned: self.daemon.mesh.returned(),
            ..CacheRequest::new(target, headers, self.client)?
        };
        // No member could have what the mesh may not hear of, or what the origin must confirm.
        ask.wait = self
            .wait
            .clone()
            .filter(|_| ask.is_shareable(&self.daemon) && !ask.directives.no_cache);
        Ok(ask)
    }

    async fn indexes_beside(&self, package: &Target) -> Vec<Arc<Meta>> {
        let (root, mut indexes) = (target::root_of(&package.url), Vec::new());
        for (key, _) in self.daemon.store.roots(|url| url.starts_with(&root)) {
            indexes.extend(self.daemon.store.get(key).await.map(|index| index.meta()));
        }
        indexes
    }

    /// The reply to the client.
    pub(crate) async fn serve(
        &self,
        target: Target,
        headers: HeaderMap,
    ) -> Result<Answered, Failure> {
        if !self.is_head {
            return self.serve_whole(target, headers).await;
        }
        let ask = Arc::new(self.ask(target, headers).await?);
        let answer = match cache::peek(&self.daemon, &ask).await {
            Some(answer) => answer,
            // A `GET` is sure to follow, and only that can be answered by a member or offline.
            None if ask.target.class != ResourceClass::Ordinary => {
                cache::get(&self.daemon, &ask).await?
            }
            None if ask.directives.only_if_cached => return Err(Failure::NotCached),
            None => {
                let mut request = Request::new(body::full(""));
                (*request.method_mut(), *request.headers_mut()) =
                    (Method::HEAD, ask.headers.clone());
                let relaying = forward::relay(&self.daemon, &ask.target, request, self.client);
                let relayed = match cache::can_stand_in(&self.daemon, &ask).await {
                    true => forward::unless_cut_off(&self.daemon, &ask.target, relaying).await,
                    false => relaying.await,
                };
                let said = relayed
                    .as_ref()
                    .map(|(reply, _)| (reply.status(), reply.headers().clone()))
                    .map_err(Clone::clone);
                let Some(stand_in) = cache::after_head(&self.daemon, &ask, said).await else {
                    return relayed;
                };
                stand_in
            }
        };
        Ok(reply::to_head(&ask, answer))
    }

    /// The reply with its body, even to a `HEAD`.
    pub(crate) async fn serve_whole(
        &self,
        target: Target,
        headers: HeaderMap,
    ) -> Result<Answered, Failure> {
        let (ask, mut wrong_copies) = (Arc::new(self.ask(target, headers).await?), 0);
        loop {
            // A wrong copy that shows before the first byte has gone out costs the client nothing.
            match self.attempt(&ask).await {
                Err(Failure::WrongBytes { from_peers: true })
                    if wrong_copies < MAX_WRONG_COPIES =>
                {
                    wrong_copies += 1
                }
                result => return result,
            }
        }
    }

    async fn attempt(&self, ask: &Arc<CacheRequest>) -> Result<Answered, Failure> {
        let daemon = &self.daemon;
        if ask.target.class.digest().is_none() || ask.ranges.is_empty() {
            return reply::to_get(daemon, ask, cache::get(daemon, ask).await?).await;
        }
        // A digest vouches only for the whole. What is not kept cannot be read twice, and is sent whole.
        let whole = Arc::new(ask.for_whole());
        let answer = cache::get(daemon, &whole).await?;
        match &answer {
            CacheReply::Object { interest, .. }
                if interest.object.look(|progress| progress.storing) =>
            {
                if !interest.object.meta().kept.verified {
                    let mut reader = Reader::new(
                        daemon.clone(),
                        whole,
                        interest.object.interest(0..0, ask.audience),
                        0..u64::MAX,
                    );
                    while reader.next().await?.is_some() {}
                }
                reply::to_get(daemon, ask, answer).await
            }
            _ => reply::to_get(daemon, &whole, answer).await,
        }
    }

    /// A whole index for the daemon to read. It does not count as served.
    pub(crate) async fn consult(
        &self,
        target: Target,
        mut headers: HeaderMap,
        recency: Recency,
    ) -> Result<Response<Body>, Failure> {
        conditional::ask_for_all(&mut headers);
        headers.remove(header::CACHE_CONTROL);
        headers.remove(header::PRAGMA);
        let mut ask = self.ask(target, headers).await?;
        ask.is_dispensable = true;
        ask.directives.max_stale = match recency {
            Recency::Any => Some(Duration::MAX),
            Recency::Recent => Some(RECENT),
            Recency::Fresh => None,
        };
        let ask = Arc::new(ask);
        Ok(match cache::get(&self.daemon, &ask).await? {
            CacheReply::Passed(reply, _) => reply,
            CacheReply::Object { interest, .. } => {
                let meta = interest.object.meta();
                let reader = Reader::new(self.daemon.clone(), ask, interest, 0..u64::MAX);
                let pieces = futures_util::stream::try_unfold(reader, |mut reader| async {
                    Ok(reader.next().await?.map(|piece| (piece, reader)))
                });
                let mut reply = Response::new(body::stream(pieces));
                (*reply.status_mut(), *reply.headers_mut()) = (meta.status, meta.headers.clone());
                reply
            }
        })
    }

    pub(crate) async fn stored_age(&self, target: Target, headers: HeaderMap) -> Option<Duration> {
        let ask = CacheRequest::new(target, headers, self.client).ok()?;
        cache::look_up(&self.daemon, &ask).await.1.map(|object| object.meta().age())
    }
}
