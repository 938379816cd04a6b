//! One client's `GET` or `HEAD`, which may take several objects from the cache to answer.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::fetch::Audience;
use coopcache_proto::http::{caching, conditional};
use coopcache_proto::registry::ResourceClass;
use coopcache_proto::{NodeId, ObjectKey};
use http::{HeaderMap, Method, Request, Response, Uri, header};

use super::digest::MAX_WRONG_COPIES;
use super::{Cache, CacheReply, CacheRequest, Reader, forward, lookup, ranges, reply};
use crate::mesh::Wait;
use crate::metrics::Bypass;
use crate::origin::Dialect;
use crate::store::Meta;
use crate::types::{Answered, Body, Client, Failure, Target, body, target};

/// A client is assumed to go from one index to the next within this time.
pub(crate) const RECENT: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(crate) struct RequestContext {
    pub(super) cache: Arc<Cache>,
    dialect: Option<Arc<dyn Dialect>>,
    pub client: Client,
    pub is_head: bool,
    pub headers: HeaderMap,
    /// The observer is told of each object before it is fetched.
    pub observer: Option<Observer>,
    pub wait: Option<Arc<Wait>>,
    /// There is another way to answer, so no outage is waited out.
    pub is_dispensable: bool,
    /// Whom its downloads are for, unless they wait for a member.
    pub audience: Audience,
    /// The client checks the publisher's signature on a repository's main index.
    pub checks_signatures: bool,
}

pub(crate) type Observer = Arc<dyn Fn(&Target) + Send + Sync>;

/// How new an index must be for the daemon's own use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recency {
    Any,
    Recent,
    Fresh,
    /// The origin must confirm it.
    Confirmed,
}

impl RequestContext {
    pub(crate) fn get(cache: &Arc<Cache>, client: Client, headers: HeaderMap) -> Self {
        let cache = cache.clone();
        Self {
            cache,
            dialect: None,
            client,
            is_head: false,
            headers,
            observer: None,
            wait: None,
            is_dispensable: false,
            audience: Audience::Clients,
            checks_signatures: false,
        }
    }

    /// Returns a copy of the context that sends all its origin requests through `dialect`.
    pub(crate) fn speaking(&self, dialect: Arc<dyn Dialect>) -> Self {
        Self { dialect: Some(dialect), ..self.clone() }
    }

    pub(crate) fn has_whole(&self, resource: ObjectKey) -> bool {
        self.cache.store.has_whole(resource)
    }

    /// The URLs of the repositories' main indexes that are stored whole, and are `wanted`.
    pub(crate) fn stored_roots(&self, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        self.cache.store.roots(wanted).into_iter().map(|(_, url)| url).collect()
    }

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

    /// Serves a registry's file, which is the same whatever the client's preferences.
    pub(crate) async fn serve_known(&self, target: Target) -> Result<Answered, Failure> {
        // A query may be a credential itself, which only the client's own have got it.
        let may_be_public = target.class.digest().is_some()
            && (self.has_whole(target.key)
                || (target.url.query().is_none() && !self.has_whole(ObjectKey::of(&target.name))));
        let serve = |context: Self| {
            let target = target.clone();
            async move { context.serve(target, context.fields_for_known_file()).await }
        };
        if may_be_public { self.as_anyone_first(serve).await } else { serve(self.clone()).await }
    }

    /// Tries without the client's credentials, since what the origin gives to anyone can be shared.
    pub(crate) async fn as_anyone_first<F: Future<Output = Result<Answered, Failure>>>(
        &self,
        serve: impl Fn(Self) -> F,
    ) -> Result<Answered, Failure> {
        if self.is_personal() {
            let mut anyone = self.clone();
            anyone.headers.remove(header::AUTHORIZATION);
            anyone.headers.remove(header::COOKIE);
            match Box::pin(serve(anyone)).await {
                Ok(answered) if matches!(answered.0.status().as_u16(), 200..300 | 304 | 416) => {
                    return Ok(answered);
                }
                Err(failure) if failure.is_no_way_out() => return Err(failure),
                _ => {}
            }
        }
        serve(self.clone()).await
    }

