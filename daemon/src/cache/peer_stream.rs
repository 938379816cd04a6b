//! Reading one object from one member, and believing no more of it than the trust rules allow.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::fetch::{Audience, FetchEvent, Sign};
use coopcache_proto::object::{Head, MAX_LENGTH};
use coopcache_proto::transfer::{Features, Refusal, Reply, Request};
use coopcache_proto::{BadChunk, Event, NodeId, ObjectKey, Seal, Signed, Source};

use super::{Driver, Reviews};
use crate::ledger::Provision;
use crate::mesh::MeshHandle;
use crate::metrics::Counter;
use crate::peer::{Channel, PIECE, PeerError, in_time};
use crate::store::{Chunk, Kept, Meta};
use crate::types::{Target, Via};

/// A whole chunk that takes longer than this over the radio is shown as it comes. A quicker one is
/// checked first, so that a wrong one can be replaced unseen.
const SLOW_CHUNK: Duration = Duration::from_secs(1);

const ANOTHER_OBJECT: PeerError = PeerError::Breach("its head is another object's");

pub(crate) struct PeerStream {
    pub source: Source,
    /// The source's head. It changes once if the length was unknown at first.
    pub meta: Meta,
    /// The origin, if the source fetches the object for this node's sake.
    pub via: Via,
    /// The chunks asked for and not yet here.
    pub asked: VecDeque<u32>,
    incoming: Incoming,
    watched: WatchedChannel,
    /// The bytes of the chunks that have come, and how long their transfer took.
    timed: (u64, Duration),
    /// The bytes a second at which the last chunk came, its time in the source's queue included.
    untold_rate: Option<u32>,
}

/// The chunk that was asked for first, as far as it has come.
#[derive(Default)]
struct Incoming {
    data: Vec<u8>,
    /// How much of that has been delivered in parts.
    shown: usize,
    /// Once the source has it whole: its seal, and when and at which byte the rest began.
    sealed: Option<(Seal, Instant, usize)>,
}

pub(crate) enum Delivery {
    Chunk(Chunk),
    /// [`PeerStream::start_of_chunk`] has grown beyond `from`. The chunk is still asked for.
    Part {
        from: usize,
    },
    /// The source has nothing yet, and waits for the origin.
    Fetching,
    Multicast,
    /// The object turned out to end before this chunk.
    PastTheEnd,
}

/// A channel on which the download's driver sees every sign of life.
struct WatchedChannel {
    channel: Channel,
    driver: Arc<Driver>,
    reviews: Reviews,
    handshake: Duration,
    /// Since when the next chunk has been delayed only by the radio, not by the source's uplink.
    due_since: Option<Instant>,
}

impl PeerStream {
    pub(crate) async fn open(
        driver: &Arc<Driver>,
        source: Source,
        key: ObjectKey,
    ) -> Result<Self, PeerError> {
        let open = Request::Open { name: driver.cache.mesh.name_of(&key), wait: source.claimant };
        let stream = Self::ask_for_head(driver, source, &open).await?;
        if stream.meta.head.key == key { Ok(stream) } else { Err(ANOTHER_OBJECT) }
    }

    /// The caller checks that the head is of the variant that it wants.
    pub(crate) async fn ask_for_head(
        driver: &Arc<Driver>,
        source: Source,
        request: &Request,
    ) -> Result<Self, PeerError> {
        let (mesh, target, began) = (&driver.cache.mesh, &driver.request.target, Instant::now());
        let features = match driver.audience() {
            Audience::Background => Features::PARTS.with(Features::BACKGROUND),
            _ => Features::PARTS,
        };
        let mut watched = WatchedChannel {
            channel: Channel::reach_with(mesh, source.node, &source.route, features).await?,
            driver: driver.clone(),
            reviews: Reviews::of(Some(source.node)),
            handshake: began.elapsed(),
            due_since: None,
        };
        watched.channel.send(request).await?;
        watched.begin_to_wait();
        let mut via = Via::Peer;
        let (head, age_millis) = loop {
            match watched.reply().await? {
                Reply::Head { head, age_millis } => break (head, age_millis),
                Reply::Fetching { .. } => {}
                Reply::FromOrigin => via = Via::Origin,
                _ => return Err(PeerError::OUT_OF_TURN),
            }
        };
        let meta = check_head(mesh, target, head, age_millis)?;
        if meta.head.url != target.name && target.class.digest().is_none() {
            return Err(ANOTHER_OBJECT);
        }
        let (asked, incoming, timed) = Default::default();
        Ok(Self { source, meta, via, asked, incoming, watched, timed, untold_rate: None })
    }

