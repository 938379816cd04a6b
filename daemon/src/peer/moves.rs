//! Objects that travel with no client waiting: replicas, and the last copies that the core gives away
//! and takes. Both ends of a move keep to their budget, and it has no upload slot, so no reader waits.

use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::object::Version;
use coopcache_proto::transfer::{Refusal, Reply, Request};
use coopcache_proto::{Name, Replica, Role, Source, Take};
use tokio::time::timeout;
use tracing::debug;

use super::PeerError;
use super::channel::{Channel, in_time};
use super::noise::PIECE;
use super::uploads::GIVE_UP_AFTER;
use crate::clock::Stamp;
use crate::daemon::Daemon;
use crate::ingest::{Chunks, Ingest, Rejection};
use crate::object::{Chunk, Kept, Meta};
use crate::stats::Bytes;

pub(crate) async fn take_move_offer(daemon: Arc<Daemon>, offer: Take) {
    if let Err(error) = take(&daemon, &offer).await {
        debug!("a last copy from {} was not taken: {error}", offer.giver);
    }
    daemon.mesh.tell(coopcache_proto::Event::TakeEnded(offer));
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TakeError {
    #[error(transparent)]
    Peer(#[from] PeerError),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("this node is getting it for a client, or does not share its host")]
    Unwanted,
}

async fn take(
    daemon: &Daemon,
    &Take { giver, name, version, size }: &Take,
) -> Result<(), TakeError> {
    let mut channel = Channel::reach(&daemon.mesh, giver, &[giver.tag()]).await?;
    let ingest =
        open(daemon, &mut channel, Request::Take { name }, (name, Some(version), size)).await?;
    let (url, bytes) = (ingest.meta.head.url.clone(), ingest.length);
    ingest.store(daemon, Role::Primary, &mut Arriving { daemon, channel, is_move: true }).await?;
    daemon.stats.report(|| Event::Took { url, node: giver.to_string(), bytes });
    Ok(())
}

/// Fetches a replica. Its source is paid as by any reader.
pub(crate) async fn copy(
    daemon: &Daemon,
    source: &Source,
    &Replica { name, size }: &Replica,
) -> Result<(), TakeError> {
    let mut channel = Channel::reach(&daemon.mesh, source.node, &source.route).await?;
    let ingest = open(
        daemon,
        &mut channel,
        Request::Open { name, wait: false },
        (name, source.version, size),
    )
    .await?;
    Ok(ingest
        .store(daemon, Role::Secondary, &mut Arriving { daemon, channel, is_move: false })
        .await?)
}

/// Gets the head of an object that is known only by its name, its version and its greatest size.
async fn open(
    daemon: &Daemon,
    channel: &mut Channel,
    request: Request,
    (name, version, size): (Name, Option<Version>, u64),
) -> Result<Ingest, TakeError> {
    channel.yield_to_others();
    in_time(channel.send(&request)).await?;
    let (signed, age) = match in_time(channel.receive()).await? {
        Some(Reply::Head { head, age_millis }) => (head, Duration::from_millis(age_millis)),
        Some(Reply::Refused(refusal)) => return Err(PeerError::from(refusal).into()),
        _ => return Err(PeerError::OUT_OF_TURN.into()),
    };
    let ingest = Ingest::judge(
        daemon,
        Kept { signed, stamp: Stamp::now(), age, personal: false, verified: false },
    )?;
    let head = &ingest.meta.head;
    if (daemon.mesh.name_of(&head.key), Some(head.version)) != (name, version)
        || ingest.length > size
    {
        return Err(PeerError::Breach("its head is not that of its offer").into());
    }
    if ingest.is_welcome_unasked(daemon).await { Ok(ingest) } else { Err(TakeError::Unwanted) }
}

struct Arriving<'a> {
    daemon: &'a Daemon,
    channel: Channel,
    is_move: bool,
}

impl Chunks for Arriving<'_> {
    async fn chunk(&mut self, ingest: &Ingest, index: u32) -> Option<Chunk> {
        let mut data = vec![0; ingest.meta.head.chunk_len(index)];
        if self.is_move {
            self.daemon.mesh.pace_move(data.len()).await;
        }
        in_time(self.channel.send(&Request::Get { chunk: index })).await.ok()?;
        let announcement = async {
            loop {
                match self.channel.receive().await.ok()?? {
                    Reply::Queued => {}
                    Reply::Chunk { seal, length } => return Some((seal, length)),
                    _ => return None,
                }
            }
        };
        let (seal, length) = timeout(GIVE_UP_AFTER, announcement).await.ok()??;
        if length as usize != data.len() || !ingest.has_fit_signer(self.daemon, &seal) {
            return None;
        }
        for piece in data.chunks_mut(PIECE) {
            timeout(GIVE_UP_AFTER, self.channel.receive_bytes(piece)).await.ok()?.ok()?;
        }
        self.daemon
            .stats
            .add(if self.is_move { Bytes::MovedIn } else { Bytes::Replicated }, data.len());
        if !self.is_move {
            self.daemon.ledger.received(self.channel.peer, &self.channel.relays, data.len());
        }
        Some(Chunk { seal, data: data.into() })
    }
}

/// Answers a `Take`. Each chunk is given once, since no receipt pays for it.
pub(super) async fn give(
    daemon: &Daemon,
    mut channel: Channel,
    name: Name,
) -> Result<(), PeerError> {
    let taker = channel.peer;
    let given = || daemon.mesh.offered_to(&taker, &name);
    let object = match given() {
        Some(key) => daemon.store.get(key).await,
        None => None,
    };
    let may_share = |meta: &Meta| daemon.store.may_share(&meta.head.url, meta.kept.personal);
    let Some(object) = object.filter(|object| may_share(&object.meta())) else {
        return in_time(channel.send(&Reply::Refused(Refusal::Missing))).await;
    };
    channel.yield_to_others();
    let meta = object.meta();
    in_time(channel.send(&meta.to_reply())).await?;
    for index in meta.head.chunks() {
        let request = timeout(GIVE_UP_AFTER, channel.receive()).await.or(Err(Refusal::Busy))??;
        if !matches!(request, Some(Request::Get { chunk }) if chunk == index) {
            return Err(PeerError::OUT_OF_TURN);
        }
        let chunk = daemon.store.read(&object, index).await;
        let Chunk { seal, data } = chunk.filter(|_| given().is_some()).ok_or(Refusal::Missing)?;
        in_time(channel.send(&Reply::Chunk { seal, length: data.len() as u32 })).await?;
        for piece in data.chunks(PIECE) {
            daemon.uploads.make_way().await;
            daemon.mesh.pace_move(piece.len()).await;
            tokio::time::sleep(daemon.uploads.delay_for(piece.len())).await;
            timeout(GIVE_UP_AFTER, channel.send_bytes(piece)).await.or(Err(Refusal::Busy))??;
            daemon.stats.add(Bytes::MovedOut, piece.len());
        }
    }
    Ok(())
}