    /// Whether a digest is all that would let this node take a file from any member.
    pub(crate) fn needs_digest(&self, target: &Target) -> bool {
        let (mesh, stranger) = (&self.cache.mesh, NodeId([0; 32]));
        self.shares()
            && mesh.judge(&stranger, target.provenance()).is_err()
            && !self.has_whole(target.key)
    }

    /// Whether members may come to want what this request fetches.
    pub(crate) fn shares(&self) -> bool {
        self.cache.mesh.mesh_key().is_some() && !self.is_personal()
    }

    pub(crate) fn note_bypass(&self, how: Bypass, url: &Uri) {
        self.cache.stats.bypass(how, url);
    }

    /// The whole, shareable content that has come from URLs that are wanted, the newest first. This
    /// reads the whole index.
    pub(crate) async fn newest_stored_content(
        &self,
        is_wanted: impl Fn(&str) -> bool + Send + 'static,
        most: usize,
    ) -> Vec<Target> {
        let (store, reader) = (&self.cache.store, self.cache.store.clone());
        let find = move || {
            let mut newest = Vec::new();
            for record in reader.records().filter(|it| {
                it.complete
                    && !it.personal
                    && is_wanted(&it.url)
                    && it.key != ObjectKey::of(&it.url)
            }) {
                newest.push(record);
                // All content has one lifetime.
                newest.sort_by_cached_key(|record| Reverse(record.fresh_for()));
                newest.truncate(most);
            }
            newest
        };
        let mut targets = Vec::new();
        for record in tokio::task::spawn_blocking(find).await.unwrap_or_default() {
            targets
                .extend(store.get(record.key).await.and_then(|object| object.meta().as_content()));
        }
        targets
    }

    /// The content that this node or a trusted member has fetched from a URL that `is_wanted`, if
    /// there is only one.
    pub(crate) async fn stored_content(
        &self,
        is_wanted: impl Fn(&str) -> bool + Send + 'static,
    ) -> Option<Target> {
        let [target] = self.newest_stored_content(is_wanted, 2).await.try_into().ok()?;
        let Cache { store, mesh, .. } = &*self.cache;
        let object = store.get(target.key).await?;
        mesh.trusts(&store.read(&object, 0).await?.seal.signer).then_some(target)
    }

    pub(super) async fn cache_request(
        &self,
        mut target: Target,
        headers: HeaderMap,
    ) -> Result<CacheRequest, Failure> {
        let host = target.url.host().unwrap_or_default();
        // Whether `uplink.allow` lists a private address is for the dialer to say.
        let client = if self.client == Client::Intercepted { Client::Lan } else { self.client };
        if !client.may_name(host) {
            return Err(Failure::Forbidden(host.to_owned()));
        }
        // If it were stored by digest, any client could get what one client's credentials fetched.
        if self.is_personal() && target.class.digest().is_some() {
            target = target.known_as(ResourceClass::Package);
        }
        self.observer.as_ref().inspect(|observer| observer(&target));
        let indexes = match target.class {
            ResourceClass::Package => Box::pin(self.indexes_beside(&target)).await,
            _ => Vec::new(),
        };
        let mut request = CacheRequest {
            indexes,
            audience: self.wait.as_ref().map_or(self.audience, |wait| wait.audience()),
            is_wanted_here: self.observer.is_some() || self.audience == Audience::Background,
            returned: self.cache.mesh.returned(),
            dialect: self.dialect.clone(),
            ..CacheRequest::new(target, headers, self.client)?
        };
        // Waiting for a member is useless if the request is private or the origin must confirm it.
        request.wait = self
            .wait
            .clone()
            .filter(|_| request.is_shareable(&self.cache) && !request.directives.no_cache);
        (request.is_sparse, request.is_dispensable) =
            (self.cache.runs.is_sparse(&request), self.is_dispensable);
        Ok(request)
    }

    async fn indexes_beside(&self, package: &Target) -> Vec<Arc<Meta>> {
        let (root, mut indexes) = (target::root_of(&package.url), Vec::new());
        for (key, _) in self.cache.store.roots(|url| url.starts_with(&root)) {
            indexes.extend(self.cache.store.get(key).await.map(|index| index.meta()));
        }
        indexes
    }

