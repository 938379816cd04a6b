//! The part of a flight that asks the origin, and makes an object of its reply.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::fetch::FetchEvent;
use coopcache_proto::http::range::{self, Spec};
use coopcache_proto::http::{caching, conditional, fields, vary};
use coopcache_proto::object::{
    CHUNK_SIZE, Head, MAX_LENGTH, OPEN_END, Version, chunks_of, offset_of,
};
use coopcache_proto::{ObjectKey, Role, Want};
use http::{HeaderMap, HeaderName, Response, StatusCode, header};

use super::{Flight, FreshnessBasis, Landed, Outcome};
use crate::cache::fill::{self, Download};
use crate::cache::{Cache, CacheRequest, Feed, Reviews, invalidation};
use crate::mesh::Found;
use crate::store::{Meta, Object, strong_version};
use crate::sys::clock;
use crate::types::{Body, Failure, Via};

/// A reply with more than this in its fields is passed on, not stored.
const MAX_STORED_FIELDS: usize = 32 * 1024;
/// A reply longer than this is worth a search, if it comes without one.
const WORTH_A_SEARCH: u64 = 2 * CHUNK_SIZE;

struct OriginRequest {
    headers: HeaderMap,
    /// The copy whose validators it carries.
    about: Option<Arc<Meta>>,
}

struct OriginReply {
    head: http::response::Parts,
    body: Body,
    age: Duration,
}

async fn send(
    cache: &Cache,
    request: &CacheRequest,
    sent: &OriginRequest,
) -> Result<OriginReply, Failure> {
    let began = Instant::now();
    let (head, body) = request.send_to_origin(cache, sent.headers.clone()).await?.into_parts();
    let age = caching::initial_age(head.status, &head.headers, began.elapsed(), clock::wall());
    Ok(OriginReply { head, body, age })
}

/// The first range, grown to whole chunks. Readers fetch the other ranges as they come to them.
fn widened(first: Spec) -> String {
    match first {
        Spec::Suffix(count) => {
            format!("bytes=-{}", count.saturating_add(CHUNK_SIZE).min(MAX_LENGTH))
        }
        Spec::Span { start, end } => match chunks_of(&(start..end)) {
            chunks if chunks.end == OPEN_END => format!("bytes={}-", offset_of(chunks.start)),
            chunks => format!("bytes={}-{}", offset_of(chunks.start), offset_of(chunks.end) - 1),
        },
    }
}

fn only(headers: &HeaderMap, names: &[impl AsRef<str>]) -> HeaderMap {
    let wanted = |(name, _): &(&HeaderName, _)| names.iter().any(|wanted| *name == wanted.as_ref());
    headers.iter().filter(wanted).map(|(name, value)| (name.clone(), value.clone())).collect()
}

impl Flight {
    /// `None` if the core is to say what comes next.
    pub(super) async fn ask_origin(&mut self) -> Result<Option<Outcome>, Failure> {
        // A search that found only members who could not help is no claim.
        self.search.take_if(|search| !search.is_claim());
        let sent = self.sent();
        let sending = send(&self.cache, &self.request, &sent);
        match self.driver.wait_for_origin(&mut Reviews::of(None), &mut self.search, sending).await {
            Some(Ok(reply)) => {
                self.driver.tell(FetchEvent::OriginSent);
                return self.take_reply(&sent, reply).await.map(Some);
            }
            Some(Err(failure)) => self.driver.origin_failed(failure),
            None => {}
        }
        Ok(None)
    }

    fn sent(&self) -> OriginRequest {
        let mut headers = self.request.plain_headers();
        let offered = self.offer.as_ref().map(|offer| Arc::new(offer.stream.meta.clone()));
        let candidate = offered.or_else(|| self.sufficient().map(|held| held.meta()));
        let about =
            candidate.filter(|meta| conditional::ask_if_changed(&meta.headers, &mut headers));
        if about.is_none()
            && let Some(held) = &self.held
            && let Some(gap) = held
                .look(|it| Some(it.gap(&self.request.first_gap(it).filter(|_| it.meta.resumable)?)))
        {
            fill::ask_for_bytes(
                &held.meta(),
                &(offset_of(gap.start)..offset_of(gap.end)),
                &mut headers,
            );
            return OriginRequest { headers, about: Some(held.meta()) };
        }
        if about.is_none() {
            headers.extend(only(
                &self.request.headers,
                &[header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE],
            ));
        }
        if let Some(range) =
            self.request.ranges.first().and_then(|&first| widened(first).try_into().ok())
        {
            headers.insert(header::RANGE, range);
            headers.extend(only(&self.request.headers, &[header::IF_RANGE]));
        }
        OriginRequest { headers, about }
    }

