//! `coopctl get`, `pin` and `unpin`.

use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::{Downloaded, Pinned, Queued, Reply};
use coopcache_proto::ObjectKey;
use http_body_util::BodyExt;
use tokio::io::AsyncWriteExt;
use tokio::task::block_in_place;
use tracing::warn;

use super::{ControlClient, ControlError};
use crate::daemon::Daemon;
use crate::front::InternalRequest;
use crate::queue::Queue;
use crate::target::Target;

pub(super) async fn get(
    daemon: &Arc<Daemon>,
    caller: &mut ControlClient,
    url: &str,
    with_body: bool,
) -> Result<Downloaded, ControlError> {
    download(daemon, caller, Target::parse(url)?, with_body, |_| {}).await
}

async fn download(
    daemon: &Arc<Daemon>,
    caller: &mut ControlClient,
    target: Target,
    with_body: bool,
    visit: impl Fn(ObjectKey) + Send + Sync + 'static,
) -> Result<Downloaded, ControlError> {
    let InternalRequest { url, key, status, length, cache_status, mut body, .. } =
        InternalRequest::begin(daemon, target, None, visit).await?;
    caller.send(&Reply::Download { length }).await?;
    let mut bytes = 0;
    while let Some(frame) = body.frame().await {
        let data = frame?.into_data().unwrap_or_default();
        bytes += data.len() as u64;
        caller.send(&Reply::Data(data.len() as u64)).await?;
        if with_body {
            caller.0.write_all(&data).await?;
        }
    }
    let (source, cached) = (cache_status.source().into(), daemon.store.has_whole(key));
    Ok(Downloaded { url, status: status.as_u16(), bytes, source, cached })
}

pub(super) async fn enqueue(
    daemon: &Arc<Daemon>,
    url: &str,
    within: Duration,
    follow: bool,
) -> Result<Queued, ControlError> {
    let target = Target::parse(url)?;
    let (queued, follower) = block_in_place(|| Queue::add(daemon, target, within))?;
    if follow {
        follower.end().await?;
    }
    Ok(queued)
}

/// The pin comes first, so that the object is admitted whatever its popularity. The redirects and
/// indexes that lead to it are pinned too, under the URL that the user gave.
pub(super) async fn pin(
    daemon: &Arc<Daemon>,
    caller: &mut ControlClient,
    url: &str,
) -> Result<Pinned, ControlError> {
    let target = Target::parse(url)?;
    let (url, key) = (target.name.clone(), target.key);
    let is_pinned = || daemon.store.pins().values().any(|under| *under == url);
    let (was_pinned, pinner, under) = (is_pinned(), daemon.clone(), url.clone());
    let pin_step = move |step| {
        if let Err(error) = set_pin(&pinner, step, Some(&under)) {
            warn!("cannot pin {under:?}: {error}");
        }
    };
    let error = match download(daemon, caller, target, false, pin_step).await {
        Ok(downloaded) if downloaded.cached => return Ok(Pinned { url, pinned: true }),
        Ok(_) => ControlError::Refused(format!(
            "{url} cannot be kept: its origin forbids that, or it does not fit beside the other pins"
        )),
        Err(ControlError::Fetch(failure)) if failure.is_outage() && daemon.store.has_whole(key) => {
            return Ok(Pinned { url, pinned: true });
        }
        Err(error) => error,
    };
    if !was_pinned && is_pinned() {
        unpin(daemon, &url)?;
    }
    Err(error)
}

pub(super) fn unpin(daemon: &Daemon, url: &str) -> Result<Pinned, ControlError> {
    let Target { name: url, key: named, .. } = Target::parse(url)?;
    let mut pins = daemon.store.pins();
    pins.retain(|key, under| *key == named || *under == url);
    if pins.is_empty() {
        return Err(ControlError::Refused(format!(
            "{url} is not pinned; `coopctl status` lists the pins"
        )));
    }
    pins.into_keys().try_for_each(|key| set_pin(daemon, key, None))?;
    Ok(Pinned { url, pinned: false })
}

fn set_pin(daemon: &Daemon, key: ObjectKey, url: Option<&str>) -> Result<(), ControlError> {
    block_in_place(|| {
        let _alone = daemon.steering.lock();
        // An index that two pins need stays with the first.
        if url.is_some() && daemon.store.pins().contains_key(&key) {
            return Ok(());
        }
        daemon.state_db.set_pin(key, url)?;
        daemon.store.set_pins(daemon.state_db.pins()?);
        Ok(())
    })
}
