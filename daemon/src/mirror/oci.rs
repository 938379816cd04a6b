//! A container registry, for pulls.

use std::sync::Arc;

use coopcache_proto::http::fields;
use coopcache_proto::registry::Algorithm;
use coopcache_proto::registry::oci::{self, Route};
use http::{HeaderName, Response, StatusCode, header};

use super::tokens::Tokens;
use super::{MirrorRequest, Registry, Serving};
use crate::cache::{Checksum, RequestContext};
use crate::sys::{MEMORY, budget};
use crate::types::{Answered, CacheStatus, Failure, Target, body};

const API_VERSION: HeaderName = HeaderName::from_static("docker-distribution-api-version");
const CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");

pub(super) struct Oci(Arc<Tokens>);

impl Oci {
    pub(super) fn new() -> Self {
        Self(Arc::new(Tokens::new()))
    }
}

impl Registry for Oci {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async { serve(&context.speaking(self.0.clone()), request).await })
    }

    fn api_root(&self) -> Option<&'static str> {
        Some("v2")
    }
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let in_api = match request.path.split_once('/').unwrap_or((&request.path, "")) {
        ("v2", "") => return Ok(version_check()),
        ("v2", rest) => rest,
        _ => return Err(Failure::not_found("a container registry has its API under v2/")),
    };
    let route = oci::route(in_api);
    // containerd tells a mirror in `ns` which registry it means, and this one has only one.
    let is_only_ns = request.query.starts_with("?ns=") && !request.query.contains('&');
    let query = if is_only_ns { "" } else { &request.query };
    let api = if request.mirror.upstream.path().ends_with("/v2/") { "" } else { "v2/" };
    let target = request.target_at(&format!("{api}{in_api}{query}"))?;
    match route {
        Route::Manifest(class) => manifest(context, target.known_as(class)).await,
        Route::Other(class) => {
            let target = target.known_as(class.clone());
            let (mut reply, cache_status) = context.serve_known(target).await?;
            if let Some(digest) = class.digest().filter(|_| reply.status().is_success()) {
                fields::set(reply.headers_mut(), CONTENT_DIGEST, digest.to_string());
            }
            Ok((reply, cache_status))
        }
    }
}

/// The version check is answered here, so that it works offline and no client fetches a token.
fn version_check() -> Answered {
    let mut reply = Response::new(body::full("{}"));
    fields::set(reply.headers_mut(), header::CONTENT_TYPE, "application/json");
    fields::set(reply.headers_mut(), API_VERSION, "registry/2.0");
    (reply, CacheStatus::Own)
}

async fn manifest(context: &RequestContext, target: Target) -> Result<Answered, Failure> {
    let mut headers = context.fields_for_known_file();
    headers.remove(header::RANGE);
    fields::set(&mut headers, header::ACCEPT, oci::accept(&context.headers));
    let named = target.class.digest().cloned().filter(|_| !context.is_personal());
    let (reply, cache_status) = context.serve_whole(target, headers).await?;
    if reply.status() != StatusCode::OK {
        return Ok((reply, cache_status));
    }
    let (mut head, body) = reply.into_parts();
    let length = fields::content_length(&head.headers)
        .map_or(oci::MAX_MANIFEST, |it| it.min(oci::MAX_MANIFEST as u64) as usize);
    let _room = MEMORY.draw(length).await?;
    let manifest = budget::counted(body::collect(body, oci::MAX_MANIFEST).await?);
    if named.is_some() {
        let media_type = oci::media_type(&manifest).unwrap_or_default();
        fields::set(&mut head.headers, header::CONTENT_TYPE, media_type);
    }
    // Clients resolve a tag with `HEAD`, and need its manifest's digest and length from that.
    let computed = || {
        let mut checksum = Checksum::new(Algorithm::Sha256);
        checksum.update(&manifest);
        checksum.digest()
    };
    if !head.headers.contains_key(CONTENT_DIGEST)
        && let Some(digest) = named.or_else(computed)
    {
        fields::set(&mut head.headers, CONTENT_DIGEST, digest.to_string());
    }
    head.headers.insert(header::CONTENT_LENGTH, manifest.len().into());
    Ok((Response::from_parts(head, body::full(manifest)), cache_status))
}
