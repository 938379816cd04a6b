//! Telling the mesh of changes at origins, and taking in what it tells.

use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::ObjectKey;
use coopcache_proto::object::Version;
use coopcache_proto::registry::ResourceClass;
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
            daemon.mesh.set_returned(returned);
            daemon.mesh.tell(coopcache_proto::Event::WasOutOfTouch(
                out_of_touch_for.saturating_add(noted.elapsed()),
            ));
        }
    }

    /// The vault tells of a failure itself.
    pub(crate) fn save(Daemon { mesh, state_db, .. }: &Daemon) {
        if mesh.mesh_key().is_some() {
            let out_of_touch_for = mesh.out_of_touch_for();
            let _ = state_db.set_absence(&Self {
                noted: Stamp::now(),
                out_of_touch_for,
                returned: mesh.returned(),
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
    // Without a strong validator each fetch has a version of its own, which is no news.
    let is_news =
        new.is_some_and(|new| new.resumable) || !daemon.mesh.is_outdated(&old.head, old.age());
    if is_news
        && let Err(error) =
            daemon.mesh.report_change(&old.head.key, new.map(|new| new.head.version))
    {
        debug!("the change of {:?} goes untold: {error}", old.head.url);
    }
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

/// Under the region scheme reports do not come unasked, so a copy is confirmed with its home region
/// from time to time. Returns whether that was due.
pub(crate) async fn poll_home(daemon: &Daemon, meta: &Meta) -> bool {
    !meta.freshness.directives.immutable
        && daemon.store.may_share(&meta.head.url, meta.kept.personal)
        && daemon.mesh.poll_for_changes(&meta.head.key).await
}
