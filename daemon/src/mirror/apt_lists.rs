//! Finding digests in apt's `Release` files and package lists.

use std::num::NonZeroUsize;
use std::time::Duration;

use coopcache_proto::registry::apt::{self, PackageList};
use coopcache_proto::registry::{Digest, ResourceClass, Syntax, path};
use http::StatusCode;
use http_body_util::BodyExt;
use lru::LruCache;
use parking_lot::Mutex;

use super::index;
use crate::cache::{Recency, RequestContext, unvouched};
use crate::sys::{Lease, MEMORY, Shortage};
use crate::types::{Failure, Target};

const LISTS_KEPT: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// The lists may take this share of the memory budget.
const LISTS_SHARE: usize = 4;
/// Bounds the work that one `Release` can cause.
const MAX_LISTS_IN_RELEASE: usize = 4096;
/// A package waits this long for a list that apt has not fetched here. apt gives up after 30 s.
const WAIT_FOR_LIST: Duration = Duration::from_secs(15);

pub(super) struct Lists {
    /// The lists that have been read. The lock keeps it to one reading at a time.
    read: tokio::sync::Mutex<LruCache<Digest, (PackageList, Lease)>>,
    /// The URLs of the `Release` files that clients have asked for. A 304 leaves no copy here.
    releases: Mutex<LruCache<String, ()>>,
    /// The lists that the daemon has set out to fetch for itself, which it does once.
    fetched: Mutex<LruCache<Digest, ()>>,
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
    other: &Target,
    folder: &str,
    recency: Recency,
    mut take: impl FnMut(&str, Digest),
) {
    for name in apt::RELEASES {
        let Some(release) = beside(other, &format!("{folder}{name}"), ResourceClass::Index) else {
            continue;
        };
        let (release, recency) = match context.has_whole(release.key) {
            false if context.checks_signatures => (unvouched(&release), Recency::Any),
            _ => (release, recency),
        };
        if context.has_whole(release.key)
            && let Ok(reply) =
                context.consult(release, context.fields_for_known_file(), recency).await
            && reply.status() == StatusCode::OK
        {
            let take_line = |line: &[u8]| {
                apt::release_line(line).into_iter().for_each(|(file, digest)| take(file, digest))
            };
            // A file that is not found in a broken `Release` is fetched by its URL instead.
            let _ = index::scan(reply, Syntax::Lines, take_line).await;
            return;
        }
    }
}

