//! Requests for a part of an object: which are fetched as they are, and where a part of content
//! that a digest names comes from.

use std::num::NonZeroUsize;
use std::sync::Arc;

use coopcache_proto::ObjectKey;
use coopcache_proto::http::fields;
use coopcache_proto::http::range::{self, Run, Spec};
use http::{StatusCode, header};
use lru::LruCache;
use parking_lot::Mutex;

use super::detour::Proof;
use super::request::Selection;
use super::{Cache, CacheReply, CacheRequest, Supply, lookup};
use crate::types::{Failure, Miss, body};

const OBJECTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Enough of a file to tell it from a portal's page.
const PROBE: usize = 512;

pub(super) struct Runs(Mutex<LruCache<ObjectKey, Run>>);

impl Runs {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(OBJECTS_REMEMBERED).into())
    }

    pub(super) fn is_sparse(&self, CacheRequest { target, ranges, .. }: &CacheRequest) -> bool {
        !ranges.is_empty()
            && self.0.lock().get_or_insert_mut(target.key, Run::default).is_sparse(ranges)
    }
}

/// Finds the head for a part of content. Only the origin, or the digest, can say that it has no such part.
pub(super) async fn get_part(
    cache: &Arc<Cache>,
    request: &Arc<CacheRequest>,
) -> Result<CacheReply, Failure> {
    let found = find_part(cache, request).await?;
    if let CacheReply::Object { interest, .. } = &found
        && !interest.object.meta().kept.verified
        && request.selection(&interest.object.meta()) == Selection::Parts(Vec::new())
        && let Ok(reply) = request.send_to_origin(cache, request.headers.clone()).await
        && reply.status() == StatusCode::PARTIAL_CONTENT
    {
        cache.suspects.note(interest.object.key, interest.object.look(|it| it.sources.clone()));
        cache.store.discard(&interest.object, "its length is wrong").await;
        return Ok(CacheReply::Passed(reply, Miss::Partial));
    }
    Ok(found)
}

/// If any member has the content, the reader may prove the whole.
async fn find_part(cache: &Arc<Cache>, request: &Arc<CacheRequest>) -> Result<CacheReply, Failure> {
    let stored = lookup::look_up(cache, request).await.1;
    let skips_members = request.target.is_verified_by_client
        || stored.is_some_and(|it| {
            lookup::judge(request, &it).1 == Supply::Here
                || !Proof::is_worth_it(request, &it.meta())
        });
    let from_members = || async {
        let found = lookup::get(cache, &Arc::new(Proof::request(request))).await.ok();
        found.filter(|found| matches!(found, CacheReply::Object { .. }))
    };
    if !skips_members && let Some(found) = from_members().await {
        return Ok(found);
    }
    match lookup::get(cache, request).await {
        Err(failure) if failure.is_outage() => from_members().await.ok_or(failure),
        other => other,
    }
}

/// Finds a file's head by its first bytes. Members answer no `HEAD`, nor do some signed URLs.
pub(super) async fn get_head(
    cache: &Arc<Cache>,
    request: &Arc<CacheRequest>,
) -> Result<CacheReply, Failure> {
    let ranges = vec![Spec::Span { start: 0, end: PROBE as u64 }];
    let mut probe = CacheRequest { ranges, is_sparse: true, ..request.for_whole() };
    fields::set(&mut probe.headers, header::RANGE, format!("bytes=0-{}", PROBE - 1));
    match lookup::get(cache, &Arc::new(probe)).await? {
        CacheReply::Passed(mut reply, miss) if matches!(reply.status().as_u16(), 206 | 416) => {
            let Some((_, length)) = range::delivered(reply.headers()) else {
                return lookup::get(cache, request).await;
            };
            // A connection is kept only if its reply has been read.
            let _ = body::collect(std::mem::replace(reply.body_mut(), body::full("")), PROBE).await;
            *reply.status_mut() = StatusCode::OK;
            reply.headers_mut().remove(header::CONTENT_RANGE);
            reply.headers_mut().insert(header::CONTENT_LENGTH, length.into());
            fields::set(reply.headers_mut(), header::ACCEPT_RANGES, "bytes");
            Ok(CacheReply::Passed(reply, miss))
        }
        other => Ok(other),
    }
}
