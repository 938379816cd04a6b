//! Validators, and the requests that depend on them (RFC 9110 §8.8 and §13).

use http::{HeaderMap, HeaderValue, header};

use super::fields;

/// The fields by which a client asks for less than the whole reply.
pub const NARROWING: [header::HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE, header::RANGE];

/// Makes a request ask for the whole reply.
pub fn ask_for_all(request: &mut HeaderMap) {
    for name in NARROWING {
        request.remove(name);
    }
}

/// A validator that changes with every byte, so that parts of two replies may be joined.
pub fn strong_validator(reply: &HeaderMap) -> Option<&HeaderValue> {
    if let Some(tag) = reply.get(header::ETAG) {
        return Some(tag).filter(|tag| !tag.as_bytes().starts_with(b"W/"));
    }
    // A file can change twice in the second in which it was sent, but not in an earlier one.
    let settled = fields::date(reply, header::LAST_MODIFIED)? < fields::date(reply, header::DATE)?;
    reply.get(header::LAST_MODIFIED).filter(|_| settled)
}

/// Makes `request` ask whether `stored` is still good. Returns whether it has a validator to ask by.
pub fn ask_if_changed(stored: &HeaderMap, request: &mut HeaderMap) -> bool {
    let pairs =
        [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)];
    let mut asked = false;
    for (validator, condition) in pairs {
        if let Some(value) = stored.get(validator) {
            request.insert(condition, value.clone());
            asked = true;
        }
    }
    asked
}

/// Whether the client has the stored reply already (RFC 9111 §4.3.2).
pub fn is_unmodified(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let ours = stored.get(header::ETAG).map(|tag| opaque(tag.as_bytes()));
        let mut tags = fields::list(request, header::IF_NONE_MATCH);
        return tags.any(|tag| tag == "*" || Some(opaque(tag.as_bytes())) == ours);
    }
    let date = |name| fields::date(stored, name);
    let modified = || date(header::LAST_MODIFIED).or_else(|| date(header::DATE));
    fields::date(request, header::IF_MODIFIED_SINCE)
        .is_some_and(|since| modified().is_some_and(|at| at <= since))
}

/// Whether a 206 or a 304 speaks of the stored reply. It need not repeat the validators.
pub fn confirms(reply: &HeaderMap, stored: &HeaderMap) -> bool {
    let both = |name| Some((stored.get(&name)?, reply.get(&name)?));
    let pair = both(header::ETAG).or_else(|| both(header::LAST_MODIFIED));
    pair.is_none_or(|(ours, theirs)| opaque(ours.as_bytes()) == opaque(theirs.as_bytes()))
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether the request's `Range` applies to the stored reply.
pub fn range_applies(request: &HeaderMap, stored: &HeaderMap) -> bool {
    request.get(header::IF_RANGE).is_none_or(|condition| {
        let modified = fields::date(stored, header::LAST_MODIFIED);
        let settled = modified.is_some_and(|at| Some(at) < fields::date(stored, header::DATE));
        strong_validator(stored) == Some(condition)
            || (settled && fields::date(request, header::IF_RANGE) == modified)
    })
}
