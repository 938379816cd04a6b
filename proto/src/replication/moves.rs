//! Handing evicted last copies to neighbours with room.
//!
//! Beacons say what each node asks for its room. A giver offers the copy first to the neighbour that
//! probably has one already, and then to the cheapest, who fetches it and says when it has it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::passing::HandOver;
use crate::catalog::{Farewell, Outlet, Welcome};
use crate::context::Context;
use crate::wire::{MoveOffer, MoveReply, RecordBody, Unchecked};
use crate::{Action, Budget, Config, MoveBudget, Name, NodeId, Placement, Power, Tag, Take, Time};

/// Neighbours that are offered one object.
pub(super) const MAX_ASKED: usize = 3;
const MAX_INCOMING: usize = 8;
pub(super) const TIME_TO_REPLY: Duration = Duration::from_secs(1);
/// A move gets this long, and twice what the budget needs for all that is leaving.
const TIME_TO_MOVE: Duration = Duration::from_secs(10);

struct Outgoing {
    move_offer: MoveOffer,
    /// The neighbours asked so far. Only the last one's reply counts.
    asked: Vec<Tag>,
    /// The last neighbour was asked only whether it has a copy.
    asked_heir: bool,
    /// The last neighbour has said that it is fetching the copy.
    taken: bool,
    deadline: Time,
}

pub(crate) struct Moves {
    limit: MoveBudget,
    budget: Budget,
    pub(super) passing: BTreeMap<Name, HandOver>,
    /// How many parts in a row each neighbour has not kept, and when that is forgotten.
    pub(super) refusals: BTreeMap<Tag, (u8, Time)>,
    outgoing: BTreeMap<Name, Outgoing>,
    incoming: BTreeSet<Name>,
    pub actions: VecDeque<Action>,
}

