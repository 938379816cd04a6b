//! Giving one object to one member. It gets what is here or on its way from the origin, and
//! cannot make this node fetch more.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::content::OPEN_END;
use coopcache_proto::transfer::{Refusal, Reply};
use coopcache_proto::{Name, NodeId};

use super::PeerError;
use super::channel::{Channel, in_time};
use super::uploads::SAY_QUEUED_EVERY;
use crate::cast::Seat;
use crate::daemon::Daemon;
use crate::flight::Outcome;
use crate::object::{Interest, Progress, Via, Whereabouts};
use crate::stats;

const SAY_FETCHING_EVERY: Duration = Duration::from_millis(200);

pub(super) struct Session {
    daemon: Arc<Daemon>,
    reader: NodeId,
    interest: Interest,
    seat: Option<Seat>,
    length_told: bool,
    /// How much of what the origin has sent the reader has been told of.
    progress_told: u64,
    given: u64,
}

impl Session {
    pub(super) async fn open(
        daemon: &Arc<Daemon>,
        channel: &mut Channel,
        name: Name,
        wait: bool,
    ) -> Result<Result<Self, Refusal>, PeerError> {
        let Some(key) = daemon.member.key_of(&name) else { return Ok(Err(Refusal::Missing)) };
        let landed = match daemon.flights.under_way(key).filter(|_| wait) {
            Some(flight) => Some(saying_fetching(channel, flight.outcome(), || 0).await?),
            None => None,
        };
        if matches!(landed.as_deref(), Some(Outcome::Pass(_))) {
            return Ok(Err(Refusal::NotShared));
        }
        let Some(object) = daemon.store.get(key).await else { return Ok(Err(Refusal::Missing)) };
        let mut session = Self {
            daemon: daemon.clone(),
            reader: channel.peer,
            interest: object.peer_interest(0..0),
            seat: Seat::take(daemon, &object.meta(), channel.peer),
            length_told: false,
            progress_told: object.look(|progress| progress.from_origin),
            given: 0,
        };
        Ok(session.tell_head(channel).await?.map(|()| session))
    }

    async fn tell_head(&mut self, channel: &mut Channel) -> Result<Result<(), Refusal>, PeerError> {
        let meta = self.interest.object.meta();
        if !self.daemon.store.may_share(&meta.head.url, meta.kept.personal) {
            return Ok(Err(Refusal::NotShared));
        }
        self.length_told = meta.head.length.is_some();
        in_time(channel.send(&meta.to_reply())).await.map(Ok)
    }

    /// The reader would take its next chunk from a multicast too.
    pub(super) fn listens(&self, rate: Option<u32>, loss: Option<u8>) {
        self.seat.as_ref().inspect(|seat| seat.listens(rate, loss));
    }

    pub(super) async fn give(
        &mut self,
        channel: &mut Channel,
        index: u32,
        may_cast: bool,
    ) -> Result<Result<(), Refusal>, PeerError> {
        self.interest.move_to(index..OPEN_END);
        self.seat.as_ref().inspect(|seat| seat.asks_for(index));
        let object = self.interest.object.clone();
        // Waiting for a chunk that another peer is to bring could go round in a circle.
        let settled = |progress: &mut Progress| match progress.find(index) {
            Whereabouts::Coming(supplier) if supplier.via != Some(Via::Peer) => None,
            Whereabouts::Memory(chunk) => Some((Some(chunk), false)),
            whereabouts => Some((None, matches!(whereabouts, Whereabouts::Disk))),
        };
        let told = &mut self.progress_told;
        let mut progress = || {
            let now = object.look(|progress| progress.from_origin);
            (now - std::mem::replace(told, now)).try_into().unwrap_or(u32::MAX)
        };
        let chunk = match saying_fetching(channel, object.wait_for(settled), &mut progress).await? {
            (None, true) => self.daemon.store.read(&object, index).await,
            (chunk, _) => chunk,
        };
        progress();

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
        let Some(chunk) = chunk else { return Ok(Err(Refusal::Missing)) };
        self.daemon.stats.add(stats::Bytes::ToPeers, chunk.data.len());
        self.given += chunk.data.len() as u64;
        match &self.seat {
            Some(seat) if !may_cast => seat.has_missed(index),
            Some(seat)
                if saying(channel, seat.cast(&meta, index, &chunk), SAY_QUEUED_EVERY, || {
                    Reply::Queued
                })
                .await? =>
            {
                tokio::time::sleep(
                    self.daemon
                        .ledger
                        .credit
                        .delay_for(self.reader, chunk.data.len())
                        .min(SAY_QUEUED_EVERY),
                )
                .await;
                return in_time(channel.send(&Reply::Cast)).await.map(Ok);
            }
            _ => {}
        }
        self.daemon.uploads.send(channel, &chunk, &self.daemon.ledger.credit).await?;
        Ok(Ok(()))
    }
}

/// Waits, and meanwhile shows the reader that this node is alive and how its download moves.
async fn saying_fetching<T>(
    channel: &mut Channel,
    waiting: impl Future<Output = T>,
    mut progress: impl FnMut() -> u32,
) -> Result<T, PeerError> {
    saying(channel, waiting, SAY_FETCHING_EVERY, || Reply::Fetching { progress: progress() }).await
}

async fn saying<T>(
    channel: &mut Channel,
    waiting: impl Future<Output = T>,
    every: Duration,
    mut word: impl FnMut() -> Reply,
) -> Result<T, PeerError> {
    let mut waiting = pin!(waiting);
    loop {
        match tokio::time::timeout(every, &mut waiting).await {
            Ok(result) => return Ok(result),
            Err(_) => in_time(channel.send(&word())).await?,
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.given > 0 {
            let url = || self.interest.object.meta().head.url.clone();
            self.daemon.stats.report(|| Event::Gave {
                url: url(),
                node: self.reader.to_string(),
                bytes: self.given,
            });
        }
    }
}
