//! The driver of one [`Fetch`]: it tells the core how the download stands, and obeys it.
//!
//! A flight has the driver until the head is known, and then hands it to a fill.

use std::pin::pin;
use std::sync::{Arc, OnceLock};

use coopcache_control::messages::Event as Report;
use coopcache_proto::fetch::{
    Audience, BodyRange, Defeat, Fetch, FetchEvent, Line, Needs, Order, REVIEW_EVERY, SourceFault,
    StandIn, Step,
};
use coopcache_proto::http::fields;
use coopcache_proto::object::OPEN_END;
use coopcache_proto::{Event, NodeId, ObjectKey, Source, Time, Want};
use http::{Version, header};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, warn};

use super::delta::Rebuild;
use super::flight::Waiters;
use super::{Cache, CacheRequest, buffers};
use crate::mesh::{Found, Search, line};
use crate::peer::PeerError;
use crate::store::{Meta, Object};
use crate::sys::{Lease, MEMORY, Shortage, clock};
use crate::types::Failure;

/// What the download is waiting for.
pub(crate) enum Awaited {
    /// `body` is set once a member has told of a head, and its first bytes are due.
    Head { waiters: Arc<Waiters>, stand_in: StandIn, body: Option<BodyRange> },
    /// A supplier's run of chunks.
    Chunks { object: Arc<Object>, supplier: u64 },
}

/// Why a wait was cut short.
#[derive(Debug)]
pub(crate) enum Interruption {
    EndStep,
    Leave(SourceFault),
}

pub(crate) struct Driver {
    pub cache: Arc<Cache>,
    pub request: Arc<CacheRequest>,
    key: ObjectKey,
    is_shareable: bool,
    buffers: OnceLock<Lease>,
    /// Room for the chunks that will wait in memory, if the object turns out not to be stored.
    headroom: Mutex<Option<Lease>>,
    /// Set if the origin's bytes are mixed with those of an older version.
    pub rebuild: OnceLock<Arc<Rebuild>>,
    state: Mutex<DriverState>,
}

struct DriverState {
    fetch: Fetch,
    awaited: Awaited,
    last_failure: Option<Failure>,
    /// The signer of a copy that was declined only because it is not trusted.
    untrusted: Option<NodeId>,
    /// The core wants the present step to end, so every wait in that step must be interrupted.
    is_step_over: bool,
    probe: Option<AbortOnDropHandle<()>>,
    look_around: Option<AbortOnDropHandle<()>>,
}

/// The review timer of one source. It spans many waits, since most are shorter than its period.
pub(crate) struct Reviews {
    source: Option<NodeId>,
    due: Instant,
    is_holding: bool,
}

impl Reviews {
    /// A `source` of `None` means the origin.
    pub(crate) fn of(source: Option<NodeId>) -> Self {
        Self { source, due: Instant::now() + REVIEW_EVERY, is_holding: false }
    }
}

impl Driver {
    pub(crate) fn new(
        cache: &Arc<Cache>,
        request: &Arc<CacheRequest>,
        key: ObjectKey,
        awaited: Awaited,
    ) -> Arc<Self> {
        let host = line::host_of(&request.target.url);
        let timeout = cache.config.get().uplink.timeout;
        let state = Mutex::new(DriverState {
            fetch: Fetch::new(clock::now(), host, timeout, cache.suspects.of(key)),
            awaited,
            last_failure: None,
            untrusted: None,
            is_step_over: false,
            probe: None,
            look_around: None,
        });
        let is_shareable = request.is_shareable(cache);
        Arc::new(Self {
            cache: cache.clone(),
            request: request.clone(),
            key,
            is_shareable,
            buffers: OnceLock::new(),
            headroom: Mutex::default(),
            rebuild: OnceLock::new(),
            state,
        })
    }

    /// Draws the memory for a body's download, unless that has been done.
    pub(crate) async fn reserve_for(
        &self,
        meta: &Meta,
        version: Option<Version>,
    ) -> Result<(), Shortage> {
        if self.buffers.get().is_none() {
            let needed = buffers::for_download(meta.head.length, version);
            let headroom = buffers::for_waiting_chunks(meta.head.length);
            let mut lease = MEMORY.draw(needed + headroom).await?;
            lease.resize(needed);
            *self.headroom.lock() = Some(MEMORY.take(headroom));
            let _ = self.buffers.set(lease);
        }
        Ok(())
    }

    /// The chunks are going to the disk, or are in memory and counted by now.
    pub(crate) fn release_headroom(&self) {
        self.headroom.lock().take();
    }

    /// The same for a reader that is being served already, and so must not be refused.
    pub(crate) fn keep_reserved(&self, meta: &Meta) {
        self.buffers.get_or_init(|| {
            MEMORY.take(buffers::for_download(meta.head.length, Some(Version::HTTP_11)))
        });
    }

    pub(crate) fn change_awaited(&self, change: impl FnOnce(&mut Awaited)) {
        change(&mut self.state.lock().awaited);
    }

