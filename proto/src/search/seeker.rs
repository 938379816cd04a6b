//! One search of this node's, from its first query to the end of its download.

use std::collections::VecDeque;
use std::time::Duration;

use super::election::{self, Precedence};
use super::{QueryPlan, QueryStep, SearchContext};
use crate::catalog::Keeper;
use crate::object::Version;
use crate::wire::{Claim, Course, Goal, LaterPart, Offer, Pointer, Query, RecordBody, Referral};
use crate::{Finding, HeldLater, NodeId, Source, Tag, Time};

const MAX_SOURCES: usize = 16;
/// After the first good answer, better ones get this long to arrive.
const GATHERING: Duration = Duration::from_millis(2);
/// A new fetcher announces itself this many times, at growing gaps, in case a rival missed it.
const ANNOUNCEMENTS: u32 = 4;

enum Phase {
    /// The next query is due at `next`.
    Asking { next: Time },
    /// One source is known, and better ones may still answer.
    Gathering { until: Time },
    /// This node goes to the origin, and announces that again at `next`.
    Fetching { announced: u32, next: Time },
    /// The driver has its sources; late answers are still of use.
    Settled,
}

/// A primary copy: the size of the partition in which it became one, and its holder.
struct Primary {
    version: Version,
    among: u32,
    /// `None` for this node.
    holder: Option<Source>,
}

pub(super) struct Seeker {
    pub query: Query,
    /// Set if this node would fetch.
    claim: Option<Claim>,
    plan: QueryPlan,
    /// The claim as a signed record, once a query has carried it.
    signed_claim: Option<Vec<u8>>,
    avoid: Vec<NodeId>,
    phase: Phase,
    /// The time added to each wait, since other queries are ahead of this one.
    pub crowding: Duration,
    /// When each query to the neighbours left.
    sent: Vec<([u8; 8], Time)>,
    has_asked: bool,
    /// How far the last flood went.
    flooded: Option<u8>,
    has_left_the_region: bool,
    sources: Vec<Source>,
    stale: Vec<Source>,
    later: Option<HeldLater>,
    /// The best node that has a better claim than ours.
    rival: Option<(Precedence, Source)>,
    primary: Option<Primary>,
    pub findings: VecDeque<Finding>,
}

impl Seeker {
    pub(super) fn new(
        now: Time,
        query: Query,
        claim: Option<Claim>,
        avoid: Vec<NodeId>,
        plan: QueryPlan,
    ) -> Self {
        Self {
            query,
            claim,
            plan,
            signed_claim: None,
            avoid,
            phase: Phase::Asking { next: now },
            crowding: Duration::ZERO,
            sent: Vec::new(),
            has_asked: false,
            flooded: None,
            has_left_the_region: false,
            sources: Vec::new(),
            stale: Vec::new(),
            later: None,
            rival: None,
            primary: None,
            findings: VecDeque::new(),
        }
    }

    /// Enters this node's own copy into the comparison of primaries.
    pub(super) fn holds_primary(&mut self, version: Version, among: u32) {
        self.primary = Some(Primary { version, among, holder: None });
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        match self.phase {
            Phase::Asking { next } | Phase::Gathering { until: next } => Some(next),
            Phase::Fetching { announced, next } => (announced < ANNOUNCEMENTS).then_some(next),
            Phase::Settled => None,
        }
    }

    pub(super) fn is_asking(&self) -> bool {
        matches!(self.phase, Phase::Asking { .. })
    }

