//! An npm registry. Tarballs that have the usual names keep the usual paths, which lock files rely on.

use coopcache_proto::http::fields;
use coopcache_proto::registry::npm::{self, Route};
use coopcache_proto::registry::{Carried, Digest, FileLink, ResourceClass, path};
use http::{StatusCode, header};

use super::files::{self, Listed, Listing, Wanted};
use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::{Recency, RequestContext};
use crate::types::{Answered, Failure, Target, target};

const LISTING: Listing = Listing {
    forms: npm::ACCEPTS,
    syntax: |_| npm::SYNTAX,
    link: |entry, _| npm::link(entry),
    spelt: str::to_owned,
};
/// A larger document is not fetched only for one tarball's digest.
const SMALL_DOCUMENT: u64 = 128 * 1024;

pub(super) struct Npm;

impl Registry for Npm {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async move {
            let redirected = redirected_tarball(context, request);
            let request = redirected.as_ref().unwrap_or(request);
            // A client that is logged in sends its token for all. Access goes by package, so a public one is the same for anyone.
            match npm::route(&request.path) == Route::Other
                && Carried::in_path(&request.path).is_none()
                || request.query.contains("write=true")
            {
                // With `write`, the client will send the document back, so it must have the upstream's links.
                true => context.serve(request.target()?, context.headers.clone()).await,
                false => {
                    context.as_anyone_first(|it| async move { serve(&it, request).await }).await
                }
            }
        })
    }
}

/// Whether the client is given the upstream's own links, so that its lock files have them.
fn keeps_links(context: &RequestContext, request: &MirrorRequest) -> bool {
    let agent = fields::text(&context.headers, header::USER_AGENT);
    request.address.is_some() && agent.is_some_and(npm::redirects_links)
}

/// Such a client puts a link's whole path after the mirror's. This is the request for our own link.
fn redirected_tarball(context: &RequestContext, request: &MirrorRequest) -> Option<MirrorRequest> {
    let (package, _) = npm::package_id(fields::text(&context.headers, "pacote-pkg-id")?)?;
    if request.address.is_none() || Carried::in_path(&request.path).is_some() {
        return None;
    }
    let is_usual = |path: &&str| matches!(npm::route(path), Route::Tarball { .. });
    let url = Target::referred(&request.mirror.upstream, &format!("/{}", request.path))?;
    let path = match request.mirror.path_of(&url.url).filter(is_usual) {
        Some(usual) => usual.into(),
        // A lock file from before the set-up may have a link of ours.
        None if request.mirror.upstream.path() != "/"
            && request.path.starts_with(&format!("{package}/-/")) =>
        {
            return None;
        }
        None => {
            let digest = expected_digest(context);
            format!(
                "{package}/-/{}",
                FileLink { url: url.name, digest, ..Default::default() }.carried()
            )
        }
    };
    (!path::climbs(&path)).then(|| MirrorRequest { path, ..request.clone() })
}

/// npm itself says which bytes it expects.
fn expected_digest(context: &RequestContext) -> Option<Digest> {
    fields::text(&context.headers, "pacote-integrity").and_then(Digest::from_integrity)
}

fn document_of(request: &MirrorRequest, package: &str, rest: &str) -> Result<Target, Failure> {
    Ok(request
        .target_at(&format!("{}{rest}", package.replace('/', "%2f")))?
        .known_as(ResourceClass::Listing))
}

async fn serve(context: &RequestContext, request: &MirrorRequest) -> Result<Answered, Failure> {
    let wanted = |package: &str, carried| {
        let (index, name) =
            (document_of(request, package, "")?, path::decoded(path::file_name(&request.path)));
        Ok::<_, Failure>(Wanted {
            context,
            request,
            listing: &LISTING,
            index,
            name,
            ending: "",
            carried,
        })
    };
    if let Some((folder, carried)) = Carried::in_path(&request.path) {
        return wanted(folder.trim_end_matches('/'), Some(carried.clone()))?
            .serve_carried(&carried)
            .await;
    }
    match npm::route(&request.path) {
        Route::Document { package, rest } => document(context, request, package, rest).await,
        Route::Tarball { package, .. } => tarball(&wanted(&package, None)?, package.clone()).await,
        Route::Other => context.serve(request.target()?, context.headers.clone()).await,
    }
}

