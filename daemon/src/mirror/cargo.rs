//! A sparse Cargo registry.

use coopcache_proto::registry::cargo::{self, Download};
use coopcache_proto::registry::{FileLink, ResourceClass};

use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::{Recency, RequestContext};
use crate::types::{Answered, Failure};

pub(super) struct Cargo;

impl Registry for Cargo {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, request))
    }
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let fields = index::request_fields(context, None);
    let Some(download) = Download::at(&request.path) else {
        let answered =
            context.serve_whole(request.target()?.known_as(ResourceClass::Listing), fields).await?;
        let syntax = (request.path == cargo::CONFIG).then_some(cargo::CONFIG_SYNTAX);
        let base = request.base.clone();
        let rewrite = move |config: &[u8]| cargo::relink(config, &base);
        return index::rewritten(answered, syntax, rewrite).await;
    };
    let config = request.target_at(cargo::CONFIG)?.known_as(ResourceClass::Listing);
    let mut url = None;
    let reply = context.consult(config.clone(), fields, Recency::Recent).await?;
    index::scan(reply.into_body(), cargo::CONFIG_SYNTAX, |config| url = download.url(config))
        .await?;
    let url = url.ok_or_else(|| {
        Failure::Upstream(format!("{} does not say where crates are", config.name))
    })?;
    let target = request.linked(&config.url, FileLink { url, digest: Some(download.digest) })?;
    context.serve_known(target).await
}
