//! apt's patches to package lists. apt applies them to a list of its own, so the daemon applies them
//! too, to an older list that it has stored. It keeps only the digests, and no patched file.

use coopcache_proto::delta::pdiff::{self, Patch, PatchIndex};
use coopcache_proto::registry::{Algorithm, Digest, ResourceClass, apt, path};

use super::apt_files::{ReadList, digest_in_release, fetch_any, read_lines};
use super::digests::{TABLES_SHARE, Table};
use super::links::beside;
use crate::cache::{Checksum, RequestContext};
use crate::sys::MEMORY;
use crate::types::Target;

/// Each costs an unpacking.
const OLD_LISTS_TRIED: usize = 3;

async fn read_index(context: &RequestContext, target: Target) -> Option<PatchIndex> {
    let mut index = PatchIndex::default();
    read_lines(context, target, |line| index.take_line(line)).await.ok()?;
    Some(index)
}

/// A patch's digest, if the index that the client has it from is here.
pub(super) async fn digest_of_patch(context: &RequestContext, patch: &Target) -> Option<Digest> {
    let url = apt::index_of_patch(&patch.name).filter(|_| !context.is_personal())?;
    let digest = digest_in_release(context, &beside(patch, &url, ResourceClass::Index)?).await?;
    let index = beside(patch, &url, ResourceClass::Content(digest))
        .filter(|it| context.has_whole(it.key))?;
    read_index(context, index).await?.digest_of(&path::decoded(path::file_name(&patch.name)))
}

/// The present list, from a stored one and the patches in the index that is at these places.
pub(super) async fn patched_list(context: &RequestContext, places: &[Target]) -> Option<Table> {
    let index_target = places.first()?;
    let folder = index_target.name.strip_suffix(apt::PATCH_INDEX)?.to_owned();
    let patch_folder = index_target.name.trim_end_matches(path::file_name(&index_target.name));
    let is_a_list = move |url: &str| {
        url.strip_prefix(&folder).is_some_and(|rest| {
            rest.starts_with("by-hash/") || (apt::is_package_list(rest) && !rest.contains('/'))
        })
    };
    let old_lists = context.newest_stored_content(is_a_list, OLD_LISTS_TRIED).await;
    old_lists.first()?;
    fetch_any(context, places).await?;
    let index = read_index(context, index_target.clone()).await?;
    for old in old_lists {
        let mut checksum = Checksum::new(Algorithm::Sha256);
        if read_lines(context, old.clone(), |line| checksum.update(line)).await.is_ok()
            && let Some(needed) = index.patches_for(&checksum.digest()?)
        {
            let target = |(file, digest)| {
                beside(
                    index_target,
                    &format!("{patch_folder}{file}"),
                    ResourceClass::Content(digest),
                )
            };
            let patches = needed.into_iter().map(target).collect::<Option<_>>()?;
            return apply(context, old, patches, index.current.as_ref()?).await;
        }
    }
    None
}

/// `None` unless the result has the digest `current`.
async fn apply(
    context: &RequestContext,
    old: Target,
    targets: Vec<Target>,
    current: &Digest,
) -> Option<Table> {
    let (mut patches, mut lease) = (Vec::new(), MEMORY.take(0));
    for target in targets {
        let (mut patch, before) = (Patch::default(), lease.amount());
        let take = |line: &[u8]| {
            if lease.amount() <= MEMORY.size() / TABLES_SHARE {
                patch.take_line(line);
                lease.resize(before + patch.memory());
            }
        };
        read_lines(context, target, take).await.ok()?;
        patches.push(patch);
    }
    let (mut list, mut checksum) = (ReadList::new(), Checksum::new(Algorithm::Sha256));
    let mut take = |line: &[u8]| {
        checksum.update(line);
        list.take_line(line);
    };
    // The last piece of a file is empty, and is no line.
    let through_patches = |line: &[u8]| {
        if !line.is_empty() {
            pdiff::apply_all(&mut patches, Some(line), &mut take);
        }
    };
    read_lines(context, old, through_patches).await.ok()?;
    pdiff::apply_all(&mut patches, None, &mut take);
    list.finish().ok().filter(|_| checksum.digest().as_ref() == Some(current))
}
