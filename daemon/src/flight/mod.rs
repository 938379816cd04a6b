//! One flight for each missing object, however many clients want it. A flight finds the object's
//! current head and a first source; a [`Fill`] then brings the chunks.

mod origin;
mod peers;
mod table;

use std::sync::Arc;

use coopcache_proto::caching::{Freshness, Usability};
use coopcache_proto::content::OPEN_END;
use coopcache_proto::{ObjectKey, Role};
use http::{HeaderMap, Response};
use parking_lot::Mutex;
use peers::{Offer, Sought};
pub(crate) use table::Flights;

use crate::ask::{Ask, Supply};
use crate::body::Body;
use crate::cache;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::fill::{Feed, Fill, Strikes};
use crate::member::{Found, Search};
use crate::object::{Interest, Meta, Object, Via};
use crate::replicas::OwnAsks;

/// Searches whose sources all fail, before the origin is asked whatever the members say.
const MAX_SEARCHES: usize = 3;

pub(crate) enum Outcome {
    Object(Landed),
    /// The resource has variants, so the request must be looked up again.
    Signpost(
        #[expect(dead_code, reason = "it keeps a signpost that is not stored alive")] Arc<Object>,
    ),
    /// A reply that may not be stored, for the one client whose request it answers.
    Pass(Mutex<Option<Response<Body>>>),
    Failed(Failure),
}

pub(crate) struct Landed {
    /// Keeps the download going until the clients have interests of their own.
    pub interest: Interest,
    /// `None` if nothing came from outside.
    pub via: Option<Via>,
    pub warrant: Warrant,
    pub personal: HeaderMap,
    _signpost: Option<Arc<Object>>,
}

/// Why the object may be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Warrant {
    Origin,
    Freshness,
    /// The origin has failed.
    NothingBetter,
}

struct Flight {
    daemon: Arc<Daemon>,
    ask: Arc<Ask>,
    key: ObjectKey,
    /// Our own copy: stale, or lacking what the client needs.
    held: Option<Arc<Object>>,
    /// A peer's copy that the origin must confirm.
    offer: Option<Offer>,
    search: Option<Search>,
    /// The claim on the resource, kept until its signpost is there for the followers to find.
    outdated_claim: Option<Search>,
    strikes: Strikes,
    /// The last search ended on a directory's word, and did not ask everyone.
    took_a_shortcut: bool,
    has_lost_the_origin: bool,
}

impl Flight {
    async fn fly(daemon: Arc<Daemon>, ask: Arc<Ask>, key: ObjectKey) -> Outcome {
        let strikes = Strikes::new(&daemon, key);
        let mut flight = Self {
            daemon,
            ask,
            key,
            held: None,
            offer: None,
            search: None,
            outdated_claim: None,
            strikes,
            took_a_shortcut: false,
            has_lost_the_origin: false,
        };
        // Another flight may have landed since the client looked.
        if let Some(object) = flight.daemon.store.get(key).await {
            let (meta, (usability, supply)) = (object.meta(), cache::judge(&flight.ask, &object));
            match (usability, supply) {
                _ if meta.head.signpost => return Outcome::Signpost(object),
                _ if !flight.ask.may_use(&meta) => {}
                (_, Supply::Lacking) if !meta.resumable => {}
                (Usability::Usable, Supply::Here) => {
                    return Outcome::Object(flight.land(&object, None, Warrant::Freshness));
                }
                (Usability::Usable, Supply::Coming(via)) => {
                    return Outcome::Object(flight.land(&object, via, Warrant::Freshness));
                }
                _ => flight.held = Some(object),
            }
        }
        match flight.find().await {
            Ok(outcome) => outcome,
            Err(failure) if failure.is_outage() => {
                flight.has_lost_the_origin = true;
                if flight.took_a_shortcut
                    && let Ok(outcome) = flight.find().await
                {
                    return outcome;
                }
                flight.stand_in(Freshness::serves_offline).await.unwrap_or(Outcome::Failed(failure))
            }
            Err(failure) => Outcome::Failed(failure),
        }
    }

