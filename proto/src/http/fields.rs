//! Reading header fields, and choosing which are forwarded, stored and updated.

use std::time::SystemTime;

use http::header::{self, AsHeaderName, HeaderMap, HeaderName, HeaderValue};

use crate::object::StoredFields;

/// Fields that concern one connection, or one proxy (RFC 9110 §7.6.1, RFC 9111 §3.1).
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Fields meant for the one client whose request was answered.
pub const PERSONAL: [&str; 3] = ["set-cookie", "set-cookie2", "authentication-info"];

/// Fields that the stored bytes depend on, which a 304 must therefore not change (RFC 9111 §3.2).
const OF_THE_BYTES: [&str; 5] =
    ["content-encoding", "content-length", "content-md5", "content-range", "etag"];

/// `Age`, `Content-Length`, `Via` and `Cache-Status`.
const ADDED_TO_A_REPLY: usize = 4;

pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// Sets a field, or leaves it as it was if the value is not valid in a header.
pub fn set(headers: &mut HeaderMap, name: HeaderName, value: impl TryInto<HeaderValue>) {
    if let Ok(value) = value.try_into() {
        headers.insert(name, value);
    }
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    number(text(headers, header::CONTENT_LENGTH)?)
}

pub fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(text(headers, name)?).ok()
}

/// The members of a comma-separated field, over all its lines. Commas in quotes do not separate.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter();
    lines.filter_map(|line| str::from_utf8(line.as_bytes()).ok()).flat_map(|line| {
        let (mut quoted, mut escaped) = (false, false);
        let members = line.split(move |c| {
            quoted ^= c == '"' && !escaped;
            escaped = quoted && !escaped && c == '\\';
            c == ',' && !quoted
        });
        members.map(str::trim).filter(|member| !member.is_empty())
    })
}

/// Parses a string of digits. A number too large to hold saturates (RFC 9111 §1.2.2).
pub fn number(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(u64::MAX))
}

pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let listed = list(headers, header::CONNECTION).filter_map(|name| name.parse().ok());
    let known = headers.keys().filter(|name| HOP_BY_HOP.contains(&name.as_str())).cloned();
    for name in Vec::<HeaderName>::from_iter(listed.chain(known)) {
        headers.remove(name);
    }
}

/// The fields of a reply that are kept with its body, and shown to other clients and to peers.
pub fn to_stored(headers: &HeaderMap) -> StoredFields {
    headers.iter().filter(|(name, _)| is_stored(name)).collect()
}

/// Reverses [`to_stored`], and filters again, because the fields may come from a peer.
pub fn from_stored(stored: &StoredFields) -> HeaderMap {
    let mut headers = HeaderMap::try_with_capacity(stored.count()).unwrap_or_default();
    for (name, value) in stored.iter() {
        if let Some(name) = HeaderName::from_bytes(name).ok().filter(is_stored)
            && let Ok(value) = HeaderValue::from_maybe_shared(stored.share(value))
            && headers.try_append(name, value).is_err()
        {
            break;
        }
    }
    headers
}

/// A copy with room for the fields that each reply adds, which a clone would have to grow for.
pub fn for_reply(stored: &HeaderMap) -> HeaderMap {
    let Ok(mut headers) = HeaderMap::try_with_capacity(stored.len() + ADDED_TO_A_REPLY) else {
        return stored.clone();
    };
    stored.iter().for_each(|(name, value)| drop(headers.try_append(name, value.clone())));
    headers
}

fn is_stored(name: &HeaderName) -> bool {
    let (name, made_for_each_reply) = (&name.as_str(), ["age", "content-length"]);
    !made_for_each_reply.contains(name) && !PERSONAL.contains(name) && !HOP_BY_HOP.contains(name)
}

/// Stored fields after a 304, or after another reply for the same bytes.
pub fn updated(stored: &HeaderMap, newer: &HeaderMap) -> HeaderMap {
    let mut headers = stored.clone();
    for name in newer.keys().filter(|name| !OF_THE_BYTES.contains(&name.as_str())) {
        headers.remove(name);
        for value in newer.get_all(name) {
            headers.append(name, value.clone());
        }
    }
    headers
}

/// The `wait` of a request's `Prefer` (RFC 7240 §4.3).
pub fn preferred_wait(headers: &HeaderMap) -> Option<std::time::Duration> {
    let preferences =
        list(headers, "prefer").filter_map(|it| it.split(';').next()?.split_once('='));
    let mut waits = preferences.filter(|(name, _)| name.trim().eq_ignore_ascii_case("wait"));
    number(waits.next()?.1.trim().trim_matches('"')).map(std::time::Duration::from_secs)
}
