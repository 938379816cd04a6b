//! One flight for each missing object, however many clients want it. A flight finds the object's
//! current head and a first source; a [`Fill`] then brings the chunks.

mod delegate;
mod origin;
mod peers;
mod portal;
mod table;

use std::sync::Arc;

use coopcache_proto::fetch::{self, FetchEvent, StandIn, Step};
use coopcache_proto::http::{Freshness, Usability};
use coopcache_proto::object::OPEN_END;
use coopcache_proto::registry::ResourceClass;
use coopcache_proto::{Event, ObjectKey, Role, Want};
use http::{HeaderMap, Response};
use parking_lot::Mutex;
use peers::PeerCopy;
use table::Stage;
pub(crate) use table::{Flights, Waiters};
use tokio::sync::watch;

use super::{
    Awaited, Cache, CacheRequest, Driver, Feed, Fill, RecentRequests, Supply, buffers, lookup,
};
use crate::mesh::{Found, MeshHandle, Search};
use crate::store::{Admission, Interest, Meta, Object};
use crate::types::{Body, Failure, Via};

pub(crate) enum Outcome {
    Object(Landed),
    /// The resource has variants, so the request must be looked up again.
    VaryMarker(#[expect(dead_code, reason = "it keeps an unstored marker alive")] Arc<Object>),
    /// A reply that may not be stored, for the one client whose request it answers.
    Pass(Mutex<Option<Response<Body>>>),
    Failed(Failure),
}

pub(crate) struct Landed {
    /// This keeps the download going until the clients have interests of their own.
    pub interest: Interest,
    /// `None` if nothing came from outside.
    pub via: Option<Via>,
    pub basis: FreshnessBasis,
    pub personal: HeaderMap,
    _vary_marker: Option<Arc<Object>>,
}

/// Why the object may be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FreshnessBasis {
    Origin,
    Freshness,
    /// The origin has failed.
    NothingBetter,
}

struct Flight {
    cache: Arc<Cache>,
    request: Arc<CacheRequest>,
    key: ObjectKey,
    /// Our own copy: stale, or lacking what the client needs.
    held: Option<Arc<Object>>,
    /// Our whole copy, which `held` may be, or may be about to replace.
    whole: Option<Arc<Object>>,
    /// A peer's copy that the origin must confirm.
    offer: Option<PeerCopy>,
    search: Option<Search>,
    /// The claim on the resource, kept until its vary marker is there for the followers to find.
    outdated_claim: Option<Search>,
    driver: Arc<Driver>,
    waiters: Arc<Waiters>,
    stage: watch::Sender<Stage>,
    /// Whether the last search was made without the intent to ask the origin afterwards.
    shuns_origin: bool,
    /// Whether a trusted member has had its chance to ask the origin in this node's place.
    has_delegated: bool,
}

impl Flight {
    fn new(
        cache: &Arc<Cache>,
        request: &Arc<CacheRequest>,
        key: ObjectKey,
        waiters: Arc<Waiters>,
        stage: watch::Sender<Stage>,
    ) -> Self {
        let awaited =
            Awaited::Head { waiters: waiters.clone(), stand_in: StandIn::None, body: None };
        Self {
            cache: cache.clone(),
            request: request.clone(),
            key,
            held: None,
            whole: None,
            offer: None,
            search: None,
            outdated_claim: None,
            driver: Driver::new(cache, request, key, awaited),
            waiters,
            stage,
            shuns_origin: false,
            has_delegated: false,
        }
    }

    async fn fly(mut self) -> Outcome {
        // Another flight may have landed since the client looked.
        if let Some(object) = self.cache.store.get(self.key).await {
            let (meta, (usability, supply)) =
                (object.meta(), lookup::judge(&self.request, &object));
            match (usability, supply) {
                _ if meta.head.vary_marker => return Outcome::VaryMarker(object),
                _ if !self.request.may_use(&self.cache, &meta) => {}
                (_, Supply::Lacking) if !meta.is_resumable() => {}
                (Usability::Usable, Supply::Here) => {
                    return Outcome::Object(self.land(&object, None, FreshnessBasis::Freshness));
                }
                (Usability::Usable, Supply::Coming(via)) => {
                    return Outcome::Object(self.land(&object, via, FreshnessBasis::Freshness));
                }
                _ => self.held = Some(object),
            }
        }
        self.whole = lookup::last_whole(&self.cache, &self.request).await;
        let (waiters, finding) = (self.waiters.clone(), self.find());
        let found = tokio::select! {
            biased;
            found = finding => found,
            shortage = waiters.have_left_in_a_shortage() => Err(shortage.into()),
        };
        match found {
            Ok(outcome) => outcome,
            Err(failure) => Box::pin(self.give_up(failure)).await,
        }
    }

