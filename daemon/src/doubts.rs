//! Telling the mesh of changes at origins, and taking in what it tells.

use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::content::{Head, Version};
use coopcache_proto::registry::ResourceClass;
use coopcache_proto::{ObjectKey, SearchScheme};
use serde::{Deserialize, Serialize};
use tracing::debug;

use crate::clock::Stamp;
use crate::daemon::Daemon;
use crate::object::Meta;

/// What the next start must know to tell whether this node has been away.
#[derive(Serialize, Deserialize)]
pub(crate) struct Absence {
    noted: Stamp,
    out_of_touch_for: Duration,
    returned: Option<Stamp>,
}

impl Absence {
    /// After a crash the last note is older than the truth, which errs towards doubt.
    pub(crate) fn resume(daemon: &Daemon) {
        if let Ok(Some(Self { noted, out_of_touch_for, returned })) = daemon.state_db.absence() {
            daemon.member.set_returned(returned);
            daemon.member.with(|node, _| {
                node.was_out_of_touch(out_of_touch_for.saturating_add(noted.elapsed()))
            });
        }
    }

    /// The vault tells of a failure itself.
    pub(crate) fn save(Daemon { member, state_db, .. }: &Daemon) {
        if member.mesh_key().is_some() {
            let out_of_touch_for = member.with(|node, now| node.out_of_touch_for(now));
            let _ = state_db.set_absence(&Self {
                noted: Stamp::now(),
                out_of_touch_for,
                returned: member.returned(),
            });
        }
    }
}

/// The origin no longer has `old`, but `new` if that is known.
pub(crate) fn report(daemon: &Daemon, old: &Meta, new: Option<&Meta>) {
    let is_personal = old.kept.personal || new.is_some_and(|new| new.kept.personal);
    let is_used_unasked = !old.freshness.lifetime.is_zero()
        || old.freshness.directives.stale_while_revalidate.is_some();
    if !is_used_unasked
        || old.head.vary_marker
        || !daemon.store.may_share(&old.head.url, is_personal)
    {
        return;
    }
    daemon.member.with(|node, now| {
        // Without a strong validator each fetch has a version of its own, which is no news.
        let is_news = new.is_some_and(|new| new.resumable)
            || !node.is_outdated(now, &old.head.key, old.head.version, old.age());
        if is_news
            && let Err(error) =
                node.report_change(now, &old.head.key, new.map(|new| new.head.version))
        {
            debug!("the change of {:?} goes untold: {error}", old.head.url);
        }
    });
}

fn is_named_by_digest(meta: &Meta) -> bool {
    ResourceClass::digest_in(&meta.headers).is_some_and(|digest| digest.key() == meta.head.key)
}

/// Takes a member's report, made `age` ago, that the origin has `version` now.
pub(crate) async fn take(
    daemon: &Daemon,
    resource: ObjectKey,
    version: Option<Version>,
    age: Duration,
) {
    for object in daemon.store.variants(resource).await {
        let meta = object.meta();
        if Some(meta.head.version) != version
            && meta.age() >= age
            && !meta.head.vary_marker
            && !is_named_by_digest(&meta)
        {
            daemon.store.set_meta(&object, meta.expired()).await;
            daemon.stats.report(|| Event::Doubted { url: meta.head.url.clone() });
        }
    }
}

/// Under the region scheme, reports do not come unasked. Returns whether the copy is outdated.
pub(crate) async fn pull(daemon: &Daemon, meta: &Meta) -> bool {
    let Head { key, version, url, .. } = &meta.head;
    let may_change =
        || !meta.freshness.directives.immutable && daemon.store.may_share(url, meta.kept.personal);
    if daemon.config.get().search.scheme != SearchScheme::Region || !may_change() {
        return false;
    }
    let Some(mut poll) = daemon.member.poll_for_changes(key) else { return false };
    poll.outcome().await;
    daemon.member.with(|node, now| node.is_outdated(now, key, *version, meta.age()))
}
