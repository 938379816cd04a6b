//! `coopctl get`, `pin`, `unpin` and `purge`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::{Downloaded, Pinned, Queued, Reply, Usage};
use coopcache_proto::ObjectKey;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::task::block_in_place;

use super::{ControlClient, ControlError};
use crate::background::{Downloader, InternalReply, Queue};
use crate::mesh::MeshHandle;
use crate::server::Router;
use crate::store::{StateDb, Store};
use crate::types::Target;

pub(crate) struct Downloads {
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub state_db: Arc<StateDb>,
    pub router: Arc<Router>,
    pub queue: Arc<Queue>,
    /// Held while a command writes, so that disk and memory agree.
    pub write_lock: Arc<Mutex<()>>,
}

pub(super) async fn get(
    downloads: &Arc<Downloads>,
    client: &mut ControlClient,
    url: &str,
    with_body: bool,
) -> Result<Downloaded, ControlError> {
    download(downloads, client, Target::parse(url)?, with_body, |_| {}).await
}

async fn download(
    downloads: &Arc<Downloads>,
    client: &mut ControlClient,
    target: Target,
    with_body: bool,
    visit: impl Fn(ObjectKey) + Send + Sync + 'static,
) -> Result<Downloaded, ControlError> {
    let InternalReply { url, key, status, length, cache_status, mut body, .. } =
        downloads.router.download(target, None, Box::new(visit)).await?;
    client.send(&Reply::Download { length }).await?;
    let mut bytes = 0;
    while let Some(frame) = body.frame().await {
        let data = frame?.into_data().unwrap_or_default();
        bytes += data.len() as u64;
        client.send(&Reply::Data(data.len() as u64)).await?;
        if with_body {
            client.0.write_all(&data).await?;
        }
    }
    let (source, cached) = (cache_status.source().into(), downloads.store.has_whole(key));
    Ok(Downloaded { url, status: status.as_u16(), bytes, source, cached })
}

pub(super) async fn enqueue(
    downloads: &Arc<Downloads>,
    url: &str,
    within: Duration,
    follow: bool,
) -> Result<Queued, ControlError> {
    let target = Target::parse(url)?;
    let (queued, follower) = block_in_place(|| downloads.queue.add(target, within))?;
    if follow {
        follower.end().await?;
    }
    Ok(queued)
}

/// The pin comes first, so that the object is admitted whatever its popularity. The redirects and
/// indexes that lead to it are pinned too, under the URL that the user gave.
pub(super) async fn pin(
    downloads: &Arc<Downloads>,
    client: &mut ControlClient,
    url: &str,
) -> Result<Pinned, ControlError> {
    let target = Target::parse(url)?;
    let (url, key) = (target.name.clone(), target.key);
    let store = &downloads.store;
    let is_pinned = || store.pins().values().any(|under| *under == url);
    let (was_pinned, pinner, under) = (is_pinned(), downloads.clone(), url.clone());
    let unwritten = Arc::new(Mutex::new(None));
    let pin_step = {
        let unwritten = unwritten.clone();
        move |step| {
            if let Err(error) = set_pin(&pinner, step, Some(&under)) {
                *unwritten.lock() = Some(error);
            }
        }
    };
    let downloaded = download(downloads, client, target, false, pin_step).await;
    let unwritten = unwritten.lock().take();
    let error = match unwritten.map_or(downloaded, Err) {
        Ok(downloaded) if downloaded.cached => match block_in_place(|| store.sync()) {
            Ok(()) => return Ok(Pinned { url, pinned: true }),
            Err(error) => error.into(),
        },
        Ok(_) => ControlError::Refused(format!(
            "{url} cannot be kept: its origin forbids that, or it does not fit beside the other pins"
        )),
        Err(ControlError::Fetch(failure)) if failure.is_outage() && store.has_whole(key) => {
            return Ok(Pinned { url, pinned: true });
        }
        Err(error) => error,
    };
    if !was_pinned && is_pinned() {
        unpin(downloads, &url)?;
    }
    Err(error)
}

pub(super) fn unpin(downloads: &Downloads, url: &str) -> Result<Pinned, ControlError> {
    let Target { name: url, key: named, .. } = Target::parse(url)?;
    let mut pins = downloads.store.pins();
    pins.retain(|key, under| *key == named || *under == url);
    if pins.is_empty() {
        let problem = format!("{url} is not pinned; `coopctl status` lists the pins");
        return Err(ControlError::Refused(problem));
    }
    pins.into_keys().try_for_each(|key| set_pin(downloads, key, None))?;
    Ok(Pinned { url, pinned: false })
}

fn set_pin(downloads: &Downloads, key: ObjectKey, url: Option<&str>) -> Result<(), ControlError> {
    block_in_place(|| {
        let _writing = downloads.write_lock.lock();
        // An index that two pins need stays with the first.
        if url.is_some() && downloads.store.pins().contains_key(&key) {
            return Ok(());
        }
        downloads.state_db.set_pin(key, url)?;
        downloads.store.set_pins(downloads.state_db.pins());
        Ok(())
    })
}

pub(super) async fn purge(
    downloads: &Downloads,
    url: Option<String>,
    in_mesh: bool,
) -> Result<Usage, ControlError> {
    let Downloads { mesh, store, router, .. } = downloads;
    let pins = store.pins();
    let mut resources = BTreeSet::new();
    if let Some(url) = url {
        // Content that a digest names is stored under the digest, whichever URL brought it.
        let Target { name, key, .. } = router.at_origin(&Target::parse(&url)?.url)?;
        let named = store.records().filter(|record| record.url.split('#').next() == Some(&name));
        block_in_place(|| resources.extend(named.map(|record| record.key.resource()).chain([key])));
        if resources.iter().any(|key| pins.contains_key(key)) {
            return Err(ControlError::Refused(format!(
                "{name} is pinned; `coopctl unpin` it first"
            )));
        }
        if in_mesh {
            if mesh.mesh_key().is_none() || !store.may_share(&name, false) {
                let problem =
                    "this node is in no mesh, or mesh.never_share has that host; leave out --mesh";
                return Err(ControlError::Refused(problem.into()));
            }
            mesh.report_change(&key, None)?;
        }
    } else {
        let all = store.pages().flatten().map(|(key, _)| key.resource());
        resources.extend(all.filter(|key| !pins.contains_key(key)));
    }
    let mut freed = Usage::default();
    for resource in resources {
        for entry in store.purge(resource, "purged").await.iter().filter(|it| !it.vary_marker) {
            freed = Usage { objects: freed.objects + 1, bytes: freed.bytes + entry.bytes };
        }
    }
    block_in_place(|| store.save_everything());
    Ok(freed)
}
