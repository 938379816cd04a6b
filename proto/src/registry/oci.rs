//! The OCI distribution API, as far as pulling goes.

use http::{HeaderMap, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::{Digest, ResourceClass};
use crate::http::fields;

/// What registries and clients are expected to take (distribution specification, "Pushing Manifests").
pub const MAX_MANIFEST: usize = 4 << 20;
/// How Ollama's `User-Agent` begins.
pub const OLLAMA: &str = "ollama/";
const INDEX: &str = "application/vnd.oci.image.index.v1+json";
const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const SCHEMA_1: &str = "application/vnd.docker.distribution.manifest.v1+prettyjws";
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

/// A manifest's own word on its type, or `None` if it is no manifest.
pub fn media_type(manifest: &[u8]) -> Option<String> {
    let manifest: Value = serde_json::from_slice(manifest).ok()?;
    let has = |key| manifest.get(key).is_some();
    let by_shape = if has("manifests") {
        INDEX
    } else if has("fsLayers") {
        SCHEMA_1
    } else {
        MANIFEST
    };
    let is_one = ["schemaVersion", "mediaType", "manifests", "layers"].into_iter().any(has);
    is_one.then(|| manifest["mediaType"].as_str().unwrap_or(by_shape).into())
}

/// Where a 401 for `url` says that a token is to be had. As containerd does, this asks to pull from
/// the repository whether the challenge says so or not.
pub fn token_url(reply: &HeaderMap, url: &str) -> Option<String> {
    let mut parameters = fields::list(reply, header::WWW_AUTHENTICATE)
        .skip_while(|member| !member.to_ascii_lowercase().starts_with("bearer "));
    let first = parameters.next()?["bearer ".len()..].trim_start();
    let pairs = [first].into_iter().chain(parameters).filter_map(|pair| pair.split_once('='));
    let pairs = pairs.map(|(name, value)| {
        (name.trim().to_ascii_lowercase(), value.trim().trim_matches('"').replace('\\', ""))
    });
    // A name with a space in it begins the next challenge.
    let pairs = Vec::from_iter(pairs.take_while(|(name, _)| !name.contains(' ')));
    let value = |wanted: &str| {
        pairs.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
    };

    let name = Some(repository(url)).filter(|it| *it != url).and_then(|it| it.split_once("/v2/"));
    let own = name.map(|(_, name)| format!("repository:{name}:pull"));
    let mut scopes = Vec::from_iter(value("scope").unwrap_or_default().split_whitespace());
    scopes.extend(own.as_deref().filter(|own| !scopes.iter().any(|scope| scope.starts_with(own))));
    let query = value("service")
        .map(|it| ("service", it))
        .into_iter()
        .chain(scopes.into_iter().map(|it| ("scope", it)));
    let query =
        Vec::from_iter(query.map(|(name, value)| {
            format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC))
        }));
    let realm = value("realm")?;
    let separator = if realm.contains('?') { '&' } else { '?' };
    Some(format!("{realm}{separator}{}", query.join("&")))
}

pub fn token(reply: &[u8]) -> Option<String> {
    let reply: Value = serde_json::from_slice(reply).ok()?;
    ["access_token", "token"]
        .into_iter()
        .find_map(|key| reply[key].as_str().filter(|token| !token.is_empty()))
        .map(Into::into)
}

/// The part of a URL that one token is good for.
pub fn repository(url: &str) -> &str {
    let endpoints = ["/manifests/", "/blobs/", "/tags/", "/referrers/"];
    let place = url.split('?').next().unwrap_or_default();
    endpoints.iter().filter_map(|part| place.rfind(part)).max().map_or(url, |end| &url[..end])
}
