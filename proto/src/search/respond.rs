//! What a node does with the queries, answers and claims that reach it or pass it by.

use super::{SearchContext, Searches, Way, election};
use crate::catalog::sole;
use crate::estimate::RequestKind;
use crate::mesh::{Arrival, Relay};
use crate::object::Version;
use crate::wire::{
    self, Answer, Carrier, Claim, Contents, Course, Fence, Goal, Offer, Pointer, Query, RecordBody,
    Referral, Unchecked,
};
use crate::{Name, NodeId, Source, Tag};

const SERVICE_OFFER: Offer =
    Offer { version: Version([0; 16]), usable: true, whole: true, primary_among: None };

/// What a node has done for a query.
#[derive(PartialEq, Eq)]
enum Help {
    None,
    Some,
    /// The query need go no further, or this node cannot afford to forward it.
    Enough,
}

impl Searches {
    pub(crate) fn take_carrier(
        &mut self,
        context: &mut SearchContext,
        arrival: Arrival,
        (carrier, contents): (&Carrier, &Contents),
    ) {
        match &contents.answer {
            Some(answer) if arrival == Arrival::Passing => {
                Self::witness(context, carrier, &answer.says)
            }
            Some(answer) => self.take_answer(context, carrier, answer),
            None => {}
        }
        if let Some(pointer) = contents.pointer.as_ref().filter(|_| arrival == Arrival::New)
            && let Some(seeker) = self.seekers.get_mut(&pointer.search)
        {
            seeker.take_pointer(context, pointer, &carrier.way_back());
            self.collect(pointer.search);
        }
        if let Some(part) = contents.later_part.as_ref().filter(|_| arrival == Arrival::New)
            && let Some(seeker) = self.seekers.get_mut(&part.search)
        {
            seeker.take_later_part(part);
            self.collect(part.search);
        }
        // This node's own guided carriers start here, with an empty trail.
        let is_new_here = arrival != Arrival::Back && !carrier.trail.is_empty();
        if let Some(claim) = contents.claim.as_ref().filter(|_| is_new_here) {
            self.take_claim(context, carrier, claim);
        }
        if let (Course::Guided { .. }, Some(query)) = (&carrier.course, &contents.query) {
            let claim = contents.claim.as_ref();
            if !is_new_here || self.take_query(context, carrier, query, claim) == Help::None {
                guide_query(context, carrier, query, contents);
            }
            return;
        }
        if let Some(notice) = contents.duplicate.as_ref().filter(|_| arrival == Arrival::New)
            && context.is_from_source(carrier, &notice.signed)
        {
            context.catalog.demote(notice.says.name, Some(&carrier.way_back()));
        }

        let mut lag = self.hop_time(context.mesh);
        if let Some(query) = &contents.query {
            let help = self.take_query(context, carrier, query, contents.claim.as_ref());
            if contents.fence.is_some() && arrival == Arrival::New && help == Help::None {
                point_to_holders(context, carrier, query);
            }
            if help == Help::Enough || !carrier.can_go_on() {
                return;
            }
            // Steering: nodes that have seen the object go first, and ask its holder directly.
            lag = lag.mul_f32(1.0 - context.catalog.presence.index(context.now, &query.name) / 2.0);
            if let (Arrival::New, Some(&[holder])) =
                (arrival, context.catalog.presence.route_to_holder(&query.name))
            {
                Relay::steer(context.mesh, carrier, holder);
            }
        }
        if arrival == Arrival::New {
            let search = contents.query.as_ref().map(|query| query.search);
            context.relay.forward_later(context.now, context.mesh, carrier, search, lag);
        }
    }

    /// Learns from an answer that a neighbour sent to another node.
    pub(crate) fn overhear(
        context: &mut SearchContext,
        sender: Tag,
        (carrier, contents): (&Carrier, &Contents),
    ) {
        let plausible = carrier.trail.last() == Some(&sender)
            && carrier.trail.len() <= usize::from(wire::MAX_HOPS)
            && !carrier.trail.contains(&context.mesh.tag());
        if let Some(answer) = contents.answer.as_ref().filter(|_| plausible) {
            context.mesh.counters_mut().overheard_answers += 1;
            Self::witness(context, carrier, &answer.says);
        }
    }

    /// Learns from an answer meant for another node. The signature is not checked, since a false
    /// hint costs one datagram and a check would cost every bystander.
    fn witness(context: &mut SearchContext, carrier: &Carrier, answer: &Answer) {
        let (Some(offer), Course::Path(to_asker)) = (answer.offer, &carrier.course) else { return };
        let (presence, way_back) = (&mut context.catalog.presence, carrier.way_back());
        presence.saw(context.now, answer.name, way_back, Some(to_asker.len()));
        if offer.usable && offer.whole {
            context.relay.cancel(context.mesh, answer.search);
        }
    }

