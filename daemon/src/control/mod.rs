//! The control socket, behind `coopctl`. Each connection is a task, so a slow one stalls nothing.

mod archive;
mod doctor;
mod download;
mod membership;
pub(crate) mod mirrors;

use std::collections::BTreeSet;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::files::FileError;
use coopcache_control::messages::{Event, Reply, Request, Usage};
use coopcache_control::paths;
use coopcache_proto::{BadMeshKey, RegionError, TooManyReports};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::task::block_in_place;
use tracing::warn;

use crate::daemon::{Daemon, StartError};
use crate::failure::Failure;
use crate::ledger::Ledger;
use crate::queue::{Queue, QueueError};
use crate::store::StoreError;
use crate::target::Target;
use crate::{firewall, front, report};

const MAX_REQUEST: u64 = 64 * 1024;
const LISTEN_AGAIN_AFTER: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum ControlError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "the daemon does not understand the command; are coopctl and coopcached the same version? ({0})"
    )]
    Unknown(#[from] serde_json::Error),
    #[error(transparent)]
    Fetch(#[from] Failure),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Queue(#[from] QueueError),
    #[error(transparent)]
    Report(#[from] TooManyReports),
    #[error(transparent)]
    Region(#[from] RegionError),
    #[error(transparent)]
    Key(#[from] BadMeshKey),
    #[error(transparent)]
    Start(#[from] StartError),
    #[error("{0}")]
    Refused(String),
}

pub(crate) fn listen(state_dir: &Path) -> io::Result<UnixListener> {
    let path = state_dir.join(paths::CONTROL_SOCKET);
    // We hold the directory's lock, so one that is there was left by a crash.
    let _ = std::fs::remove_file(&path);
    let listener = paths::at_control_socket(state_dir, UnixListener::bind)?;
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o600))?;
    Ok(listener)
}

pub(crate) async fn serve(daemon: Arc<Daemon>, mut listening: io::Result<UnixListener>) {
    if let Err(error) = &listening {
        warn!("coopctl cannot be used until the state directory takes its socket: {error}");
    }
    let listener = loop {
        if let Ok(listener) = listening {
            break listener;
        }
        tokio::time::sleep(LISTEN_AGAIN_AFTER).await;
        listening = listen(daemon.state_dir.path());
    };
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let daemon = daemon.clone();
        tokio::spawn(async move {
            let mut caller = ControlClient(BufReader::new(socket));
            let reply = obey(&daemon, &mut caller)
                .await
                .unwrap_or_else(|error| Reply::Error(error.to_string()));
            // A caller that has gone needs no answer.
            let _ = caller.send(&reply).await;
        });
    }
}

struct ControlClient(BufReader<UnixStream>);

impl ControlClient {
    async fn request(&mut self) -> Result<Request, ControlError> {
        // The socket's mode says the same, but is set a moment after it exists.
        let user = self.0.get_ref().peer_cred()?.uid();
        if user != 0 && user != nix::unistd::geteuid().as_raw() {
            return Err(ControlError::Refused(
                "only root and the daemon's own user may use coopctl".into(),
            ));
        }
        let mut line = Vec::new();
        (&mut self.0).take(MAX_REQUEST).read_until(b'\n', &mut line).await?;
        Ok(serde_json::from_slice(&line)?)
    }

    async fn send(&mut self, reply: &Reply) -> io::Result<()> {
        let mut line = serde_json::to_vec(reply)?;
        line.push(b'\n');
        self.0.write_all(&line).await
    }
}

/// Returns the last reply, having sent any before it.
async fn obey(daemon: &Arc<Daemon>, caller: &mut ControlClient) -> Result<Reply, ControlError> {
    Ok(match caller.request().await? {
        Request::Status => Reply::Status(Box::new(block_in_place(|| report::status(daemon)))),
        Request::Firewall => Reply::Firewall(block_in_place(|| firewall::report(daemon))),
        Request::Peers => Reply::Peers(report::peers(daemon)),
        Request::Doctor => Reply::Checks(doctor::examine(daemon).await),
        Request::List => Reply::Objects(block_in_place(|| report::objects(daemon))),
        Request::Get { url, body } => {
            Reply::Downloaded(download::get(daemon, caller, &url, body).await?)
        }
        Request::Enqueue { url, within_seconds, follow } => Reply::Queue(vec![
            download::enqueue(daemon, &url, Duration::from_secs(within_seconds), follow).await?,
        ]),
        Request::Queue => Reply::Queue(block_in_place(|| daemon.queue.list())),
        Request::Cancel { url } => {
            let url = url.as_deref().map(Target::parse).transpose()?.map(|target| target.name);
            Reply::Queue(block_in_place(|| Queue::cancel(daemon, url))?)
        }
        Request::Purge { url, mesh } => Reply::Purged(purge(daemon, url, mesh).await?),
        Request::Pin { url } => Reply::Pinned(download::pin(daemon, caller, &url).await?),
        Request::Unpin { url } => Reply::Pinned(download::unpin(daemon, &url)?),
        Request::Regions { edit } => {
            if let Some(edit) = edit {
                daemon.mesh.edit_regions(edit)?;
                block_in_place(|| daemon.save_regions())?;
            }
            Reply::Regions(report::regions(daemon))
        }
        Request::Invite => Reply::Mesh(block_in_place(|| membership::invite(daemon))?),
        Request::Join { key } => Reply::Mesh(block_in_place(|| membership::join(daemon, &key))?),
        Request::Ban { node, lift } => {
            Reply::Banned(block_in_place(|| membership::ban(daemon, &node, lift))?)
        }
        Request::Export { prefixes } => {
            Reply::Exported(archive::export(daemon, caller, &prefixes).await?)
        }
        Request::Import => Reply::Imported(archive::import(daemon, caller).await?),
        Request::AddMirror { name, kind, upstream } => {
            Reply::Mirrors(vec![block_in_place(|| mirrors::add(daemon, &name, kind, &upstream))?])
        }
        Request::RemoveMirror { name } => {
            Reply::Mirrors(block_in_place(|| mirrors::remove(daemon, &name))?)
        }
        Request::Ledger => Reply::Ledger(block_in_place(|| Ledger::export(daemon))),
        Request::Rekey { without, only, dry_run } => {
            Reply::Rekeyed(membership::rekey(daemon, &without, &only, dry_run).await?)
        }
        Request::Watch => return watch(daemon, caller).await,
    })
}

async fn purge(daemon: &Daemon, url: Option<String>, in_mesh: bool) -> Result<Usage, ControlError> {
    let pins = daemon.store.pins();
    let mut resources = BTreeSet::new();
    if let Some(url) = url {
        // Content that a digest names is stored under that, whichever URL brought it.
        let target = front::at_origin(daemon, &Target::parse(&url)?.url)?;
        let named = daemon
            .store
            .records()
            .filter(|record| record.url.split('#').next() == Some(&target.name));
        block_in_place(|| {
            resources.extend(named.map(|record| record.key.resource()).chain([target.key]))
        });
        if resources.iter().any(|key| pins.contains_key(key)) {
            return Err(ControlError::Refused(format!(
                "{} is pinned; `coopctl unpin` it first",
                target.name
            )));
        }
        if in_mesh {
            if daemon.mesh.mesh_key().is_none() || !daemon.store.may_share(&target.name, false) {
                return Err(ControlError::Refused(
                    "this node is in no mesh, or mesh.never_share has that host; leave out --mesh"
                        .into(),
                ));
            }
            daemon.mesh.report_change(&target.key, None)?;
        }
    } else {
        let all = daemon.store.pages().flatten().map(|(key, _)| key.resource());
        resources.extend(all.filter(|key| !pins.contains_key(key)));
    }
    let mut freed = Usage::default();
    for resource in resources {
        for entry in
            daemon.store.purge(resource, "purged").await.iter().filter(|entry| !entry.vary_marker)
        {
            freed = Usage { objects: freed.objects + 1, bytes: freed.bytes + entry.bytes };
        }
    }
    Ok(freed)
}

async fn watch(daemon: &Daemon, caller: &mut ControlClient) -> Result<Reply, ControlError> {
    let (mut events, mut event) = (daemon.stats.watch(), Event::Watching);
    loop {
        caller.send(&Reply::Event(event)).await?;
        event = tokio::select! {
            next = events.recv() => match next {
                Ok(event) => event,
                Err(RecvError::Lagged(events)) => Event::Missed { events },
                Err(RecvError::Closed) => break,
            },
            _ = caller.0.read_u8() => break,
        };
    }
    Err(ControlError::Refused("the watch has ended".into()))
}

#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(bytes: &[u8]) {
    let _ = (
        serde_json::from_slice::<Request>(bytes),
        coopcache_proto::codec::decode::<archive::ExportEntry>(bytes),
    );
}