    async fn take_reply(
        &mut self,
        sent: &OriginRequest,
        reply: OriginReply,
    ) -> Result<Outcome, Failure> {
        let (status, headers) = (reply.head.status, &reply.head.headers);
        if status == StatusCode::NOT_MODIFIED
            && let Some(old) = sent.about.as_ref().filter(|old| old.is_confirmed_by(headers))
        {
            return Ok(self.confirm(old, headers, reply.age).await);
        }
        let directives = self.request.directives;
        if matches!(status.as_u16(), 500 | 502..=504)
            && let Some(outcome) =
                self.stand_in(|freshness, age| freshness.covers_errors(age, &directives)).await
        {
            return Ok(outcome);
        }
        let described = self.describe(sent, &reply);
        self.report_any_change(status, described.as_ref().map(|(meta, _)| meta));
        match described {
            Some((meta, start)) => Ok(self.keep(sent, meta, start, reply).await),
            None => self.pass(sent, reply).await,
        }
    }

    /// Compares the origin's reply with our copy, or else a member's.
    fn report_any_change(&self, status: StatusCode, new: Option<&Meta>) {
        let held = self.held.as_ref().map(|held| held.meta());
        let offered = self.offer.as_ref().map(|offer| &offer.stream.meta);
        let is_gone = matches!(status.as_u16(), 404 | 410) && !self.request.is_personal();
        let has_changed = |old: &&Meta| {
            new.map_or(is_gone, |new| !status.is_server_error() && old.is_superseded_by(new))
        };
        if let Some(old) = held.as_deref().into_iter().chain(offered).find(has_changed) {
            invalidation::report(&self.cache, old, new);
        }
    }

    /// After a 304. The chunks are ours already, or come from the member whose copy it was.
    async fn confirm(&mut self, old: &Meta, reply: &HeaderMap, age: Duration) -> Outcome {
        let mut meta =
            old.confirmed(&self.cache.mesh.identity, reply, age, self.request.is_personal());
        let may_keep = caching::may_store(&self.request.headers, meta.status, &meta.headers);
        meta.kept.personal |= !may_keep;
        self.search = None;
        let offer = self.offer.take().filter(|offer| old.has_same_bytes(&offer.stream.meta.head));
        let object = self.adopt(meta, Role::Secondary).await;
        let landed = self.land(
            &object,
            Some(if offer.is_some() { Via::Peer } else { Via::Origin }),
            FreshnessBasis::Origin,
        );
        if let Some(offer) = offer {
            self.start_fill(
                &object,
                Feed::Peers(Some(Box::new(offer.stream)), offer.others),
                false,
            );
        }
        if !may_keep {
            self.cache.store.discard(&object, "it may no longer be stored").await;
        }
        Outcome::Object(Landed { personal: only(reply, &fields::PERSONAL), ..landed })
    }

    /// The head of the object that a reply holds or is part of, and where in it the body starts.
    /// `None` if it is not to be stored.
    fn describe(
        &self,
        sent: &OriginRequest,
        OriginReply { head: reply, age, .. }: &OriginReply,
    ) -> Option<(Meta, u64)> {
        let (identity, personal) = (&self.cache.mesh.identity, self.request.is_personal());
        let mut headers = reply.headers.clone();
        let key = vary::key(self.request.target.key, &headers, &self.request.headers);
        let strong = strong_version(&key, &headers);
        let (meta, start) = if reply.status == StatusCode::PARTIAL_CONTENT {
            let (bytes, length) = range::delivered(&headers)?;
            headers.remove(header::CONTENT_RANGE);
            let continued = sent.about.as_ref().filter(|old| {
                sent.headers
                    .get(header::IF_RANGE)
                    .is_some_and(|tag| conditional::strong_validator(&old.headers) == Some(tag))
                    && old.is_continued_by(&headers, length)
            });
            let head = match continued {
                Some(old) => Head {
                    length: Some(length),
                    headers: fields::to_stored(&fields::updated(&old.headers, &headers)),
                    ..old.head.clone()
                },
                None => self.head(key, strong?, StatusCode::OK, Some(length), &headers),
            };
            (
                Meta::sign(
                    identity,
                    head,
                    *age,
                    personal || continued.is_some_and(|old| old.kept.personal),
                ),
                bytes.start,
            )
        } else {
            let stated = fields::content_length(&headers);
            let length = if reply.status == StatusCode::NO_CONTENT { Some(0) } else { stated };
            let unique = || Version::new(&key, &coopcache_control::random::<16>());
            let version = strong.filter(|_| reply.status == StatusCode::OK).unwrap_or_else(unique);
            (
                Meta::sign(
                    identity,
                    self.head(key, version, reply.status, length, &headers),
                    *age,
                    personal,
                ),
                0,
            )
        };
        let size: usize =
            meta.head.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        let mut judged = meta.headers.clone();
        judged.extend(only(&headers, &fields::PERSONAL));
        let storable = caching::may_store(&self.request.headers, meta.status, &judged);
        (storable
            && size <= MAX_STORED_FIELDS
            && meta.head.length.is_none_or(|length| length <= MAX_LENGTH))
        .then_some((meta, start))
    }

