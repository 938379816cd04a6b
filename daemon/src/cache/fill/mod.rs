//! Bringing in a run of an object's chunks, from whichever source can give the next one.

mod download;
mod swarm;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::fetch::{FetchEvent, Step};
use coopcache_proto::object::offset_of;
use coopcache_proto::{NodeId, Role, Source, Want};
pub(crate) use download::Download;
use download::Unfinished;

use super::resume::resume;
use super::{Awaited, Cache, CacheRequest, Driver, PeerStream, Reviews};
use crate::mesh::{Found, MeshHandle, Search};
use crate::store::{Object, Pace, Progress};
use crate::types::{Failure, Via};

/// Waits are checked this often, since nothing wakes them when a slow reader is left behind.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

pub(crate) enum Feed {
    /// A peer stream that is open already, and further sources.
    Peers(Option<Box<PeerStream>>, Vec<Source>),
    Origin(Download),
}

pub(crate) struct Fill {
    driver: Arc<Driver>,
    object: Arc<Object>,
    /// The fill's entry among the object's suppliers. It is removed when the fill ends.
    supplier: u64,
    /// While the origin is read or awaited, this is the claim that other members follow.
    search: Option<Search>,
    unfinished: Unfinished,
}

impl Fill {
    /// Starts a fill with a new driver, for a reader that has come to a gap.
    pub(crate) fn anew(
        cache: &Arc<Cache>,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        supplier: u64,
    ) {
        let awaited = Awaited::Chunks { object: object.clone(), supplier };
        let driver = Driver::new(cache, request, object.key, awaited);
        Self::start(driver, object, supplier, None, None);
    }

    /// Starts a fill that takes over a flight's driver, its search and the source of its head.
    pub(crate) fn start(
        driver: Arc<Driver>,
        object: &Arc<Object>,
        supplier: u64,
        search: Option<Search>,
        feed: Option<Feed>,
    ) {
        driver.keep_reserved(&object.meta());
        if object.look(|progress| progress.keeps_all()) {
            driver.release_headroom();
        }
        driver.change_awaited(|it| *it = Awaited::Chunks { object: object.clone(), supplier });
        let unfinished = Unfinished::default();
        let fill = Self { driver, object: object.clone(), supplier, search, unfinished };
        fill.set_via(feed.as_ref().map(Feed::via));
        fill.leave_the_members_part();
        tokio::spawn(Box::pin(fill.run_to_the_end(feed)));
    }

    async fn run_to_the_end(mut self, feed: Option<Feed>) {
        let failure = self.run(feed).await.err();
        self.search = None;
        let is_awaited = matches!(failure, Some(Failure::NoMember));
        let is_useless =
            !is_awaited && self.object.look(|it| !it.meta.is_resumable() && !it.is_whole_on_disk());
        if is_useless || matches!(failure, Some(Failure::Changed)) {
            self.driver.cache.store.discard(&self.object, "it cannot be completed").await;
        }
        self.object.change(|progress| {
            progress.suppliers.remove(&self.supplier);
            if failure.is_some() {
                progress.failures = (progress.failures.0 + 1, failure);
            }
        });
    }

    async fn run(&mut self, mut feed: Option<Feed>) -> Result<(), Failure> {
        while matches!(feed, Some(Feed::Origin(_))) || self.next_chunk().await.is_some() {
            if feed.is_none() && self.take_from_own_store().await.is_some() {
                continue;
            }
            let result = match feed.take() {
                Some(feed) => self.draw_on(feed).await.map(|()| None),
                None => match self.driver.next_step() {
                    Step::Search { avoid, will_fetch, thorough } => {
                        let want = self.want(avoid, will_fetch, thorough);
                        self.search(MeshHandle::search, want).await;
                        Ok(None)
                    }
                    Step::Claim => {
                        self.search(MeshHandle::claim, self.want(Vec::new(), true, true)).await;
                        Ok(None)
                    }
                    Step::Read(sources) => Ok(Some(Feed::Peers(None, sources))),
                    Step::AskOrigin { at_most } => Box::pin(self.ask_origin(at_most)).await,
                    Step::Pause(time) => {
                        tokio::time::sleep(time).await;
                        Ok(None)
                    }
                    Step::GiveUp(defeat) => return Err(self.driver.failure(defeat)),
                },
            };
            match result {
                Ok(next) => feed = next,
                Err(Failure::Changed) => return Err(Failure::Changed),
                Err(failure) if !self.object.meta().is_resumable() => return Err(failure),
                Err(failure) => self.driver.origin_failed(failure),
            }
        }
        Ok(())
    }