    pub(super) fn advance(&mut self, context: &mut SearchContext) {
        let now = context.now;
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            match &mut self.phase {
                Phase::Asking { next } => match self.plan.next() {
                    Some(step) => {
                        *next = now + step.wait + self.crowding * u32::from(!step.wait.is_zero());
                        self.ask(context, step);
                    }
                    None => self.conclude(context),
                },
                Phase::Gathering { .. } => self.conclude(context),
                Phase::Fetching { announced, next } => {
                    *announced += 1;
                    *next = now + self.plan.hop_time * 3u32.pow(*announced - 1);
                    // Only the first announcement goes to the edge, as distant rivals are rare.
                    let limit = if *announced == 1 { u8::MAX } else { 1 };
                    let hops = context.mesh.horizon().min(limit);
                    if hops > 0 {
                        self.announce(context, Course::Flood { hops, insist: false });
                    }
                }
                Phase::Settled => {}
            }
        }
    }

    fn ask(&mut self, context: &mut SearchContext, step: QueryStep) {
        // In a crowd, repeats would drown the answers. They are skipped if a rival is asking too.
        let hops = if let Course::Flood { hops, .. } = step.course { Some(hops) } else { None };
        let is_repeat = hops.is_some() && std::mem::replace(&mut self.flooded, hops) == hops;
        if is_repeat && self.rival.is_some() && !self.crowding.is_zero() {
            return;
        }
        let mut records = self.query.to_record();
        if let Some(claim) = self.claim.as_ref().filter(|_| step.claims) {
            let sign = || context.identity.sign(claim).to_record();
            records.extend_from_slice(self.signed_claim.get_or_insert_with(sign));
        }
        records.extend(step.fence.iter().flat_map(RecordBody::to_record));
        let carrier = context.send(step.course.clone(), records);
        self.sent.extend((hops == Some(1)).then_some((carrier, context.now)));
        self.has_asked = true;
        self.has_left_the_region |=
            step.fence.is_none_or(|fence| context.guide.regions.excludes(&fence));
        self.plan.sent(carrier, step);
    }

    /// Takes the referral for a guided query from the member at the end of `route`.
    pub(super) fn take_pointer(
        &mut self,
        context: &mut SearchContext,
        pointer: &Pointer,
        route: &[Tag],
    ) {
        let Phase::Asking { next } = &mut self.phase else { return };
        let went_to_holder = self.plan.goal_of(pointer.carrier) == Some(&Goal::Holder);
        if pointer.referral == Referral::Nothing && went_to_holder {
            if self.query.version.is_none() && self.query.chunk == 0 {
                context.guide.scheme.found_nothing(context.now, context.mesh, &self.query.name);
            } else {
                // The holder may lack only this chunk or version.
                self.plan.fall_back_to_ring();
            }
        }
        if let Some(wait) = self.plan.hear(pointer, route) {
            *next = context.now + wait;
            self.advance(context);
        }
    }

    /// Goes on asking after an answer that gave no source, since it may hide a better copy.
    pub(super) fn take_poor_answer(&mut self, context: &mut SearchContext, carrier: [u8; 8]) {
        if self.is_asking() {
            if self.rival.is_none() {
                self.plan.fall_back_to_ring();
            }
            let pointer =
                Pointer { search: self.query.search, carrier, referral: Referral::Nothing };
            self.take_pointer(context, &pointer, &[]);
        }
    }

    fn announce(&self, context: &mut SearchContext, course: Course) {
        if let Some(claim) = &self.claim {
            context.send(course, context.identity.sign(claim).to_record());
        }
    }

    fn conclude(&mut self, context: &mut SearchContext) {
        let (name, metric) = (self.query.name, context.mesh.metric());
        // A hash breaks ties, or the quickest to answer would get all the work and all the rebates.
        let lot = |source: &Source| name.lot_of(source.node.tag());
        let by_cost = |a: &Source, b: &Source| {
            a.cost.by(metric).total_cmp(&b.cost.by(metric)).then_with(|| lot(a).cmp(&lot(b)))
        };
        self.sources.sort_by(by_cost);
        self.stale.sort_by(by_cost);
        self.phase = Phase::Settled;
        if !self.sources.is_empty() {
            // A keeper's silence means something only if every member has heard the query.
            let all_heard = context.mesh.horizon() == 1;
            let all_whole = self.sources.iter().all(|source| !source.claimant && !source.partial);
            if self.query.requested && self.primary.is_none() && all_whole && all_heard {
                context.catalog.note_keeper(name, Keeper::Nobody);
            }
            let is_near = match context.guide.uses_regions() {
                true => !self.has_left_the_region,
                false => self.sources.first().is_some_and(|source| source.route.len() == 1),
            };
            // A holder may have missed the query that its other readers heard. It would multicast to all.
            if self.query.requested
                && self.sources.iter().all(|source| source.partial && !source.claimant)
            {
                context.send(Course::Flood { hops: 1, insist: true }, self.query.to_record());
            }
            context.catalog.note_sources(name, &self.sources, is_near);
            self.findings.push_back(Finding::Sources(self.sources.clone()));
        } else if let Some((_, rival)) = self.rival.take() {
            self.sources.push(rival);
            self.findings.push_back(Finding::Sources(self.sources.clone()));
        } else {
            context.catalog.presence.forget(&name);
            self.findings.push_back(Finding::Nobody {
                stale: std::mem::take(&mut self.stale),
                later: self.later,
            });
            if let Some(claim) = &mut self.claim {
                claim.fetching = true;
                // If a directory chose the fetcher, only neighbours with another view need telling.
                let announced = match (self.has_asked, self.plan.is_conclusive()) {
                    (false, _) => ANNOUNCEMENTS,
                    (true, true) => ANNOUNCEMENTS - u32::from(context.mesh.horizon() > 1),
                    (true, false) => 0,
                };
                let (scheme, hop_time) = (&context.guide.scheme, self.plan.hop_time);
                if announced == 0
                    && let Some(step) = scheme.registration(context.mesh, &name, hop_time)
                {
                    context.send(step.course, self.query.to_record());
                }
                self.phase = Phase::Fetching { announced, next: context.now };
            }
        }
    }

    /// The time since the query in `carrier` left, the first time that it is answered.
    pub(super) fn round_trip(&mut self, now: Time, carrier: [u8; 8]) -> Option<Duration> {
        let at = self.sent.iter().position(|(id, _)| *id == carrier)?;
        Some(now - self.sent.swap_remove(at).1)
    }

    pub(super) fn take_offer(
        &mut self,
        context: &mut SearchContext,
        source: Source,
        (offer, burden): (Offer, Option<f32>),
    ) {
        if self.avoid.contains(&source.node) {
            return;
        }
        let source = Source { partial: !offer.whole, version: Some(offer.version), ..source };
        if let Some(among) = offer.primary_among.filter(|_| offer.whole) {
            if self.query.requested && offer.usable {
                let (route, burden) = (source.route.clone(), burden.unwrap_or(0.0));
                context.catalog.note_keeper(self.query.name, Keeper::Member { route, burden });
            }
            let holder = Some(source.clone());
            self.compare_primary(context, Primary { version: offer.version, among, holder });
        }
        if offer.usable {
            self.take_source(context, source);
        } else if self.stale.len() < MAX_SOURCES
            && self.stale.iter().all(|old| old.node != source.node)
        {
            self.stale.push(source);
        }
    }

    /// It is not signed, since a false one costs only a search and a request.
    pub(super) fn take_later_part(&mut self, &LaterPart { version, chunk, .. }: &LaterPart) {
        if chunk > self.query.chunk && self.later.is_none_or(|known| chunk < known.chunk) {
            let later = *self.later.insert(HeldLater { version, chunk });
            if let Phase::Fetching { .. } = self.phase {
                self.findings.push_back(Finding::LaterPart(later));
            }
        }
    }

    /// Whether a claim could change anything, and so is worth the check of its signature.
    pub(super) fn is_moved_by(&self, own: &NodeId, node: &NodeId, theirs: &Claim) -> bool {
        if theirs.fetching {
            return true;
        }
        let to_beat = self.rival.as_ref().map(|(best, _)| *best);
        let to_beat = to_beat.or(self.claim.as_ref().map(|ours| election::precedence(own, ours)));
        self.is_asking() && to_beat.is_none_or(|best| election::precedence(node, theirs) < best)
    }

    /// A member that answers our query as a fetcher has most likely begun first, and will not give
    /// way. If both give way, they search again.
    pub(super) fn take_answering_claim(
        &mut self,
        context: &mut SearchContext,
        source: Source,
        theirs: &Claim,
    ) {
        match theirs.fetching && self.could_follow(&source, theirs) {
            true => self.take_source(context, Source { claimant: true, ..source }),
            false => self.take_claim(context, source, theirs),
        }
    }

    /// Whether following `claimant` could bring the wanted chunk.
    fn could_follow(&self, claimant: &Source, theirs: &Claim) -> bool {
        !self.avoid.contains(&claimant.node) && election::would_bring(theirs, self.query.chunk)
    }

    pub(super) fn take_claim(&mut self, context: &mut SearchContext, from: Source, theirs: &Claim) {
        if !self.could_follow(&from, theirs) {
            return;
        }
        let source = Source { claimant: true, ..from };
        let precedence = election::precedence(&source.node, theirs);
        let own = context.identity.id();
        let beats_us =
            self.claim.as_ref().is_none_or(|ours| precedence < election::precedence(&own, ours));
        match self.phase {
            // The rival has missed our claim and our answer, or it would not have begun.
            Phase::Fetching { .. } if !beats_us && theirs.fetching => {
                self.announce(context, Course::Path(source.route))
            }
            Phase::Fetching { .. } if !beats_us => {}
            _ if theirs.fetching => self.take_source(context, source),
            _ if beats_us && self.rival.as_ref().is_none_or(|(best, _)| precedence < *best) => {
                self.rival = Some((precedence, source));
            }
            _ => {}
        }
    }

    fn take_source(&mut self, context: &SearchContext, source: Source) {
        let metric = context.mesh.metric();
        if let Some(known) = self.sources.iter_mut().find(|known| known.node == source.node) {
            known.partial &= source.partial;
            if source.cost.by(metric) < known.cost.by(metric) {
                (known.route, known.cost) = (source.route, source.cost);
            }
            return;
        }
        if self.sources.len() == MAX_SOURCES {
            return;
        }
        // A member that is still reading may answer sooner than the busy holder that it reads from.
        let until = context.now
            + if source.partial { self.plan.hop_time.max(GATHERING) } else { GATHERING };
        match self.phase {
            Phase::Asking { .. } => self.phase = Phase::Gathering { until },
            Phase::Gathering { until: known } => {
                self.phase = Phase::Gathering { until: known.min(until) }
            }
            Phase::Fetching { .. } | Phase::Settled => {
                self.findings.push_back(Finding::Late(source.clone()))
            }
        }
        self.sources.push(source);
    }

    /// Of two primary copies, the one that was chosen among more members stays primary. Ties go to
    /// the lower id, so that all agree. The holder of the other copy is told.
    fn compare_primary(&mut self, context: &mut SearchContext, new: Primary) {
        let own = context.identity.id();
        let holder = |primary: &Primary| primary.holder.as_ref().map_or(own, |source| source.node);
        let seniority = |primary: &Primary| (primary.among, std::cmp::Reverse(holder(primary)));
        let Some(known) = &mut self.primary else {
            self.primary = Some(new);
            return;
        };
        if known.version != new.version || holder(known) == holder(&new) {
            return;
        }
        let extra =
            if seniority(&new) > seniority(known) { std::mem::replace(known, new) } else { new };
        let name = self.query.name;
        match extra.holder {
            Some(source) => context.relieve(source.route, name),
            None => context.catalog.demote(name, known.holder.as_ref().map(|it| &it.route[..])),
        }
    }

    /// Our claim, if the asker of `query`, whose own claim has `their` precedence, should follow us.
    pub(super) fn claim_for(
        &self,
        own: &NodeId,
        query: &Query,
        their: Option<Precedence>,
    ) -> Option<Claim> {
        let claim =
            self.claim.as_ref().filter(|claim| election::would_bring(claim, query.chunk))?;
        let leading = match self.phase {
            Phase::Fetching { .. } => {
                query.version.zip(self.query.version).is_none_or(|(theirs, ours)| theirs == ours)
            }
            Phase::Asking { .. } => {
                self.rival.is_none()
                    && self.signed_claim.is_some()
                    && their.is_none_or(|their| election::precedence(own, claim) < their)
            }
            Phase::Gathering { .. } | Phase::Settled => false,
        };
        leading.then(|| claim.clone())
    }

    /// Goes on to fetch, whatever is left of the plan.
    pub(super) fn stop_asking(&mut self, context: &mut SearchContext) {
        if self.is_asking() {
            self.conclude(context);
        }
    }

    /// Withdraws the claim and stops asking, once the driver is done with the search.
    pub(super) fn settle(&mut self) {
        self.phase = Phase::Settled;
    }
}