    /// Requests a chunk by unicast.
    pub(crate) async fn ask(&mut self, chunk: u32) -> Result<(), PeerError> {
        self.request(chunk, Request::Get { chunk }).await
    }

    /// Requests a chunk by unicast or multicast, as the source finds best. The source cannot choose
    /// until it has been told a measured rate.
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
            self.watched.due_since = Some(Instant::now());
        }
        self.asked.push_back(chunk);
        in_time(self.watched.channel.send(&request)).await
    }

    /// No seal covers these bytes yet, but the channel proves that a trusted member sent them.
    pub(crate) fn start_of_chunk(&self) -> &[u8] {
        &self.incoming.data[..self.incoming.shown]
    }

    /// If so, it is the radio and not the origin that makes the chunk come in parts.
    pub(crate) fn source_has_chunk(&self) -> bool {
        self.incoming.sealed.is_some()
    }

    /// Returns the answer to the oldest request, or news of its progress.
    pub(crate) async fn receive(&mut self) -> Result<Delivery, PeerError> {
        let index = *self.asked.front().ok_or(PeerError::OUT_OF_TURN)?;
        self.watched.begin_to_wait();
        let delivery = loop {
            let (length, count) = (self.meta.head.chunk_len(index), self.incoming.data.len());
            if let Some((seal, began, _)) = self.incoming.sealed {
                if count == length {
                    break Delivery::Chunk(self.take_chunk(index, seal)?);
                }
                let more = PIECE.min(length - count);
                self.watched.read(&mut self.incoming.data, more, Sign::Bytes).await?;
                let is_slow = began.elapsed() >= SLOW_CHUNK && self.incoming.data.len() < length;
                if is_slow && self.judge(&self.source.node).is_ok() {
                    return Ok(self.part());
                }
                continue;
            }
            match self.watched.reply().await {
                Ok(Reply::Head { head, age_millis }) if self.meta.head.length.is_none() => {
                    self.take_length(head, age_millis)?
                }
                Ok(Reply::Part { length: more })
                    if more > 0 && (more as usize) < length.saturating_sub(count) =>
                {
                    self.judge(&self.source.node)?;
                    self.watched.due_since = None;
                    self.watched.read(&mut self.incoming.data, more as usize, Sign::Part).await?;
                    return Ok(self.part());
                }
                Ok(Reply::Chunk { seal, length: whole })
                    if whole as usize == length && length >= count.max(1) =>
                {
                    self.judge(&seal.signer)?;
                    self.incoming.data.reserve_exact(length - count);
                    self.incoming.sealed = Some((seal, Instant::now(), count));
                }
                Ok(Reply::Part { .. } | Reply::Chunk { .. }) => return Err(BadChunk::Length.into()),
                Ok(Reply::Fetching { .. }) => return Ok(Delivery::Fetching),
                Ok(Reply::Multicast) if count == 0 => {
                    self.watched.heard(Sign::Bytes(length as u64));
                    break Delivery::Multicast;
                }
                Err(PeerError::Refused(Refusal::Missing)) if length == 0 && count == 0 => {
                    break Delivery::PastTheEnd;
                }
                Ok(_) => return Err(PeerError::OUT_OF_TURN),
                Err(error) => return Err(error),
            }
        };
        self.asked.pop_front();
        self.watched.due_since = Some(Instant::now());
        Ok(delivery)
    }

    /// A download that nobody asked for becomes an ordinary one when a client joins it.
    pub(crate) fn provision(&self) -> Provision {
        let WatchedChannel { channel, driver, .. } = &self.watched;
        channel.provision(!driver.request.is_unasked || driver.audience() == Audience::Clients)
    }

    fn judge(&self, node: &NodeId) -> Result<(), PeerError> {
        let Driver { cache, request, .. } = &*self.watched.driver;
        Ok(cache.mesh.judge(node, request.target.provenance())?)
    }

    fn part(&mut self) -> Delivery {
        let from = std::mem::replace(&mut self.incoming.shown, self.incoming.data.len());
        Delivery::Part { from }
    }

    fn take_length(&mut self, head: Signed<Head>, age_millis: u64) -> Result<(), PeerError> {
        let Driver { cache, request, .. } = &*self.watched.driver;
        let meta = check_head(&cache.mesh, &request.target, head, age_millis)?;
        if meta.head.length.is_none() || !self.meta.has_same_bytes(&meta.head) {
            return Err(PeerError::Breach("its head changed to another version"));
        }
        self.meta = meta;
        Ok(())
    }

    fn take_chunk(&mut self, index: u32, seal: Seal) -> Result<Chunk, PeerError> {
        let Incoming { data, sealed, .. } = std::mem::take(&mut self.incoming);
        seal.check(&self.meta.head, index, &data)?;
        self.watched.driver.cache.ledger.received(self.provision(), data.len());
        // A chunk that came in parts has timed the source's uplink, and not the radio.
        if let Some((_, began, 0)) = sealed {
            let took = self.watched.due_since.unwrap_or(began).elapsed();
            self.untold_rate = Some((data.len() as f64 / took.as_secs_f64()) as u32);
            self.timed = (self.timed.0 + data.len() as u64, self.timed.1 + began.elapsed());
        }
        Ok(Chunk { seal, data: data.into() })
    }
}

