//! The part of a flight that asks the origin, and makes an object of its reply.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::fetch::FetchEvent;
use coopcache_proto::http::range::{self, Spec};
use coopcache_proto::http::{Freshness, caching, conditional, fields, portal, vary};
use coopcache_proto::object::{
    CHUNK_SIZE, Head, MAX_LENGTH, OPEN_END, Version, chunks_of, offset_of,
};
use coopcache_proto::registry::ResourceClass;
use coopcache_proto::{ObjectKey, Role, Want};
use http::{HeaderMap, HeaderName, Response, StatusCode, header};

use super::{Flight, FreshnessBasis, Landed, Outcome, PeerCopy};
use crate::cache::delta::Prepared;
use crate::cache::fill::Download;
use crate::cache::{Cache, CacheRequest, Feed, Reviews, buffers, invalidation, resume};
use crate::mesh::Found;
use crate::store::{Meta, Object, Privacy, strong_version};
use crate::sys::{MEMORY, clock};
use crate::types::{Body, Failure, Via, body};

/// A reply with more than this in its fields is passed on, not stored.
const MAX_STORED_FIELDS: usize = 32 * 1024;
/// A reply that no search preceded is searched for in the mesh if it is longer than this.
const WORTH_A_SEARCH: u64 = 2 * CHUNK_SIZE;

struct OriginRequest {
    headers: HeaderMap,
    /// The copy whose validators the request carries.
    about: Option<Arc<Meta>>,
}

pub(super) struct OriginReply {
    pub head: http::response::Parts,
    pub body: Body,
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
    let wanted =
        |(name, _): &(&HeaderName, _)| names.iter().any(|wanted| name.as_str() == wanted.as_ref());
    headers.iter().filter(wanted).map(|(name, value)| (name.clone(), value.clone())).collect()
}

impl Flight {
    /// Returns `None` if there is no outcome yet, so that the core chooses the next step.
    pub(super) async fn ask_origin(&mut self) -> Result<Option<Outcome>, Failure> {
        // A search that found only members who could not help is no claim.
        self.search.take_if(|search| !search.is_claim());
        let mut sent = self.origin_request();
        let may_rebuild =
            cfg!(feature = "upgrades") && self.request.target.class.digest().is_some();
        let prepared = match may_rebuild && self.held.is_none() && self.offer.is_none() {
            true => Box::pin(Prepared::of(&self.cache, &self.request)).await,
            false => None,
        };
        if let Some(prepared) = &prepared {
            fields::set(&mut sent.headers, header::RANGE, prepared.first_range());
        }
        let sending = Box::pin(send(&self.cache, &self.request, &sent));
        match self.driver.wait_for_origin(&mut Reviews::of(None), &mut self.search, sending).await {
            Some(Ok(mut reply)) => {
                self.driver.tell(FetchEvent::OriginSent);
                prepared.and_then(|prepared| self.rebuild(prepared, &sent, &mut reply));
                return Box::pin(self.take_reply(&sent, reply)).await.map(Some);
            }
            Some(Err(failure)) => self.driver.origin_failed(failure),
            None => {}
        }
        Ok(None)
    }

    /// Has a reply with the first bytes of a file go on to its end, if the file will be checked.
    fn rebuild(
        &self,
        prepared: Prepared,
        sent: &OriginRequest,
        reply: &mut OriginReply,
    ) -> Option<()> {
        let is_part =
            cfg!(feature = "upgrades") && reply.head.status == StatusCode::PARTIAL_CONTENT;
        let (lead, length) = range::delivered(&reply.head.headers).filter(|_| is_part)?;
        self.describe(sent, reply).filter(|_| lead.start == 0 && lead.end < length)?;
        let is_local = self.request.privacy_of(&reply.head.extensions).is_local;
        let begin = || prepared.begin(&self.cache, &self.request, (lead.end, length), is_local);
        let lead = std::mem::replace(&mut reply.body, body::full(""));
        reply.body = self.driver.rebuild.get_or_init(begin).body_after(lead);
        Some(())
    }

