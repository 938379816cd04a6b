//! Giving one object to one member. It gets what is here or on its way from the origin, and
//! cannot make this node fetch more.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_control::messages::Event;
use coopcache_proto::fetch::Audience;
use coopcache_proto::object::OPEN_END;
use coopcache_proto::transfer::{Features, Refusal, Reply};
use coopcache_proto::{Name, NodeId};

use super::PeerServer;
use super::multicast::Subscription;
use super::uploads::SAY_QUEUED_EVERY;
use crate::cache::Outcome;
use crate::metrics::Counter;
use crate::peer::{Channel, PeerError, in_time};
use crate::store::{Chunk, Interest, Object, Progress, Whereabouts};
use crate::sys::MEMORY;
use crate::types::Via;

const SAY_FETCHING_EVERY: Duration = Duration::from_millis(500);
/// A packet for each follower of each packet from the origin would waste the air.
const GAP_BETWEEN_PARTS: Duration = Duration::from_millis(100);

pub(super) struct Session {
    server: Arc<PeerServer>,
    reader: NodeId,
    interest: Interest,
    subscription: Option<Subscription>,
    length_told: bool,
    /// How many of the bytes from the origin have been reported to the reader.
    progress_told: u64,
    given: u64,
}

impl Session {
    pub(super) async fn open(
        server: &Arc<PeerServer>,
        channel: &mut Channel,
        name: Name,
        wait: bool,
    ) -> Result<Result<Self, Refusal>, PeerError> {
        let Some(key) = server.mesh.key_of(&name) else { return Ok(Err(Refusal::Missing)) };
        let landed = match server.cache.flights.follow(key, audience_of(channel)).filter(|_| wait) {
            // If the flight has turned to another member, the reader should fetch from that member.
            Some(flight) => {
                match with_progress(channel, flight.outcome_from_origin(), || 0).await? {
                    None => return Ok(Err(Refusal::Missing)),
                    landed => landed,
                }
            }
            None => None,
        };
        if matches!(landed.as_deref(), Some(Outcome::Pass(_))) {
            return Ok(Err(Refusal::NotShared));
        }
        // What this node offers is its whole copy, and only its followers want the one to come.
        let object =
            if wait { server.store.get(key).await } else { server.store.settled(key).await };
        let Some(object) = object else { return Ok(Err(Refusal::Missing)) };
        Self::begin(server, channel, &object).await
    }

    pub(super) async fn begin(
        server: &Arc<PeerServer>,
        channel: &mut Channel,
        object: &Arc<Object>,
    ) -> Result<Result<Self, Refusal>, PeerError> {
        let mut session = Self {
            server: server.clone(),
            reader: channel.peer,
            interest: object.peer_interest(audience_of(channel)),
            subscription: Subscription::take(server, &object.meta(), channel.peer),
            length_told: false,
            progress_told: object.look(|progress| progress.from_origin),
            given: 0,
        };
        Ok(session.tell_head(channel).await?.map(|()| session))
    }

    async fn tell_head(&mut self, channel: &mut Channel) -> Result<Result<(), Refusal>, PeerError> {
        let meta = self.interest.object.meta();
        if !self.server.store.may_share(&meta.head.url, meta.kept.personal) {
            return Ok(Err(Refusal::NotShared));
        }
        self.length_told = meta.head.length.is_some();
        in_time(channel.send(&meta.to_reply(&self.server.mesh.identity))).await.map(Ok)
    }

    /// Notes that the reader would take its next chunk from a multicast too.
    pub(super) fn listens(&self, rate: Option<u32>, loss: Option<u8>) {
        self.subscription.as_ref().inspect(|subscription| subscription.listens(rate, loss));
    }

    pub(super) async fn give(
        &mut self,
        channel: &mut Channel,
        index: u32,
        may_multicast: bool,
    ) -> Result<Result<(), Refusal>, PeerError> {
        self.interest.move_to(index..OPEN_END);
        self.subscription.as_ref().inspect(|subscription| subscription.asks_for(index));
        let object = self.interest.object.clone();
        let (chunk, sent) = match self.await_chunk(channel, index).await {
            Err(PeerError::Overloaded(_)) => return Ok(Err(Refusal::Busy)),
            other => other?,
        };

        let meta = object.meta();
        if meta.kept.personal {
            return Ok(Err(Refusal::NotShared));
        }
        if !self.length_told
            && meta.head.length.is_some()
            && let Err(refusal) = self.tell_head(channel).await?
        {
            return Ok(Err(refusal));
        }
        let Some(mut chunk) = chunk else { return Ok(Err(Refusal::Missing)) };
        chunk.seal = chunk.seal.complete(&self.server.mesh.identity, &meta.head, index);
        self.count(chunk.data.len().saturating_sub(sent));
        match self.subscription.as_ref().filter(|_| sent == 0) {
            Some(subscription) if !may_multicast => subscription.has_missed(index),
            Some(subscription) => {
                let multicast = subscription.multicast(&meta, index, &chunk);
                if with_keepalive(channel, multicast, SAY_QUEUED_EVERY, || Reply::Queued).await? {
                    let delay = self.server.ledger.credit.delay_for(self.reader, chunk.data.len());
                    tokio::time::sleep(delay.min(SAY_QUEUED_EVERY)).await;
                    return in_time(channel.send(&Reply::Multicast)).await.map(Ok);
                }
            }
            None => {}
        }
        self.server.uploads.send(channel, &chunk, sent, &self.server.ledger.credit).await?;
        Ok(Ok(()))
    }

