//! Distributions' repositories, through the proxy or a mirror. An index is fetched by the digest
//! that its `Release` gives, so the two are never out of step; in an `apt` mirror, so is a package.

use coopcache_proto::http::fields;
use coopcache_proto::registry::{ResourceClass, apt};
use http::header;

use super::apt_lists::{Lists, digest_in_release};
use super::{MirrorRequest, Registry, Serving, files};
use crate::cache::RequestContext;
use crate::types::{Answered, Failure, Target};

pub(super) struct Apt(pub Lists);

impl Registry for Apt {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async { serve(context, request.target()?, Some(&self.0)).await })
    }
}

/// If `lists` is given, a package is fetched by the digest that those lists have for it.
pub(super) async fn serve(
    context: &RequestContext,
    target: Target,
    lists: Option<&Lists>,
) -> Result<Answered, Failure> {
    let path = target.url.path();
    lists.inspect(|lists| lists.note_request(&target));
    let is_https = target.url.scheme_str() == Some("https");
    if lists.is_some() && is_https && !context.is_personal() && apt::is_package_list_patch(path) {
        return Err(Failure::not_found(
            "this mirror needs whole package lists, whose digests let members share the packages",
        ));
    }
    let class = apt::class(path);
    let vouched = match class {
        ResourceClass::Ordinary => return context.serve(target, context.headers.clone()).await,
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
    let (mut reply, cache_status) =
        context.serve_known(target.known_as(ResourceClass::Content(digest))).await?;
    // The bytes never change, but the name may come to mean others.
    fields::set(reply.headers_mut(), header::CACHE_CONTROL, "no-cache");
    Ok((reply, cache_status))
}