/// Dropping a stream reports its throughput to the core.
impl Drop for PeerStream {
    fn drop(&mut self) {
        if self.timed.0 > 0 {
            let mesh = &self.watched.driver.cache.mesh;
            mesh.tell(Event::Transferred(self.source.clone(), self.timed.0, self.timed.1));
        }
    }
}

fn check_head(
    mesh: &MeshHandle,
    target: &Target,
    signed: Signed<Head>,
    age_millis: u64,
) -> Result<Meta, PeerError> {
    let head =
        signed.verified().ok_or(PeerError::Breach("a head's signature is not its signer's"))?;
    mesh.judge(&signed.signer(), target.provenance())?;
    if let Some(own) = Meta::of_content(&mesh.identity, target, head.length) {
        let fits =
            own.has_same_bytes(&head) && head.length.is_none_or(|length| length <= MAX_LENGTH);
        let own = own.with_mixed(&mesh.identity, !own.is_from(&head.url));
        return if fits { Ok(own) } else { Err(ANOTHER_OBJECT) };
    }
    let age = Duration::from_millis(age_millis).max(Duration::from_secs(head.age));
    Meta::read(Kept::received(signed, age)).ok_or(PeerError::Breach("a head is malformed"))
}

impl WatchedChannel {
    fn begin_to_wait(&self) {
        self.driver.tell(FetchEvent::Asked { node: self.channel.peer, handshake: self.handshake });
    }

    fn heard(&self, sign: Sign) {
        self.driver.tell(FetchEvent::Heard(self.channel.peer, sign));
    }

    /// Returns the next reply other than `Queued`.
    async fn reply(&mut self) -> Result<Reply, PeerError> {
        loop {
            let reply = self.driver.wait(&mut self.reviews, self.channel.receive()).await??;
            match reply.ok_or(PeerError::OUT_OF_TURN)? {
                reply @ Reply::Fetching { progress } => {
                    self.due_since = None;
                    self.heard(Sign::Fetching(progress.into()));
                    return Ok(reply);
                }
                Reply::Queued => self.heard(Sign::Queued),
                Reply::Refused(refusal) => return Err(refusal.into()),
                reply => return Ok(reply),
            }
        }
    }

    /// Adds `count` bytes to `data`.
    async fn read(
        &mut self,
        data: &mut Vec<u8>,
        count: usize,
        sign: fn(u64) -> Sign,
    ) -> Result<(), PeerError> {
        let start = data.len();
        data.resize(start + count, 0);
        let receiving = self.channel.receive_bytes(&mut data[start..]);
        self.driver.wait(&mut self.reviews, receiving).await??;
        self.driver.cache.stats.add(Counter::FromPeers, count);
        self.heard(sign(count as u64));
        Ok(())
    }
}