    async fn give_up(&mut self, failure: Failure) -> Outcome {
        let stale =
            if failure.is_outage() { self.stand_in(Freshness::serves_offline).await } else { None };
        let is_for_want_of_trust =
            failure.is_outage() && !matches!(failure, Failure::Overloaded(_));
        stale.unwrap_or_else(|| {
            Outcome::Failed(match self.driver.untrusted().filter(|_| is_for_want_of_trust) {
                Some(node) => Failure::Untrusted {
                    node: self.cache.mesh.word_for(&node),
                    cause: failure.into(),
                },
                None => failure,
            })
        })
    }

    /// Takes the core's steps until one brings a head.
    async fn find(&mut self) -> Result<Outcome, Failure> {
        match self.request.is_shareable(&self.cache) {
            true => RecentRequests::note(&self.cache, self.key, &self.request),
            false => self.cache.mesh.count_request(self.key, false),
        }
        let (_reserved, mut is_first_search) = (buffers::for_request().await?, true);
        loop {
            self.set_needs(self.possible_stand_in(), None);
            let step = self.driver.next_step();
            let follows =
                matches!(&step, Step::Read(sources) if sources.iter().all(|it| it.claimant));
            self.stage.send_replace(if follows { Stage::Following } else { Stage::OnItsOwn });
            let outcome = match step {
                Step::Search { avoid, will_fetch, thorough } => {
                    let requested = std::mem::take(&mut is_first_search)
                        && self.request.wait.as_ref().is_none_or(|wait| wait.is_first_search());
                    self.shuns_origin = !will_fetch;
                    let want = Want { avoid, requested, thorough, ..self.want() };
                    self.search(MeshHandle::search, want).await
                }
                Step::Claim => self.search(MeshHandle::claim, self.want()).await,
                Step::Read(sources) => Box::pin(self.take_from(sources)).await,
                Step::AskOrigin { .. } if let Some(delegate) = self.delegate().await => {
                    Box::pin(self.ask_delegate(delegate)).await
                }
                Step::AskOrigin { .. } => self.ask_origin().await?,
                Step::Pause(time) => {
                    tokio::time::sleep(time).await;
                    None
                }
                Step::GiveUp(defeat) => return Err(self.driver.failure(defeat)),
            };
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
        }
    }

    async fn search(
        &mut self,
        begin: fn(&Arc<MeshHandle>, Want) -> Search,
        want: Want,
    ) -> Option<Outcome> {
        self.search = None;
        match self.search.insert(begin(&self.cache.mesh, want)).outcome().await {
            Found::Sources(sources) => self.driver.found(sources),
            Found::Nobody { stale } => {
                if !stale.is_empty() || self.offer.is_some() {
                    Box::pin(self.consider_stale(stale)).await;
                    if let Some(outcome) = Box::pin(self.take_unconfirmed()).await {
                        return Some(outcome);
                    }
                }
                self.driver.tell(FetchEvent::Found(Vec::new()));
            }
        }
        None
    }

    fn set_needs(&self, allowed: StandIn, range: Option<fetch::BodyRange>) {
        self.driver.change_awaited(|awaited| {
            if let Awaited::Head { stand_in, body, .. } = awaited {
                (*stand_in, *body) = (allowed, range);
            }
        });
    }

    fn possible_stand_in(&self) -> StandIn {
        let serves = |meta: &Meta| meta.freshness.serves_offline(meta.age());
        let has_copy = self.offer.as_ref().is_some_and(|offer| serves(&offer.stream.meta))
            || self.stale_copy().is_some_and(|held| serves(&held.meta()));
        let is_for_a_package_manager = self.request.target.class != ResourceClass::Ordinary;
        match has_copy {
            true if is_for_a_package_manager => StandIn::Urgent,
            _ if has_copy || self.request.is_dispensable => StandIn::Allowed,
            _ if is_for_a_package_manager && self.driver.untrusted().is_some() => {
                StandIn::Untrusted
            }
            _ => StandIn::None,
        }
    }