impl Moves {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            limit: config.move_budget,
            budget: Budget::new(config.move_budget.rate(), config.move_budget.rate()),
            passing: BTreeMap::new(),
            refusals: BTreeMap::new(),
            outgoing: BTreeMap::new(),
            incoming: BTreeSet::new(),
            actions: VecDeque::new(),
        }
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.outgoing.len() + self.incoming.len() + self.passing.len() + self.refusals.len()
    }

    /// This node's terms, as records; `None` if it accepts no move offers.
    pub(crate) fn advert(&mut self, context: &Context) -> Option<Vec<u8>> {
        let room = self.takes_moves(context).then(|| context.catalog.room()).flatten();
        let (room, mut lot) = (room?, context.catalog.lot()?);
        if !self.can_afford_part(context.now) {
            lot.price = f32::INFINITY;
        }
        Some([room.to_record(), lot.to_record()].concat())
    }

    pub(super) fn gives(&self) -> bool {
        self.limit.rate() > 0
    }

    fn takes_moves(&self, context: &Context) -> bool {
        self.gives() && context.power == Power::Ample
    }

    pub(crate) fn outlet_for(&self, context: &Context, newcomer: &Placement) -> Outlet {
        let size = newcomer.final_size.max(newcomer.size);
        let mut prices = Vec::from_iter(self.prices(context, size).map(|(_, price, _)| price));
        prices.sort_unstable_by(f64::total_cmp);
        // Another giver soon takes a low price, and a moved copy must displace only what is worth
        // less. Otherwise copies would circulate for ever.
        let is_move = self.incoming.contains(&context.catalog.name(&newcomer.key));
        let reliable = prices.get(prices.len() / 2).copied().filter(|_| !is_move);
        Outlet { cheapest: prices.first().copied(), reliable }
    }

    /// What each neighbour asks for `size` bytes, and its free bytes.
    fn prices(&self, context: &Context, size: u64) -> impl Iterator<Item = (Tag, f64, u64)> {
        context.mesh.rooms().filter(|_| self.gives()).map(move |(tag, room)| {
            (tag, if room.free >= size { 0.0 } else { f64::from(room.price) }, room.free)
        })
    }

    /// The neighbour that asks least for `size` bytes, and its price.
    fn outlet(&self, context: &Context, size: u64, asked: &[Tag]) -> Option<(Tag, f64)> {
        let prices = self.prices(context, size).filter(|(tag, ..)| !asked.contains(tag));
        let cheapest = prices.min_by(|a, b| a.1.total_cmp(&b.1).then(b.2.cmp(&a.2)));
        cheapest.map(|(tag, price, _)| (tag, price))
    }

    /// Starts on what the catalog has just evicted.
    pub(crate) fn begin(&mut self, context: &mut Context) {
        for Farewell { move_offer, heir } in context.catalog.take_farewells() {
            let heir = heir.filter(|&heir| context.mesh.address_of(heir).is_some());
            if let Some(heir) = heir {
                send(context, heir, &MoveOffer { bid: 0.0, ..move_offer.clone() });
            }
            if move_offer.bid > 0.0 {
                let (name, deadline) = (move_offer.name, context.now + TIME_TO_REPLY);
                let (asked, asked_heir) = (Vec::from_iter(heir), heir.is_some());
                let outgoing = Outgoing { move_offer, asked, asked_heir, taken: false, deadline };
                self.outgoing.insert(name, outgoing);
                if heir.is_none() {
                    self.ask_next(context, name);
                }
            }
        }
    }

    fn ask_next(&mut self, context: &mut Context, name: Name) {
        let Some(mut outgoing) = self.outgoing.remove(&name) else { return };
        if std::mem::take(&mut outgoing.asked_heir) {
            outgoing.asked.clear();
        }
        let may_ask = outgoing.asked.len() < MAX_ASKED && context.catalog.is_leaving(&name);
        let cheapest = self.outlet(context, outgoing.move_offer.size, &outgoing.asked);
        match cheapest.filter(|&(_, price)| may_ask && price < f64::from(outgoing.move_offer.bid)) {
            Some((neighbour, _)) => {
                send(context, neighbour, &outgoing.move_offer);
                outgoing.asked.push(neighbour);
                (outgoing.taken, outgoing.deadline) = (false, context.now + TIME_TO_REPLY);
                self.outgoing.insert(name, outgoing);
            }
            None => self.actions.extend(context.catalog.dismiss(&name).map(Action::Evicted)),
        }
    }

    pub(crate) fn take_reply(&mut self, context: &mut Context, sender: Tag, reply: &MoveReply) {
        self.take_part_reply(context, sender, reply);
        let leaving: u64 = self.outgoing.values().map(|outgoing| outgoing.move_offer.size).sum();
        let asked = |outgoing: &&mut Outgoing| outgoing.asked.last() == Some(&sender);
        let Some(outgoing) = self.outgoing.get_mut(&reply.name).filter(asked) else { return };
        if reply.taking && !std::mem::replace(&mut outgoing.taken, true) {
            let paced = Duration::from_secs(2 * leaving / self.limit.rate().max(1));
            outgoing.deadline = context.now + TIME_TO_MOVE + paced;
        } else {
            self.ask_next(context, reply.name);
        }
    }

    /// Lets go of the copies that another member now keeps, or that none has taken in time.
    pub(crate) fn review(&mut self, context: &mut Context) {
        self.review_passing(context);
        let over = self.outgoing.iter().filter(|(name, outgoing)| {
            outgoing.deadline <= context.now || !context.catalog.is_leaving(name)
        });
        for (name, last) in Vec::from_iter(over.map(|(&name, it)| (name, it.asked.last().copied())))
        {
            if let Some(silent) = last.filter(|_| context.catalog.is_leaving(&name)) {
                context.mesh.take_room(silent, None);
            }
            self.ask_next(context, name);
        }
    }

    pub(crate) fn give_up(&mut self, context: &mut Context) {
        let passing = std::mem::take(&mut self.passing).into_values();
        self.actions.extend(passing.map(|it| Action::HandedOn(it.passing.key)));
        let names = std::mem::take(&mut self.outgoing).into_keys();
        let evicted = names.filter_map(|name| context.catalog.dismiss(&name));
        self.actions.extend(evicted.map(Action::Evicted));
    }

    pub(crate) fn take_move_offer(
        &mut self,
        context: &mut Context,
        sender: Tag,
        Unchecked { says, signed }: &Unchecked<MoveOffer>,
    ) {
        let mut move_offer = says.clone();
        if !context.is_from(sender, signed) {
            return;
        }
        let name = move_offer.name;
        if !self.may_take(context, &name) {
            move_offer.bid = 0.0;
        }
        match context.catalog.consider(&move_offer) {
            Welcome::Held => context.relieve(vec![sender], name),
            Welcome::Unwanted => self.reply(context, sender, MoveReply { name, taking: false }),
            Welcome::Wanted => {
                self.take(signed.signer(), &move_offer, None);
                context.mesh.send_to(sender, &MoveReply { name, taking: true }.to_record());
            }
        }
    }

    pub(super) fn may_take(&self, context: &Context, name: &Name) -> bool {
        self.takes_moves(context)
            && self.incoming.len() < MAX_INCOMING
            && !self.incoming.contains(name)
    }

    pub(super) fn take(&mut self, giver: NodeId, offer: &MoveOffer, part: Option<Range<u32>>) {
        let &MoveOffer { name, version, size, .. } = offer;
        self.incoming.insert(name);
        self.actions.push_back(Action::Take(Take { giver, name, version, size, part }));
    }

    pub(crate) fn take_ended(&mut self, context: &mut Context, take: &Take) {
        let (giver, name) = (take.giver.tag(), take.name);
        self.incoming.remove(&name);
        if let Some(part) = &take.part {
            let taking = context.catalog.has_chunk(&name, part.end - 1);
            self.reply(context, giver, MoveReply { name, taking });
        } else if context.catalog.keeps(&name) {
            context.relieve(vec![giver], name);
            let advert = self.advert(context).unwrap_or_default();
            context.mesh.send_to(giver, &advert);
        } else {
            self.reply(context, giver, MoveReply { name, taking: false });
        }
    }

    /// Replies with a fresh advert, since the giver's copy of it may be a beacon old.
    pub(super) fn reply(&mut self, context: &mut Context, giver: Tag, reply: MoveReply) {
        let records = [self.advert(context).unwrap_or_default(), reply.to_record()].concat();
        context.mesh.send_to(giver, &records);
    }

    pub(crate) fn is_given_to(&self, name: &Name, neighbour: Tag) -> bool {
        self.outgoing.get(name).is_some_and(|outgoing| outgoing.asked.last() == Some(&neighbour))
    }

    pub(crate) fn pace(&mut self, now: Time, bytes: u64) -> Duration {
        self.budget.borrow(now, bytes)
    }

    /// Whether a part may be given or taken. It cannot wait for the budget, so it goes on credit.
    pub(super) fn can_afford_part(&mut self, now: Time) -> bool {
        self.limit == MoveBudget::Auto || self.budget.has_some(now)
    }

    pub(super) fn pay_for_part(&mut self, now: Time, bytes: u64) {
        if self.limit != MoveBudget::Auto {
            self.budget.borrow(now, bytes);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let passing = self.passing.values().filter_map(|it| it.deadline);
        self.outgoing.values().map(|outgoing| outgoing.deadline).chain(passing).min()
    }
}

fn send(context: &mut Context, neighbour: Tag, move_offer: &MoveOffer) {
    context.mesh.send_to(neighbour, &context.identity.sign(move_offer).to_record());
}