    fn head(
        &self,
        key: ObjectKey,
        version: Version,
        status: StatusCode,
        length: Option<u64>,
        headers: &HeaderMap,
    ) -> Head {
        let (url, headers) = (self.request.target.name.clone(), fields::to_stored(headers));
        Head {
            key,
            url,
            version,
            length,
            status: status.as_u16(),
            headers,
            age: 0,
            vary_marker: false,
        }
    }

    async fn keep(
        &mut self,
        sent: &OriginRequest,
        meta: Meta,
        start: u64,
        reply: OriginReply,
    ) -> Outcome {
        let whole = reply.head.status != StatusCode::PARTIAL_CONTENT;
        let is_known = sent.about.as_ref().is_some_and(|old| old.has_same_bytes(&meta.head));
        let ignores_ranges = whole
            && sent.headers.contains_key(header::RANGE)
            && (is_known || !sent.headers.contains_key(header::IF_RANGE));
        let origin = Feed::Origin(Download::new(reply.body, start));
        let feed = self.claim_or_follow(&meta).await.unwrap_or(origin);

        let key = meta.head.key;
        let vary_marker =
            if key == key.resource() { None } else { Some(self.put_vary_marker(&meta).await) };
        let via = feed.via();
        let object = self
            .adopt(meta, if via == Via::Origin { Role::Primary } else { Role::Secondary })
            .await;
        object.change(|progress| progress.origin_has_ranges = !ignores_ranges);
        let landed = self.land(&object, Some(via), FreshnessBasis::Origin);
        self.start_fill(&object, feed, whole && via == Via::Origin);
        Outcome::Object(Landed {
            personal: only(&reply.head.headers, &fields::PERSONAL),
            _vary_marker: vary_marker,
            ..landed
        })
    }

    /// A download that no claim covers yet, such as a variant's, gets one. If it is large and
    /// turns out to be at a member already, that member is the feed.
    async fn claim_or_follow(&mut self, meta: &Meta) -> Option<Feed> {
        if (self.search.is_some() && meta.head.key == self.key)
            || !self.request.is_shareable(&self.cache)
        {
            return None;
        }
        let (chunks, version) =
            (self.request.chunks(meta).first()?.clone(), Some(meta.head.version));
        let want = Want {
            key: meta.head.key,
            chunks,
            version,
            avoid: self.driver.avoided(),
            requested: meta.head.key != self.key,
            will_fetch: true,
            thorough: false,
        };
        let mesh = &self.cache.mesh;
        let worth_it =
            meta.resumable && meta.head.length.is_none_or(|length| length > WORTH_A_SEARCH);
        let mut search = if worth_it { mesh.search(want) } else { mesh.claim(want) };
        let found = search.outcome().await;
        self.outdated_claim = self.search.replace(search);
        match found {
            Found::Sources(sources) => {
                let sources = self.driver.believable(sources);
                (!sources.is_empty()).then_some(Feed::Peers(None, sources))
            }
            Found::Nobody { .. } => None,
        }
    }

    /// Notes under the resource's own key which request fields choose among its variants.
    async fn put_vary_marker(&self, variant: &Meta) -> Arc<Object> {
        let (key, headers) = (self.request.target.key, only(&variant.headers, &[header::VARY]));
        let version = Version::new(&key, &vary::key(key, &headers, &HeaderMap::new()).0);
        if let Some(known) = self.cache.store.get(key).await.filter(|known| {
            known.meta().head.version == version
                && known.meta().kept.personal <= variant.kept.personal
        }) {
            return known;
        }
        let head = Head {
            vary_marker: true,
            ..self.head(key, version, StatusCode::OK, Some(0), &headers)
        };
        self.adopt(
            Meta::sign(&self.cache.mesh.identity, head, Duration::ZERO, variant.kept.personal),
            Role::Primary,
        )
        .await
    }

    async fn pass(
        &mut self,
        sent: &OriginRequest,
        mut reply: OriginReply,
    ) -> Result<Outcome, Failure> {
        self.search = None;
        let status = reply.head.status;
        // Such a reply answers our form of the request, which may not be the client's.
        let narrowed = matches!(status.as_u16(), 206 | 304 | 416);
        if narrowed
            && only(&sent.headers, &conditional::NARROWING)
                != only(&self.request.headers, &conditional::NARROWING)
        {
            drop(reply);
            reply = send(
                &self.cache,
                &self.request,
                &OriginRequest { headers: self.request.headers.clone(), about: None },
            )
            .await?;
        }
        let supersedes = matches!(status.as_u16(), 200 | 404 | 410)
            && !self.request.is_personal()
            && !self.request.directives.no_store;
        if let Some(held) = self.held.as_ref().filter(|_| supersedes) {
            self.cache.store.discard(held, "replaced by a reply that may not be stored").await;
        }
        Ok(Outcome::Pass(Some(Response::from_parts(reply.head, reply.body)).into()))
    }
}
