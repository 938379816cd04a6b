//! A container registry, for pulls, and Ollama's, which has the same API.

use std::sync::Arc;

use coopcache_proto::http::fields;
use coopcache_proto::registry::oci::{self, Route};
use coopcache_proto::registry::{ResourceClass, proof};
use http::{HeaderName, Response, StatusCode, header};

use super::manifests::{self, CONTENT_DIGEST};
use super::tokens::Tokens;
use super::{MirrorRequest, Registry, Serving};
use crate::cache::RequestContext;
use crate::types::{Answered, CacheStatus, Failure, body};

const API_VERSION: HeaderName = HeaderName::from_static("docker-distribution-api-version");

pub(super) struct Oci(Arc<Tokens>);

impl Oci {
    pub(super) fn new() -> Self {
        Self(Arc::new(Tokens::new()))
    }
}

impl Registry for Oci {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async {
            // Set-up asks the upstream only whether it is a registry, and a 401 tells that too.
            if request.query == proof::ASK_UPSTREAM {
                return serve(context, &self.0, request).await;
            }
            serve(&context.speaking(self.0.clone()), &self.0, request).await
        })
    }

    fn api_root(&self) -> Option<&'static str> {
        Some("v2")
    }
}

pub(super) struct Ollama(pub Oci);

impl Registry for Ollama {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async {
            let (mut reply, cache_status) = self.0.serve(context, request).await?;
            // Ollama asks for a blob only to learn where it is, and then fetches ranges from there.
            if reply.status() == StatusCode::OK {
                let url = [&*request.base, &request.path].concat();
                fields::set(reply.headers_mut(), header::LOCATION, url);
            }
            Ok((reply, cache_status))
        })
    }
}

async fn serve(
    context: &RequestContext,
    tokens: &Arc<Tokens>,
    request: &MirrorRequest,
) -> Result<Answered, Failure> {
    let in_api = match request.path.split_once('/').unwrap_or((&request.path, "")) {
        ("v2", "") if request.query != proof::ASK_UPSTREAM => return Ok(version_check()),
        ("v2", rest) => rest,
        _ => return Err(Failure::not_found("a container registry has its API under v2/")),
    };
    let route = oci::route(in_api);
    // containerd tells a mirror in `ns` which registry it means, and this one has only one.
    let query = Vec::from_iter(
        request
            .query
            .split(['?', '&'])
            .filter(|it| !it.is_empty() && !it.starts_with("ns=") && !in_api.is_empty()),
    );
    let query = if query.is_empty() { String::new() } else { format!("?{}", query.join("&")) };
    let api = if request.mirror.upstream.path().ends_with("/v2/") { "" } else { "v2/" };
    let target = request.target_at(&format!("{api}{in_api}{query}"))?;
    match route {
        Route::Manifest(class @ ResourceClass::Content(_)) => {
            let target = &target.known_as(class);
            context
                .as_anyone_first(|it| async move { manifests::by_digest(&it, target).await })
                .await
        }
        Route::Manifest(class) => manifests::by_tag(context, tokens, target.known_as(class)).await,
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
