//! This node's searches, and the timing that they share.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::seeker::Seeker;
use super::{Planning, QueryPlan, SearchContext, Want, ring};
use crate::estimate::Samples;
use crate::mesh::Mesh;
use crate::wire::{Claim, Query};
use crate::{Finding, Name, NodeId, SearchId, Tag, Time};

const MAX_COUNTED: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const LONGEST_HOP_TIME: Duration = Duration::from_millis(500);
/// What one query takes of the air at 24 Mbit/s, and of a router's processor.
const QUERY_TIME: Duration = Duration::from_micros(300);
/// This many queries a second cause no delay.
const USUAL_QUERIES: f32 = 128.0;
/// An ended search still listens this long: answers that come too late show that the wait is too short.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGERING: usize = 64;

pub(crate) struct Searches {
    floods: bool,
    min_wait: Duration,
    pub(super) seekers: BTreeMap<SearchId, Seeker>,
    lingering: VecDeque<(Time, SearchId)>,
    /// Other nodes' searches whose demand has been counted.
    pub(super) counted: LruCache<SearchId, ()>,
    /// Round trips of queries. Multicast can take far longer than unicast.
    pub(super) round_trips: Samples,
    /// A fading count of the queries heard, and when that was taken.
    queries: (f32, Time),
    pub(crate) last_provider: Option<Vec<Tag>>,
    pub(crate) shares_uplink: bool,
    pub(crate) fetches_indexes: bool,
    findings: VecDeque<(SearchId, Finding)>,
}

impl Searches {
    pub(crate) fn new(floods: bool, min_wait: Duration) -> Self {
        Self {
            floods,
            min_wait,
            seekers: BTreeMap::new(),
            lingering: VecDeque::new(),
            counted: LruCache::sparse(MAX_COUNTED),
            round_trips: Samples::default(),
            queries: Default::default(),
            last_provider: None,
            shares_uplink: false,
            fetches_indexes: false,
            findings: VecDeque::new(),
        }
    }

    pub(crate) fn start(&mut self, context: &mut SearchContext, want: Want) -> SearchId {
        let Want { key, chunks, version, avoid, requested, will_fetch, thorough } = want;
        let (search, name) = (context.new_search_id(), context.catalog.name(&key));
        let query = Query { search, name, chunk: chunks.start, version, requested };
        let claim = will_fetch.then_some(Claim { name, chunks, fetching: false });
        // A directory knows one holder, and that may be this node itself or one that has been tried.
        // A directory also does not know who is fetching which part.
        let may_conclude = will_fetch
            && !thorough
            && query.chunk == 0
            && avoid.is_empty()
            && context.catalog.key_of(&name).is_none();
        self.launch(context, (query, claim), avoid, may_conclude)
    }

    /// Starts a search for an object of which only the name is known.
    pub(crate) fn start_for_name(
        &mut self,
        context: &mut SearchContext,
        name: Name,
        avoid: Vec<NodeId>,
    ) -> SearchId {
        let search = context.new_search_id();
        let query = Query { search, name, chunk: 0, version: None, requested: false };
        self.launch(context, (query, None), avoid, false)
    }

    pub(crate) fn claim(&mut self, context: &mut SearchContext, want: Want) -> SearchId {
        let id = self.start(context, want);
        if let Some(seeker) = self.seekers.get_mut(&id) {
            seeker.stop_asking(context);
        }
        self.collect(id);
        id
    }

    /// After partitions have merged, asks who else keeps one of this node's primary copies.
    pub(crate) fn look_for_duplicates(&mut self, context: &mut SearchContext) -> bool {
        let Some((name, version, among)) = context.catalog.next_to_recheck() else { return false };
        let search = context.new_search_id();
        let query = Query { search, name, chunk: 0, version: Some(version), requested: false };
        self.launch(context, (query, None), Vec::new(), false);
        if let Some(seeker) = self.seekers.get_mut(&search) {
            seeker.holds_primary(version, among);
        }
        self.lingering.push_back((context.now + LINGER, search));
        true
    }

