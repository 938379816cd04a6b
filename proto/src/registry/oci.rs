//! The OCI distribution API, as far as pulling goes.

use http::{HeaderMap, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::{Digest, ResourceClass};
use crate::http::fields;

/// What registries and clients are expected to take (distribution specification, "Pushing Manifests").
pub const MAX_MANIFEST: usize = 4 << 20;
const INDEX: &str = "application/vnd.oci.image.index.v1+json";
const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const MANIFEST_TYPES: [&str; 4] = [
    INDEX,
    MANIFEST,
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];

#[derive(Debug, PartialEq, Eq)]
pub enum Route {
    Manifest(ResourceClass),
    Other(ResourceClass),
}

/// `url_path` follows `/v2/`.
pub fn route(url_path: &str) -> Route {
    let (rest, reference) = url_path.rsplit_once('/').unwrap_or_default();
    let digest = super::path::decoded(reference)
        .split_once(':')
        .and_then(|(name, hex)| Digest::named(name, hex));
    match (rest.rsplit('/').next(), digest) {
        (Some("manifests"), digest) => {
            Route::Manifest(digest.map_or(ResourceClass::Index, ResourceClass::Content))
        }
        (Some("blobs"), Some(digest)) => Route::Other(ResourceClass::Content(digest)),
        (Some("tags" | "referrers"), _) => Route::Other(ResourceClass::Index),
        _ => Route::Other(ResourceClass::Ordinary),
    }
}

/// The current manifest types that the client takes, in one order, so that clients share copies.
pub fn accept(request: &HeaderMap) -> String {
    let is_taken =
        |kind: &&str| fields::list(request, header::ACCEPT).any(|range| range.starts_with(*kind));
    let taken: Vec<_> = MANIFEST_TYPES.into_iter().filter(is_taken).collect();
    if taken.is_empty() { MANIFEST_TYPES.join(", ") } else { taken.join(", ") }
}

/// A manifest that is named by its digest comes with no header that could be believed.
pub fn media_type(manifest: &[u8]) -> Option<String> {
    let manifest: Value = serde_json::from_slice(manifest).ok()?;
    let by_shape = if manifest.get("manifests").is_some() { INDEX } else { MANIFEST };
    Some(manifest["mediaType"].as_str().unwrap_or(by_shape).into())
}

/// Where a 401 says that a token is to be had.
pub fn token_url(reply: &HeaderMap) -> Option<String> {
    let mut parameters = fields::list(reply, header::WWW_AUTHENTICATE)
        .skip_while(|member| !member.to_ascii_lowercase().starts_with("bearer "));
    let first = parameters.next()?["bearer ".len()..].trim_start();
    let pairs = [first].into_iter().chain(parameters).filter_map(|pair| pair.split_once('='));
    let (mut realm, mut query) = (None, Vec::new());
    for (name, value) in pairs.map(|(name, value)| (name, value.trim_matches('"'))) {
        match name {
            "realm" => realm = realm.or(Some(value)),
            "service" | "scope" => {
                query.push(format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC)))
            }
            _ => {}
        }
    }
    let realm = realm?;
    let separator = if realm.contains('?') { '&' } else { '?' };
    Some(format!("{realm}{separator}{}", query.join("&")))
}

pub fn token(reply: &[u8]) -> Option<String> {
    let reply: Value = serde_json::from_slice(reply).ok()?;
    reply["token"].as_str().or(reply["access_token"].as_str()).map(Into::into)
}

/// The part of a URL that one token is good for.
pub fn repository(url: &str) -> &str {
    let endpoints = ["/manifests/", "/blobs/", "/tags/", "/referrers/"];
    endpoints.iter().filter_map(|part| url.rfind(part)).max().map_or(url, |end| &url[..end])
}
