//! One search of this node's, from its first query to the end of its download.

use std::collections::VecDeque;
use std::time::Duration;

use super::election::{self, Precedence};
use super::{QueryPlan, QueryStep, SearchContext};
use crate::catalog::Keeper;
use crate::mesh::Relay;
use crate::object::Version;
use crate::wire::{Claim, Course, Goal, Offer, Query, RecordBody, Referral};
use crate::{Finding, NodeId, Source, Tag, Time};

const MAX_SOURCES: usize = 16;
/// After the first good answer, better ones get this long to arrive.
const GATHERING: Duration = Duration::from_millis(2);
/// A new fetcher says so this many times, at growing gaps, in case a rival has missed all before.
const ANNOUNCEMENTS: u32 = 4;

enum Phase {
    Asking {
        next: Time,
    },
    Gathering {
        until: Time,
    },
    Fetching {
        announced: u32,
        next: Time,
    },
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
    hop_time: Duration,
    /// What each wait is longer by, since other queries are ahead of this one.
    pub crowding: Duration,
    /// When each query to the neighbours left.
    sent: Vec<([u8; 8], Time)>,
    has_asked: bool,
    /// How far the last flood went.
    flooded: Option<u8>,
    has_left_the_region: bool,
    sources: Vec<Source>,
    stale: Vec<Source>,
    /// The best node that has a better claim than ours.
    rival: Option<(Precedence, Source)>,
    primary: Option<Primary>,
    pub findings: VecDeque<Finding>,
}

