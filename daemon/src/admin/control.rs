//! The control sockets, behind `coopctl`. Each connection is a task, so a slow one stalls nothing.
//!
//! The socket in the state directory takes every command. The public one takes those that any user
//! of this machine may give.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::files::FileError;
use coopcache_control::messages::{Event, Reply, Request};
use coopcache_control::paths;
use coopcache_proto::{BadMeshKey, RegionError, TooManyReports};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, Semaphore};
use tokio::task::block_in_place;
use tracing::warn;

use super::{
    Doctor, Downloads, Members, MirrorEdits, Reports, archive, doctor, download, membership,
    mirrors, report,
};
use crate::background::{Queue, QueueError};
use crate::cache::Cache;
use crate::firewall::Enforcer;
use crate::ledger::Ledger;
use crate::mesh::MeshHandle;
use crate::metrics::Stats;
use crate::share::MembershipError;
use crate::store::{StateDb, StateDir, Store, StoreError};
use crate::sys::users;
use crate::types::{Failure, Target};

const MAX_REQUEST: u64 = 64 * 1024;
const LISTEN_AGAIN_AFTER: Duration = Duration::from_secs(2);
const MAX_PUBLIC_CLIENTS: usize = 16;
const TIME_TO_ASK: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    /// Root, or the daemon's own user.
    Owner,
    /// Whoever comes by the public socket. Even root does not count there, as it may be a container's.
    User(u32),
}

impl Caller {
    /// A host or a URL may be one that another user has asked for.
    pub(super) fn shown(self, place: impl Into<String>) -> String {
        if self == Self::Owner { place.into() } else { "(shown with sudo)".into() }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ControlError {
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
    Membership(#[from] MembershipError),
    #[error("{0}")]
    Refused(String),
}

/// The parts that carry out the commands.
pub(crate) struct Control {
    pub reports: Arc<Reports>,
    pub doctor: Doctor,
    pub downloads: Arc<Downloads>,
    pub members: Members,
    pub mirror_edits: MirrorEdits,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub queue: Arc<Queue>,
    pub firewall: Arc<Enforcer>,
    pub ledger: Arc<Ledger>,
    pub state_db: Arc<StateDb>,
    pub state_dir: Arc<StateDir>,
    pub restart: Arc<Notify>,
}

fn listen(state_dir: &Path, is_public: bool) -> io::Result<UnixListener> {
    if is_public {
        let listener =
            std::os::unix::net::UnixListener::bind_addr(&paths::public_socket(state_dir)?)?;
        listener.set_nonblocking(true)?;
        return UnixListener::from_std(listener);
    }
    let path = state_dir.join(paths::CONTROL_SOCKET);
    // We hold the directory's lock, so a socket that is there was left by a crash.
    let _ = std::fs::remove_file(&path);
    let listener = paths::at_control_socket(state_dir, UnixListener::bind)?;
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o600))?;
    Ok(listener)
}

/// Opens both sockets before it returns, if they can be opened.
pub(crate) fn start(control: &Arc<Control>) {
    for is_public in [false, true] {
        let listening = listen(control.state_dir.path(), is_public);
        match &listening {
            Err(error) if is_public => warn!("only root can use coopctl for now: {error}"),
            Err(error) => warn!(
                "coopctl can change nothing until the state directory takes its socket: {error}"
            ),
            Ok(_) => {}
        }
        tokio::spawn(serve(control.clone(), listening, is_public));
    }
}

async fn serve(control: Arc<Control>, mut listening: io::Result<UnixListener>, is_public: bool) {
    let listener = loop {
        if let Ok(listener) = listening {
            break listener;
        }
        tokio::time::sleep(LISTEN_AGAIN_AFTER).await;
        listening = listen(control.state_dir.path(), is_public);
    };
    let slots = Arc::new(Semaphore::new(if is_public {
        MAX_PUBLIC_CLIENTS
    } else {
        Semaphore::MAX_PERMITS
    }));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let control = control.clone();
        tokio::spawn(async move {
            let (mut client, _slot) = (ControlClient(BufReader::new(socket)), slot);
            let outcome = execute(&control, &mut client, is_public).await;
            let reply = outcome.unwrap_or_else(|error| Reply::Error(error.to_string()));
            // A client that has gone needs no answer.
            let _ = client.send(&reply).await;
            if matches!(reply, Reply::Identity(_)) {
                control.restart.notify_one();
            }
        });
    }
}

pub(super) struct ControlClient(pub BufReader<UnixStream>);

impl ControlClient {
    async fn request(&mut self, is_public: bool) -> Result<(Caller, Request), ControlError> {
        // The socket's mode keeps others out too, but is set only a moment after the socket exists.
        let user = self.0.get_ref().peer_cred()?.uid();
        let caller =
            if !is_public && users::is_owner(user) { Caller::Owner } else { Caller::User(user) };
        let (mut line, mut input) = (Vec::new(), (&mut self.0).take(MAX_REQUEST));
        let time_limit = if caller == Caller::Owner { Duration::MAX } else { TIME_TO_ASK };
        tokio::time::timeout(time_limit, input.read_until(b'\n', &mut line))
            .await
            .map_err(io::Error::from)??;
        Ok((caller, serde_json::from_slice(&line)?))
    }