async fn document(
    context: &RequestContext,
    request: &MirrorRequest,
    package: String,
    rest: String,
) -> Result<Answered, Failure> {
    let target = document_of(request, &package, &(rest + &request.query))?;
    let forms = npm::forms(fields::text(&context.headers, header::ACCEPT).unwrap_or_default());
    let answered = index::in_either_form(context, &target, forms).await?;
    let (base, folder) =
        (index::location(&target, answered.0.headers()), format!("{}{package}/-/", request.base));
    let own_server =
        keeps_links(context, request).then(|| target::root_of(&request.mirror.upstream));
    let rewrite = move |entry: &[u8]| {
        let link = LISTING.resolved(&base, npm::link(entry)?)?;
        if own_server
            .as_ref()
            .is_some_and(|root| link.url.starts_with(root) && !link.url.contains('?'))
        {
            return npm::relink(entry, |_| Some(link.url));
        }
        let is_usual = npm::version_in(&package, &link.name()).is_some();
        let rest = if is_usual { path::file_name(&link.url).into() } else { link.carried() };
        npm::relink(entry, |_| Some(format!("{folder}{rest}")))
    };
    index::rewritten(answered, Some(npm::SYNTAX), rewrite).await
}

async fn tarball(wanted: &Wanted<'_>, package: String) -> Result<Answered, Failure> {
    let usual = wanted.request.target()?;
    let expected = expected_digest(wanted.context);
    let listed = match (wanted.in_stored_index().await, expected) {
        (Some(stored), digest @ Some(_)) if stored.digest == digest => Some(stored),
        (_, digest @ Some(_)) => {
            Some(FileLink { url: usual.name.clone(), digest, ..Default::default() })
        }
        (Some(stored), None) if wanted.has_recent_index().await => Some(stored),
        (None, None) if wanted.context.has_whole(usual.key) => None,
        (stored, None) => match from_afar(wanted, &package).await {
            Some(Listed::Refused(reply)) if reply.status() == StatusCode::UNAUTHORIZED => {
                return Ok(files::passed_on(*reply));
            }
            listed => listed.and_then(Listed::link).or(stored),
        },
    };
    let answered =
        wanted.serve(listed.or(Some(FileLink { url: usual.name, ..Default::default() }))).await;
    // Packages of different scopes have tarballs of one name.
    let scope = |text: &str| Some(text.split_once('@')?.1.split('/').next()?.to_owned());
    wanted.or_as_stored(answered, move |url| scope(&path::decoded(url)) == scope(&package)).await
}

/// Finds the link for a client with a lock file, which has read no document. One version's is small.
async fn from_afar(wanted: &Wanted<'_>, package: &str) -> Option<Listed> {
    let needs_package = match npm::version_in(package, &wanted.name) {
        Some(version) => {
            let of_version = document_of(wanted.request, package, &format!("/{version}")).ok()?;
            match wanted.look_in(&of_version, npm::ACCEPTS[1], Recency::Recent, 1).await {
                Ok(Listed::Absent) => is_small(wanted).await,
                Ok(listed) => return Some(listed),
                // A member may have the package's.
                Err(failure) => !matches!(failure, Failure::Unavailable(_)),
            }
        }
        None => true,
    };
    if needs_package { wanted.in_present_index(1).await.ok() } else { None }
}

async fn is_small(Wanted { context, index, .. }: &Wanted<'_>) -> bool {
    let mut context = RequestContext::clone(context);
    context.is_head = true;
    let fields = index::request_fields(&context, Some(npm::ACCEPTS[0]));
    let answered = context.serve(index.clone().known_as(ResourceClass::Ordinary), fields).await;
    answered.is_ok_and(|(reply, _)| {
        reply.status() == StatusCode::OK
            && fields::content_length(reply.headers()).is_some_and(|it| it <= SMALL_DOCUMENT)
    })
}