impl Seeker {
    pub(super) fn new(
        context: &SearchContext,
        (query, claim): (Query, Option<Claim>),
        avoid: Vec<NodeId>,
        (plan, hop_time): (QueryPlan, Duration),
    ) -> Self {
        Self {
            query,
            claim,
            plan,
            signed_claim: None,
            avoid,
            phase: Phase::Asking { next: context.now },
            hop_time,
            crowding: Duration::ZERO,
            sent: Vec::new(),
            has_asked: false,
            flooded: None,
            has_left_the_region: false,
            sources: Vec::new(),
            stale: Vec::new(),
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
                    *next = now + self.hop_time * 3u32.pow(*announced - 1);
                    // The first goes to the edge; rivals farther than a hop are rare enough for that.
                    let hops =
                        context.mesh.horizon().min(if *announced == 1 { u8::MAX } else { 1 });
                    if hops > 0 {
                        self.announce(context, Course::Flood { hops, insist: false });
                    }
                }
                Phase::Settled => {}
            }
        }
    }

    fn ask(&mut self, context: &mut SearchContext, step: QueryStep) {
        // A rival asks too, and a crowd that all said everything three times would drown the answers.
        let hops = if let Course::Flood { hops, .. } = step.course { Some(hops) } else { None };
        let is_repeat = hops.is_some() && std::mem::replace(&mut self.flooded, hops) == hops;
        if is_repeat && self.rival.is_some() && !self.crowding.is_zero() {
            return;
        }
        let mut records = self.query.to_record();
        if let Some(claim) = self.claim.as_ref().filter(|_| step.claims) {
            records.extend(
                &*self.signed_claim.get_or_insert_with(|| context.identity.sign(claim).to_record()),
            );
        }
        records.extend(step.fence.iter().flat_map(RecordBody::to_record));
        let carrier = Relay::send(context.mesh, step.course.clone(), records);
        self.sent.extend(
            matches!(step.course, Course::Flood { hops: 1, .. }).then_some((carrier, context.now)),
        );
        self.has_asked = true;
        self.has_left_the_region |=
            step.fence.is_none_or(|fence| context.guide.regions.excludes(&fence));
        self.plan.sent(carrier, step);
    }

    /// Takes word of a guided query from the member at the end of `route`.
    pub(super) fn take_pointer(
        &mut self,
        context: &mut SearchContext,
        carrier: [u8; 8],
        referral: &Referral,
        route: &[Tag],
    ) {
        let Phase::Asking { next } = &mut self.phase else { return };
        if *referral == Referral::Nothing && self.plan.goal_of(carrier) == Some(&Goal::Holder) {
            match self.query.version.is_none() && self.query.chunk == 0 {
                true => {
                    context.guide.scheme.found_nothing(context.now, context.mesh, &self.query.name)
                }
                // It may only lack this part.
                false => self.plan.doubt(),
            }
        }
        if let Some(wait) = self.plan.hear(carrier, referral, route) {
            *next = context.now + wait;
            self.advance(context);
        }
    }

    /// An answer that has not ended the asking: a better copy may be hidden behind that one.
    pub(super) fn take_poor_answer(&mut self, context: &mut SearchContext, carrier: [u8; 8]) {
        if matches!(self.phase, Phase::Asking { .. }) {
            if self.rival.is_none() {
                self.plan.doubt();
            }
            self.take_pointer(context, carrier, &Referral::Nothing, &[]);
        }
    }

    fn announce(&self, context: &mut SearchContext, course: Course) {
        if let Some(claim) = &self.claim {
            Relay::send(context.mesh, course, context.identity.sign(claim).to_record());
        }
    }

    fn conclude(&mut self, context: &mut SearchContext) {
        let metric = context.mesh.metric();
        // Of equals, the quickest to answer would get all the work and all the rebates.
        let lot = |source: &Source| self.query.name.lot_of(source.node.tag());
        let by_cost = |a: &Source, b: &Source| {
            a.cost.by(metric).total_cmp(&b.cost.by(metric)).then_with(|| lot(a).cmp(&lot(b)))
        };
        self.sources.sort_by(by_cost);
        self.stale.sort_by(by_cost);
        self.phase = Phase::Settled;
        if !self.sources.is_empty() {
            // Only where every member has heard the query does the keeper's silence mean anything.
            let all_whole = self.sources.iter().all(|source| !source.claimant && !source.partial);
            if self.query.requested
                && self.primary.is_none()
                && all_whole
                && context.mesh.horizon() == 1
            {
                context.catalog.note_keeper(self.query.name, Keeper::Nobody);
            }
            let is_near = match context.guide.uses_regions() {
                true => !self.has_left_the_region,
                false => self.sources.first().is_some_and(|source| source.route.len() == 1),
            };
            context.catalog.note_sources(self.query.name, &self.sources, is_near);
            self.findings.push_back(Finding::Sources(self.sources.clone()));
        } else if let Some((_, rival)) = self.rival.take() {
            self.sources.push(rival);
            self.findings.push_back(Finding::Sources(self.sources.clone()));
        } else {
            context.catalog.presence.forget(&self.query.name);
            self.findings.push_back(Finding::Nobody { stale: std::mem::take(&mut self.stale) });
            if let Some(claim) = &mut self.claim {
                claim.fetching = true;
                // Where a directory has made the choice, only a neighbour that sees another might not know.
                let announced = match (self.has_asked, self.plan.is_conclusive()) {
                    (false, _) => ANNOUNCEMENTS,
                    (true, true) => ANNOUNCEMENTS - u32::from(context.mesh.horizon() > 1),
                    (true, false) => 0,
                };
                if announced == 0
                    && let Some(step) = context.guide.scheme.registration(
                        context.mesh,
                        &self.query.name,
                        self.hop_time,
                    )
                {
                    Relay::send(context.mesh, step.course, self.query.to_record());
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
    /// way. Should both give way, they search again.
    pub(super) fn take_answering_claim(
        &mut self,
        context: &mut SearchContext,
        source: Source,
        theirs: &Claim,
    ) {
        let is_of_use =
            !self.avoid.contains(&source.node) && election::would_bring(theirs, self.query.chunk);
        match theirs.fetching && is_of_use {
            true => self.take_source(context, Source { claimant: true, ..source }),
            false => self.take_claim(context, source, theirs),
        }
    }

    pub(super) fn take_claim(
        &mut self,
        context: &mut SearchContext,
        source: Source,
        theirs: &Claim,
    ) {
        if self.avoid.contains(&source.node) || !election::would_bring(theirs, self.query.chunk) {
            return;
        }
        let source = Source { claimant: true, ..source };
        let precedence = election::precedence(&source.node, theirs);
        let own = context.identity.id();
        let beats_us =
            self.claim.as_ref().is_none_or(|ours| precedence < election::precedence(&own, ours));
        match self.phase {
            // It has missed our claim and our answer, or it would not have begun.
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
        match self.phase {
            Phase::Asking { .. } => {
                self.phase = Phase::Gathering { until: context.now + GATHERING }
            }
            Phase::Gathering { .. } => {}
            Phase::Fetching { .. } | Phase::Settled => {
                self.findings.push_back(Finding::Late(source.clone()))
            }
        }
        self.sources.push(source);
    }

    /// Of two primary copies, the one that became so among more members stays so (then the one with
    /// the lower id, so that all agree), and the other's holder is told.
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
        if matches!(self.phase, Phase::Asking { .. }) {
            self.conclude(context);
        }
    }

    /// Withdraws the claim and stops asking, once the driver is done with the search.
    pub(super) fn settle(&mut self) {
        self.phase = Phase::Settled;
    }
}
