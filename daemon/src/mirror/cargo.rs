//! A sparse Cargo registry.

use coopcache_proto::registry::cargo::{self, Download};
use coopcache_proto::registry::{FileLink, ResourceClass};

use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::{Recency, RequestContext};
use crate::types::{Answered, Failure};

pub(super) struct Cargo;

impl Registry for Cargo {
    fn serve<'a>(&'a self, context: &'a RequestContext, asked: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, asked))
    }
}

async fn serve(context: &RequestContext, asked: &MirrorRequest) -> Result<Answered, Failure> {
    let fields = index::request_fields(context, None);
    let Some(download) = Download::at(&asked.path) else {
        let answered =
            context.serve_whole(asked.target()?.known_as(ResourceClass::Listing), fields).await?;
        let (syntax, base) =
            ((asked.path == cargo::CONFIG).then_some(cargo::CONFIG_SYNTAX), asked.base.clone());
        return index::rewritten(answered, syntax, move |config| cargo::relink(config, &base))
            .await;
    };
    let (config, mut url) =
        (asked.target_at(cargo::CONFIG)?.known_as(ResourceClass::Listing), None);
    let reply = context.consult(config.clone(), fields, Recency::Recent).await?;
    index::scan(reply.into_body(), cargo::CONFIG_SYNTAX, |config| url = download.url(config))
        .await?;
    let url = url.ok_or_else(|| {
        Failure::Upstream(format!("{} does not say where crates are", config.name))
    })?;
    let target = asked.linked(&config.url, FileLink { url, digest: Some(download.digest) })?;
    context.serve(target, context.fields_for_known_file()).await
}
