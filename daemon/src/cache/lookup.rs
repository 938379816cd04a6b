//! Answering a `GET`: from the store if HTTP allows, else by joining the object's one flight.

use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::ObjectKey;
use coopcache_proto::http::{Usability, caching, fields, vary};
use coopcache_proto::object::OPEN_END;
use http::{HeaderMap, Response, StatusCode};

use super::{Cache, CacheRequest, FreshnessBasis, Landed, Outcome, Reader, Supply, invalidation};
use crate::mesh::line;
use crate::store::{Interest, Meta, Object, Privacy, Progress};
use crate::sys::{DESCRIPTORS, clock};
use crate::types::{Body, CacheStatus, Failure, Miss, Via};

/// A request joins at most this many flights: for a vary marker, for its variant, and its own.
const MAX_FLIGHTS: usize = 5;

pub(crate) enum CacheReply {
    /// `personal` has the fields that the origin meant for this client alone.
    Object { interest: Interest, cache_status: CacheStatus, personal: HeaderMap },
    /// A reply that may not be stored.
    Passed(Response<Body>, Miss),
}

impl CacheReply {
    fn of(
        request: &CacheRequest,
        object: &Arc<Object>,
        forward: Option<(Miss, Via)>,
        may_be_stale: bool,
        personal: HeaderMap,
    ) -> Self {
        let meta = object.meta();
        let stale_for = meta.age().checked_sub(meta.freshness.lifetime).filter(|_| may_be_stale);
        let cache_status = CacheStatus::Answered { forward, stale_for };
        Self::Object { interest: request.interest_in(object), cache_status, personal }
    }

    fn stored(request: &CacheRequest, object: &Arc<Object>, supply: Supply) -> Self {
        let forward = match supply {
            Supply::Coming(via) => Some((Miss::Partial, via.unwrap_or(Via::Origin))),
            _ => None,
        };
        Self::of(request, object, forward, true, HeaderMap::new())
    }
}

/// The key that the request selects, and the newest that is stored under it.
pub(crate) async fn look_up(
    cache: &Cache,
    request: &CacheRequest,
) -> (ObjectKey, Option<Arc<Object>>) {
    select(cache, request, |key| cache.store.get(key)).await
}

/// The whole copy that a newer one has not replaced yet, if the request selects one.
pub(super) async fn last_whole(cache: &Cache, request: &CacheRequest) -> Option<Arc<Object>> {
    let found = select(cache, request, |key| cache.store.settled(key)).await.1;
    found.filter(|object| object.look(|it| it.is_whole_on_disk()))
}

async fn select<F: Future<Output = Option<Arc<Object>>>>(
    cache: &Cache,
    request: &CacheRequest,
    find: impl Fn(ObjectKey) -> F,
) -> (ObjectKey, Option<Arc<Object>>) {
    let (mut key, mut found) = (request.target.key, find(request.target.key).await);
    if let Some(marker) = found.as_ref().map(|it| it.meta()).filter(|meta| meta.head.vary_marker) {
        key = vary::key(key, &marker.headers, &request.headers);
        found = find(key).await;
    }
    let fits = |meta: &Meta| !meta.head.vary_marker && request.may_use(cache, meta);
    (key, found.filter(|object| fits(&object.meta())))
}

/// The copy that `successor` is to replace, if the request would rather have that than wait.
async fn predecessor_instead(
    cache: &Cache,
    request: &CacheRequest,
    successor: &Object,
) -> Option<Arc<Object>> {
    let supply = judge(request, successor).1;
    let old = last_whole(cache, request).await.filter(|_| supply != Supply::Here)?;
    let meta = old.meta();
    if request.usability(&meta) == Usability::Usable && supply == Supply::Lacking {
        return Some(old);
    }
    let progress = |it: &mut Progress| (it.from_origin, it.arrived.count());
    let (before, patience) =
        (successor.look(progress), cache.mesh.line.with(|line, _| line.stall_timeout()));
    let moves =
        successor.wait_for(|it| (progress(it) != before || it.suppliers.is_empty()).then_some(()));
    let is_stuck = tokio::time::timeout(patience, moves).await.is_err()
        && (judge(request, successor).1 == Supply::Coming(None)
            || line::host_of(&request.target.url)
                .is_some_and(|host| cache.mesh.line.is_silent(&host)));
    (is_stuck && meta.freshness.serves_offline(meta.age())).then_some(old)
}

