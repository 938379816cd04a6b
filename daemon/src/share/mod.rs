//! Serving members: reading from this node, passing through it, and what they bring to it.

mod gateway;
mod indexes;
mod membership;
mod moves;
mod multicast;
mod session;
mod trust;
mod uploads;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::transfer::{Refusal, Reply, Request};
use coopcache_proto::{MeshKey, NodeId, Tag};
pub(crate) use gateway::Gateway;
pub(crate) use indexes::OwnMirrors;
pub(crate) use membership::{Membership, MembershipError};
use multicast::Multicasts;
use session::Session;
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::block_in_place;
use tokio::time::timeout;
use tracing::debug;
pub(crate) use uploads::Uploads;

use crate::cache::Cache;
use crate::config::LiveConfig;
use crate::ledger::Ledger;
use crate::mesh::{MeshHandle, Ports};
use crate::metrics::{Counter, Stats};
use crate::origin::Uplink;
use crate::peer::{Channel, GIVE_UP_AFTER, PeerError, channel, in_time};
use crate::store::Store;
use crate::sys::{ConnectionLimiter, Grace, descriptors, splice};

/// A handshake over a poor link takes about this long.
const TIME_TO_GREET: Grace = Grace::millis(1_000, 1_000);

pub(crate) struct PeerServer {
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub uplink: Arc<Uplink>,
    pub ledger: Arc<Ledger>,
    pub membership: Arc<Membership>,
    pub uploads: Arc<Uploads>,
    pub gateway: Arc<Gateway>,
    pub mirrors: Arc<dyn OwnMirrors>,
    pub multicasts: Multicasts,
}

/// Accepts members' connections, once the mesh's ports have opened.
pub(crate) async fn serve(server: Arc<PeerServer>, ports: oneshot::Receiver<Ports>) {
    let Ok(Ports { transfers: listener, multicast: datagrams }) = ports.await else { return };
    if cfg!(feature = "multicast") {
        tokio::spawn(multicast::listen(server.clone(), datagrams));
    }
    // Anyone can open a connection, so those that have proved nothing yet have a bound of their own.
    let greetings = ConnectionLimiter::new(descriptors::has_room_for_greeting, TIME_TO_GREET);
    let connected = Arc::new(Semaphore::new(descriptors::for_members()));
    loop {
        let (socket, from, slot) = greetings.accept(&listener, || server.store.close_idle()).await;
        let (server, connected) = (server.clone(), connected.clone());
        slot.spawn(|greeting| async move {
            let converse = async {
                let keys = server.mesh.present_and_former_keys();
                let mut channel =
                    in_time(Channel::greet(&server.mesh, socket, &keys, None)).await?;
                let request = in_time(channel.receive()).await?;
                drop(greeting);
                match connected.try_acquire() {
                    Ok(_permit) => answer(&server, channel, request).await,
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
    server: &Arc<PeerServer>,
    mut channel: Channel,
    mut request: Option<Request>,
) -> Result<(), PeerError> {
    let mut session = None;
    // A former key is good for one thing: bringing a key that an admin has signed for.
    let is_stranger = server.mesh.mesh_key().as_ref() != Some(&channel.key);
    while is_welcome(server, &channel.peer, &channel.key)
        || (is_stranger && matches!(request, Some(Request::Rekey(_))))
    {
        let noted =
            |taken: Result<(), Refusal>| Some(taken.map_or_else(Reply::Refused, |()| Reply::Noted));
        let reply = match (request, &mut session) {
            (Some(Request::Relay { next }), _) => return relay(server, channel, next).await,
            (Some(Request::Tunnel { host, port }), _) => {
                return Ok(Gateway::carry(server, channel, &host, port).await?);
            }
            (Some(Request::Take { name }), _) => return moves::give(server, channel, name).await,
            (Some(Request::Open { name, wait }), session) => {
                begin(session, Session::open(server, &mut channel, name, wait).await?)
            }
            (Some(Request::Index { url, accept, confirm }), session) => {
                let wanted = (&*url, accept.as_deref(), confirm);
                begin(session, indexes::open(server, &mut channel, wanted).await?)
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
                noted(block_in_place(|| server.ledger.accept(channel.peer, receipts)))
            }
            (Some(Request::HeldReceipts { skip }), _) => {
                Some(Reply::Receipts(block_in_place(|| server.ledger.held_for(channel.peer, skip))))
            }
            (Some(Request::Roster(roster)), _) => {
                block_in_place(|| server.membership.enrol(roster));
                Some(Reply::Noted)
            }
            (Some(Request::Rekey(handover)), _) => {
                noted(block_in_place(|| server.membership.take_handover(handover, is_stranger)))
            }
            (Some(Request::Trust(list)), _) => {
                noted(block_in_place(|| server.membership.trust.take(channel.peer, list)))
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

/// A session has told its head already, so only a refusal is left to send.
fn begin(session: &mut Option<Session>, opened: Result<Session, Refusal>) -> Option<Reply> {
    opened.map(|opened| *session = Some(opened)).err().map(Reply::Refused)
}

/// A ban or a new key ends what is under way too.
fn is_welcome(server: &PeerServer, peer: &NodeId, key: &MeshKey) -> bool {
    !server.mesh.is_banned(peer) && server.mesh.mesh_key().as_ref() == Some(key)
}

/// Counts and paces the bytes that pass through this node for the member on `channel`.
pub(crate) fn passage_meter<'a>(
    server: &'a PeerServer,
    channel: &Channel,
    counter: Counter,
) -> impl Fn(usize) -> io::Result<Duration> + use<'a> {
    let (peer, key) = (channel.peer, channel.key.clone());
    move |bytes| {
        if !is_welcome(server, &peer, &key) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        server.stats.add(counter, bytes);
        Ok(server.uploads.delay_for(bytes))
    }
}

/// Only a neighbour can be named, and only its mesh port is reached.
async fn relay(server: &PeerServer, mut channel: Channel, next: Tag) -> Result<(), PeerError> {
    let Ok(onward): Result<TcpStream, _> = in_time(channel::dial(&server.mesh, next)).await else {
        return Ok(channel.send(&Reply::Refused(Refusal::Unreachable)).await?);
    };
    channel.send(&Reply::Joined).await?;
    let meter = passage_meter(server, &channel, Counter::Relayed);
    Ok(splice(channel.into_socket(), onward, meter).await?)
}