    fn origin_request(&self) -> OriginRequest {
        let mut headers = self.request.plain_headers();
        let offered = self.offer.as_ref().map(|offer| Arc::new(offer.stream.meta.clone()));
        let candidate = offered.or_else(|| self.sufficient().map(|held| held.meta()));
        let about =
            candidate.filter(|meta| conditional::ask_if_changed(&meta.headers, &mut headers));
        if about.is_none()
            && !self.request.is_sparse
            && let Some(held) = self
                .held
                .as_ref()
                .filter(|it| it.meta().kept.privacy.credentials == self.request.credentials)
            && let Some(gap) = held.look(|it| self.gap(it).filter(|_| it.meta.is_resumable()))
        {
            let bytes = offset_of(gap.start)..offset_of(gap.end);
            resume::ask_for_bytes(&held.meta(), &bytes, &mut headers);
            return OriginRequest { headers, about: Some(held.meta()) };
        }
        if about.is_none() {
            let conditions = [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];
            headers.extend(only(&self.request.headers, &conditions));
        }
        if self.request.is_sparse {
            headers.extend(only(&self.request.headers, &[header::RANGE, header::IF_RANGE]));
        } else if let Some(&first) = self.request.ranges.first() {
            fields::set(&mut headers, header::RANGE, widened(first));
            headers.extend(only(&self.request.headers, &[header::IF_RANGE]));
        }
        OriginRequest { headers, about }
    }

