//! Distributions' repositories, through the proxy or a mirror. An index is fetched by the digest
//! that its `Release` gives, so the two are never out of step; in an `apt` mirror, so is a package.

use coopcache_proto::http::fields;
use coopcache_proto::registry::{ResourceClass, apt};
use http::header;

use super::apt_files::digest_in_release;
use super::apt_lists::Lists;
use super::apt_patches::digest_of_patch;
use super::{MirrorRequest, Registry, Serving, files, repository};
use crate::cache::RequestContext;
use crate::types::{Answered, Failure, Target};

pub(super) struct Apt(pub Lists);

impl Registry for Apt {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        let agent = fields::text(&context.headers, header::USER_AGENT).unwrap_or_default();
        let mut context = context.clone();
        // Only `coopctl setup` has read the source, and knows that it does not say `trusted=yes`.
        context.checks_signatures = agent.starts_with("Debian APT-HTTP/")
            && request.address.as_ref().is_some_and(|address| address.checks_signatures);
        Box::pin(async move { serve(&context, request.target()?, Some(&self.0)).await })
    }
}

/// If `lists` is given, a package is fetched by the digest that those lists have for it.
pub(super) async fn serve(
    context: &RequestContext,
    target: Target,
    lists: Option<&Lists>,
) -> Result<Answered, Failure> {
    lists.inspect(|lists| lists.note_request(&target));
    match apt::class(target.url.path()) {
        ResourceClass::Ordinary if apt::index_of_patch(&target.name).is_none() => {
            context.serve(target, context.headers.clone()).await
        }
        class => Box::pin(serve_as(context, target, class, lists)).await,
    }
}

async fn serve_as(
    context: &RequestContext,
    target: Target,
    class: ResourceClass,
    lists: Option<&Lists>,
) -> Result<Answered, Failure> {
    let path = target.url.path();
    let vouched = match class {
        ResourceClass::Ordinary if let Some(digest) = digest_of_patch(context, &target).await => {
            Some(digest)
        }
        ResourceClass::Ordinary => return context.serve(target, context.headers.clone()).await,
        ResourceClass::Index
            if apt::is_signed(path)
                && context.checks_signatures
                && context.needs_digest(&target) =>
        {
            return repository::serve_signed(context, target.known_as(class)).await;
        }
        ResourceClass::Index if apt::is_listed_in_release(path) && !context.is_personal() => {
            digest_in_release(context, &target).await
        }
        ResourceClass::Package | ResourceClass::Mutable if let Some(lists) = lists => {
            lists.digest_of(context, &target).await
        }
        _ => None,
    };
    let Some(digest) = vouched else {
        let is_package = lists.is_some() && class == ResourceClass::Package;
        let target = target.known_as(class);
        return if is_package {
            files::serve_counting(context, target).await
        } else {
            context.serve_known(target).await
        };
    };
    repository::serve_by_digest(context, target, digest).await
}
