//! A Python package index. A project's files, wherever they are, appear under its page as
//! `PAGE/-/FILE`, so a client can name no URL that the upstream has not.

use coopcache_proto::caching::fields;
use coopcache_proto::registry::{Nature, Syntax, path, pypi};
use http::{HeaderMap, Uri, header};

use super::{Visit, index};
use crate::failure::Failure;
use crate::front::{Answered, Call};
use crate::target;

fn syntax(reply: &HeaderMap) -> Syntax {
    pypi::syntax(fields::text(reply, header::CONTENT_TYPE).unwrap_or_default())
}

/// Returns whether the entry is a `<base>`.
fn follow_base(entry: &[u8], base: &mut Uri) -> bool {
    pypi::base(entry)
        .and_then(|reference| target::resolve(base, &reference))
        .map(|moved| *base = moved)
        .is_some()
}

pub(super) async fn serve(call: &Call, visit: &Visit) -> Result<Answered, Failure> {
    let name = path::file_name(&visit.path);
    let folder = &visit.path[..visit.path.len() - name.len()];
    match folder.strip_suffix("-/").filter(|page| page.is_empty() || page.ends_with('/')) {
        _ if name.is_empty() => page(call, visit).await,
        Some(page) => file(call, visit, page, &path::decoded(name)).await,
        None => call.serve(visit.target()?, call.headers.clone()).await,
    }
}

async fn page(call: &Call, visit: &Visit) -> Result<Answered, Failure> {
    let target = visit.target()?.known_as(Nature::Listing);
    let accept = pypi::accept(fields::text(&call.headers, header::ACCEPT).unwrap_or_default());
    let answered =
        call.serve_whole(target.clone(), index::request_fields(call, Some(accept))).await?;
    let (mut base, syntax) =
        (index::location(&target, answered.0.headers()), syntax(answered.0.headers()));
    let (mirror, own_base, page) = (visit.mirror.clone(), visit.base.clone(), visit.path.clone());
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

async fn file(call: &Call, visit: &Visit, page: &str, name: &str) -> Result<Answered, Failure> {
    let page = visit.target_at(page)?.known_as(Nature::Listing);
    let find = |entry: &[u8], base: &mut Uri| {
        if follow_base(entry, base) { None } else { pypi::find(entry, name) }
    };
    let found = index::look_up(call, &page, pypi::ACCEPTS, syntax, find).await?;
    let (base, link) =
        found.ok_or_else(|| Failure::not_found(format!("{} lists no file {name:?}", page.name)))?;
    call.serve(visit.linked(&base, link)?, call.fields_for_known_file()).await
}
