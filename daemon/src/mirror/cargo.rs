//! A sparse Cargo registry.

use coopcache_proto::registry::cargo::{self, Download};
use coopcache_proto::registry::{Link, Nature};

use super::{Visit, index};
use crate::failure::Failure;
use crate::front::{Answered, Call, Recency};

pub(super) async fn serve(call: &Call, visit: &Visit) -> Result<Answered, Failure> {
    let fields = index::request_fields(call, None);
    let Some(download) = Download::at(&visit.path) else {
        let answered = call.serve_whole(visit.target()?.known_as(Nature::Listing), fields).await?;
        let (syntax, base) =
            ((visit.path == cargo::CONFIG).then_some(cargo::CONFIG_SYNTAX), visit.base.clone());
        return index::rewritten(answered, syntax, move |config| cargo::relink(config, &base))
            .await;
    };
    let (config, mut url) = (visit.target_at(cargo::CONFIG)?.known_as(Nature::Listing), None);
    let reply = call.consult(config.clone(), fields, Recency::Recent).await?;
    index::scan(reply.into_body(), cargo::CONFIG_SYNTAX, |config| url = download.url(config))
        .await?;
    let url = url.ok_or_else(|| {
        Failure::Upstream(format!("{} does not say where crates are", config.name))
    })?;
    let target = visit.linked(&config.url, Link { url, digest: Some(download.digest) })?;
    call.serve(target, call.fields_for_known_file()).await
}