    /// Answers the client's `GET` or `HEAD`.
    pub(crate) async fn serve(
        &self,
        target: Target,
        headers: HeaderMap,
    ) -> Result<Answered, Failure> {
        match self.is_head {
            true => Box::pin(self.serve_head(target, headers)).await,
            false => self.serve_whole(target, headers).await,
        }
    }

    async fn serve_head(&self, target: Target, headers: HeaderMap) -> Result<Answered, Failure> {
        let request = Arc::new(self.cache_request(target, headers).await?);
        let answer = match lookup::peek(&self.cache, &request).await {
            Some(answer) => answer,
            None if request.target.class.is_file() => {
                ranges::get_head(&self.cache, &request).await?
            }
            // A `GET` is sure to follow, and only that can be answered by a member or offline.
            None if request.target.class != ResourceClass::Ordinary => {
                lookup::get(&self.cache, &request).await?
            }
            None if request.directives.only_if_cached => return Err(Failure::NotCached),
            None => {
                let mut head = Request::new(body::full(""));
                (*head.method_mut(), *head.headers_mut()) = (Method::HEAD, request.headers.clone());
                let relaying = forward::relay(&self.cache, &request.target, head, self.client);
                let relayed = match lookup::can_serve_stale(&self.cache, &request).await {
                    true => forward::unless_cut_off(&self.cache, &request.target, relaying).await,
                    false => relaying.await,
                };
                let said =
                    relayed.as_ref().map(|(reply, _)| (reply.status(), reply.headers().clone()));
                match lookup::after_head(&self.cache, &request, said).await {
                    Some(stale) => stale,
                    None => return relayed,
                }
            }
        };
        Ok(reply::to_head(&request, answer))
    }

    /// Answers with the body, even if the request is a `HEAD`.
    pub(crate) async fn serve_whole(
        &self,
        target: Target,
        headers: HeaderMap,
    ) -> Result<Answered, Failure> {
        let request = Arc::new(self.cache_request(target, headers).await?);
        for _ in 0..MAX_WRONG_COPIES {
            // A wrong copy that is detected before the first byte is sent can be fetched again.
            match self.attempt(&request).await {
                Err(Failure::WrongBytes { from_peers: true }) => {}
                result => return result,
            }
        }
        self.attempt(&request).await
    }

    async fn attempt(&self, request: &Arc<CacheRequest>) -> Result<Answered, Failure> {
        let cache = &self.cache;
        let answer = match request.target.is_in_part {
            true => Box::pin(ranges::get_part(cache, request)).await?,
            false => lookup::get(cache, request).await?,
        };
        reply::to_get(cache, request, answer).await
    }

    /// Fetches a whole index for the daemon itself to read. Its bytes do not count as served.
    pub(crate) async fn consult(
        &self,
        target: Target,
        mut headers: HeaderMap,
        recency: Recency,
    ) -> Result<Response<Body>, Failure> {
        conditional::ask_for_all(&mut headers);
        headers.remove(header::CACHE_CONTROL);
        headers.remove(header::PRAGMA);
        let mut request = self.cache_request(target, headers).await?;
        request.is_dispensable = true;
        request.directives.max_stale = match recency {
            Recency::Any => Some(Duration::MAX),
            Recency::Recent => Some(RECENT),
            Recency::Fresh | Recency::Confirmed => None,
        };
        request.directives.no_cache = recency == Recency::Confirmed;
        let request = Arc::new(request);
        Ok(match lookup::get(&self.cache, &request).await? {
            CacheReply::Passed(reply, _) => reply,
            CacheReply::Object { interest, .. } => {
                let meta = interest.object.meta();
                let reader = Reader::new(self.cache.clone(), request, interest, 0..u64::MAX);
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
        let request = CacheRequest::new(target, headers, self.client).ok()?;
        lookup::look_up(&self.cache, &request).await.1.map(|object| object.meta().age())
    }
}
