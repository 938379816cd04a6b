//! Moving the last copies that the core gives away and takes. Both ends keep to their own budget,
//! and a move has no upload slot, so no reader ever waits for one.

use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::transfer::{Refusal, Reply, Request};
use coopcache_proto::{Name, NodeId, ObjectKey, Take};
use tokio::time::timeout;
use tracing::debug;

use super::PeerError;
use super::channel::{Channel, in_time};
use super::noise::PIECE;
use super::uploads::GIVE_UP_AFTER;
use crate::clock::Stamp;
use crate::daemon::Daemon;
use crate::intake::{Chunks, Intake, Rejection};
use crate::object::{Chunk, Kept, Meta};
use crate::stats::Bytes;

pub(crate) async fn take_gift(daemon: Arc<Daemon>, offer: Take) {
    if let Err(error) = take(&daemon, &offer).await {
        debug!("a last copy from {} was not taken: {error}", offer.giver);
    }
    daemon.member.with(|node, now| node.take_ended(now, &offer));
}

#[derive(Debug, thiserror::Error)]
enum TakeError {
    #[error(transparent)]
    Peer(#[from] PeerError),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("this node is getting it for a client, or does not share its host")]
    Unwanted,
}

async fn take(daemon: &Daemon, offer: &Take) -> Result<(), TakeError> {
    let member = &daemon.member;
    let mut channel = Channel::reach(member, offer.giver, &[offer.giver.tag()]).await?;
    channel.yield_to_others();
    in_time(channel.send(&Request::Take { name: offer.name })).await?;
    let (signed, age) = match in_time(channel.receive()).await? {
        Some(Reply::Head { head, age_millis }) => (head, Duration::from_millis(age_millis)),
        Some(Reply::Refused(refusal)) => return Err(PeerError::from(refusal).into()),
        _ => return Err(PeerError::OUT_OF_TURN.into()),
    };
    let signer = signed.signer();
    let kept = Kept { signed, stamp: Stamp::now(), age, personal: false, verified: false };
    let intake = Intake::judge(daemon, kept)?;
    let (meta, bytes) = (intake.meta.clone(), intake.length);
    let name = member.with(|node, _| node.name_of(&meta.head.key));
    if (name, meta.head.version) != (offer.name, offer.version) || bytes > offer.size {
        return Err(PeerError::Breach("its head is not that of its offer").into());
    }
    if !intake.is_welcome_unasked(daemon).await {
        return Err(TakeError::Unwanted);
    }
    let sole_signer = intake.digest.is_none().then_some(signer);
    intake.store(daemon, &mut Arriving { daemon, channel, meta: &meta, sole_signer }).await?;
    daemon.stats.report(|| Event::Took {
        url: meta.head.url,
        node: offer.giver.to_string(),
        bytes,
    });
    Ok(())
}

struct Arriving<'a> {
    daemon: &'a Daemon,
    channel: Channel,
    meta: &'a Meta,
    /// A mirror may later judge the copy by its head, so no stranger's chunk may hide behind that.
    sole_signer: Option<NodeId>,
}

impl Chunks for Arriving<'_> {
    async fn chunk(&mut self, index: u32) -> Option<Chunk> {
        let mut data = vec![0; self.meta.head.chunk_len(index)];
        pace(self.daemon, data.len()).await;
        in_time(self.channel.send(&Request::Get { chunk: index })).await.ok()?;
        let reply = timeout(GIVE_UP_AFTER, self.channel.receive()).await.ok()?.ok()??;
        let Reply::Chunk { seal, length } = reply else { return None };
        let is_alien = |signer| signer != seal.signer && !self.daemon.member.trusts(&seal.signer);
        if length as usize != data.len() || self.sole_signer.is_some_and(is_alien) {
            return None;
        }
        for piece in data.chunks_mut(PIECE) {
            timeout(GIVE_UP_AFTER, self.channel.receive_bytes(piece)).await.ok()?.ok()?;
        }
        self.daemon.stats.add(Bytes::MovedIn, data.len());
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
    let given = || -> Option<ObjectKey> {
        daemon.member.with(|node, _| node.key_of(&name).filter(|_| node.is_given_to(&name, &taker)))
    };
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
            pace(daemon, piece.len()).await;
            tokio::time::sleep(daemon.uploads.delay_for(piece.len())).await;
            timeout(GIVE_UP_AFTER, channel.send_bytes(piece)).await.or(Err(Refusal::Busy))??;
            daemon.stats.add(Bytes::MovedOut, piece.len());
        }
    }
    Ok(())
}

async fn pace(daemon: &Daemon, bytes: usize) {
    tokio::time::sleep(daemon.member.with(|node, now| node.pace_move(now, bytes as u64))).await;
}
