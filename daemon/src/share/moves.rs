//! Giving a neighbour the last copy that the core has offered it. A move keeps to its budget and has
//! no upload slot, so no reader waits for it.

use coopcache_proto::Name;
use coopcache_proto::transfer::{Refusal, Reply, Request};
use tokio::time::timeout;

use super::PeerServer;
use crate::metrics::Counter;
use crate::peer::{Channel, GIVE_UP_AFTER, PIECE, PeerError, in_time};
use crate::store::{Chunk, Meta};

/// Answers a `Take`. Each chunk is given once, since no receipt pays for it.
pub(super) async fn give(
    server: &PeerServer,
    mut channel: Channel,
    name: Name,
) -> Result<(), PeerError> {
    let taker = channel.peer;
    let offered = || server.mesh.offered_to(&taker, &name);
    let object = match offered() {
        Some(key) => server.store.settled(key).await,
        None => None,
    };
    let may_share = |meta: &Meta| server.store.may_share(&meta.head.url, meta.kept.personal);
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
        let chunk = server.store.read(&object, index).await;
        let Chunk { seal, data } = chunk.filter(|_| offered().is_some()).ok_or(Refusal::Missing)?;
        in_time(channel.send(&Reply::Chunk { seal, length: data.len() as u32 })).await?;
        for piece in data.chunks(PIECE) {
            server.uploads.make_way().await;
            server.mesh.pace_move(piece.len()).await;
            tokio::time::sleep(server.uploads.delay_for(piece.len())).await;
            timeout(GIVE_UP_AFTER, channel.send_bytes(piece)).await.or(Err(Refusal::Busy))??;
            server.stats.add(Counter::MovedOut, piece.len());
        }
    }
    Ok(())
}
