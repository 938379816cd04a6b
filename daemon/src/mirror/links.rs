//! Finding a repository's other files from one that a client has asked for.

use coopcache_proto::registry::ResourceClass;

use crate::types::Target;

/// The folders above a URL, the nearest first, each with the rest of the URL.
pub(super) fn folders_above(url: &str) -> impl Iterator<Item = (&str, &str)> {
    let after_scheme = url.find("://").map_or(0, |at| at + 3);
    let slashes = url.rmatch_indices('/').filter(move |(at, _)| *at >= after_scheme);
    slashes.map(|(at, _)| url.split_at(at + 1))
}

/// What a link from `other` leads to, in the same mirror.
pub(super) fn beside(other: &Target, link: &str, class: ResourceClass) -> Option<Target> {
    let target = Target::parse(link).ok().or_else(|| Target::referred(&other.url, link))?;
    Some(Target { mirror: other.mirror.clone(), ..target }.known_as(class))
}
