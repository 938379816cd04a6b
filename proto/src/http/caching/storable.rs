//! Which replies a shared cache may keep (RFC 9111 §3).

use http::{HeaderMap, StatusCode, header};

use super::Directives;
use crate::http::{fields, vary};

/// Whether a request says who sent it. What it fetches is then never given to a peer.
pub fn has_credentials(request: &HeaderMap) -> bool {
    [header::AUTHORIZATION, header::COOKIE].iter().any(|name| request.contains_key(name))
}

/// Whether a reply may be used although a request had `Authorization` (§3.5).
pub fn may_answer_authorized(reply: &Directives) -> bool {
    reply.public || reply.must_revalidate || reply.s_maxage.is_some()
}

/// Whether the reply to a `GET` may be stored, and could be of use again.
pub fn may_store(request: &HeaderMap, status: StatusCode, reply: &HeaderMap) -> bool {
    let directives = Directives::of_reply(reply);
    let understood = status.canonical_reason().is_some();
    // These answer something in the request that is no part of the cache key.
    let about_the_request =
        matches!(status.as_u16(), ..200 | 206 | 304 | 401 | 407 | 412 | 416 | 429);
    let forbidden = Directives::of_request(request).no_store
        || directives.private
        || if directives.must_understand { !understood } else { directives.no_store }
        || (request.contains_key(header::AUTHORIZATION) && !may_answer_authorized(&directives))
        || vary::is_unpredictable(reply);

    let explicit =
        directives.max_age.or(directives.s_maxage).is_some() || reply.contains_key(header::EXPIRES);
    let has_validator =
        reply.contains_key(header::ETAG) || fields::date(reply, header::LAST_MODIFIED).is_some();
    // A reply that sets a cookie, or answers one, is probably personal unless it says otherwise.
    let personal = has_credentials(request) || reply.contains_key(header::SET_COOKIE);
    let guessable = directives.public || (allows_heuristics(status) && !personal);
    !about_the_request && !forbidden && (explicit || (guessable && has_validator))
}

/// RFC 9110 §15.1.
pub(super) fn allows_heuristics(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}