    async fn take_reply(
        &mut self,
        sent: &OriginRequest,
        mut reply: OriginReply,
    ) -> Result<Outcome, Failure> {
        if let Some(likeness) = self.impostor(&mut reply).await {
            return Box::pin(self.bear_with(likeness, reply)).await;
        }
        self.note_genuine(&reply.head);
        let (status, headers) = (reply.head.status, &reply.head.headers);
        if status == StatusCode::NOT_MODIFIED
            && let Some(old) = sent.about.as_ref().filter(|old| old.is_confirmed_by(headers))
        {
            return Box::pin(self.confirm(old, &reply.head, reply.age)).await;
        }
        let directives = self.request.directives;
        // A registry that limits pulls is as good as down.
        let is_refusing = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        let is_known = self.request.target.class != ResourceClass::Ordinary;
        if is_known
            && is_refusing
            && let Some(outcome) = self.stand_in(Freshness::serves_offline).await
        {
            return Ok(outcome);
        }
        if matches!(status.as_u16(), 500 | 502..=504)
            && let Some(outcome) =
                self.stand_in(|freshness, age| freshness.covers_errors(age, &directives)).await
        {
            return Ok(outcome);
        }
        let described = self.describe(sent, &reply);
        self.report_any_change(status, described.as_ref().map(|(meta, _)| meta));
        // A variant is stored under a key of its own, where it would hide the copy all the same.
        let hides_our_copy = |meta: &Meta| {
            self.whole.as_ref().is_some_and(|old| {
                old.key != meta.head.key && !self.cache.store.may_replace(&old.meta(), meta)
            })
        };
        match described.filter(|(meta, _)| !hides_our_copy(meta)) {
            Some((meta, start)) => self.keep(sent, meta, start, reply).await,
            None => Box::pin(self.pass(sent, reply)).await,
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

    /// Handles a 304. The chunks are ours already, or come from the member whose copy it confirms.
    async fn confirm(
        &mut self,
        old: &Meta,
        head: &http::response::Parts,
        age: Duration,
    ) -> Result<Outcome, Failure> {
        let (reply, privacy) = (&head.headers, self.request.privacy_of(&head.extensions));
        let mut meta = old.confirmed(&self.cache.mesh.identity, reply, age, privacy);
        let may_keep = caching::may_store(&self.request.headers, meta.status, &meta.headers);
        self.search = None;
        // What one client is told changes nothing in a copy that is everyone's, or is pinned.
        let is_untouched = old.kept.privacy.credentials != privacy.credentials
            || (!may_keep && self.cache.store.is_pinned(self.key));
        if let Some(held) =
            self.sufficient().filter(|it| is_untouched && old.has_same_bytes(&it.meta().head))
        {
            let landed = self.land(held, Some(Via::Origin), FreshnessBasis::Origin);
            return Ok(Outcome::Object(Landed {
                personal: only(reply, &fields::PERSONAL),
                ..landed
            }));
        }
        // It is discarded below, and nobody else may have it meanwhile.
        meta.kept = meta.kept.within(Privacy { is_local: !may_keep, ..privacy });
        if self.offer.is_some() {
            self.driver.reserve_for(&meta, None).await?;
        }
        let offer = self.offer.take().filter(|offer| old.has_same_bytes(&offer.stream.meta.head));
        let object = self.adopt(meta, Role::Secondary).await;
        let via = if offer.is_some() { Via::Peer } else { Via::Origin };
        let landed = self.land(&object, Some(via), FreshnessBasis::Origin);
        if let Some(PeerCopy { stream, others }) = offer {
            self.start_fill(&object, Feed::Peers(Some(Box::new(stream)), others), false);
        }
        if !may_keep {
            self.cache.store.discard(&object, "it may no longer be stored").await;
        }
        Ok(Outcome::Object(Landed { personal: only(reply, &fields::PERSONAL), ..landed }))
    }

    /// Returns the head of the object that a reply holds all or part of, and the offset at which
    /// the body starts. Returns `None` if the reply is not to be stored.
    fn describe(&self, sent: &OriginRequest, reply: &OriginReply) -> Option<(Meta, u64)> {
        let (status, mut headers) = (reply.head.status, Cow::Borrowed(&reply.head.headers));
        let mut privacy = self.request.privacy_of(&reply.head.extensions);
        let key = vary::key(self.request.target.key, &headers, &self.request.headers);
        let strong = strong_version(&key, &headers);
        let (head, start) = if status == StatusCode::PARTIAL_CONTENT {
            let is_kept =
                |(bytes, length): &(_, u64)| !self.request.is_sparse || *bytes == (0..*length);
            let (bytes, length) = range::delivered(&headers).filter(is_kept)?;
            headers.to_mut().remove(header::CONTENT_RANGE);
            let tag = sent.headers.get(header::IF_RANGE);
            let continued = sent.about.as_ref().filter(|old| {
                tag.is_some_and(|tag| conditional::strong_validator(&old.headers) == Some(tag))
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
            privacy = continued.map_or(privacy, |old| old.kept.privacy.and(privacy));
            (head, bytes.start)
        } else {
            let stated = fields::content_length(&headers);
            let length = if status == StatusCode::NO_CONTENT { Some(0) } else { stated };
            let unique = || Version::new(&key, &coopcache_control::random::<16>());
            let version = strong.filter(|_| status == StatusCode::OK).unwrap_or_else(unique);
            (self.head(key, version, status, length, &headers), 0)
        };
        let meta = Meta::sign(&self.cache.mesh.identity, head, reply.age, privacy);
        let Head { headers: stored, length, .. } = &meta.head;
        let size: usize = stored.iter().map(|(name, value)| name.len() + value.len()).sum();
        let fits = size <= MAX_STORED_FIELDS && length.is_none_or(|length| length <= MAX_LENGTH);
        let (mut judged, personal) =
            (Cow::Borrowed(&meta.headers), only(&headers, &fields::PERSONAL));
        if !personal.is_empty() {
            judged.to_mut().extend(personal);
        }
        let storable = caching::may_store(&self.request.headers, meta.status, &judged);
        (storable && fits && !portal::is_connectivity_check(&self.request.target.url))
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
        let status = status.as_u16();
        Head { key, url, version, length, status, headers, age: 0, vary_marker: false }
    }

    async fn keep(
        &mut self,
        sent: &OriginRequest,
        meta: Meta,
        start: u64,
        reply: OriginReply,
    ) -> Result<Outcome, Failure> {
        self.driver.reserve_for(&meta, Some(reply.head.version)).await?;
        let meta = match self.driver.rebuild.get() {
            Some(_) => meta.with_mixed(&self.cache.mesh.identity, true),
            None => meta,
        };
        let whole = reply.head.status != StatusCode::PARTIAL_CONTENT;
        let is_known = sent.about.as_ref().is_some_and(|old| old.has_same_bytes(&meta.head));
        let ignores_ranges = whole
            && sent.headers.contains_key(header::RANGE)
            && (is_known || !sent.headers.contains_key(header::IF_RANGE));
        // Many servers give one range at a time, and all of the file when they are asked for more.
        if whole
            && self.request.is_sparse
            && self.request.ranges.len() > 1
            && meta.is_resumable()
            && meta.head.key == self.key
            && meta.head.length > Some(WORTH_A_SEARCH)
            && (self.held.is_some()
                || fields::text(&meta.headers, header::ACCEPT_RANGES) == Some("bytes"))
        {
            let object = self.adopt(meta, Role::Primary).await;
            return Ok(Outcome::Object(self.land(
                &object,
                Some(Via::Origin),
                FreshnessBasis::Origin,
            )));
        }
        let origin = Feed::Origin(Download::new(reply.body, start));
        let feed = self.claim_or_follow(&meta).await.unwrap_or(origin);

        let key = meta.head.key;
        let vary_marker = if key == key.resource() {
            None
        } else {
            Some(Box::pin(self.put_vary_marker(&meta)).await)
        };
        let via = feed.via();
        let role = if via == Via::Origin { Role::Primary } else { Role::Secondary };
        let object = self.adopt(meta, role).await;
        object.change(|progress| progress.origin_has_ranges = !ignores_ranges);
        let landed = self.land(&object, Some(via), FreshnessBasis::Origin);
        self.start_fill(&object, feed, whole && via == Via::Origin);
        let personal = only(&reply.head.headers, &fields::PERSONAL);
        Ok(Outcome::Object(Landed { personal, _vary_marker: vary_marker, ..landed }))
    }

    /// Claims a download that no claim covers yet, such as a variant's. If the object is large and
    /// a member turns out to have it, returns that member as the feed.
    async fn claim_or_follow(&mut self, meta: &Meta) -> Option<Feed> {
        let (key, version) = (meta.head.key, Some(meta.head.version));
        if (self.search.is_some() && key == self.key) || !self.request.is_shareable(&self.cache) {
            return None;
        }
        let chunks = self.request.chunks(meta).first()?.clone();
        let (avoid, requested) = (self.driver.avoided(), key != self.key);
        let want =
            Want { key, chunks, version, avoid, requested, will_fetch: true, thorough: false };
        let mesh = &self.cache.mesh;
        let worth_it =
            meta.is_resumable() && meta.head.length.is_none_or(|length| length > WORTH_A_SEARCH);
        let mut search = if worth_it { mesh.search(want) } else { mesh.claim(want) };
        let found = search.outcome().await;
        self.outdated_claim = self.search.replace(search);
        let Found::Sources(sources) = found else { return None };
        let sources = self.driver.believable(sources);
        (!sources.is_empty()).then_some(Feed::Peers(None, sources))
    }

    /// Notes under the resource's own key which request fields choose among its variants.
    async fn put_vary_marker(&self, variant: &Meta) -> Arc<Object> {
        let (key, headers) = (self.request.target.key, only(&variant.headers, &[header::VARY]));
        let version = Version::new(&key, &vary::key(key, &headers, &HeaderMap::new()).0);
        let fits = |known: &Meta| {
            known.head.version == version && known.kept.personal <= variant.kept.personal
        };
        if let Some(known) = self.cache.store.get(key).await.filter(|known| fits(&known.meta())) {
            return known;
        }
        let mut head = self.head(key, version, StatusCode::OK, Some(0), &headers);
        head.vary_marker = true;
        let meta =
            Meta::sign(&self.cache.mesh.identity, head, Duration::ZERO, variant.kept.privacy);
        self.adopt(meta, Role::Primary).await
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
        let narrowing = |headers| only(headers, &conditional::NARROWING);
        if narrowed && narrowing(&sent.headers) != narrowing(&self.request.headers) {
            drop(reply);
            let original = OriginRequest { headers: self.request.headers.clone(), about: None };
            reply = send(&self.cache, &self.request, &original).await?;
        }
        let supersedes = matches!(status.as_u16(), 200 | 404 | 410)
            && !self.request.is_personal()
            && !self.request.directives.no_store;
        for held in self.held.iter().chain(&self.whole).filter(|_| supersedes) {
            self.cache.store.expire(held).await;
        }
        self.passed(reply).await
    }

    pub(super) async fn passed(
        &self,
        OriginReply { head, body, .. }: OriginReply,
    ) -> Result<Outcome, Failure> {
        let lease = MEMORY
            .draw(buffers::for_relay(fields::content_length(&head.headers), head.version))
            .await?;
        Ok(Outcome::Pass(Some(Response::from_parts(head, body::holding(body, lease))).into()))
    }
}
