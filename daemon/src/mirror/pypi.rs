//! A Python package index. A project's files, wherever they are, appear under its page.

use coopcache_proto::http::fields;
use coopcache_proto::registry::pypi::Proxied;
use coopcache_proto::registry::{Carried, FileLink, ResourceClass, Syntax, path, pypi};
use http::{HeaderMap, Uri, header};

use super::files::{Listed, Listing, Wanted};
use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::RequestContext;
use crate::metrics::Bypass;
use crate::types::{Answered, Failure, target};

pub(super) const LISTING: Listing =
    Listing { forms: pypi::ACCEPTS, syntax, link, spelt: pypi::spelt };

fn syntax(reply: &HeaderMap) -> Syntax {
    pypi::syntax(fields::text(reply, header::CONTENT_TYPE).unwrap_or_default())
}

/// Updates `base` if the entry is a `<base>`, and returns whether it was.
fn follow_base(entry: &[u8], base: &mut Uri) -> bool {
    let moved = pypi::base(entry).and_then(|reference| target::resolve(base, &reference));
    moved.map(|moved| *base = moved).is_some()
}

fn link(entry: &[u8], base: &mut Uri) -> Option<FileLink> {
    if follow_base(entry, base) { None } else { pypi::link(entry) }
}

pub(super) struct Pypi;

impl Registry for Pypi {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(serve(context, request))
    }
}

/// The file that is asked for, which the page in `folder` should list.
fn wanted<'a>(
    context: &'a RequestContext,
    request: &'a MirrorRequest,
    folder: &str,
    carried: Option<Carried>,
) -> Result<Wanted<'a>, Failure> {
    let (file, ending) = pypi::without_ending(&request.path);
    let page = folder.strip_suffix('/').filter(|page| page.ends_with(".html")).unwrap_or(folder);
    let index = request.target_at(page)?.known_as(ResourceClass::Listing);
    let name = path::decoded(path::file_name(file));
    Ok(Wanted { context, request, listing: &LISTING, index, name, ending, carried })
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    match Proxied::in_path(&request.path) {
        Some(Proxied { files, is_page: true, rest }) => {
            return page(
                context,
                &MirrorRequest { path: rest.into(), ..request.clone() },
                Some(files),
            )
            .await;
        }
        Some(proxied) if Carried::in_path(proxied.rest).is_none() => {
            return proxied_file(context, request, proxied).await;
        }
        Some(Proxied { rest, .. }) => {
            let request = MirrorRequest { path: rest.into(), ..request.clone() };
            return Box::pin(serve(context, &request)).await;
        }
        None => {}
    }
    let file = pypi::without_ending(&request.path).0;
    let name = path::file_name(file);
    let wanted = |folder, carried| wanted(context, request, folder, carried);
    if let Some((folder, carried)) = Carried::in_path(file) {
        return wanted(folder, Some(carried.clone()))?.serve_carried(&carried).await;
    }
    // Lock files have links of the form `PAGE/-/FILE`.
    match file[..file.len() - name.len()]
        .strip_suffix("-/")
        .filter(|page| page.is_empty() || page.ends_with('/'))
    {
        Some(folder) if !name.is_empty() => {
            let wanted = wanted(folder, None)?;
            let answered = wanted.serve(wanted.in_stored_index().await).await;
            let project = path::file_name(folder.trim_end_matches('/')).to_owned();
            wanted
                .or_as_stored(answered, move |url| {
                    pypi::is_of_project(path::file_name(url), &project)
                })
                .await
        }
        _ if pypi::is_page(&request.path) => page(context, request, None).await,
        _ => context.serve(request.target()?, context.headers.clone()).await,
    }
}

/// Such a link has no hash. The project's page has, and the file's name tells the project.
async fn proxied_file(
    context: &RequestContext,
    request: &MirrorRequest,
    Proxied { files, rest, .. }: Proxied<'_>,
) -> Result<Answered, Failure> {
    let url = pypi::spelt(&(files + pypi::without_ending(rest).0));
    let link = FileLink { url, ..Default::default() };
    let carried = Carried { link: link.clone(), query: None };
    let mut last = wanted(context, request, "", Some(carried.clone()))?;
    for project in pypi::projects_of(&link.name()) {
        last = wanted(context, request, &format!("{project}/"), Some(carried.clone()))?;
        let listed = match last.in_stored_index().await {
            None => last.in_present_index(1).await.ok().and_then(Listed::link),
            stored => stored,
        };
        if listed.is_some() {
            return last.serve(listed).await;
        }
    }
    last.serve(Some(link)).await
}

/// With `files`, the links are for uv's proxy index, and that is the server which they stand for.
async fn page(
    context: &RequestContext,
    request: &MirrorRequest,
    files: Option<String>,
) -> Result<Answered, Failure> {
    let target = request.target()?.known_as(ResourceClass::Listing);
    let forms = pypi::forms(fields::text(&context.headers, header::ACCEPT).unwrap_or_default());
    let answered = index::in_either_form(context, &target, forms).await?;
    let kind = fields::text(answered.0.headers(), header::CONTENT_TYPE).unwrap_or_default();
    if !path::file_name(&request.path).is_empty()
        && !kind.contains("html")
        && !kind.contains("json")
    {
        return Ok(answered);
    }
    let mut base = index::location(&target, answered.0.headers());
    let syntax = syntax(answered.0.headers());
    let (context, mirror, own_base) =
        (context.clone(), request.mirror.clone(), request.base.clone());
    let links = own_base.clone()
        + files.as_ref().map(|files| Proxied::paths(files)).as_ref().map_or("", |it| &it[1]);
    let folder = format!("{}/-/", format!("{links}{}", request.path).trim_end_matches('/'));
    let rewrite = move |entry: &[u8]| {
        if follow_base(entry, &mut base) {
            return Some(Vec::new());
        }
        let link = pypi::link(entry).filter(|link| !link.url.is_empty())?;
        let (is_file, url) = (pypi::is_file(entry, &link), target::resolve(&base, &link.url)?);
        let own = match LISTING.resolved(&base, link) {
            Some(link) if is_file => {
                match files.as_ref().and_then(|files| link.url.strip_prefix(files)) {
                    Some(rest) => format!("{links}{}", rest.split('?').next()?),
                    None => format!("{folder}{}", link.carried()),
                }
            }
            Some(_) => mirror
                .path_of(&url)
                .map_or_else(|| url.to_string(), |rest| format!("{own_base}{rest}")),
            None => {
                if matches!(url.scheme_str(), Some("http" | "https")) {
                    context.note_bypass(Bypass::Link, &url);
                }
                return None;
            }
        };
        pypi::relink(entry, |_| Some(own))
    };
    index::rewritten(answered, Some(syntax), rewrite).await
}
