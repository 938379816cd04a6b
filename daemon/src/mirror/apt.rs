//! Distributions' repositories, through the proxy or a mirror. An index is fetched by the digest
//! that its `Release` gives, so the two are never out of step; in an `apt` mirror, so is a package.

use std::num::NonZeroUsize;

use coopcache_proto::http::fields;
use coopcache_proto::registry::apt::{self, PackageList};
use coopcache_proto::registry::{Digest, ResourceClass, Syntax, path};
use http::{StatusCode, header};
use lru::LruCache;
use tokio::sync::Mutex;

use super::{MirrorRequest, Registry, Serving, index};
use crate::cache::{Recency, RequestContext};
use crate::sys::{Lease, MEMORY, Shortage};
use crate::types::{Answered, Failure, Target};

const LISTS_KEPT: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// The lists may take this share of the memory budget.
const LISTS_SHARE: usize = 4;
/// Bounds the work that one `Release` can cause.
const MAX_LISTS_IN_RELEASE: usize = 4096;

/// The package lists that have been read, by digest. The lock keeps it to one reading at a time.
pub(super) struct Apt(Mutex<LruCache<Digest, (PackageList, Lease)>>);

impl Apt {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(LISTS_KEPT)))
    }
}

impl Registry for Apt {
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a> {
        Box::pin(async { serve(context, request.target()?, Some(self)).await })
    }
}

/// If `lists` is given, a package is fetched by the digest that those lists have for it.
pub(super) async fn serve(
    context: &RequestContext,
    target: Target,
    lists: Option<&Apt>,
) -> Result<Answered, Failure> {
    let path = target.url.path();
    let lists = lists.filter(|_| !context.is_personal());
    let is_https = target.url.scheme_str() == Some("https");
    if lists.is_some() && is_https && apt::is_package_list_patch(path) {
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
        ResourceClass::Package if let Some(lists) = lists => {
            digest_in_lists(context, lists, &target).await
        }
        _ => None,
    };
    let Some(digest) = vouched else { return context.serve_known(target.known_as(class)).await };
    let target = target.known_as(ResourceClass::Content(digest));
    let (mut reply, cache_status) = context.serve_known(target).await?;
    // The bytes never change, but the name may come to mean others.
    fields::set(reply.headers_mut(), header::CACHE_CONTROL, "no-cache");
    Ok((reply, cache_status))
}

/// The folders above a URL, the nearest first, each with the rest of the URL.
fn folders_above(url: &str) -> impl Iterator<Item = (&str, &str)> {
    let after_scheme = url.find("://").map_or(0, |at| at + 3);
    let slashes = url.rmatch_indices('/').filter(move |(at, _)| *at >= after_scheme);
    slashes.map(|(at, _)| url.split_at(at + 1))
}

/// Gives `take` each file and digest in a folder's `Release`.
/// Only one that a client has asked for is read.
async fn read_release(
    context: &RequestContext,
    beside: &Target,
    folder: &str,
    recency: Recency,
    mut take: impl FnMut(&str, Digest),
) {
    for name in apt::RELEASES {
        let Ok(release) = Target::parse(&format!("{folder}{name}")) else { continue };
        let release =
            Target { mirror: beside.mirror.clone(), ..release }.known_as(ResourceClass::Index);
        if context.has_whole(release.key)
            && let Ok(reply) =
                context.consult(release, context.fields_for_known_file(), recency).await
            && reply.status() == StatusCode::OK
        {
            let take_line = |line: &[u8]| {
                apt::release_line(line).into_iter().for_each(|(file, digest)| take(file, digest))
            };
            // A file that is not found in a broken `Release` is fetched by its URL instead.
            let _ = index::scan(reply.into_body(), Syntax::Lines, take_line).await;
            return;
        }
    }
}

async fn digest_in_release(context: &RequestContext, index: &Target) -> Option<Digest> {
    for (folder, rest) in folders_above(&index.name) {
        let (wanted, mut found) = (path::decoded(rest), None);
        read_release(context, index, folder, Recency::Recent, |file, digest| {
            found = found.take().or((file == wanted).then_some(digest))
        })
        .await;
        if found.is_some() {
            return found;
        }
    }
    None
}

/// Finds a package's digest in the stored lists of each stored `Release`, unless two disagree.
async fn digest_in_lists(
    context: &RequestContext,
    Apt(read): &Apt,
    package: &Target,
) -> Option<Digest> {
    let upstream = package.mirror.as_ref()?.upstream.to_string();
    let releases = context.stored_roots(|url| {
        url.starts_with(&upstream) && apt::RELEASES.contains(&path::file_name(url))
    });
    let mut folders: Vec<_> =
        releases.iter().filter_map(|url| Some(folders_above(url).next()?.0)).collect();
    folders.sort_unstable();
    folders.dedup();

    let mut found = Vec::new();
    for folder in folders {
        let mut lists = Vec::new();
        let note_list = |file: &str, digest: Digest| {
            if apt::is_package_list(file)
                && lists.len() < MAX_LISTS_IN_RELEASE
                && context.has_whole(digest.key())
            {
                lists.push((format!("{folder}{file}"), digest));
            }
        };
        read_release(context, package, folder, Recency::Any, note_list).await;
        // File names start from the repository's root, which is some folder above both.
        let roots = folders_above(&package.name).filter(|(root, _)| folder.starts_with(root));
        let names: Vec<_> = roots.map(|(_, name)| path::decoded(name)).collect();
        for (url, digest) in lists {
            let mut known = read.lock().await;
            if !known.contains(&digest) {
                let list = Target { mirror: package.mirror.clone(), ..Target::parse(&url).ok()? };
                let list = list.known_as(ResourceClass::Content(digest.clone()));
                let list = read_list(context, list).await.ok()?;
                let held = |known: &LruCache<_, (_, Lease)>| {
                    known.iter().map(|(_, (_, it))| it.amount()).sum::<usize>()
                };
                while held(&known) + list.1.amount() > MEMORY.size() / LISTS_SHARE
                    && known.pop_lru().is_some()
                {}
                known.put(digest.clone(), list);
            }
            let list = known.get(&digest);
            found.extend(
                list.and_then(|(list, _)| names.iter().find_map(|name| list.digest_of(name))),
            );
        }
    }
    found.dedup();
    found.pop().filter(|_| found.is_empty())
}

async fn read_list(
    context: &RequestContext,
    target: Target,
) -> Result<(PackageList, Lease), Failure> {
    let reply = context.consult(target, context.fields_for_known_file(), Recency::Any).await?;
    let (mut list, mut lease) = (PackageList::default(), MEMORY.take(0));
    let fits = |list: &PackageList| list.memory() <= MEMORY.size() / LISTS_SHARE;
    let take_line = |line: &[u8]| {
        if fits(&list) {
            list.take_line(line);
            lease.resize(list.memory());
        }
    };
    index::scan(reply.into_body(), Syntax::Lines, take_line).await?;
    let list = Some(list).filter(fits).ok_or(Shortage::Memory)?.finish();
    lease.resize(list.memory());
    Ok((list, lease))
}
