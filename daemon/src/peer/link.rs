//! Reading one object from one member, and believing none of it unchecked.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::content::{BadChunk, CHUNK_SIZE, Head, MAX_LENGTH, Seal};
use coopcache_proto::transfer::{Refusal, Reply, Request};
use coopcache_proto::{Impatience, ObjectKey, Patience, Signed, Source};

use super::PeerError;
use super::channel::{Channel, in_time};
use super::noise::PIECE;
use crate::clock::Stamp;
use crate::daemon::Daemon;
use crate::ledger::Ledger;
use crate::member::Member;
use crate::object::{Chunk, Kept, Meta};
use crate::stats;
use crate::target::Target;

/// A source says once a second that we are queued. After so many times, another may do better.
const MAX_QUEUED: u32 = 30;
/// Progress is only claimed, so no more than this is believed before a chunk bears it out.
const MAX_CREDIT: u64 = 2 * CHUNK_SIZE;

pub(crate) struct Link {
    pub source: Source,
    /// The source's head. It changes once if the length was unknown at first.
    pub meta: Meta,
    /// The chunks asked for and not yet here.
    pub asked: VecDeque<u32>,
    member: Arc<Member>,
    ledger: Arc<Ledger>,
    target: Target,
    line: Line,
    /// The bytes of chunks that have come, and how long the link took over them.
    timed: (u64, Duration),
    /// The bytes a second at which the last chunk came, its time in the source's queue included.
    untold_rate: Option<u32>,
}

pub(crate) enum Delivery {
    Chunk(Chunk),
    Cast,
    /// The object turned out to end before it.
    PastTheEnd,
}

/// A channel on which waiting has its limits.
struct Line {
    channel: Channel,
    patience: Patience,
    longest_standstill: Duration,
    credit: u64,
    /// Since when the next chunk has been held up by nothing but the air.
    due_since: Option<Instant>,
}

impl Link {
    pub(crate) async fn open(
        daemon: &Daemon,
        source: Source,
        target: &Target,
        key: ObjectKey,
    ) -> Result<Self, PeerError> {
        let (member, target) = (daemon.member.clone(), target.clone());
        let mut line = Line {
            channel: Channel::reach(&member, source.node, &source.route).await?,
            patience: Patience::new(daemon.uplink.rate()),
            longest_standstill: daemon.config.get().uplink.timeout,
            credit: 0,
            due_since: None,
        };
        let name = member.with(|node, _| node.name_of(&key));
        line.channel.send(&Request::Open { name, wait: source.claimant }).await?;
        let Reply::Head { head, age_millis } = line.reply().await? else {
            return Err(PeerError::OUT_OF_TURN);
        };
        let meta = check_head(&member, &target, head, age_millis)?;
        if meta.head.key != key || meta.head.url != target.name {
            return Err(PeerError::Breach("its head is another object's"));
        }
        Ok(Self {
            source,
            meta,
            asked: VecDeque::new(),
            member,
            ledger: daemon.ledger.clone(),
            target,
            line,
            timed: Default::default(),
            untold_rate: None,
        })
    }

    /// By unicast.
    pub(crate) async fn ask(&mut self, chunk: u32) -> Result<(), PeerError> {
        self.request(chunk, Request::Get { chunk }).await
    }

    /// In whichever way the source finds best. A source that has not been timed yet cannot tell.
    pub(crate) async fn listen_for(
        &mut self,
        chunk: u32,
        loss: Option<u8>,
    ) -> Result<(), PeerError> {
        let rate = self.untold_rate.take();
        self.request(chunk, Request::Listen { chunk, rate, loss }).await
    }

    async fn request(&mut self, chunk: u32, request: Request) -> Result<(), PeerError> {
        if self.asked.is_empty() {
            self.line.due_since = Some(Instant::now());
        }
        self.asked.push_back(chunk);
        in_time(self.line.channel.send(&request)).await
    }

