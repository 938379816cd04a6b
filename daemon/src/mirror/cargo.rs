//! A sparse Cargo registry.

use coopcache_proto::registry::ResourceClass;
use coopcache_proto::registry::cargo::{self, Download};

use super::{MirrorRequest, Registry, Serving, files, index};
use crate::cache::{Recency, RequestContext};
use crate::types::{Answered, Failure, Target};

pub(super) struct Cargo;

impl Registry for Cargo {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, request))
    }
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let Some(download) = Download::at(&request.path) else {
        let fields = index::request_fields(context, None);
        let answered =
            context.serve_whole(request.target()?.known_as(ResourceClass::Listing), fields).await?;
        let syntax = (request.path == cargo::CONFIG).then_some(cargo::CONFIG_SYNTAX);
        let base = request.base.clone();
        let rewrite = move |config: &[u8]| cargo::relink(config, &base);
        return index::rewritten(answered, syntax, rewrite).await;
    };
    let by = |recency| fetch(context, request, &download, recency);
    match by(Recency::Recent).await {
        answered if files::may_be_outdated(&answered) => by(Recency::Confirmed).await.or(answered),
        answered => answered,
    }
}

/// `recency` is that of the configuration, which says where crates are.
async fn fetch(
    context: &RequestContext,
    request: &MirrorRequest,
    download: &Download<'_>,
    recency: Recency,
) -> Result<Answered, Failure> {
    let config = request.target_at(cargo::CONFIG)?.known_as(ResourceClass::Listing);
    let mut found = None;
    match context.consult(config.clone(), index::request_fields(context, None), recency).await {
        Ok(reply) if reply.status().is_client_error() => return Ok(files::passed_on(reply)),
        Ok(reply) => {
            index::scan(reply, cargo::CONFIG_SYNTAX, |text| {
                found = download.url(text).zip(Some(cargo::needs_token(text)))
            })
            .await?
        }
        // A member that has the crate needs only its digest.
        Err(_) if recency == Recency::Recent => found = Some((request.path.clone(), false)),
        Err(failure) => return Err(failure),
    }
    let (target, takes_credentials) = found
        .and_then(|(url, needs_token)| Some((Target::referred(&config.url, &url)?, needs_token)))
        .ok_or_else(|| {
            Failure::Upstream(format!("{} does not say where crates are", config.name))
        })?;
    let target = Target { mirror: config.mirror, takes_credentials, ..target };
    context.serve_known(target.known_as(ResourceClass::Content(download.digest.clone()))).await
}
