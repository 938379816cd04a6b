//! The part of a flight that takes an object from members.

use std::collections::VecDeque;
use std::ops::Range;

use coopcache_proto::fetch::{BodyRange, FetchEvent, StandIn};
use coopcache_proto::http::range::Spec;
use coopcache_proto::http::{Usability, vary};
use coopcache_proto::object::{OPEN_END, chunks_of, offset_of};
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{Role, Source, Want};

use super::{Flight, FreshnessBasis, Outcome};
use crate::cache::{Delivery, Feed, PeerStream, invalidation, lookup};
use crate::mesh::Waiter;
use crate::peer::PeerError;
use crate::store::{Meta, Object, Progress};

/// At most this many of a search's sources are tried, since each costs a connection.
const MAX_TRIED: usize = 4;

/// A member's copy, and the other members that may have the same.
pub(super) struct PeerCopy {
    pub stream: PeerStream,
    pub others: Vec<Source>,
}

impl Flight {
    /// The first run of chunks that the client needs and that a new supplier should bring.
    pub(super) fn gap(&self, progress: &Progress) -> Option<Range<u32>> {
        Some(progress.gap(&self.request.first_gap(progress)?))
    }

    /// Describes what is missing, for a search that members do not count as demand.
    pub(super) fn want(&self) -> Want {
        let is_usable = |held: &Object| lookup::judge(&self.request, held).0 == Usability::Usable;
        let held = self.held.as_ref().filter(|held| is_usable(held));
        let gap = held.and_then(|held| held.look(|progress| self.gap(progress)));
        let (chunks, known) = match (gap, self.request.ranges.first()) {
            (Some(gap), _) => (gap, true),
            (None, Some(&Spec::Span { start, end })) => (chunks_of(&(start..end)), true),
            (None, Some(Spec::Suffix(_))) => (0..OPEN_END, false),
            (None, None) => (0..OPEN_END, true),
        };
        let version = held.map(|held| held.meta().head.version);
        let will_fetch = known
            && !self.request.is_sparse
            && !self.request.directives.no_store
            && !self.shuns_origin;
        let (key, avoid) = (self.key, self.driver.avoided());
        Want { key, chunks, version, avoid, requested: false, will_fetch, thorough: false }
    }

    pub(super) async fn take_from(&mut self, sources: Vec<Source>) -> Option<Outcome> {
        self.search.take_if(|search| search.is_claim());
        let (mut sources, mut needs_origin) = (VecDeque::from(sources), false);
        for _ in 0..MAX_TRIED {
            let Some(source) = sources.pop_front() else { break };
            let taken = match self.open(&source).await {
                Ok(stream) if stream.meta.head.vary_marker => {
                    Ok(Outcome::VaryMarker(self.adopt(stream.meta.clone(), Role::Secondary).await))
                }
                Ok(stream) if self.will_do(&stream.meta) && !self.needs_validation(&stream) => {
                    let offer = PeerCopy { stream, others: sources.clone().into() };
                    self.take_offer(offer, FreshnessBasis::Freshness).await
                }
                Ok(stream) => {
                    self.consider(PeerCopy { stream, others: sources.clone().into() });
                    needs_origin = true;
                    // No other member's copy is likely to be new enough for such a request.
                    let directives = self.request.directives;
                    if directives.no_cache || directives.max_age.is_some_and(|age| age.is_zero()) {
                        break;
                    }
                    continue;
                }
                Err(PeerError::Refused(Refusal::NotShared)) => {
                    needs_origin = true;
                    break;
                }
                Err(error) => Err(error),
            };
            match taken {
                Ok(outcome) => return Some(outcome),
                Err(PeerError::StepEnded) => return None,
                Err(PeerError::Overloaded(shortage)) => {
                    return Some(self.give_up(shortage.into()).await);
                }
                Err(error) => self.driver.source_failed(&source, &error),
            }
        }
        if needs_origin {
            self.search = None;
            self.driver.tell(FetchEvent::NeedsOrigin);
        }
        None
    }

    /// Each version that we lack is worth a connection, since it may spare us the download.
    pub(super) async fn consider_stale(&mut self, sources: Vec<Source>) {
        let mut seen = Vec::from_iter(self.sufficient().map(|held| Some(held.meta().head.version)));
        let (mut sources, mut tries) = (VecDeque::from(sources), 0..MAX_TRIED);
        sources.make_contiguous().sort_by_key(|it| (it.partial, !self.cache.mesh.trusts(&it.node)));
        while let Some(source) = sources.pop_front() {
            if seen.contains(&source.version) || tries.next().is_none() {
                continue;
            }
            match self.open(&source).await {
                Ok(stream) => {
                    seen.push(source.version);
                    let others = sources.iter().filter(|other| other.version == source.version);
                    self.consider(PeerCopy { stream, others: others.cloned().collect() });
                }
                Err(error) => self.driver.source_failed(&source, &error),
            }
        }
    }

    /// A member that was away offers its copies as ones to be confirmed, though HTTP calls them
    /// fresh. One will do as it is if the origin cannot confirm it, or is not to be asked.
    pub(super) async fn take_unconfirmed(&mut self) -> Option<Outcome> {
        let will_do = |PeerCopy { stream, .. }: &PeerCopy| {
            (self.shuns_origin || !stream.meta.is_changeable())
                && self.will_do(&stream.meta)
                && !self.needs_validation(stream)
        };
        self.offer.as_ref().filter(|offer| will_do(offer))?;
        let offer = self.offer.take()?;
        self.search = None;
        self.take_offer(offer, FreshnessBasis::Freshness).await.ok()
    }

