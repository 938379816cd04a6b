//! A node as the owner of rules: which are busy, and telling the routers of those.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{Denial, Firewalling};
use crate::context::Context;
use crate::mesh::Relay;
use crate::wire::{
    Bulletin, BusyRule, Carrier, Course, Grant, RecordBody, Revocation, RoundWanted, RuleRound,
    Rules,
};
use crate::{Budget, Signed, Time};

/// A rule outlives two rounds, so that a router may miss two in a row.
pub(super) const ROUNDS_IN_A_LIFETIME: u32 = 3;
pub(super) const MAX_PAGES: usize = 1024;
/// A rate is taken over this long at least, or the first packet of a round would make its rule busy.
const SHORTEST_SAMPLE: Duration = Duration::from_secs(10);
/// A router that asks gets the busiest pages, and the rest with the next round.
const PAGES_IN_AN_ANSWER: usize = 16;

/// The rules that fit into a datagram, with the longest trail and path.
pub(super) fn rules_on_a_page(to: IpAddr) -> usize {
    if to.is_ipv4() { 22 } else { 12 }
}

#[derive(Clone, Debug, Default)]
pub struct Own {
    pub is_exported: bool,
    pub dropped_here: u64,
    /// The packets that routers have reported dropping.
    pub dropped_on_the_way: u64,
    hits_this_round: u64,
    /// Once a rule works, its hits are known only from the routers' reports, which come up to two rounds late.
    past_rates: [f32; ROUNDS_IN_A_LIFETIME as usize],
    rate_this_round: f32,
}

impl Own {
    /// Packets a second.
    pub fn rate(&self) -> f32 {
        self.past_rates.into_iter().fold(self.rate_this_round, f32::max)
    }
}

pub(super) struct Exports {
    settings: Firewalling,
    pub rules: Vec<(Denial, Own)>,
    round: RuleRound,
    began: Time,
    pages: Vec<(IpAddr, Signed<Bulletin>)>,
    /// Whether any router may hold a rule of this edition.
    has_exported: bool,
    grants: Budget,
    answers: Budget,
}

impl Exports {
    pub(super) fn new(settings: Firewalling) -> Self {
        Self {
            settings,
            rules: Vec::new(),
            round: RuleRound { edition: [0; 8], number: 0 },
            began: Time::START,
            pages: Vec::new(),
            has_exported: false,
            grants: Budget::new(200, 1000),
            answers: Budget::new(2, 32),
        }
    }

    /// Revokes all exported rules. Those that stay keep their rates, and so are exported again.
    pub(super) fn set_rules(&mut self, context: &mut Context, denials: Vec<Denial>) {
        if std::mem::take(&mut self.has_exported) {
            let revocation = context.identity.sign(&Revocation(self.round.edition)).to_record();
            let course = Course::Flood { hops: self.settings.hops, insist: true };
            Relay::send(context.mesh, course, revocation);
        }
        let mut old = BTreeMap::from_iter(std::mem::take(&mut self.rules));
        self.rules.extend(denials.into_iter().map(|it| (it, old.remove(&it).unwrap_or_default())));
        self.round = RuleRound { edition: context.mesh.random().bytes(), number: 0 };
        self.next_round(context.now);
    }

    pub(super) fn count(&mut self, number: usize, packets: u64) {
        if let Some((_, own)) = self.rules.get_mut(number) {
            own.dropped_here = own.dropped_here.saturating_add(packets);
            own.hits_this_round = own.hits_this_round.saturating_add(packets);
        }
    }

    pub(super) fn round_ends(&self) -> Option<Time> {
        (!self.rules.is_empty()).then(|| self.began + self.settings.lifetime / ROUNDS_IN_A_LIFETIME)
    }

    fn next_round(&mut self, now: Time) {
        for (_, own) in &mut self.rules {
            own.past_rates.rotate_right(1);
            own.past_rates[0] = std::mem::take(&mut own.rate_this_round);
            (own.hits_this_round, own.is_exported) = (0, false);
        }
        (self.round.number, self.began) = (self.round.number.wrapping_add(1), now);
        self.pages.clear();
    }

    /// Returns the pages with the rules that have become busy, or in a new round with all that are.
    pub(super) fn review(&mut self, context: &mut Context) -> Vec<Rules> {
        let shortest = SHORTEST_SAMPLE.min(self.settings.lifetime / ROUNDS_IN_A_LIFETIME);
        let sample = (context.now - self.began).max(shortest).as_secs_f32();
        for (_, own) in &mut self.rules {
            own.rate_this_round = own.hits_this_round as f32 / sample;
        }
        if self.round_ends().is_some_and(|end| end <= context.now) {
            self.next_round(context.now);
        }
        let is_due =
            |own: &Own| !own.is_exported && f64::from(own.rate()) > self.settings.threshold;
        let mut busy = BTreeMap::<_, Vec<_>>::new();
        for ((denial, own), number) in self.rules.iter().zip(0..).filter(|it| is_due(&it.0.1)) {
            let rule = BusyRule { number, pattern: denial.pattern, rate: own.rate() };
            busy.entry(denial.to).or_default().push(rule);
        }
        let told = self.pages.len();
        for (to, mut rules) in busy {
            rules.sort_by(|a, b| b.rate.total_cmp(&a.rate));
            for rules in rules.chunks(rules_on_a_page(to)).take(MAX_PAGES - self.pages.len()) {
                for rule in rules {
                    self.rules[usize::from(rule.number)].1.is_exported = true;
                }
                let bulletin = Bulletin {
                    round: self.round,
                    page: self.pages.len() as u16,
                    to,
                    hop_limit: self.settings.hops,
                    lifetime_millis: self.settings.lifetime.as_millis() as u32,
                    rules: rules.to_vec(),
                };
                self.pages.push((to, context.identity.sign(&bulletin)));
                self.has_exported = true;
            }
        }
        self.pages[told..].iter().map(|(_, page)| unrelayed(page)).collect()
    }

    pub(super) fn answer_for_rules(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        address: IpAddr,
    ) {
        let mut pages = self.pages.iter().filter(|(to, _)| *to == address).peekable();
        if pages.peek().is_some() && self.answers.try_spend(context.now) {
            for (_, page) in pages.take(PAGES_IN_AN_ANSWER) {
                let course = Course::Path(carrier.way_back());
                Relay::send(context.mesh, course, unrelayed(page).to_record());
            }
        }
    }

    pub(super) fn answer_for_round(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        wanted: &RoundWanted,
    ) {
        if !self.grants.try_spend(context.now) {
            return;
        }
        let is_current = wanted.edition == self.round.edition;
        for &(number, packets) in wanted.dropped.iter().filter(|_| is_current) {
            if let Some((_, own)) = self.rules.get_mut(usize::from(number)) {
                own.dropped_on_the_way = own.dropped_on_the_way.saturating_add(packets.into());
                own.hits_this_round = own.hits_this_round.saturating_add(packets.into());
            }
        }
        let grant = context.identity.sign(&Grant { nonce: wanted.nonce, round: self.round });
        Relay::send(context.mesh, Course::Path(carrier.way_back()), grant.to_record());
    }
}

fn unrelayed(page: &Signed<Bulletin>) -> Rules {
    Rules { bulletin: page.clone(), trail: Vec::new(), admitted_at: Vec::new() }
}
