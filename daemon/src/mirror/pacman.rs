//! pacman's repositories.

use coopcache_proto::registry::pacman::{self, Database};
use coopcache_proto::registry::{Digest, ResourceClass, path};

use super::digests::{self, Digests};
use super::links::beside;
use super::{MirrorRequest, Registry, Serving, repository};
use crate::cache::RequestContext;
use crate::types::Target;

pub(super) struct Pacman(pub Digests);

impl Registry for Pacman {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        let listed = async { self.digest_of(context, &request.target().ok()?).await };
        Box::pin(repository::serve(context, request, listed))
    }
}

impl Pacman {
    async fn digest_of(&self, context: &RequestContext, package: &Target) -> Option<Digest> {
        let file = &path::decoded(path::file_name(&package.name));
        for round in digests::rounds(context) {
            for name in pacman::databases_for(package.url.path()) {
                let index = &beside(package, &name, ResourceClass::Index)?;
                if let Some(reply) = digests::open(context, index, round).await
                    && let Some(it) =
                        self.0.look_up((index, reply), Database::default(), file).await
                {
                    return Some(it);
                }
            }
        }
        None
    }
}