    /// Waits while the chunk is on its way from the origin, and passes on what has come of it. Also
    /// returns how many bytes that was.
    async fn await_chunk(
        &mut self,
        channel: &mut Channel,
        index: u32,
    ) -> Result<(Option<Chunk>, usize), PeerError> {
        let (object, takes_parts) =
            (self.interest.object.clone(), channel.features.has(Features::PARTS));
        let mut sent = 0;
        loop {
            let next = async {
                if sent > 0 {
                    let settled = object.wait_for(|progress| Next::of(progress, index, None));
                    let _ = tokio::time::timeout(GAP_BETWEEN_PARTS, settled).await;
                }
                let part_from = takes_parts.then_some(sent);
                object.wait_for(|progress| Next::of(progress, index, part_from)).await
            };
            let told = &mut self.progress_told;
            let mut progress = || {
                let now = object.look(|progress| progress.from_origin);
                (now - std::mem::replace(told, now)).try_into().unwrap_or(u32::MAX)
            };
            let next = with_progress(channel, next, &mut progress).await?;
            progress();
            match next {
                Next::Part(part) => {
                    let credit = &self.server.ledger.credit;
                    self.server.uploads.send_part(channel, &part, credit).await?;
                    self.count(part.len());
                    sent += part.len();
                }
                Next::Disk => {
                    // The chunk counts by itself once it is read.
                    let drawing = MEMORY.draw(object.meta().head.chunk_len(index));
                    let room = with_keepalive(channel, drawing, SAY_QUEUED_EVERY, || Reply::Queued)
                        .await?;
                    let _room = room.map_err(PeerError::Overloaded)?;
                    return Ok((self.server.store.read(&object, index).await, sent));
                }
                Next::Settled(chunk) => return Ok((chunk, sent)),
            }
        }
    }

    fn count(&mut self, bytes: usize) {
        self.server.stats.add(Counter::ToPeers, bytes);
        self.given += bytes as u64;
    }
}

fn audience_of(channel: &Channel) -> Audience {
    if channel.features.has(Features::BACKGROUND) {
        Audience::Background
    } else {
        Audience::Members
    }
}

/// What there is to send of a chunk.
enum Next {
    Part(Bytes),
    Disk,
    Settled(Option<Chunk>),
}

impl Next {
    /// `None` while there is nothing. Parts are given from `part_from` on, if that is set.
    fn of(progress: &Progress, index: u32, part_from: Option<usize>) -> Option<Self> {
        match progress.find(index) {
            // Waiting for a chunk that another peer is to bring could go round in a circle.
            Whereabouts::Coming(supplier) if supplier.via != Some(Via::Peer) => {
                // Where the length has only just become known, the tail is all of the last chunk.
                let is_part = progress.tails.len(index) < progress.meta.head.chunk_len(index);
                let from = part_from.filter(|_| is_part && !progress.meta.kept.personal)?;
                progress.tails.read_own(index, from).map(Self::Part)
            }
            Whereabouts::Memory(chunk) => Some(Self::Settled(Some(chunk))),
            Whereabouts::Disk => Some(Self::Disk),
            _ => Some(Self::Settled(None)),
        }
    }
}

/// Waits, and meanwhile shows the reader that this node is alive and how its download moves.
pub(super) async fn with_progress<T>(
    channel: &mut Channel,
    waiting: impl Future<Output = T>,
    mut progress: impl FnMut() -> u32,
) -> Result<T, PeerError> {
    let fetching = || Reply::Fetching { progress: progress() };
    with_keepalive(channel, waiting, SAY_FETCHING_EVERY, fetching).await
}

async fn with_keepalive<T>(
    channel: &mut Channel,
    waiting: impl Future<Output = T>,
    every: Duration,
    mut keepalive: impl FnMut() -> Reply,
) -> Result<T, PeerError> {
    let mut waiting = pin!(waiting);
    loop {
        match tokio::time::timeout(every, &mut waiting).await {
            Ok(result) => return Ok(result),
            Err(_) => in_time(channel.send(&keepalive())).await?,
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.given > 0 {
            self.server.stats.report(|| {
                let url = self.interest.object.meta().head.url.clone();
                Event::Gave { url, node: self.reader.to_string(), bytes: self.given }
            });
        }
    }
}
