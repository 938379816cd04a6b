//! Copying from a member with no client waiting: replicas, and the last copies and downloads
//! that neighbours offer.

use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::object::Version;
use coopcache_proto::transfer::{Reply, Request};
use coopcache_proto::{Name, Replica, Role, Source, Take};
use tokio::time::timeout;
use tracing::debug;

use super::Copier;
use crate::cache::{Chunks, Ingest, Rejection};
use crate::metrics::Counter;
use crate::peer::{Channel, GIVE_UP_AFTER, PIECE, PeerError, in_time};
use crate::store::{Chunk, Kept};

/// A chunk that is handed on has first to cross the giver's line, and that may have outages.
const SLOWEST_CHUNK: Duration = Duration::from_mins(20);
const NOT_AS_OFFERED: PeerError = PeerError::Breach("its head is not that of its offer");

pub(crate) async fn take_move_offer(copier: Arc<Copier>, offer: Take) {
    if let Err(error) = take(&copier, &offer).await {
        debug!("a last copy from {} was not taken: {error}", offer.giver);
    }
    copier.mesh.tell(coopcache_proto::Event::TakeEnded(offer));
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

async fn take(copier: &Copier, offer: &Take) -> Result<(), TakeError> {
    let &Take { giver, name, version, size, ref part } = offer;
    let mut channel = Channel::reach(&copier.mesh, giver, &[giver.tag()]).await?;
    let ingest = open(copier, &mut channel, Request::Take { name }, (name, Some(version))).await?;
    let url = ingest.meta.head.url.clone();
    let bytes = match part.clone() {
        Some(part) => {
            let mut chunks = Arriving { copier, channel, cause: Cause::HandedOn };
            ingest.store_part(&copier.cache, part, &mut chunks).await.map(|()| size)?
        }
        None => {
            let bytes = welcome(copier, &ingest, size).await?;
            let mut chunks = Arriving { copier, channel, cause: Cause::Evicted };
            ingest.store(&copier.cache, Role::Primary, &mut chunks).await.map(|()| bytes)?
        }
    };
    copier.stats.report(|| Event::Took { url, node: giver.to_string(), bytes });
    Ok(())
}

/// Fetches a replica. No client has asked for it, so it costs this node nothing.
pub(crate) async fn copy(
    copier: &Copier,
    source: &Source,
    &Replica { name, size }: &Replica,
) -> Result<(), TakeError> {
    let mut channel = Channel::reach(&copier.mesh, source.node, &source.route).await?;
    let request = Request::Open { name, wait: false };
    let ingest = open(copier, &mut channel, request, (name, source.version)).await?;
    welcome(copier, &ingest, size).await?;
    let mut chunks = Arriving { copier, channel, cause: Cause::Replica };
    Ok(ingest.store(&copier.cache, Role::Secondary, &mut chunks).await?)
}

/// Gets the head of an object that is known only by its name and its version.
async fn open(
    copier: &Copier,
    channel: &mut Channel,
    request: Request,
    (name, version): (Name, Option<Version>),
) -> Result<Ingest, TakeError> {
    channel.yield_to_others();
    in_time(channel.send(&request)).await?;
    let (signed, age) = match in_time(channel.receive()).await? {
        Some(Reply::Head { head, age_millis }) => (head, Duration::from_millis(age_millis)),
        Some(Reply::Refused(refusal)) => return Err(PeerError::from(refusal).into()),
        _ => return Err(PeerError::OUT_OF_TURN.into()),
    };
    let ingest = Ingest::judge(&copier.cache, Kept::received(signed, age))?;
    let head = &ingest.meta.head;
    let is_as_offered = (copier.mesh.name_of(&head.key), Some(head.version)) == (name, version);
    if is_as_offered { Ok(ingest) } else { Err(NOT_AS_OFFERED.into()) }
}

/// Returns the length of an object that is to be taken whole, and may have `size` bytes at most.
async fn welcome(copier: &Copier, ingest: &Ingest, size: u64) -> Result<u64, TakeError> {
    if ingest.length > size {
        return Err(NOT_AS_OFFERED.into());
    }
    let is_welcome = ingest.is_welcome_unasked(&copier.cache).await;
    if is_welcome { Ok(ingest.length) } else { Err(TakeError::Unwanted) }
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Evicted,
    HandedOn,
    Replica,
}

struct Arriving<'a> {
    copier: &'a Copier,
    channel: Channel,
    cause: Cause,
}

impl Chunks for Arriving<'_> {
    async fn chunk(&mut self, ingest: &Ingest, index: u32) -> Option<Chunk> {
        let mut data = vec![0; ingest.meta.head.chunk_len(index)];
        if self.cause == Cause::Evicted {
            self.copier.mesh.pace_move(data.len()).await;
        }
        in_time(self.channel.send(&Request::Get { chunk: index })).await.ok()?;
        let announcement = async {
            loop {
                match timeout(GIVE_UP_AFTER, self.channel.receive()).await.ok()?.ok()?? {
                    Reply::Queued | Reply::Fetching { .. } => {}
                    Reply::Chunk { seal, length } => return Some((seal, length)),
                    _ => return None,
                }
            }
        };
        let patience = if self.cause == Cause::HandedOn { SLOWEST_CHUNK } else { GIVE_UP_AFTER };
        let (seal, length) = timeout(patience, announcement).await.ok()??;
        if length as usize != data.len() || !ingest.has_fit_signer(&self.copier.cache, &seal) {
            return None;
        }
        for piece in data.chunks_mut(PIECE) {
            timeout(GIVE_UP_AFTER, self.channel.receive_bytes(piece)).await.ok()?.ok()?;
        }
        if self.cause != Cause::Replica {
            self.copier.stats.add(Counter::MovedIn, data.len());
        } else {
            self.copier.stats.add(Counter::Replicated, data.len());
            self.copier.ledger.received(self.channel.provision(false), data.len());
        }
        Some(Chunk { seal, data: data.into() })
    }
}