    async fn find(&mut self) -> Result<Outcome, Failure> {
        if !self.ask.is_shareable(&self.daemon) {
            self.daemon.member.count_request(self.key, false);
            return self.ask_origin().await;
        }
        OwnAsks::note(&self.daemon, self.key, &self.ask);
        self.took_a_shortcut = self.daemon.member.with(|node, now| node.trusts_its_directory(now));
        for round in 0..MAX_SEARCHES {
            let want = self.want(
                round == 0
                    && !self.has_lost_the_origin
                    && self.ask.wait.as_ref().is_none_or(|it| it.is_first_search()),
            );
            let sources = match self.search.insert(self.daemon.member.search(want)).outcome().await
            {
                Found::Sources(sources) => sources,
                Found::Nobody { stale } => {
                    self.consider_stale(stale).await;
                    if let Some(outcome) = self.take_unconfirmed().await {
                        return Ok(outcome);
                    }
                    if self.shuns_origin() {
                        break;
                    }
                    let (question, mut search) = (self.question(), self.search.take());
                    tokio::select! {
                        reply = origin::send(&self.daemon, &self.ask, &question) => {
                            self.search = search;
                            return self.take_reply(&question, reply?).await;
                        }
                        source = Search::late(&mut search) => vec![source],
                    }
                }
            };
            match self.take_from(sources).await {
                Sought::Taken(outcome) => return Ok(*outcome),
                Sought::NeedsOrigin => break,
                Sought::Failed => self.search = None,
            }
        }
        self.search = None;
        if self.shuns_origin() { Err(Failure::NoMember) } else { self.ask_origin().await }
    }

    fn shuns_origin(&self) -> bool {
        self.has_lost_the_origin || self.ask.shuns_origin()
    }

    /// Our copy, if it has all that the client needs.
    fn sufficient(&self) -> Option<&Arc<Object>> {
        self.held
            .as_ref()
            .filter(|held| held.look(|progress| self.ask.supply(progress)) != Supply::Lacking)
    }

    /// A stale copy, ours or a peer's, in place of an answer from the origin.
    async fn stand_in(
        &mut self,
        allowed: impl Fn(&Freshness, std::time::Duration) -> bool + Sync,
    ) -> Option<Outcome> {
        let allowed = |meta: &Meta| allowed(&meta.freshness, meta.age());
        self.search = None;
        if let Some(offer) = self.offer.take().filter(|offer| allowed(&offer.link.meta))
            && let Ok(outcome) = self.take_offer(offer, Warrant::NothingBetter).await
        {
            return Some(outcome);
        }
        let held = self.sufficient().filter(|held| allowed(&held.meta()))?;
        Some(Outcome::Object(self.land(held, None, Warrant::NothingBetter)))
    }

    /// Makes `meta` the object's head. Our chunks stay if they are of the same version.
    async fn adopt(&self, meta: Meta, role: Role) -> Arc<Object> {
        let store = &self.daemon.store;
        if let Some(share) = meta.popularity() {
            self.daemon.member.with(|node, _| node.set_popularity(&meta.head.key, share));
        }
        // Chunks that credentials fetched can never be shared, so a copy that may be replaces them.
        let fits = |ours: &Meta| {
            ours.has_same_bytes(&meta.head) && ours.kept.personal <= meta.kept.personal
        };
        match store.get(meta.head.key).await.filter(|object| fits(&object.meta())) {
            Some(object) => {
                store.set_meta(&object, meta).await;
                object
            }
            None => store.admit(meta, role).await,
        }
    }

    fn land(&self, object: &Arc<Object>, via: Option<Via>, warrant: Warrant) -> Landed {
        let interest = self.ask.interest_in(object);
        Landed { interest, via, warrant, personal: HeaderMap::new(), _signpost: None }
    }

    /// Hands the feed on, unless the chunks are here or coming. One that starts at the object's
    /// first byte brings what lies before the client's part too.
    fn start_fill(&mut self, object: &Arc<Object>, feed: Feed, from_the_start: bool) {
        let supplier = object.change(|progress| {
            let mut wanted = match self.ask.supply(progress) {
                Supply::Lacking => self.ask.first_gap(progress)?,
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
            let mut fill = Fill::new(&self.daemon, &self.ask, object, supplier);
            (fill.search, fill.strikes) = (self.search.take(), std::mem::take(&mut self.strikes));
            fill.start(Some(feed));
        }
    }
}
