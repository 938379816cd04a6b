//! Giving a neighbour what the core has offered it: a last copy, or a part of a download. A move has
//! no upload slot, so no reader waits for it.

use std::ops::Range;
use std::time::{Duration, Instant};

use coopcache_proto::fetch::SourceFault;
use coopcache_proto::object::OPEN_END;
use coopcache_proto::transfer::{Refusal, Reply, Request};
use coopcache_proto::{Event, Giving, Name, ObjectKey};
use tokio::time::timeout;

use super::PeerServer;
use super::session::with_progress;
use crate::metrics::Counter;
use crate::peer::{Channel, GIVE_UP_AFTER, PIECE, PeerError, in_time};
use crate::store::{Chunk, Meta, Progress, Whereabouts};
use crate::sys::clock;
use crate::types::Via;

/// A taker may keep a download waiting this long, and for `DELAY_PER_CHUNK` more with each chunk
/// that it takes. So no client is slowed to less than 1 MiB/s for long.
const DELAY_ALLOWED: Duration = Duration::from_secs(5);
const DELAY_PER_CHUNK: Duration = Duration::from_millis(250);

/// Answers a `Take`. Each chunk is given once, since no receipt pays for it.
pub(super) async fn give(
    server: &PeerServer,
    mut channel: Channel,
    name: Name,
) -> Result<(), PeerError> {
    let taker = channel.peer;
    if let Some((key, part)) = server.mesh.begin_part(&name, &taker) {
        let given = give_part(server, &mut channel, key, part).await;
        server.mesh.tell(Event::Giving(key, taker, Giving::Over));
        return given;
    }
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
    in_time(channel.send(&meta.to_reply(&server.mesh.identity))).await?;
    for index in meta.head.chunks() {
        expect_get(&mut channel, index).await?;
        let chunk = server.store.read(&object, index).await;
        let Chunk { seal, data } = chunk.filter(|_| offered().is_some()).ok_or(Refusal::Missing)?;
        let seal = seal.complete(&server.mesh.identity, &meta.head, index);
        in_time(channel.send(&Reply::Chunk { seal, length: data.len() as u32 })).await?;
        for piece in data.chunks(PIECE) {
            server.uploads.make_way().await;
            server.mesh.pace_move(piece.len()).await;
            send(server, &mut channel, piece).await?;
        }
    }
    Ok(())
}

/// Gives each chunk as it comes from the origin.
async fn give_part(
    server: &PeerServer,
    channel: &mut Channel,
    key: ObjectKey,
    part: Range<u32>,
) -> Result<(), PeerError> {
    let taker = channel.peer;
    let tell = |news| server.mesh.tell(Event::Giving(key, taker, news));
    let place = server.cache.handing_on.place(&key).ok_or(Refusal::Missing)?;
    let (object, mut delay_allowed) = (&place.object, DELAY_ALLOWED);
    place.move_to(part.start..OPEN_END);
    in_time(channel.send(&object.meta().to_reply(&server.mesh.identity))).await?;
    for index in part {
        let (began, is_behind) = (Instant::now(), object.look(|it| it.is_held_up_by(index)));
        expect_get(channel, index).await?;
        let arrival = object.wait_for(|progress| arrived(progress, index));
        let chunk = match with_progress(channel, arrival, || 0).await? {
            None if object.look(|it| it.on_disk.contains(index)) => {
                server.store.read(object, index).await
            }
            chunk => chunk,
        };
        let Some(Chunk { seal, data }) = chunk.filter(|_| !object.meta().kept.personal) else {
            tell(Giving::DownloadStopped);
            return Err(Refusal::Missing.into());
        };
        tell(Giving::Sent(index + 1));
        place.move_to(index + 1..OPEN_END);
        let seal = seal.complete(&server.mesh.identity, &object.meta().head, index);
        in_time(channel.send(&Reply::Chunk { seal, length: data.len() as u32 })).await?;
        for piece in data.chunks(PIECE) {
            send(server, channel, piece).await?;
        }
        if is_behind {
            delay_allowed = (delay_allowed + DELAY_PER_CHUNK)
                .checked_sub(began.elapsed())
                .ok_or(SourceFault::Trickle)?;
        }
    }
    Ok(())
}

/// `None` while the chunk is on its way from the origin, and then the chunk if it is in memory.
fn arrived(progress: &Progress, index: u32) -> Option<Option<Chunk>> {
    match progress.find(index) {
        Whereabouts::Coming(supplier) if supplier.via != Some(Via::Peer) => None,
        Whereabouts::Memory(chunk) => Some(Some(chunk)),
        _ => Some(None),
    }
}

async fn expect_get(channel: &mut Channel, index: u32) -> Result<(), PeerError> {
    match timeout(GIVE_UP_AFTER, channel.receive()).await.or(Err(Refusal::Busy))?? {
        Some(Request::Get { chunk }) if chunk == index => Ok(()),
        _ => Err(PeerError::OUT_OF_TURN),
    }
}

async fn send(server: &PeerServer, channel: &mut Channel, piece: &[u8]) -> Result<(), PeerError> {
    clock::pause(server.uploads.delay_for(piece.len())).await;
    timeout(GIVE_UP_AFTER, channel.send_bytes(piece)).await.or(Err(Refusal::Busy))??;
    server.stats.add(Counter::MovedOut, piece.len());
    Ok(())
}
