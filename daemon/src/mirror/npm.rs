//! An npm registry. Tarballs keep their usual paths, which lock files rely on.

use coopcache_proto::caching::fields;
use coopcache_proto::registry::npm::{self, Route};
use coopcache_proto::registry::{Nature, path};
use http::header;

use super::{Visit, index};
use crate::failure::Failure;
use crate::front::{Answered, Call};

pub(super) async fn serve(call: &Call, visit: &Visit) -> Result<Answered, Failure> {
    let document = |package: &str, rest: &str| {
        visit
            .target_at(&format!("{}{rest}", package.replace('/', "%2f")))
            .map(|target| target.known_as(Nature::Listing))
    };
    match npm::route(&visit.path) {
        Route::Document { package, rest } => {
            let accept =
                npm::accept(fields::text(&call.headers, header::ACCEPT).unwrap_or_default());
            let answered = call
                .serve_whole(
                    document(&package, &(rest + &visit.query))?,
                    index::request_fields(call, Some(accept)),
                )
                .await?;
            let folder = format!("{}{package}/-/", visit.base);
            let rewrite = move |entry: &[u8]| {
                npm::relink(entry, |url| Some(format!("{folder}{}", path::file_name(url))))
            };
            index::rewritten(answered, Some(npm::SYNTAX), rewrite).await
        }
        Route::Tarball { package, file } => {
            let target = match index::look_up(
                call,
                &document(&package, "")?,
                npm::ACCEPTS,
                |_| npm::SYNTAX,
                |entry, _| npm::find(entry, &file),
            )
            .await
            {
                Ok(Some((base, link))) => visit.linked(&base, link)?,
                // A lock file may name what the document no longer does.
                Ok(None) | Err(_) => visit.target()?.known_as(Nature::Package),
            };
            call.serve(target, call.fields_for_known_file()).await
        }
        Route::Other => call.serve(visit.target()?, call.headers.clone()).await,
    }
}
