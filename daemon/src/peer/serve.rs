//! Taking members' connections: to read from this node, or to pass through it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::transfer::{Refusal, Reply, Request};
use coopcache_proto::{MeshKey, NodeId, Tag};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::block_in_place;
use tokio::time::timeout;
use tracing::debug;

use super::channel::{self, Channel, in_time};
use super::session::Session;
use super::uploads::GIVE_UP_AFTER;
use super::{PeerError, moves};
use crate::daemon::Daemon;
use crate::ledger::Ledger;
use crate::limiter::ConnectionLimiter;
use crate::membership::Membership;
use crate::splice::splice;
use crate::uplink::Gateway;
use crate::{descriptors, stats};

/// A handshake over a poor link takes about this long.
const TIME_TO_GREET: Duration = Duration::from_secs(1);

pub(crate) async fn serve(daemon: Arc<Daemon>, listener: TcpListener) {
    // Anyone can open a connection, so those that have proved nothing yet have a bound of their own.
    let greetings = ConnectionLimiter::new(descriptors::for_greetings, TIME_TO_GREET);
    let connected = Arc::new(Semaphore::new(descriptors::for_members()));
    loop {
        let (socket, from, slot) = greetings.accept(&listener, || daemon.store.close_idle()).await;
        let (daemon, connected) = (daemon.clone(), connected.clone());
        slot.spawn(|greeting| async move {
            let converse = async {
                let key = daemon.mesh.mesh_key().ok_or(Refusal::Unreachable)?;
                let mut channel = in_time(Channel::greet(&daemon.mesh, socket, &key, None)).await?;
                let request = in_time(channel.receive()).await?;
                drop(greeting);
                match connected.try_acquire() {
                    Ok(_place) => answer(&daemon, channel, request).await,
                    Err(_) => Ok(channel.send(&Reply::Refused(Refusal::Busy)).await?),
                }
            };
            if let Err(error) = converse.await {
                debug!("the connection from {from} ended: {error}");
            }
        });
    }
}

async fn answer(
    daemon: &Arc<Daemon>,
    mut channel: Channel,
    mut request: Option<Request>,
) -> Result<(), PeerError> {
    let mut session = None;
    while is_welcome(daemon, &channel.peer, &channel.key) {
        let noted =
            |taken: Result<(), Refusal>| Some(taken.map_or_else(Reply::Refused, |()| Reply::Noted));
        let reply = match (request, &mut session) {
            (Some(Request::Relay { next }), _) => return relay(daemon, channel, next).await,
            (Some(Request::Tunnel { host, port }), _) => {
                return Ok(Gateway::carry(daemon, channel, &host, port).await?);
            }
            (Some(Request::Take { name }), _) => return moves::give(daemon, channel, name).await,
            (Some(Request::Open { name, wait }), _) => {
                match Session::open(daemon, &mut channel, name, wait).await? {
                    Ok(opened) => session.replace(opened).and(None),
                    Err(refusal) => Some(Reply::Refused(refusal)),
                }
            }
            (Some(Request::Get { chunk }), Some(session)) => {
                session.give(&mut channel, chunk, false).await?.err().map(Reply::Refused)
            }
            (Some(Request::Listen { chunk, rate, loss }), Some(session)) => {
                session.listens(rate, loss);
                session.give(&mut channel, chunk, true).await?.err().map(Reply::Refused)
            }
            (Some(Request::Get { .. } | Request::Listen { .. }), None) => {
                Some(Reply::Refused(Refusal::Missing))
            }
            (Some(Request::Receipts(receipts)), _) => {
                noted(block_in_place(|| Ledger::accept(daemon, channel.peer, receipts)))
            }
            (Some(Request::Roster(roster)), _) => {
                block_in_place(|| Membership::enrol(daemon, roster));
                Some(Reply::Noted)
            }
            (Some(Request::Rekey(handover)), _) => {
                noted(block_in_place(|| Membership::take_handover(daemon, handover)))
            }
            (None, _) => Some(Reply::Refused(Refusal::Unsupported)),
        };
        if let Some(reply) = reply {
            in_time(channel.send(&reply)).await?;
        }
        // Closing is how a reader says that it is done.
        let Ok(Ok(next)) = timeout(GIVE_UP_AFTER, channel.receive()).await else { break };
        request = next;
    }
    Ok(())
}

/// A ban or a new key ends what is under way too.
fn is_welcome(daemon: &Daemon, peer: &NodeId, key: &MeshKey) -> bool {
    !daemon.mesh.is_banned(peer) && daemon.mesh.mesh_key().as_ref() == Some(key)
}

/// Counts and paces the bytes that pass through this node for the member on `channel`.
pub(crate) fn passage_meter<'a>(
    daemon: &'a Daemon,
    channel: &Channel,
    count: stats::Bytes,
) -> impl Fn(usize) -> io::Result<Duration> + use<'a> {
    let (peer, key) = (channel.peer, channel.key.clone());
    move |bytes| {
        if !is_welcome(daemon, &peer, &key) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        daemon.stats.add(count, bytes);
        Ok(daemon.uploads.delay_for(bytes))
    }
}

/// Only a neighbour can be named, and only its mesh port is reached.
async fn relay(daemon: &Daemon, mut channel: Channel, next: Tag) -> Result<(), PeerError> {
    let Ok(onward): Result<TcpStream, _> = in_time(channel::dial(&daemon.mesh, next)).await else {
        return Ok(channel.send(&Reply::Refused(Refusal::Unreachable)).await?);
    };
    channel.send(&Reply::Joined).await?;
    let meter = passage_meter(daemon, &channel, stats::Bytes::Relayed);
    Ok(splice(channel.into_socket(), onward, meter).await?)
}