    /// Keeps the offer if it is the youngest copy so far, which the origin is likeliest to confirm.
    fn consider(&mut self, offer: PeerCopy) {
        let theirs = &offer.stream.meta;
        let beats =
            |known: &Meta| !known.has_same_bytes(&theirs.head) && theirs.age() < known.age();
        let beats_ours = self.sufficient().is_none_or(|held| beats(&held.meta()));
        let beats_best = self.offer.as_ref().is_none_or(|best| beats(&best.stream.meta));
        if !theirs.head.vary_marker && beats_ours && beats_best {
            self.offer = Some(offer);
        }
    }

    /// A partial copy may be of a version that the origin no longer has. It could then not be
    /// completed, so the origin must confirm it before any byte goes to the client.
    fn needs_validation(&self, stream: &PeerStream) -> bool {
        let chunks: usize =
            self.request.chunks(&stream.meta).iter().map(ExactSizeIterator::len).sum();
        stream.source.partial
            && self.request.wait.as_ref().is_none_or(|wait| wait.waiter == Waiter::Client)
            && stream.meta.is_resumable()
            && !self.request.target.class.never_changes()
            && chunks > 1
    }

    pub(super) async fn open(&self, source: &Source) -> Result<PeerStream, PeerError> {
        let stream = PeerStream::open(&self.driver, source.clone(), self.key).await?;
        let (meta, resource) = (&stream.meta, self.request.target.key);
        let selected = vary::key(resource, &meta.headers, &self.request.headers);
        let fits = if meta.head.vary_marker {
            self.key == resource && selected != resource && meta.head.length == Some(0)
        } else {
            selected == self.key
        };
        invalidation::poll_home(&self.cache, meta).await;
        if meta.is_misplaced_page() {
            return Err(PeerError::MISPLACED);
        }
        if Some(meta.head.version) == self.request.given_up {
            return Err(PeerError::DeadEnd);
        }
        if fits { Ok(stream) } else { Err(PeerError::Breach("its head is another variant's")) }
    }

    /// Whether a member's copy may be used without a word from the origin.
    fn will_do(&self, theirs: &Meta) -> bool {
        let age = theirs.age();
        let ours =
            self.held.as_ref().map(|held| (held.meta(), lookup::judge(&self.request, held).0));
        match ours {
            Some((ours, Usability::Usable)) if ours.has_same_bytes(&theirs.head) => true,
            Some((ours, _)) if !ours.has_same_bytes(&theirs.head) && ours.age() < age => false,
            _ => {
                self.request.usability(theirs) == Usability::Usable
                    && !self.cache.flights.changed_within(self.request.target.key, age)
                    && !self.cache.mesh.is_outdated(&theirs.head, age)
            }
        }
    }

    /// Adopts a member's copy. Its first bytes are read before its head is stored, so that a member
    /// that cannot deliver leaves no trace, and `Cache-Status` names the true source.
    pub(super) async fn take_offer(
        &mut self,
        PeerCopy { mut stream, others }: PeerCopy,
        basis: FreshnessBasis,
    ) -> Result<Outcome, PeerError> {
        let same = self.held.as_ref().filter(|held| held.meta().has_same_bytes(&stream.meta.head));
        let needed = match same {
            Some(held) => held.look(|progress| self.request.first_gap(progress)),
            None => self.request.chunks(&stream.meta).first().cloned(),
        };
        let mut first = None;
        if let Some(index) =
            needed.map(|run| run.start).filter(|index| stream.meta.head.chunks().contains(index))
        {
            self.driver.reserve_for(&stream.meta, None).await.map_err(PeerError::Overloaded)?;
            let (position, end) = (offset_of(index), stream.meta.head.length);
            let is_seekable = stream.meta.is_resumable();
            self.set_needs(StandIn::None, Some(BodyRange { position, end, is_seekable }));
            stream.ask(index).await?;
            let mut delivery = stream.receive().await;
            // A fetcher's head goes to the client at once, unless a copy of ours could stand in.
            while self.held.is_some() && matches!(delivery, Ok(Delivery::Fetching)) {
                delivery = stream.receive().await;
            }
            self.set_needs(self.possible_stand_in(), None);
            if let Delivery::Chunk(chunk) = delivery? {
                if index == 0 && stream.meta.cannot_start_with(&chunk.data) {
                    return Err(PeerError::MISPLACED);
                }
                first = Some((index, chunk));
            }
        }
        let is_as_good = |ours: &Meta| {
            ours.age() <= stream.meta.age()
                && !self.request.may_have_missed_change(ours)
                && ours.head.length.is_some()
        };
        let object = match same.filter(|held| is_as_good(&held.meta())) {
            Some(held) => held.clone(),
            None => self.adopt(stream.meta.clone(), Role::Secondary).await,
        };
        object.change(|progress| progress.members_count_as = stream.via);
        let landed = self.land(&object, Some(stream.via), basis);
        if let Some((index, chunk)) = first
            && chunk.data.len() == object.meta().head.chunk_len(index)
        {
            object.look(|it| it.arrived_from_peer(stream.source.node, index, chunk.data.len()));
            self.cache.store.add_chunk(&object, index, chunk, Role::Secondary).await;
        }
        self.start_fill(&object, Feed::Peers(Some(Box::new(stream)), others), false);
        Ok(Outcome::Object(landed))
    }
}
