//! `coopctl get`, `pin` and `unpin`.

use std::sync::Arc;

use coopcache_control::messages::{Downloaded, Pinned, Reply};
use coopcache_proto::ObjectKey;
use coopcache_proto::caching::fields;
use http::{HeaderMap, HeaderValue, header};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::task::block_in_place;
use tracing::warn;

use super::{Caller, ControlError};
use crate::daemon::Daemon;
use crate::front;
use crate::target::{self, Target};
use crate::upstream::MAX_REDIRECTS;

pub(super) async fn get(
    daemon: &Arc<Daemon>,
    caller: &mut Caller,
    url: &str,
    with_body: bool,
) -> Result<Downloaded, ControlError> {
    download(daemon, caller, Target::parse(url)?, with_body, |_| {}).await
}

/// `visit` is told of each object on the way, a redirect or an index, before it is fetched.
async fn download(
    daemon: &Arc<Daemon>,
    caller: &mut Caller,
    mut target: Target,
    with_body: bool,
    visit: impl Fn(ObjectKey) + Send + Sync + 'static,
) -> Result<Downloaded, ControlError> {
    let last = Arc::new(Mutex::new(target.key));
    let observer: front::Observer = Arc::new({
        let last = last.clone();
        move |target: &Target| {
            *last.lock() = target.key;
            visit(target.key);
        }
    });
    let agent = HeaderValue::from_static(concat!("coopctl/", env!("CARGO_PKG_VERSION")));
    let headers = HeaderMap::from_iter([
        (header::USER_AGENT, agent),
        (header::ACCEPT, HeaderValue::from_static("*/*")),
    ]);
    for _ in 0..=MAX_REDIRECTS {
        let (reply, verdict) =
            front::fetch(daemon, &target.url, headers.clone(), observer.clone()).await?;
        let (head, mut body) = reply.into_parts();
        let location =
            fields::text(&head.headers, header::LOCATION).filter(|_| head.status.is_redirection());
        if let Some(next) = location.and_then(|location| target::resolve(&target.url, location)) {
            target = Target::of(&next)?;
            continue;
        }
        if !head.status.is_success() {
            return Err(ControlError::Refused(format!("{} answered {}", target.name, head.status)));
        }
        let length = fields::content_length(&head.headers);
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
        let (status, cached) = (head.status.as_u16(), daemon.store.has_whole(*last.lock()));
        return Ok(Downloaded {
            url: target.name,
            status,
            bytes,
            source: verdict.source().into(),
            cached,
        });
    }
    Err(ControlError::Refused(format!("the URL redirects more than {MAX_REDIRECTS} times")))
}

/// The pin comes first, so that the object is admitted whatever its popularity. The redirects and
/// indexes that lead to it are pinned too, under the URL that the user gave.
pub(super) async fn pin(
    daemon: &Arc<Daemon>,
    caller: &mut Caller,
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
        Err(ControlError::Fetch(_)) if daemon.store.has_whole(key) => {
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
        daemon.vault.set_pin(key, url)?;
        daemon.store.set_pins(daemon.vault.pins()?);
        Ok(())
    })
}
