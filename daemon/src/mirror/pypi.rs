//! A Python package index. A project's files, wherever they are, appear under its page as
//! `PAGE/-/FILE`, so a client can name no URL that the upstream has not.

use coopcache_proto::http::fields;
use coopcache_proto::registry::{ResourceClass, Syntax, path, pypi};
use http::{HeaderMap, Uri, header};

use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::RequestContext;
use crate::types::{Answered, Failure, target};

fn syntax(reply: &HeaderMap) -> Syntax {
    pypi::syntax(fields::text(reply, header::CONTENT_TYPE).unwrap_or_default())
}

/// Updates `base` if the entry is a `<base>`, and returns whether it was.
fn follow_base(entry: &[u8], base: &mut Uri) -> bool {
    let moved = pypi::base(entry).and_then(|reference| target::resolve(base, &reference));
    moved.map(|moved| *base = moved).is_some()
}

pub(super) struct Pypi;

impl Registry for Pypi {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, request))
    }
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let name = path::file_name(&request.path);
    let folder = &request.path[..request.path.len() - name.len()];
    match folder.strip_suffix("-/").filter(|page| page.is_empty() || page.ends_with('/')) {
        _ if name.is_empty() => page(context, request).await,
        Some(page) => file(context, request, page, &path::decoded(name)).await,
        None => context.serve(request.target()?, context.headers.clone()).await,
    }
}

async fn page(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let target = request.target()?.known_as(ResourceClass::Listing);
    let accept = pypi::accept(fields::text(&context.headers, header::ACCEPT).unwrap_or_default());
    let answered =
        context.serve_whole(target.clone(), index::request_fields(context, Some(accept))).await?;
    let mut base = index::location(&target, answered.0.headers());
    let syntax = syntax(answered.0.headers());
    let (mirror, own_base, page) =
        (request.mirror.clone(), request.base.clone(), request.path.clone());
    let rewrite = move |entry: &[u8]| {
        if follow_base(entry, &mut base) {
            return Some(Vec::new());
        }
        pypi::relink(entry, |link| match path::file_name(link) {
            name if name.contains('.') => Some(format!("{own_base}{page}-/{name}")),
            _ => Some(format!("{own_base}{}", mirror.path_of(&target::resolve(&base, link)?)?)),
        })
    };
    index::rewritten(answered, Some(syntax), rewrite).await
}

async fn file(
    context: &RequestContext,
    request: &MirrorRequest,
    page: &str,
    name: &str,
) -> Result<Answered, Failure> {
    let page = request.target_at(page)?.known_as(ResourceClass::Listing);
    let find = |entry: &[u8], base: &mut Uri| {
        if follow_base(entry, base) { None } else { pypi::find(entry, name) }
    };
    let found = index::look_up(context, &page, pypi::ACCEPTS, syntax, find).await?;
    let (base, link) =
        found.ok_or_else(|| Failure::not_found(format!("{} lists no file {name:?}", page.name)))?;
    context.serve_known(request.linked(&base, link)?).await
}