    fn needs(&self, awaited: &Awaited) -> Needs {
        let (may_search, may_use_origin) = (self.is_shareable, !self.request.shuns_origin());
        match *awaited {
            Awaited::Head { ref waiters, stand_in, body } => {
                Needs { may_search, may_use_origin, audience: waiters.audience(), stand_in, body }
            }
            Awaited::Chunks { ref object, supplier } => object.look(|progress| Needs {
                may_search: may_search && !progress.meta.kept.personal,
                may_use_origin,
                audience: progress.audience(),
                stand_in: StandIn::None,
                body: Some(progress.body_for(supplier)),
            }),
        }
    }

    fn with<T>(&self, action: impl FnOnce(&mut DriverState, Time, &mut Line, &Needs) -> T) -> T {
        let state = &mut *self.state.lock();
        let needs = self.needs(&state.awaited);
        self.cache.mesh.line.with(|line, now| action(state, now, line, &needs))
    }

    pub(crate) fn next_step(&self) -> Step {
        self.with(|state, now, line, needs| {
            (state.is_step_over, state.probe, state.look_around) = (false, None, None);
            state.fetch.next_step(now, line, needs)
        })
    }

    pub(crate) fn tell(&self, event: FetchEvent) {
        self.with(|state, now, line, needs| state.fetch.handle(now, line, needs, event));
    }

    /// Whether neighbours could keep the object in this node's place, in parts if need be.
    pub(crate) fn may_hand_on(&self, meta: &Meta) -> bool {
        let CacheRequest { target, ranges, .. } = &*self.request;
        self.is_shareable
            && meta.is_resumable()
            && meta.head.length.is_some()
            && ranges.is_empty()
            // A keeper of a part could not find out that a rebuild was wrong.
            && self.rebuild.get().is_none()
            // The mirrors read indexes again and again.
            && !target.class.is_index(target.url.path())
            && self.cache.store.may_share(&meta.head.url, meta.kept.personal)
            && self.cache.mesh.judge(&NodeId([0; 32]), target.provenance()).is_ok()
    }

    pub(crate) fn avoided(&self) -> Vec<NodeId> {
        self.state.lock().fetch.avoided()
    }

    pub(crate) fn untrusted(&self) -> Option<NodeId> {
        self.state.lock().untrusted
    }

    pub(crate) fn audience(&self) -> Audience {
        self.needs(&self.state.lock().awaited).audience
    }

    /// Leaves out the claimants that are not trusted for the object, so that nobody waits for them.
    pub(crate) fn believable(&self, mut sources: Vec<Source>) -> Vec<Source> {
        let judge = |node| self.cache.mesh.judge(&node, self.request.target.provenance());
        sources.retain(|source| {
            let declined =
                judge(source.node).err().filter(|_| source.claimant && source.version.is_none());
            declined.inspect(|reason| self.cache.stats.decline_copy(*reason)).is_none()
        });
        sources
    }

    /// Tells the core which members a search has found.
    pub(crate) fn found(&self, sources: Vec<Source>) {
        let sources = self.believable(sources);
        match sources.is_empty() {
            true => self.tell(FetchEvent::FoundUntrusted),
            false => self.tell(FetchEvent::Found(sources)),
        }
    }

    pub(crate) fn origin_failed(&self, failure: Failure) {
        self.tell(FetchEvent::OriginFailed(failure.fault()));
        self.state.lock().last_failure = Some(failure);
    }

    pub(crate) fn source_failed(&self, source: &Source, error: &PeerError) {
        let (Cache { mesh, stats, .. }, url) = (&*self.cache, &self.request.target.name);
        let Some(fault) = error.fault() else { return };
        self.tell(FetchEvent::SourceFailed(source.node, fault));
        match error {
            PeerError::Declined(reason) => {
                let state = &mut *self.state.lock();
                state.untrusted = state.untrusted.or(reason.untrusted());
                stats.decline_copy(*reason);
            }
            PeerError::BadChunk(_) | PeerError::Breach(_) => {
                warn!("not taking {url:?} from member {:.8}: {error}", source.node);
                stats.decline(error);
            }
            _ if matches!(fault, SourceFault::Silent | SourceFault::Broken) => {
                mesh.tell(Event::TransferFailed(source.clone()))
            }
            _ => {}
        }
        // Reaching the end of a partial copy is normal, and is not reported.
        if fault != SourceFault::Missing {
            stats.report(|| Report::SourceDropped {
                url: url.clone(),
                node: source.node.to_string(),
                reason: error.to_string(),
            });
        }
    }

    pub(crate) fn failure(&self, defeat: Defeat) -> Failure {
        match (defeat, self.state.lock().last_failure.take()) {
            (Defeat::NoMember, _) => Failure::NoMember,
            (Defeat::OriginFailed, Some(failure)) => failure,
            _ => Failure::Timeout(self.request.target.url.host().unwrap_or_default().to_owned()),
        }
    }

