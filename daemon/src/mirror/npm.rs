//! An npm registry. Tarballs keep their usual paths, which lock files rely on.

use coopcache_proto::http::fields;
use coopcache_proto::registry::npm::{self, Route};
use coopcache_proto::registry::{ResourceClass, path};
use http::{Uri, header};

use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::RequestContext;
use crate::types::{Answered, Failure};

pub(super) struct Npm;

impl Registry for Npm {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, request))
    }
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let document = |package: &str, rest: &str| {
        let target = request.target_at(&format!("{}{rest}", package.replace('/', "%2f")));
        target.map(|target| target.known_as(ResourceClass::Listing))
    };
    match npm::route(&request.path) {
        Route::Document { package, rest } => {
            let accept =
                npm::accept(fields::text(&context.headers, header::ACCEPT).unwrap_or_default());
            let target = document(&package, &(rest + &request.query))?;
            let headers = index::request_fields(context, Some(accept));
            let answered = context.serve_whole(target, headers).await?;
            let folder = format!("{}{package}/-/", request.base);
            let rewrite = move |entry: &[u8]| {
                npm::relink(entry, |url| Some(format!("{folder}{}", path::file_name(url))))
            };
            index::rewritten(answered, Some(npm::SYNTAX), rewrite).await
        }
        Route::Tarball { package, file } => {
            let document = document(&package, "")?;
            let find = |entry: &[u8], _: &mut Uri| npm::find(entry, &file);
            let found = index::look_up(context, &document, npm::ACCEPTS, |_| npm::SYNTAX, find);
            let target = match found.await {
                Ok(Some((base, link))) => request.linked(&base, link)?,
                // A lock file may name what the document no longer does.
                Ok(None) | Err(_) => request.target()?.known_as(ResourceClass::Package),
            };
            context.serve_known(target).await
        }
        Route::Other => context.serve(request.target()?, context.headers.clone()).await,
    }
}