    /// The answer to the oldest request.
    pub(crate) async fn receive(&mut self) -> Result<Delivery, PeerError> {
        let index = *self.asked.front().ok_or(PeerError::OUT_OF_TURN)?;
        let chunk = loop {
            match self.line.reply().await {
                Ok(Reply::Head { head, age_millis }) if self.meta.head.length.is_none() => {
                    let meta = check_head(&self.member, &self.target, head, age_millis)?;
                    if meta.head.length.is_none() || !self.meta.has_same_bytes(&meta.head) {
                        return Err(PeerError::Breach("its head changed to another version"));
                    }
                    self.meta = meta;
                }
                Ok(Reply::Chunk { seal, length }) => {
                    break Delivery::Chunk(self.take_chunk(index, seal, length as usize).await?);
                }
                Ok(Reply::Cast) => break Delivery::Cast,
                Err(PeerError::Refused(Refusal::Missing))
                    if index >= self.meta.head.chunks().end =>
                {
                    break Delivery::PastTheEnd;
                }
                Ok(_) => return Err(PeerError::OUT_OF_TURN),
                Err(error) => return Err(error),
            }
        };
        self.asked.pop_front();
        self.line.due_since = Some(Instant::now());
        Ok(chunk)
    }

    async fn take_chunk(
        &mut self,
        index: u32,
        seal: Seal,
        length: usize,
    ) -> Result<Chunk, PeerError> {
        if length == 0 || length != self.meta.head.chunk_len(index) {
            return Err(BadChunk::Length.into());
        }
        let (mut data, began) = (vec![0; length], Instant::now());
        self.line.read(&mut data).await?;
        let took = self.line.due_since.unwrap_or(began).elapsed();
        self.untold_rate = Some((length as f64 / took.as_secs_f64()) as u32);
        self.member.stats.add(stats::Bytes::FromPeers, length);
        seal.check(&self.meta.head, index, &data)?;
        self.member.judge(&seal.signer, self.target.provenance())?;
        self.ledger.received(self.source.node, &self.line.channel.relays, length);
        self.timed = (self.timed.0 + length as u64, self.timed.1 + began.elapsed());
        Ok(Chunk { seal, data: data.into() })
    }
}

/// Tells the core how well the link did.
impl Drop for Link {
    fn drop(&mut self) {
        if self.timed.0 > 0 {
            self.member.with(|node, _| node.transferred(&self.source, self.timed.0, self.timed.1));
        }
    }
}

fn check_head(
    member: &Member,
    target: &Target,
    signed: Signed<Head>,
    age_millis: u64,
) -> Result<Meta, PeerError> {
    let head =
        signed.verified().ok_or(PeerError::Breach("a head's signature is not its signer's"))?;
    member.judge(&signed.signer(), target.provenance())?;
    if let Some(own) = Meta::of_content(&member.identity, target, head.length) {
        let fits =
            own.has_same_bytes(&head) && head.length.is_none_or(|length| length <= MAX_LENGTH);
        return if fits { Ok(own) } else { Err(PeerError::Breach("its head is another object's")) };
    }
    let age = Duration::from_millis(age_millis).max(Duration::from_secs(head.age));
    Meta::read(Kept { signed, stamp: Stamp::now(), age, personal: false, verified: false })
        .ok_or(PeerError::Breach("a head is malformed"))
}

impl Line {
    /// The next reply that is more than a sign of life.
    async fn reply(&mut self) -> Result<Reply, PeerError> {
        let (mut queued, mut moved) = (0, Instant::now());
        loop {
            let began = Instant::now();
            match in_time(self.channel.receive()).await?.ok_or(PeerError::OUT_OF_TURN)? {
                Reply::Fetching { progress } => {
                    let believed = u64::from(progress).min(MAX_CREDIT - self.credit);
                    self.credit += believed;
                    self.due_since = None;
                    self.patience.note(began.elapsed(), believed, true)?;
                    if believed > 0 {
                        moved = Instant::now();
                    } else if moved.elapsed() > self.longest_standstill {
                        return Err(Impatience::Stalled.into());
                    }
                }
                Reply::Queued if queued < MAX_QUEUED => queued += 1,
                Reply::Queued => return Err(Refusal::Busy.into()),
                Reply::Refused(refusal) => return Err(refusal.into()),
                reply => return Ok(reply),
            }
        }
    }

    async fn read(&mut self, data: &mut [u8]) -> Result<(), PeerError> {
        for piece in data.chunks_mut(PIECE) {
            let began = Instant::now();
            in_time(self.channel.receive_bytes(piece)).await?;
            // What was believed as progress does not count twice, nor does the time that it takes.
            let credited = self.credit.min(piece.len() as u64);
            self.credit -= credited;
            if credited == 0 {
                self.patience.note(began.elapsed(), piece.len() as u64, false)?;
            }
        }
        self.credit = 0;
        Ok(())
    }
}