    /// Waits for `work`, for as long as the core finds that worth while.
    pub(crate) async fn wait<T>(
        self: &Arc<Self>,
        reviews: &mut Reviews,
        work: impl Future<Output = T>,
    ) -> Result<T, Interruption> {
        let mut work = pin!(work);
        // Work that is always ready must not escape its reviews.
        if reviews.due <= Instant::now() {
            self.review(reviews)?;
        }
        loop {
            tokio::select! {
                biased;
                result = &mut work, if !reviews.is_holding => return Ok(result),
                () = tokio::time::sleep_until(reviews.due) => self.review(reviews)?,
            }
        }
    }

    /// Waits for `work` from the origin. Returns `None` and gives up `claim` if the step ends
    /// first, for example because a better source has answered the claim.
    pub(crate) async fn wait_for_origin<T>(
        self: &Arc<Self>,
        reviews: &mut Reviews,
        claim: &mut Option<Search>,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let rival = async { while !self.prefers(vec![Search::late(claim).await]) {} };
        tokio::select! {
            biased;
            () = rival => {}
            result = self.wait(reviews, work) => return result.ok(),
        }
        *claim = None;
        None
    }

    fn prefers(&self, sources: Vec<Source>) -> bool {
        let sources = self.believable(sources);
        self.with(|state, now, line, needs| {
            state.is_step_over |=
                sources.iter().any(|it| state.fetch.prefers(now, line, needs, it));
            state.is_step_over
        })
    }

    fn review(self: &Arc<Self>, reviews: &mut Reviews) -> Result<(), Interruption> {
        let order = self.with(|state, now, line, needs| match state.is_step_over {
            true => Some(Order::EndStep),
            false => state.fetch.review(now, line, needs, reviews.source),
        });
        (reviews.due, reviews.is_holding) =
            (Instant::now() + REVIEW_EVERY, order == Some(Order::Hold));
        let Some(order) = order.filter(|_| !reviews.is_holding) else { return Ok(()) };
        debug!("{:?}: {order:?}", self.request.target.name);
        match order {
            Order::EndStep => {
                self.state.lock().is_step_over = true;
                return Err(Interruption::EndStep);
            }
            Order::Leave(fault) => return Err(Interruption::Leave(fault)),
            Order::Probe(bytes) => {
                let probe = probe(self.cache.clone(), self.request.clone(), bytes);
                let task = self.beside(probe, |it, bytes| it.tell(FetchEvent::Probed(bytes)));
                self.state.lock().probe = Some(task);
            }
            Order::LookAround { avoid } => {
                let mut search = self.cache.mesh.search(self.want_without_claim(avoid));
                let task = self.beside(async move { search.outcome().await }, |driver, found| {
                    if let Found::Sources(sources) = found {
                        driver.prefers(sources);
                    }
                });
                self.state.lock().look_around = Some(task);
            }
            Order::Hold => {}
        }
        Ok(())
    }

    /// Runs `work` beside the present step. The task does not keep the driver alive.
    fn beside<T: 'static>(
        self: &Arc<Self>,
        work: impl Future<Output = T> + Send + 'static,
        then: fn(&Self, T),
    ) -> AbortOnDropHandle<()> {
        let driver = Arc::downgrade(self);
        AbortOnDropHandle::new(tokio::spawn(async move {
            let result = work.await;
            if let Some(driver) = driver.upgrade() {
                then(&driver, result);
            }
        }))
    }

    fn want_without_claim(&self, avoid: Vec<NodeId>) -> Want {
        let (key, chunks, version) = match &self.state.lock().awaited {
            Awaited::Head { .. } => (self.key, 0..OPEN_END, None),
            Awaited::Chunks { object, supplier } => {
                object.look(|it| (object.key, it.run_of(*supplier), Some(it.meta.head.version)))
            }
        };
        Want { key, chunks, version, avoid, requested: false, will_fetch: false, thorough: true }
    }
}

/// Fetches the object's first bytes and drops them. Returns how many came.
async fn probe(cache: Arc<Cache>, request: Arc<CacheRequest>, wanted: u64) -> u64 {
    let mut headers = request.plain_headers();
    fields::set(&mut headers, header::RANGE, format!("bytes=0-{}", wanted - 1));
    let mut count = 0;
    let fetching = async {
        let reply = request.send_to_origin(&cache, headers).await.ok();
        let mut body = reply.filter(|reply| reply.status().is_success())?.into_body();
        while count < wanted {
            count += body.frame().await?.ok()?.data_ref().map_or(0, |data| data.len() as u64);
        }
        Some(())
    };
    let _ = tokio::time::timeout(cache.config.get().uplink.timeout, fetching).await;
    count
}

impl From<Interruption> for PeerError {
    fn from(interruption: Interruption) -> Self {
        match interruption {
            Interruption::EndStep => Self::StepEnded,
            Interruption::Leave(fault) => fault.into(),
        }
    }
}