    /// Our copy, if it has all that the client needs.
    fn sufficient(&self) -> Option<&Arc<Object>> {
        let supply = |held: &Object| held.look(|progress| self.request.supply(progress));
        self.held.as_ref().filter(|held| supply(held) != Supply::Lacking)
    }

    fn stale_copy(&self) -> Option<&Arc<Object>> {
        self.sufficient().or(self.whole.as_ref())
    }

    /// Answers with a stale copy, ours or a peer's, because the origin has failed.
    async fn stand_in(
        &mut self,
        allowed: impl Fn(&Freshness, std::time::Duration) -> bool + Sync,
    ) -> Option<Outcome> {
        let allowed = |meta: &Meta| allowed(&meta.freshness, meta.age());
        self.search = None;
        if let Some(offer) = self.offer.take().filter(|offer| allowed(&offer.stream.meta))
            && let Ok(outcome) =
                Box::pin(self.take_offer(offer, FreshnessBasis::NothingBetter)).await
        {
            return Some(outcome);
        }
        let held = self.stale_copy().filter(|held| allowed(&held.meta()))?;
        Some(Outcome::Object(self.land(held, None, FreshnessBasis::NothingBetter)))
    }

    /// Makes `meta` the object's head. Our chunks stay if they are of the same version.
    async fn adopt(&self, meta: Meta, role: Role) -> Arc<Object> {
        let store = &self.cache.store;
        if let Some(share) = meta.popularity() {
            self.cache.mesh.tell(Event::Popularity(meta.head.key, share));
        }
        // Chunks that are private stay so, and a public copy replaces them.
        let (key, privacy) = (meta.head.key, meta.kept.privacy);
        let fits = |object: &Arc<Object>| {
            let ours = object.meta();
            ours.has_same_bytes(&meta.head)
                && ours.kept.privacy.credentials == privacy.credentials
                && ours.kept.privacy.is_local <= privacy.is_local
                && (ours.head.vary_marker || self.request.may_use(&self.cache, &ours))
        };
        let newest = store.get(key).await;
        if let Some(object) = newest.as_ref().filter(|it| fits(it)) {
            Box::pin(store.set_meta(object, meta)).await;
            return object.clone();
        }
        // The origin may have gone back to the version that was being replaced.
        if let Some((whole, successor)) = store.settled(key).await.filter(fits).zip(newest) {
            store.discard(&successor, "replaced").await;
            Box::pin(store.set_meta(&whole, meta)).await;
            return whole;
        }
        let may_hand_on =
            role == Role::Primary && !self.request.is_wanted_here && self.driver.may_hand_on(&meta);
        store
            .admit(meta, if may_hand_on { Admission::Download } else { Admission::Whole(role) })
            .await
    }

    fn land(&self, object: &Arc<Object>, via: Option<Via>, basis: FreshnessBasis) -> Landed {
        let interest = self.request.interest_in(object);
        Landed { interest, via, basis, personal: HeaderMap::new(), _vary_marker: None }
    }

    /// Hands the feed to a fill, unless the chunks are here or coming. A feed that starts at the
    /// object's first byte also brings the chunks before the client's range.
    fn start_fill(&mut self, object: &Arc<Object>, feed: Feed, from_the_start: bool) {
        let supplier = object.change(|progress| {
            let mut wanted = match self.request.supply(progress) {
                Supply::Lacking => self.request.first_gap(progress)?,
                Supply::Here if from_the_start => 0..1,
                Supply::Here | Supply::Coming(_) => return None,
            };
            if from_the_start {
                wanted.start =
                    progress.first_missing(&(0..OPEN_END)).filter(|&first| first < wanted.end)?;
            }
            Some(progress.add_supplier(progress.gap(&wanted)))
        });
        if let Some(supplier) = supplier {
            Fill::start(self.driver.clone(), object, supplier, self.search.take(), Some(feed));
        }
    }
}