pub(super) async fn digest_in_release(context: &RequestContext, index: &Target) -> Option<Digest> {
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

impl Lists {
    pub(super) fn new() -> Self {
        Self {
            read: LruCache::sparse(LISTS_KEPT).into(),
            releases: LruCache::sparse(LISTS_KEPT).into(),
            fetched: LruCache::sparse(LISTS_KEPT).into(),
        }
    }

    pub(super) fn note_request(&self, target: &Target) {
        if apt::RELEASES.contains(&path::file_name(&target.name)) {
            self.releases.lock().put(target.name.clone(), ());
        }
    }

    pub(super) async fn digest_of(
        &self,
        context: &RequestContext,
        package: &Target,
    ) -> Option<Digest> {
        match self.in_stored_lists(context, package).await {
            None if package.url.path().ends_with(".deb") && context.needs_digest(package) => {
                let _ =
                    tokio::time::timeout(WAIT_FOR_LIST, self.fetch_lists(context, package)).await;
                self.in_stored_lists(context, package).await
            }
            found => found,
        }
    }

    /// apt may have its lists from elsewhere, or have patched them. The downloads outlast the wait.
    async fn fetch_lists(&self, context: &RequestContext, package: &Target) {
        let asked_for = Vec::from_iter(
            self.releases
                .lock()
                .iter()
                .map(|(url, ())| url.clone())
                .filter(|url| is_of_mirror(package, url)),
        );
        for url in asked_for {
            if let Some(release) =
                beside(package, &url, ResourceClass::Index).filter(|it| !context.has_whole(it.key))
            {
                fetch(context, release).await;
            }
        }
        let mut downloads = Vec::new();
        for folder in release_folders(context, package) {
            let lists = lists_in(context, package, &folder).await;
            let Some(chosen) = apt::list_for(
                package.url.path(),
                &Vec::from_iter(lists.iter().map(|(file, _)| file.as_str())),
            ) else {
                continue;
            };
            let place = chosen.trim_end_matches(path::file_name(chosen));
            let is_held = lists.iter().any(|(file, digest)| {
                file.trim_end_matches(path::file_name(file)) == place
                    && context.has_whole(digest.key())
            });
            // apt itself goes by the strongest hash, which is listed last.
            let Some((_, digest)) = lists.iter().rfind(|(file, _)| file == chosen && !is_held)
            else {
                continue;
            };
            if self.fetched.lock().put(digest.clone(), ()).is_none() {
                let by_hash = digest.to_string().replacen("sha", "SHA", 1).replace(':', "/");
                let urls =
                    [format!("{folder}{chosen}"), format!("{folder}{place}by-hash/{by_hash}")];
                let (targets, context) = (
                    urls.map(|url| beside(package, &url, ResourceClass::Content(digest.clone()))),
                    context.clone(),
                );
                downloads.push(tokio::spawn(async move {
                    for target in targets.into_iter().flatten() {
                        if fetch(&context, target).await.is_some() {
                            break;
                        }
                    }
                }));
            }
        }
        futures_util::future::join_all(downloads).await;
    }

    /// Finds a package's digest in the stored lists of each stored `Release`, unless two disagree.
    async fn in_stored_lists(&self, context: &RequestContext, package: &Target) -> Option<Digest> {
        let mut found = Vec::new();
        for folder in release_folders(context, package) {
            // File names start from the repository's root, which is some folder above both.
            let roots = folders_above(&package.name).filter(|(root, _)| folder.starts_with(root));
            let names: Vec<_> = roots.map(|(_, name)| path::decoded(name)).collect();
            let mut lists = lists_in(context, package, &folder).await;
            lists.retain(|(_, digest)| context.has_whole(digest.key()));
            for (file, digest) in lists {
                let mut known = self.read.lock().await;
                if !known.contains(&digest) {
                    let list = beside(
                        package,
                        &format!("{folder}{file}"),
                        ResourceClass::Content(digest.clone()),
                    )?;
                    let list = read_list(context, list).await.ok()?;
                    let held = |known: &LruCache<_, (_, Lease)>| {
                        known.iter().map(|(_, (_, it))| it.amount()).sum::<usize>()
                    };
                    while held(&known) + list.1.amount() > MEMORY.size() / LISTS_SHARE
                        && known.pop_lru().is_some()
                    {}
                    known.put(digest.clone(), list);
                }
                found.extend(
                    known
                        .get(&digest)
                        .and_then(|(list, _)| names.iter().find_map(|name| list.digest_of(name))),
                );
            }
        }
        found.dedup();
        found.pop().filter(|_| found.is_empty())
    }
}

fn is_of_mirror(package: &Target, url: &str) -> bool {
    package.mirror.as_ref().is_some_and(|mirror| url.starts_with(&mirror.upstream.to_string()))
}

fn beside(other: &Target, url: &str, class: ResourceClass) -> Option<Target> {
    Some(Target { mirror: other.mirror.clone(), ..Target::parse(url).ok()? }.known_as(class))
}

/// The folders of the stored `Release` files of a package's mirror.
fn release_folders(
    context: &RequestContext,
    package: &Target,
) -> std::collections::BTreeSet<String> {
    let releases = context.stored_roots(|url| {
        is_of_mirror(package, url) && apt::RELEASES.contains(&path::file_name(url))
    });
    releases.iter().filter_map(|url| Some(folders_above(url).next()?.0.to_owned())).collect()
}

async fn lists_in(
    context: &RequestContext,
    package: &Target,
    folder: &str,
) -> Vec<(String, Digest)> {
    let mut lists = Vec::new();
    let note = |file: &str, digest| {
        if apt::is_package_list(file) && lists.len() < MAX_LISTS_IN_RELEASE {
            lists.push((file.to_owned(), digest));
        }
    };
    read_release(context, package, folder, Recency::Any, note).await;
    lists
}

/// Has an object stored. Returns `None` if it did not come whole.
async fn fetch(context: &RequestContext, target: Target) -> Option<()> {
    let reply = context.consult(target, context.fields_for_known_file(), Recency::Any).await.ok();
    let mut body = reply.filter(|reply| reply.status() == StatusCode::OK)?.into_body();
    while let Some(frame) = body.frame().await {
        frame.ok()?;
    }
    Some(())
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
    index::scan(reply, Syntax::Lines, take_line).await?;
    let list = Some(list).filter(fits).ok_or(Shortage::Memory)?.finish();
    lease.resize(list.memory());
    Ok((list, lease))
}