    fn launch(
        &mut self,
        context: &mut SearchContext,
        (query, claim): (Query, Option<Claim>),
        avoid: Vec<NodeId>,
        may_conclude: bool,
    ) -> SearchId {
        let (id, hop_time) = (query.search, self.hop_time(context.mesh));
        let likely = context.catalog.presence.route_to_holder(&query.name);
        // The member that had the last object often has the next; a neighbour hears the ring anyway.
        let likely = likely.or(self.last_provider.as_deref().filter(|route| route.len() > 1));
        let ring = if self.floods {
            ring::flood(context.mesh.horizon(), hop_time)
        } else {
            ring::plan(context.mesh.horizon(), hop_time, likely)
        };
        let SearchContext { now, mesh, catalog, guide, .. } = &*context;
        let (steps, is_conclusive) = if ring.is_empty() || query.name.is_service() {
            Default::default()
        } else {
            let (name, regions) = (&query.name, &guide.regions);
            let may_conclude = may_conclude && guide.covers_the_mesh(*now, mesh);
            guide.scheme.plan(&Planning { name, mesh, catalog, regions, hop_time, may_conclude })
        };
        let plan = QueryPlan::new(steps, is_conclusive, ring, hop_time);
        let mut seeker = Seeker::new(context.now, query, claim, avoid, plan);
        seeker.crowding = self.crowding(context);
        seeker.advance(context);
        self.seekers.insert(id, seeker);
        self.collect(id);
        id
    }

    pub(crate) fn end(&mut self, now: Time, id: SearchId) {
        if let Some(seeker) = self.seekers.get_mut(&id) {
            seeker.settle();
            self.lingering.push_back((now + LINGER, id));
        }
        self.expire(now);
    }

    fn expire(&mut self, now: Time) {
        while let Some(&(until, id)) = self.lingering.front()
            && (until <= now || self.lingering.len() > MAX_LINGERING)
        {
            self.lingering.pop_front();
            self.seekers.remove(&id);
        }
    }

    /// The time allowed for a round trip over one hop. A ring of one hop takes four of them.
    pub(crate) fn hop_time(&self, mesh: &Mesh) -> Duration {
        let of_queries = self.round_trips.median().map_or(Duration::ZERO, Duration::from_secs_f32);
        (mesh.round_trip().max(of_queries) * 2).min(LONGEST_HOP_TIME).max(self.min_wait / 4)
    }

    /// When a whole class asks for many things at once, answers queue behind everybody's queries.
    fn crowding(&self, context: &SearchContext) -> Duration {
        let asking = self.seekers.values().filter(|seeker| seeker.is_asking()).count();
        let expected =
            asking.saturating_sub(1).saturating_mul(context.mesh.neighbour_tags().count());
        let queries = (expected as f32).max(self.queries_at(context.now) - USUAL_QUERIES);
        QUERY_TIME.mul_f32(queries).min(LONGEST_HOP_TIME)
    }

    /// The number of queries heard in about the last second.
    fn queries_at(&self, now: Time) -> f32 {
        self.queries.0 * (-(now - self.queries.1).as_secs_f32()).exp()
    }

    pub(super) fn note_query(&mut self, now: Time) {
        self.queries = (self.queries_at(now) + 1.0, now);
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.seekers.len().max(self.lingering.len()) + self.findings.len()
    }

    pub(crate) fn handle_timeout(&mut self, context: &mut SearchContext) {
        self.expire(context.now);
        let crowding = self.crowding(context);
        for (&id, seeker) in &mut self.seekers {
            seeker.crowding = crowding;
            seeker.advance(context);
            self.findings.extend(seeker.findings.drain(..).map(|finding| (id, finding)));
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.seekers.values().filter_map(Seeker::deadline).min()
    }

    pub(super) fn collect(&mut self, id: SearchId) {
        if let Some(seeker) = self.seekers.get_mut(&id) {
            self.findings.extend(seeker.findings.drain(..).map(|finding| (id, finding)));
        }
    }

    pub(crate) fn poll_finding(&mut self) -> Option<(SearchId, Finding)> {
        self.findings.pop_front()
    }
}