    pub(super) async fn send(&mut self, reply: &Reply) -> io::Result<()> {
        let mut line = serde_json::to_vec(reply)?;
        line.push(b'\n');
        self.0.write_all(&line).await
    }
}

/// Returns the last reply, having sent any before it.
async fn execute(
    control: &Control,
    client: &mut ControlClient,
    is_public: bool,
) -> Result<Reply, ControlError> {
    let Control { reports, downloads, members, mirror_edits, store, cache, .. } = control;
    let (caller, request) = client.request(is_public).await?;
    Ok(match request {
        Request::Status => {
            Reply::Status(Box::new(block_in_place(|| report::status(reports, caller))))
        }
        Request::Peers => Reply::Peers(report::peers(reports)),
        Request::Doctor => Reply::Checks(doctor::examine(&control.doctor, caller).await),
        Request::Trust { nodes, all: false, lift: false } if nodes.is_empty() => {
            Reply::Trusted(block_in_place(|| report::trusted(reports)))
        }
        Request::AddMirror { name, kind, upstream } => {
            let add = || mirrors::add(mirror_edits, caller, &name, kind, &upstream);
            Reply::Mirrors(vec![block_in_place(add)?])
        }
        Request::RemoveMirror { name } => {
            Reply::Mirrors(block_in_place(|| mirrors::remove(mirror_edits, caller, &name))?)
        }
        _ if caller != Caller::Owner => {
            return Err(ControlError::Refused(
                match caller {
                    Caller::User(user) if users::is_owner(user) => {
                        "the state directory cannot be used; `coopctl doctor` says why"
                    }
                    _ => "only root and the daemon's own user may do that; run it with sudo",
                }
                .into(),
            ));
        }
        Request::Trust { nodes, all, lift } => {
            block_in_place(|| membership::trust(members, &nodes, all, lift))?;
            Reply::Trusted(block_in_place(|| report::trusted(reports)))
        }
        Request::Firewall => Reply::Firewall(block_in_place(|| control.firewall.report())),
        Request::List => Reply::Objects(block_in_place(|| report::objects(reports))),
        Request::Get { url, body } => {
            Reply::Downloaded(download::get(downloads, client, &url, body).await?)
        }
        Request::Enqueue { url, within_seconds, follow } => {
            let within = Duration::from_secs(within_seconds);
            Reply::Queue(vec![download::enqueue(downloads, &url, within, follow).await?])
        }
        Request::Queue => Reply::Queue(block_in_place(|| control.queue.list())),
        Request::Cancel { url } => {
            let url = url.as_deref().map(Target::parse).transpose()?.map(|target| target.name);
            Reply::Queue(block_in_place(|| control.queue.cancel(url))?)
        }
        Request::Purge { url, mesh } => Reply::Purged(download::purge(downloads, url, mesh).await?),
        Request::Pin { url } => Reply::Pinned(download::pin(downloads, client, &url).await?),
        Request::Unpin { url } => Reply::Pinned(download::unpin(downloads, &url)?),
        Request::Regions { edit } => {
            if let Some(edit) = edit {
                control.mesh.edit_regions(edit)?;
                block_in_place(|| control.state_db.set_regions(control.mesh.signed_regions()))?;
            }
            Reply::Regions(report::regions(reports))
        }
        Request::Invite => Reply::Mesh(block_in_place(|| membership::invite(members))?),
        Request::Join { key } => Reply::Mesh(block_in_place(|| membership::join(members, &key))?),
        Request::Ban { node, lift } => {
            Reply::Banned(block_in_place(|| membership::ban(members, &node, lift))?)
        }
        Request::Export { prefixes } => Reply::Exported(
            archive::export(store, &control.mesh.identity, client, &prefixes).await?,
        ),
        Request::Import => Reply::Imported(archive::import(store, cache, client).await?),
        Request::Ledger => Reply::Ledger(block_in_place(|| report::ledger(reports))),
        Request::Rekey { without, only, dry_run } => {
            Reply::Rekeyed(membership::rekey(members, &without, &only, dry_run).await?)
        }
        Request::NewIdentity => {
            Reply::Identity(block_in_place(|| control.state_db.renew_identity())?.id().to_string())
        }
        Request::Prune { settled } => {
            Reply::Pruned(block_in_place(|| control.ledger.prune(&settled)))
        }
        Request::Watch => return watch(control, client).await,
    })
}

async fn watch(control: &Control, client: &mut ControlClient) -> Result<Reply, ControlError> {
    let (mut events, mut event) = (control.stats.watch(), Event::Watching);
    loop {
        client.send(&Reply::Event(event)).await?;
        event = tokio::select! {
            next = events.recv() => match next {
                Ok(event) => event,
                Err(RecvError::Lagged(events)) => Event::Missed { events },
                Err(RecvError::Closed) => break,
            },
            _ = client.0.read_u8() => break,
        };
    }
    Err(ControlError::Refused("the watch has ended".into()))
}

#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(bytes: &[u8]) {
    let _ = serde_json::from_slice::<Request>(bytes);
    let _ = coopcache_proto::codec::decode::<archive::ExportEntry>(bytes);
}
