//! An npm registry. Tarballs keep their usual paths, which lock files rely on.

use coopcache_proto::http::fields;
use coopcache_proto::registry::npm::{self, Route};
use coopcache_proto::registry::{ResourceClass, path};
use http::header;

use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::RequestContext;
use crate::types::{Answered, Failure};

pub(super) struct Npm;

impl Registry for Npm {
    fn serve<'a>(&'a self, context: &'a RequestContext, asked: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, asked))
    }
}

async fn serve(context: &RequestContext, asked: &MirrorRequest) -> Result<Answered, Failure> {
    let document = |package: &str, rest: &str| {
        asked
            .target_at(&format!("{}{rest}", package.replace('/', "%2f")))
            .map(|target| target.known_as(ResourceClass::Listing))
    };
    match npm::route(&asked.path) {
        Route::Document { package, rest } => {
            let accept =
                npm::accept(fields::text(&context.headers, header::ACCEPT).unwrap_or_default());
            let answered = context
                .serve_whole(
                    document(&package, &(rest + &asked.query))?,
                    index::request_fields(context, Some(accept)),
                )
                .await?;
            let folder = format!("{}{package}/-/", asked.base);
            let rewrite = move |entry: &[u8]| {
                npm::relink(entry, |url| Some(format!("{folder}{}", path::file_name(url))))
            };
            index::rewritten(answered, Some(npm::SYNTAX), rewrite).await
        }
        Route::Tarball { package, file } => {
            let target = match index::look_up(
                context,
                &document(&package, "")?,
                npm::ACCEPTS,
                |_| npm::SYNTAX,
                |entry, _| npm::find(entry, &file),
            )
            .await
            {
                Ok(Some((base, link))) => asked.linked(&base, link)?,
                // A lock file may name what the document no longer does.
                Ok(None) | Err(_) => asked.target()?.known_as(ResourceClass::Package),
            };
            context.serve(target, context.fields_for_known_file()).await
        }
        Route::Other => context.serve(asked.target()?, context.headers.clone()).await,
    }
}