    /// Brings the next chunk from a copy that this node has come by since it let the object pass
    /// through memory, such as a part that was handed on. No search finds the node's own.
    async fn take_from_own_store(&self) -> Option<()> {
        let (Driver { cache, request, .. }, object) = (&*self.driver, &self.object);
        let index = object
            .look(|it| (!it.storing).then_some(it.first_missing(&it.run_of(self.supplier))?))?;
        let stored = cache.store.settled(object.key).await?;
        let has_it = |it: &mut Progress| it.on_disk.contains(index) && !it.meta.kept.personal;
        if !stored.look(has_it) || !object.meta().has_same_bytes(&stored.meta().head) {
            return None;
        }
        let chunk = Box::pin(cache.store.read(&stored, index)).await?;
        let (signer, length) = (chunk.seal.signer, chunk.data.len());
        cache.mesh.judge(&signer, request.target.provenance()).ok()?;
        (length == object.meta().head.chunk_len(index)).then_some(())?;
        object.look(|it| it.arrived_from_peer(signer, index, length));
        Box::pin(cache.store.add_chunk(object, index, chunk, Role::Secondary)).await;
        object.look(|it| it.has(index)).then_some(())
    }

    /// Reads until the run is done, the feed is, or the core ends the step.
    async fn draw_on(&mut self, feed: Feed) -> Result<(), Failure> {
        self.set_via(Some(feed.via()));
        let result = match feed {
            Feed::Peers(stream, sources) => {
                self.search.take_if(|search| search.is_claim());
                self.driver.tell(FetchEvent::Following);
                Box::pin(swarm::read(self, stream, sources)).await;
                Ok(())
            }
            Feed::Origin(download) => download.read(self).await,
        };
        self.set_via(None);
        result
    }

    fn want(&self, avoid: Vec<NodeId>, will_fetch: bool, thorough: bool) -> Want {
        let (key, chunks, meta) = (self.object.key, self.left(), self.object.meta());
        let (version, will_fetch) = (Some(meta.head.version), will_fetch && meta.is_resumable());
        Want { key, chunks, version, avoid, requested: false, will_fetch, thorough }
    }

    async fn search(&mut self, begin: fn(&Arc<MeshHandle>, Want) -> Search, want: Want) {
        self.search = None;
        match self.search.insert(begin(&self.driver.cache.mesh, want)).outcome().await {
            Found::Sources(sources) => self.driver.found(sources),
            Found::Nobody { .. } => self.driver.tell(FetchEvent::Found(Vec::new())),
        }
        self.leave_the_members_part();
    }

    /// Ends the run where a member's part begins. The reader then starts another fill for that.
    fn leave_the_members_part(&self) {
        let version = self.object.meta().head.version;
        if let Some(chunk) = self.search.as_ref().and_then(|search| search.held_later(version)) {
            self.object.change(|progress| progress.stop_before(self.supplier, chunk));
        }
    }

    async fn ask_origin(&mut self, at_most: Option<u64>) -> Result<Option<Feed>, Failure> {
        if !self.object.meta().is_resumable() {
            return Err(Failure::Changed);
        }
        let left = self.left();
        let from = self.unfinished.position_in(left.start);
        let to = offset_of(left.end).min(from.saturating_add(at_most.unwrap_or(u64::MAX)));
        let Driver { cache, request, .. } = &*self.driver;
        let meta = self.object.meta();
        if meta.is_named_by_digest() && !meta.is_from(&request.target.name) {
            cache.store.set_meta(&self.object, meta.with_mixed(&cache.mesh.identity, true)).await;
        }
        if let Some(rebuild) =
            self.driver.rebuild.get().filter(|it| cfg!(feature = "upgrades") && it.can_go_on())
        {
            return Ok(Some(Feed::Origin(Download::new(rebuild.body_of(from..to), from))));
        }
        let resuming = resume(cache, request, &self.object, from..to);
        let download =
            self.driver.wait_for_origin(&mut Reviews::of(None), &mut self.search, resuming).await;
        Ok(download.transpose()?.map(|(body, start)| Feed::Origin(Download::new(body, start))))
    }

    /// The chunks that this fill has still to bring.
    fn left(&self) -> Range<u32> {
        self.object.look(|progress| progress.run_of(self.supplier))
    }

    fn set_via(&self, via: Option<Via>) {
        self.object.change(|progress| {
            progress.suppliers.get_mut(&self.supplier).map(|supplier| supplier.via = via)
        });
    }

    /// The first chunk left, as soon as a reader is near enough; `None` if nobody wants any.
    async fn next_chunk(&self) -> Option<u32> {
        let decided = |progress: &mut Progress| {
            let Some(chunk) = progress.first_missing(&progress.run_of(self.supplier)) else {
                return Some(None);
            };
            match progress.pace(chunk) {
                Pace::Go => Some(Some(chunk)),
                Pace::Stop => Some(None),
                Pace::Wait => None,
            }
        };
        loop {
            let deciding = self.object.wait_for(decided);
            if let Ok(next) = tokio::time::timeout(LOOK_AGAIN, deciding).await {
                return next;
            }
            self.driver.release_headroom();
        }
    }
}

impl Feed {
    pub(crate) fn via(&self) -> Via {
        match self {
            Self::Peers(..) => Via::Peer,
            Self::Origin(_) => Via::Origin,
        }
    }
}