pub(crate) fn judge(request: &CacheRequest, object: &Object) -> (Usability, Supply) {
    object.look(|it| (request.usability(&it.meta), request.supply(it)))
}

/// Answers from a usable stored head, without a download. That is enough for a `HEAD`.
pub(crate) async fn peek(cache: &Cache, request: &CacheRequest) -> Option<CacheReply> {
    let object = look_up(cache, request).await.1?;
    let is_usable = judge(request, &object).0 == Usability::Usable;
    is_usable.then(|| CacheReply::stored(request, &object, Supply::Here))
}

/// Whether a `HEAD` could be answered from a stale copy.
pub(crate) async fn can_serve_stale(cache: &Cache, request: &CacheRequest) -> bool {
    let meta = look_up(cache, request).await.1.map(|object| object.meta());
    meta.is_some_and(|meta| meta.freshness.serves_offline(meta.age()))
}

/// Applies the origin's reply to a `HEAD` to the stored copy (RFC 9111 §4.3.5). Returns a stale
/// copy to answer from, if the origin could not be reached.
pub(crate) async fn after_head(
    cache: &Cache,
    request: &CacheRequest,
    said: Result<(StatusCode, HeaderMap), &Failure>,
) -> Option<CacheReply> {
    let object = look_up(cache, request).await.1?;
    let meta = object.meta();
    match said {
        Err(failure) if failure.is_outage() && meta.freshness.serves_offline(meta.age()) => {
            return Some(CacheReply::stored(request, &object, Supply::Here));
        }
        Ok((StatusCode::OK, headers)) if !request.is_personal() => {
            let length = fields::content_length(&headers);
            let is_same = meta.status == StatusCode::OK
                && meta.is_confirmed_by(&headers)
                && length.is_none_or(|length| Some(length) == meta.head.length);
            let age = caching::initial_age(meta.status, &headers, Duration::ZERO, clock::wall());
            let confirmed = meta.confirmed(&cache.mesh.identity, &headers, age, Privacy::default());
            if is_same && caching::may_store(&request.headers, meta.status, &confirmed.headers) {
                cache.store.set_meta(&object, confirmed).await;
            } else if is_same {
                cache.store.withdraw(&object, "it may no longer be stored").await;
            } else {
                invalidation::report(cache, &meta, None);
                cache.store.expire(&object).await;
            }
        }
        _ => {}
    }
    None
}

