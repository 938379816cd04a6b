//! conda's channels, for conda, mamba and pixi.

use coopcache_proto::registry::conda::{self, Repodata};
use coopcache_proto::registry::{Digest, ResourceClass, path};

use super::digests::{self, Digests};
use super::links::beside;
use super::{MirrorRequest, Registry, Serving, index, repository};
use crate::cache::{Recency, RequestContext};
use crate::types::Target;

pub(super) struct Conda(pub Digests);

impl Registry for Conda {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        let listed = async { self.digest_of(context, &request.target().ok()?).await };
        Box::pin(repository::serve(context, request, listed))
    }
}

impl Conda {
    async fn digest_of(&self, context: &RequestContext, package: &Target) -> Option<Digest> {
        let file = &path::decoded(path::file_name(&package.name));
        for round in digests::rounds(context) {
            for name in [conda::SHARD_INDEX].into_iter().chain(conda::INDEXES) {
                let index = &beside(package, name, ResourceClass::Index)?;
                let Some(reply) = digests::open(context, index, round).await else { continue };
                let found = match name {
                    conda::SHARD_INDEX => {
                        let shard = index::whole(reply).await.ok();
                        in_shard(
                            context,
                            index,
                            shard.and_then(|it| conda::shard_of(&it, file)),
                            file,
                        )
                        .await
                    }
                    _ => self.0.look_up((index, reply), Repodata::default(), file).await,
                };
                // The upstream's other forms would say the same, and are far larger.
                if found.is_some() || round != Recency::Any {
                    return found;
                }
            }
        }
        None
    }
}

async fn in_shard(
    context: &RequestContext,
    index: &Target,
    shard: Option<(String, Digest)>,
    file: &str,
) -> Option<Digest> {
    let (link, digest) = shard?;
    let shard = beside(index, &link, ResourceClass::Content(digest))?;
    let reply = digests::open(context, &shard, Recency::Recent).await?;
    conda::digest_in_shard(&index::whole(reply).await.ok()?, file)
}
