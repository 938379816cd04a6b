//! Reporting changes at origins to the mesh, and applying the reports of other members.

use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::ObjectKey;
use coopcache_proto::http::Freshness;
use coopcache_proto::object::{Head, Version};

use tracing::debug;

use super::Cache;
use crate::store::Meta;

/// Reports that the origin no longer has `old`. `new` is its replacement, if that is known.
pub(crate) fn report(cache: &Cache, old: &Meta, new: Option<&Meta>) {
    let is_personal = old.kept.personal || new.is_some_and(|new| new.kept.personal);
    let Freshness { lifetime, directives, .. } = &old.freshness;
    let is_used_unasked = !lifetime.is_zero() || directives.stale_while_revalidate.is_some();
    let Head { key, url, vary_marker, .. } = &old.head;
    if !is_used_unasked || *vary_marker || !cache.store.may_share(url, is_personal) {
        return;
    }
    // Without a strong validator each fetch has a version of its own, which proves no change.
    let is_news =
        new.is_some_and(|new| new.is_resumable()) || !cache.mesh.is_outdated(&old.head, old.age());
    if is_news && let Err(error) = cache.mesh.report_change(key, new.map(|new| new.head.version)) {
        debug!("the change of {url:?} goes untold: {error}");
    }
}

/// Takes a member's report, made `age` ago, that the origin has `version` now.
pub(crate) async fn take_report(
    cache: &Cache,
    resource: ObjectKey,
    version: Option<Version>,
    age: Duration,
) {
    for object in cache.store.variants(resource).await {
        let meta = object.meta();
        if Some(meta.head.version) != version
            && meta.age() >= age
            && !meta.head.vary_marker
            && !meta.is_named_by_digest()
        {
            cache.store.expire(&object).await;
            cache.stats.report(|| Event::Doubted { url: meta.head.url.clone() });
        }
    }
}

/// Under the region scheme reports do not come unasked, so a copy is confirmed with its home region
/// from time to time. Returns whether that was due.
pub(crate) async fn poll_home(cache: &Cache, meta: &Meta) -> bool {
    cache.mesh.polls_for_changes()
        && !meta.freshness.directives.immutable
        && cache.store.may_share(&meta.head.url, meta.kept.personal)
        && Box::pin(cache.mesh.poll_for_changes(&meta.head.key)).await
}