pub(crate) async fn get(
    cache: &Arc<Cache>,
    request: &Arc<CacheRequest>,
) -> Result<CacheReply, Failure> {
    let count = |key| cache.mesh.count_request(key, request.is_shareable(cache));
    let mut alone = request.directives.no_cache;
    // A vary marker that the store had no room for lasts only while it is held.
    let mut _last_outcome = None;
    let (mut flights, mut is_counted) = (0, false);
    while flights < MAX_FLIGHTS {
        let (key, stored) = look_up(cache, request).await;
        if !std::mem::replace(&mut is_counted, true) && key != request.target.key {
            count(request.target.key);
        }
        if let Some(successor) = stored
            .as_ref()
            .filter(|it| it.look(|it| !it.is_whole_on_disk()) && cache.store.is_successor(it))
            && let Some(old) = Box::pin(predecessor_instead(cache, request, successor)).await
        {
            count(key);
            return Ok(CacheReply::stored(request, &old, Supply::Here));
        }
        let confirmed = match &stored {
            Some(object) => confirm_with_home(cache, object).await,
            None => false,
        };
        let miss = match stored.as_ref().map(|object| (object, judge(request, object))) {
            Some((_, (Usability::Usable, Supply::Lacking))) => Miss::Partial,
            Some((object, (Usability::Usable, supply))) => {
                count(key);
                if confirmed && supply == Supply::Here {
                    let forward = Some((Miss::Stale, Via::Peer));
                    return Ok(CacheReply::of(request, object, forward, true, HeaderMap::new()));
                }
                return Ok(CacheReply::stored(request, object, supply));
            }
            Some((object, (Usability::WhileRevalidating, Supply::Here))) => {
                refresh(cache.clone(), Arc::new(request.in_background()), key);
                return Ok(CacheReply::stored(request, object, Supply::Here));
            }
            Some((_, (Usability::Refused, _))) => Miss::Request,
            Some(_) => Miss::Stale,
            None if key == request.target.key => Miss::Uri,
            None => Miss::Vary,
        };
        if request.directives.only_if_cached {
            return Err(Failure::NotCached);
        }
        // A flight draws for itself, but each who joins it holds a socket too.
        if cache.flights.is_under_way(key) {
            DESCRIPTORS.draw(0).await?;
        }
        let (flight, leads) = cache.flights.join(cache, request, key, alone);
        let outcome = flight.outcome().await;
        match &*outcome {
            Outcome::Object(landed) if leads || serves_too(cache, request, landed) => {
                let object = &landed.interest.object;
                if !leads {
                    count(object.key);
                }
                let personal = if leads { landed.personal.clone() } else { HeaderMap::new() };
                let forward = landed.via.map(|via| (miss, via));
                let may_be_stale = landed.basis != FreshnessBasis::Origin;
                return Ok(CacheReply::of(request, object, forward, may_be_stale, personal));
            }
            Outcome::Object(landed) => alone |= landed.interest.object.key == key,
            Outcome::VaryMarker(_) => {}
            Outcome::Pass(reply) => match leads.then(|| reply.lock().take()).flatten() {
                Some(reply) => return Ok(CacheReply::Passed(reply, miss)),
                None => alone = true,
            },
            // The leader's client may not reach this origin, but our client might.
            Outcome::Failed(Failure::Forbidden(_)) if !leads => alone = true,
            Outcome::Failed(Failure::NoMember)
                if request.wait.is_some() || request.is_for_members_only =>
            {
                request.wait_for_member().await?;
                continue;
            }
            Outcome::Failed(Failure::NoMember) => alone = true,
            Outcome::Failed(failure) => return Err(failure.clone()),
        }
        (_last_outcome, flights) = (Some(outcome), flights + 1);
    }
    Err(Failure::Changed)
}

/// Returns whether the copy's home region had to be asked, in which case the request is no hit.
async fn confirm_with_home(cache: &Cache, object: &Arc<Object>) -> bool {
    let was_due = invalidation::poll_home(cache, &object.meta()).await;
    let meta = object.meta();
    if was_due && cache.mesh.is_outdated(&meta.head, meta.age()) {
        Box::pin(cache.store.expire(object)).await;
    }
    was_due
}

/// Whether what another client's request brought may answer this one.
fn serves_too(cache: &Cache, request: &CacheRequest, landed: &Landed) -> bool {
    let object = &landed.interest.object;
    let (meta, (usability, supply)) = (object.meta(), judge(request, object));
    vary::key(request.target.key, &meta.headers, &request.headers) == object.key
        && request.may_use(cache, &meta)
        && supply != Supply::Lacking
        && (usability == Usability::Usable || landed.basis == FreshnessBasis::NothingBetter)
}

/// Revalidates behind a stale reply, and downloads the new version if there is one.
fn refresh(cache: Arc<Cache>, request: Arc<CacheRequest>, key: ObjectKey) {
    let (flight, true) = cache.flights.join(&cache, &request, key, false) else { return };
    tokio::spawn(async move {
        let interest = match &*flight.outcome().await {
            Outcome::Object(Landed { interest, .. })
                if interest.object.look(|it| it.keeps_all() && !it.is_whole_on_disk()) =>
            {
                interest.object.interest(0..OPEN_END, request.audience)
            }
            _ => return,
        };
        let mut reader = Reader::new(cache, request, interest, 0..u64::MAX);
        while let Ok(Some(_)) = reader.next().await {}
    });
}

/// Invalidates our copies, and the older ones at peers, after a request with an unsafe method.
pub(crate) async fn invalidate(cache: &Cache, resource: ObjectKey) {
    cache.flights.note_change(resource);
    let variants = cache.store.variants(resource).await;
    if let Some(object) = variants.last() {
        invalidation::report(cache, &object.meta(), None);
    }
    for object in variants.iter().rev() {
        cache.store.withdraw(object, "changed by a request").await;
    }
}