    /// Answers a query if this node has a copy or a leading claim.
    fn take_query(
        &mut self,
        context: &mut SearchContext,
        carrier: &Carrier,
        query: &Query,
        claim: Option<&Unchecked<Claim>>,
    ) -> Help {
        self.note_query(context.now);
        if query.requested && self.counted.put(query.search, ()).is_none() {
            context.catalog.count_demand(query.name, RequestKind::Query);
        }
        let insists = matches!(carrier.course, Course::Flood { insist: true, .. });
        let helps = context.power.helps(insists);
        let (offer, burden) = match query.name {
            _ if !helps => None,
            Name::UPLINK => self.shares_uplink.then_some((SERVICE_OFFER, None)),
            Name::INDEXES => self.fetches_indexes.then_some((SERVICE_OFFER, None)),
            _ => context.catalog.offer(context.now, query, sole(&carrier.trail)),
        }
        .unzip();
        if query.requested && offer.is_some() {
            context.catalog.presence.provided(context.now, query.name, carrier.trail.len());
        }
        let theirs = || claim.map(|it| election::precedence(&it.signed.signer(), &it.says));
        let mut rivals = self.seekers.values().filter(|seeker| seeker.query.name == query.name);
        let claim =
            rivals.find_map(|seeker| seeker.claim_for(&context.identity.id(), query, theirs()));
        let has_answer = offer.is_some() || claim.is_some();
        if has_answer {
            let (search, name, burden) = (query.search, query.name, burden.flatten());
            let answer = Answer { search, carrier: carrier.id, name, offer, claim, burden };
            let records = context.identity.sign(&answer).to_record();
            // The query bypassed a direct link that may still work. A second copy tests that link.
            if let [asker, _, ..] = carrier.trail[..]
                && context.mesh.is_nearer_than(asker, carrier.cost)
            {
                context.send(Course::Path(vec![asker]), records.clone());
            }
            context.reply(carrier, records);
        } else if let Some(part) = context.catalog.later_part(query).filter(|_| helps) {
            context.reply(carrier, part.to_record());
        }
        // An asker that has not taken our answer by its insistent tries may be avoiding us.
        let is_settled = !insists && offer.is_some_and(|offer| offer.usable && offer.whole);
        match has_answer {
            _ if !helps || is_settled => Help::Enough,
            true => Help::Some,
            false => Help::None,
        }
    }

    fn take_answer(
        &mut self,
        context: &mut SearchContext,
        carrier: &Carrier,
        Unchecked { says: answer, signed }: &Unchecked<Answer>,
    ) {
        let seeker = self.seekers.get_mut(&answer.search);
        let Some(seeker) = seeker.filter(|seeker| seeker.query.name == answer.name) else { return };
        if !context.is_from_source(carrier, signed) {
            return;
        }
        if let Some(round_trip) = seeker.round_trip(context.now, answer.carrier) {
            self.round_trips.push(round_trip.as_secs_f32());
        }
        let source = source_of(context, carrier, signed.signer());
        if let Some(offer) = answer.offer {
            context.catalog.presence.saw(context.now, answer.name, carrier.way_back(), None);
            seeker.take_offer(context, source.clone(), (offer, answer.burden));
        }
        if let Some(claim) = answer.claim.as_ref().filter(|claim| claim.name == answer.name) {
            seeker.take_answering_claim(context, source, claim);
        }
        seeker.take_poor_answer(context, answer.carrier);
        self.collect(answer.search);
    }

    fn take_claim(
        &mut self,
        context: &mut SearchContext,
        carrier: &Carrier,
        Unchecked { says: claim, signed }: &Unchecked<Claim>,
    ) {
        let (own, claimant) = (context.identity.id(), signed.signer());
        let concerned = self.seekers.iter().filter(|(_, seeker)| {
            seeker.query.name == claim.name && seeker.is_moved_by(&own, &claimant, claim)
        });
        let concerned: Vec<_> = concerned.map(|(&id, _)| id).collect();
        if concerned.is_empty() || !context.is_from_source(carrier, signed) {
            return;
        }
        let source = source_of(context, carrier, claimant);
        for id in concerned {
            if let Some(seeker) = self.seekers.get_mut(&id) {
                seeker.take_claim(context, source.clone(), claim);
            }
            self.collect(id);
        }
    }
}

/// Sends a query on towards its goal or, at the goal, gives the asker a referral.
fn guide_query(context: &mut SearchContext, carrier: &Carrier, query: &Query, contents: &Contents) {
    let asker = carrier.trail.first().copied().unwrap_or(context.mesh.tag());
    let way = context.guide.forward(context.mesh, carrier, Some(&query.name));
    let referral = match (way, &carrier.course) {
        (Way::Onward, _) => return,
        (Way::Lost, _) => Referral::Lost,
        (Way::Arrived, &Course::Guided { goal: Goal::Registrar { not, .. }, .. }) => {
            context.guide.register.ask(context.now, query.name, (asker, carrier.way_back()), not)
        }
        (Way::Arrived, Course::Guided { goal: Goal::Region(_), .. }) => Referral::Spreading,
        // An index names one holder, and others may have the part that this one lacks.
        (Way::Arrived, _) if context.catalog.offered_size(&query.name).is_some() => Referral::Lost,
        (Way::Arrived, _) => Referral::Nothing,
    };
    let fence = contents.fence.filter(|_| referral == Referral::Spreading);
    point(context, carrier, query, referral);
    if let Some(Fence { region, from }) = fence {
        point_to_holders(context, carrier, query);
        if let Some(near) = from.filter(|_| contents.claim.is_some()) {
            context.guide.regions.note_claim(context.now, query.name, asker, near);
        }
        context.spread_in(region, carrier);
    }
}

fn point(context: &mut SearchContext, carrier: &Carrier, query: &Query, referral: Referral) {
    let pointer = Pointer { search: query.search, carrier: carrier.id, referral };
    context.reply(carrier, pointer.to_record());
}

/// Refers the asker to the holders whose keys this node keeps for its region.
fn point_to_holders(context: &mut SearchContext, carrier: &Carrier, query: &Query) {
    let asker = carrier.trail.first().copied().unwrap_or(context.mesh.tag());
    let leads = Vec::from_iter(context.guide.regions.leads(context.now, &query.name));
    for (_, lead) in leads.into_iter().filter(|(holder, _)| *holder != asker) {
        point(context, carrier, query, lead);
    }
}

fn source_of(context: &SearchContext, carrier: &Carrier, node: NodeId) -> Source {
    let (mut route, mut cost) = (carrier.way_back(), carrier.cost);
    context.mesh.improve(&mut route, &mut cost);
    Source { node, route, cost, claimant: false, partial: false, version: None }
}
