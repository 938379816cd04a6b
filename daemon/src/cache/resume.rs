//! Asking the origin for more of an object whose head is known.

use std::ops::Range;
use std::sync::Arc;

use coopcache_proto::http::{conditional, fields, portal, range};
use coopcache_proto::object::MAX_LENGTH;
use http::{HeaderMap, StatusCode, header};

use super::{Cache, CacheRequest};
use crate::store::{Meta, Object, Privacy, strong_version};
use crate::types::{Body, Failure, Target};

/// Returns a body that has `bytes` or some of them, and the offset at which it starts.
pub(super) async fn resume(
    cache: &Cache,
    request: &CacheRequest,
    object: &Arc<Object>,
    bytes: Range<u64>,
) -> Result<(Body, u64), Failure> {
    let (Cache { store, mesh, .. }, meta) = (cache, object.meta());
    let mut headers = request.plain_headers();
    ask_for_bytes(&meta, &bytes, &mut headers);
    // A copy that is everyone's is completed as it was begun.
    if meta.kept.privacy.credentials.is_none() {
        headers.remove(header::AUTHORIZATION);
        headers.remove(header::COOKIE);
    }
    let (reply, body) = request.send_to_origin(cache, headers).await?.into_parts();
    let start = match (reply.status, range::delivered(&reply.headers)) {
        (StatusCode::PARTIAL_CONTENT, Some((part, length)))
            if meta.is_continued_by(&reply.headers, length) =>
        {
            if meta.head.length.is_none() {
                store.set_meta(object, meta.with_length(&mesh.identity, length)).await;
            }
            part.start
        }
        (StatusCode::OK, _)
            if strong_version(&meta.head.key, &reply.headers) == Some(meta.head.version) =>
        {
            object.change(|progress| progress.origin_has_ranges = false);
            0
        }
        (status, _) if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
            return Err(Failure::Unavailable(status));
        }
        (status, _) if is_a_portals(request, &meta, status, &reply.headers) => {
            return Err(Failure::Portal(request.target.url.host().unwrap_or_default().into()));
        }
        _ => return Err(Failure::Changed),
    };
    if start > bytes.start {
        return Err(Failure::Broken("it sent another range than was asked for".into()));
    }
    if request.privacy_of(&reply.extensions).is_local && !meta.kept.privacy.is_local {
        let (meta, local) = (object.meta(), Privacy { credentials: None, is_local: true });
        store
            .set_meta(object, meta.confirmed(&mesh.identity, &HeaderMap::new(), meta.age(), local))
            .await;
    }
    Ok((body, start))
}

/// Makes `request` ask for these bytes if the object is unchanged, and else for all of the new one.
pub(super) fn ask_for_bytes(meta: &Meta, bytes: &Range<u64>, request: &mut HeaderMap) {
    let is_to_the_end = bytes.end >= meta.head.length.unwrap_or(MAX_LENGTH);
    let last = if is_to_the_end { String::new() } else { bytes.end.saturating_sub(1).to_string() };
    if let Some(validator) = conditional::strong_validator(&meta.headers) {
        fields::set(request, header::RANGE, format!("bytes={}-{last}", bytes.start));
        request.insert(header::IF_RANGE, validator.clone());
    }
}

/// Whether a captive portal has come between two parts of a download.
fn is_a_portals(
    request: &CacheRequest,
    meta: &Meta,
    status: StatusCode,
    reply: &HeaderMap,
) -> bool {
    let url = &request.target.url;
    let led_to = fields::text(reply, header::LOCATION).and_then(|to| Target::referred(url, to));
    let is_a_page =
        status == StatusCode::OK && portal::is_page(reply) && !portal::is_page(&meta.headers);
    url.scheme_str() == Some("http")
        && (is_a_page || led_to.is_some_and(|to| portal::is_login(url, &to.url, false)))
}
