//! Finding packages' digests in apt's package lists.

use std::num::NonZeroUsize;
use std::sync::Arc;

use coopcache_proto::registry::{Digest, ResourceClass, apt, path};
use lru::LruCache;
use parking_lot::Mutex;

use super::apt_files::{ReadList, fetch, fetch_any, read_lines, read_release};
use super::apt_patches;
use super::digests::{Table, Tables, WAIT_FOR_INDEX};
use super::links::{beside, folders_above};
use crate::cache::{Recency, RequestContext};
use crate::types::{Failure, Target};

const LISTS_KEPT: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Bounds the work that one `Release` can cause.
const MAX_LISTS_IN_RELEASE: usize = 4096;

pub(super) struct Lists {
    /// A list is known by its file's digest, or if it was patched, by that of the patches' index.
    read: Arc<tokio::sync::Mutex<Tables>>,
    /// The URLs of the `Release` files that clients have asked for. A 304 leaves no copy here.
    releases: Mutex<LruCache<String, ()>>,
    /// The lists that the daemon has set out to fetch for itself, which it does once.
    fetched: Arc<Mutex<LruCache<Digest, ()>>>,
}

impl Lists {
    pub(super) fn new() -> Self {
        Self {
            read: Tables::shared(),
            releases: LruCache::sparse(LISTS_KEPT).into(),
            fetched: Arc::new(LruCache::sparse(LISTS_KEPT).into()),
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
            None if package.url.path().ends_with(".deb") && !context.is_personal() => {
                let _ =
                    tokio::time::timeout(WAIT_FOR_INDEX, self.fetch_lists(context, package)).await;
                self.in_stored_lists(context, package).await
            }
            found => found,
        }
    }

    /// apt may have its lists from elsewhere, or have patched them. The downloads outlast the wait.
    /// A whole list is fetched only if the package could not be shared without it.
    async fn fetch_lists(&self, context: &RequestContext, package: &Target) {
        let is_needed = context.needs_digest(package);
        let mut asked_for =
            Vec::from_iter(self.releases.lock().iter().map(|(url, ())| url.clone()));
        asked_for.retain(|url| is_needed && is_of_mirror(package, url));
        for url in asked_for {
            if let Some(release) =
                beside(package, &url, ResourceClass::Index).filter(|it| !context.has_whole(it.key))
            {
                fetch(context, release).await;
            }
        }
        let mut downloads = Vec::new();
        for folder in release_folders(context, package) {
            let (patch_indexes, lists): (Vec<_>, Vec<_>) = lists_in(context, package, &folder)
                .await
                .into_iter()
                .partition(|(file, _)| file.ends_with(apt::PATCH_INDEX));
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
            let places =
                |file: &str, digest| places_of(package, &format!("{folder}{file}"), digest);
            let whole = places(chosen, digest);
            let is_its_index = |(file, digest): &&(String, Digest)| {
                file.strip_suffix(apt::PATCH_INDEX) == Some(place)
                    && (is_needed || context.has_whole(digest.key()))
            };
            let patch_index = patch_indexes.iter().rfind(is_its_index);
            let is_patched = match patch_index {
                Some((_, digest)) => self.read.lock().await.0.contains(&digest.key()),
                None => false,
            };
            let attempt = if is_needed { Some(digest) } else { patch_index.map(|(_, it)| it) };
            let is_first =
                |it: &Digest| !is_patched && self.fetched.lock().put(it.clone(), ()).is_none();
            let Some(attempt) = attempt.cloned().filter(is_first) else { continue };
            let patch_index =
                patch_index.map(|(file, digest)| (places(file, digest), digest.clone()));
            let (context, read, fetched) =
                (context.clone(), self.read.clone(), self.fetched.clone());
            downloads.push(tokio::spawn(async move {
                if let Some((places, index_digest)) = patch_index
                    && let Some(list) = apt_patches::patched_list(&context, &places).await
                {
                    read.lock().await.put(index_digest.key(), list);
                    // It can be made again from what is stored, if it is forgotten.
                    fetched.lock().pop(&attempt);
                } else if is_needed {
                    fetch_any(&context, &whole).await;
                }
            }));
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
                if !known.0.contains(&digest.key()) && apt::is_package_list(&file) {
                    let list = beside(
                        package,
                        &format!("{folder}{file}"),
                        ResourceClass::Content(digest.clone()),
                    )?;
                    known.put(digest.key(), read_list(context, list).await.ok()?);
                }
                let list = known.0.get(&digest.key()).map(|it| &it.digests);
                found.extend(
                    list.and_then(|list| names.iter().find_map(|name| list.digest_of(name))),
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

/// The package lists in a `Release`, and the indexes of their patches.
async fn lists_in(
    context: &RequestContext,
    package: &Target,
    folder: &str,
) -> Vec<(String, Digest)> {
    let mut lists = Vec::new();
    let note = |file: &str, digest| {
        if (apt::is_package_list(file) || file.ends_with(apt::PATCH_INDEX))
            && lists.len() < MAX_LISTS_IN_RELEASE
        {
            lists.push((file.to_owned(), digest));
        }
    };
    read_release(context, package, folder, Recency::Any, note).await;
    lists
}

/// A file that a `Release` lists: under its name, and by its hash, where it stays for a while after a change.
fn places_of(package: &Target, url: &str, digest: &Digest) -> Vec<Target> {
    let by_hash = digest.to_string().replacen("sha", "SHA", 1).replace(':', "/");
    let urls = [
        url.to_owned(),
        format!("{}by-hash/{by_hash}", url.trim_end_matches(path::file_name(url))),
    ];
    urls.iter()
        .filter_map(|url| beside(package, url, ResourceClass::Content(digest.clone())))
        .collect()
}

async fn read_list(context: &RequestContext, target: Target) -> Result<Table, Failure> {
    let mut list = ReadList::new();
    read_lines(context, target, |line| list.take_line(line)).await?;
    list.finish()
}
