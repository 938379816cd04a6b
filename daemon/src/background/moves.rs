//! Copying from a member with no client waiting: replicas, and the last copies that neighbours offer.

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
    let &Take { giver, name, version, size } = offer;
    let mut channel = Channel::reach(&copier.mesh, giver, &[giver.tag()]).await?;
    let ingest =
        open(copier, &mut channel, Request::Take { name }, (name, Some(version), size)).await?;
    let (url, bytes) = (ingest.meta.head.url.clone(), ingest.length);
    let mut chunks = Arriving { copier, channel, is_move: true };
    ingest.store(&copier.cache, Role::Primary, &mut chunks).await?;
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
    let ingest = open(copier, &mut channel, request, (name, source.version, size)).await?;
    let mut chunks = Arriving { copier, channel, is_move: false };
    Ok(ingest.store(&copier.cache, Role::Secondary, &mut chunks).await?)
}

/// Gets the head of an object that is known only by its name, its version and its greatest size.
async fn open(
    copier: &Copier,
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
    let ingest = Ingest::judge(&copier.cache, Kept::received(signed, age))?;
    let head = &ingest.meta.head;
    if (copier.mesh.name_of(&head.key), Some(head.version)) != (name, version)
        || ingest.length > size
    {
        return Err(PeerError::Breach("its head is not that of its offer").into());
    }
    let is_welcome = ingest.is_welcome_unasked(&copier.cache).await;
    if is_welcome { Ok(ingest) } else { Err(TakeError::Unwanted) }
}

struct Arriving<'a> {
    copier: &'a Copier,
    channel: Channel,
    is_move: bool,
}

impl Chunks for Arriving<'_> {
    async fn chunk(&mut self, ingest: &Ingest, index: u32) -> Option<Chunk> {
        let mut data = vec![0; ingest.meta.head.chunk_len(index)];
        if self.is_move {
            self.copier.mesh.pace_move(data.len()).await;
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
        if length as usize != data.len() || !ingest.has_fit_signer(&self.copier.cache, &seal) {
            return None;
        }
        for piece in data.chunks_mut(PIECE) {
            timeout(GIVE_UP_AFTER, self.channel.receive_bytes(piece)).await.ok()?.ok()?;
        }
        if self.is_move {
            self.copier.stats.add(Counter::MovedIn, data.len());
        } else {
            self.copier.stats.add(Counter::Replicated, data.len());
            self.copier.ledger.received(self.channel.provision(false), data.len());
        }
        Some(Chunk { seal, data: data.into() })
    }
}
