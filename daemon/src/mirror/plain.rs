//! Any web server, through a mirror or the proxy. A distribution's files are known by their names.

use coopcache_proto::registry::{self, ResourceClass};
use http::Uri;

use super::{MirrorRequest, Registry, Serving};
use crate::cache::RequestContext;
use crate::types::{Answered, Failure, Target};

pub(super) struct Plain;

impl Registry for Plain {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async { serve_repository_file(context, request.target()?).await })
    }

    fn is_web_site(&self) -> bool {
        true
    }
}

pub(crate) fn is_repository_file(url: &Uri) -> bool {
    registry::apt::class(url.path()) != ResourceClass::Ordinary
}

pub(crate) async fn serve_repository_file(
    context: &RequestContext,
    target: Target,
) -> Result<Answered, Failure> {
    super::apt::serve(context, target, None).await
}
