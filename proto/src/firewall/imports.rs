//! A node as a router: whose rules it believes, and for how long.
//!
//! A signature tells who made a rule, but not when, and no two clocks agree. So a bulletin waits
//! until its owner has answered a fresh nonce with the bulletin's round, and its lifetime counts
//! from that question.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::exports::rules_on_a_page;
use super::table::Table;
use super::{Denial, Firewalling, Imported, LONGEST_LIFETIME, MAX_PAGES, address_of};
use crate::context::Context;
use crate::mesh::Relay;
use crate::wire::{
    Bulletin, Course, Edition, Grant, RecordBody, Revocation, RoundWanted, RuleRound, Rules,
    RulesWanted, Unchecked,
};
use crate::{Budget, MAX_HOPS, NodeId, Time};

const MAX_OWNERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
pub(super) const MAX_WAITING: usize = 256;
const MAX_DROPS_REPORTED: usize = 100;
const TRIES: u8 = 4;
const TRY_AGAIN_AFTER: Duration = Duration::from_millis(750);
/// The owner of an address that has no rules here is asked for them this often, while packets go there.
const ASK_FOR_RULES_EVERY: Duration = Duration::from_mins(5);

/// What an owner has last vouched for.
struct Vouched {
    round: RuleRound,
    asked: Time,
    is_revoked: bool,
    /// The fewest hops by which each page has come.
    pages: BTreeMap<u16, u8>,
}

struct Question {
    wanted: RoundWanted,
    asked: Time,
    tries: u8,
    waiting: Vec<(Bulletin, Rules)>,
}

impl Question {
    fn due(&self) -> Time {
        self.asked + TRY_AGAIN_AFTER * self.tries.into()
    }
}

pub(super) struct Imports {
    pub table: Table,
    pub refused: u64,
    /// Whether the table has changed since the driver was last told.
    pub has_changed: bool,
    hops: u8,
    bindings: BTreeMap<IpAddr, NodeId>,
    owners: LruCache<NodeId, Vouched>,
    questions: BTreeMap<NodeId, Question>,
    question_budget: Budget,
    sought: LruCache<IpAddr, Time>,
    flood_budget: Budget,
    /// No rule ends before this.
    next_expiry: Option<Time>,
}

impl Imports {
    pub(super) fn new(settings: Firewalling) -> Self {
        Self {
            table: Table::new(settings.table_size, settings.admission),
            refused: 0,
            has_changed: false,
            hops: settings.hops,
            bindings: BTreeMap::new(),
            owners: LruCache::sparse(MAX_OWNERS),
            questions: BTreeMap::new(),
            question_budget: Budget::new(20, 256),
            sought: LruCache::sparse(MAX_OWNERS),
            flood_budget: Budget::new(1, 16),
            next_expiry: None,
        }
    }

    pub(super) fn set_bindings(&mut self, bindings: BTreeMap<IpAddr, NodeId>) {
        if bindings != self.bindings {
            self.retain(|denial, rule| owns(&bindings, &rule.owner, denial.to));
            self.bindings = bindings;
            self.sought.clear();
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Denial, &Imported) -> bool) {
        let before = self.table.rules.len();
        self.table.rules.retain(|denial, rule| keep(denial, rule));
        self.has_changed |= self.table.rules.len() != before;
    }

    pub(super) fn forwards_to(&mut self, context: &mut Context, address: IpAddr) {
        let now = context.now;
        if self.table.rules.keys().all(|denial| denial.to != address)
            && self.sought.get(&address).is_none_or(|&asked| now - asked >= ASK_FOR_RULES_EVERY)
            && context.mesh.member_count() > 1
            && self.flood_budget.try_spend(now)
        {
            self.sought.put(address, now);
            let course = Course::Flood { hops: self.hops, insist: true };
            Relay::send(context.mesh, course, RulesWanted(address).to_record());
        }
    }

    /// Returns the rules if they are to be passed on.
    pub(super) fn take_rules(&mut self, context: &mut Context, rules: Rules) -> Option<Rules> {
        let (owner, bulletin) = (rules.bulletin.signer(), rules.bulletin.unverified().ok()?);
        if rules.trail.contains(&context.mesh.tag()) || !self.is_news(&owner, &bulletin, &rules) {
            return None;
        }
        if !is_sound(&bulletin, &rules)
            || !owns(&self.bindings, &owner, bulletin.to)
            || context.mesh.is_banned(owner.tag())
            || !context.is_from(rules.trail[0], &rules.bulletin)
        {
            self.refused += 1;
            return None;
        }
        if self.owners.get(&owner).is_some_and(|vouched| vouched.round == bulletin.round) {
            return self.admit(context.now, &bulletin, rules);
        }
        if self.waiting() < MAX_WAITING
            && (self.questions.contains_key(&owner) || self.question_budget.try_spend(context.now))
        {
            let question =
                self.questions.remove(&owner).unwrap_or_else(|| self.question(context, owner));
            self.questions.entry(owner).or_insert(question).waiting.push((bulletin, rules));
            self.handle_timeout(context);
        }
        None
    }

    fn is_news(&self, owner: &NodeId, bulletin: &Bulletin, rules: &Rules) -> bool {
        let (round, hops) = (bulletin.round, rules.trail.len());
        let is_past = |it: &Vouched| {
            let is_known =
                || it.pages.get(&bulletin.page).is_some_and(|&best| usize::from(best) <= hops);
            it.round.edition == round.edition
                && (it.is_revoked
                    || round.number < it.round.number
                    || (round == it.round && is_known()))
        };
        let mut waiting = self.questions.get(owner).into_iter().flat_map(|it| &it.waiting);
        !self.owners.peek(owner).is_some_and(is_past)
            && !waiting.any(|(_, it)| it.bulletin == rules.bulletin && it.trail.len() <= hops)
    }

    pub(super) fn waiting(&self) -> usize {
        self.questions.values().map(|question| question.waiting.len()).sum()
    }

    fn question(&mut self, context: &mut Context, owner: NodeId) -> Question {
        let unreported = |rule: &Imported| rule.dropped - rule.reported;
        let has_news = |rule: &Imported| rule.owner == owner && unreported(rule) > 0;
        let mut rules = Vec::from_iter(self.table.rules.values_mut().filter(|it| has_news(it)));
        rules.sort_by_key(|rule| std::cmp::Reverse(unreported(rule)));
        let report = |rule: &mut Imported| {
            let packets = unreported(rule).try_into().unwrap_or(u32::MAX);
            rule.reported = rule.dropped;
            (rule.number, packets)
        };
        let wanted = RoundWanted {
            nonce: context.mesh.random().bytes(),
            dropped: rules.into_iter().take(MAX_DROPS_REPORTED).map(report).collect(),
            edition: self.owners.peek(&owner).map_or(Edition::default(), |it| it.round.edition),
        };
        Question { wanted, asked: context.now, tries: 0, waiting: Vec::new() }
    }

    /// Returns the rules that are now to be passed on.
    pub(super) fn take_grant(
        &mut self,
        context: &mut Context,
        grant: &Unchecked<Grant>,
    ) -> Vec<Rules> {
        let (owner, Grant { nonce, round }) = (grant.signed.signer(), &grant.says);
        let is_answer = self.questions.get(&owner).is_some_and(|it| it.wanted.nonce == *nonce)
            && context.is_from(owner.tag(), &grant.signed);
        let Some(question) = is_answer.then(|| self.questions.remove(&owner)).flatten() else {
            return Vec::new();
        };
        let before = self.owners.peek(&owner).map(|vouched| vouched.round);
        if before.is_none_or(|before| before.edition != round.edition) {
            self.retain(|_, rule| rule.owner != owner);
        }
        if before != Some(*round) {
            let (round, asked) = (*round, question.asked);
            let vouched = Vouched { round, asked, is_revoked: false, pages: BTreeMap::new() };
            self.owners.put(owner, vouched);
        }
        let (current, others): (Vec<_>, Vec<_>) =
            question.waiting.into_iter().partition(|(it, _)| it.round == *round);
        self.refused += others.len() as u64;
        let admit = |(bulletin, rules)| self.admit(context.now, &bulletin, rules);
        current.into_iter().filter_map(admit).collect()
    }

    fn admit(&mut self, now: Time, bulletin: &Bulletin, mut rules: Rules) -> Option<Rules> {
        let (owner, hops) = (rules.bulletin.signer(), rules.trail.len() as u8);
        let is_due =
            self.is_news(&owner, bulletin, &rules) && owns(&self.bindings, &owner, bulletin.to);
        let vouched = self.owners.get_mut(&owner).filter(|_| is_due)?;
        vouched.pages.insert(bulletin.page, hops);
        let lifetime = Duration::from_millis(bulletin.lifetime_millis.into()).min(LONGEST_LIFETIME);
        let until = Some(vouched.asked + lifetime).filter(|&until| until > now)?;
        rules.admitted_at.resize(bulletin.rules.len(), 0);
        for (rule, admitted_at) in bulletin.rules.iter().zip(&mut rules.admitted_at) {
            let denial = Denial { to: bulletin.to, pattern: rule.pattern };
            let (number, rate) = (rule.number, rule.rate);
            let offered = Imported {
                owner,
                hops,
                rate,
                until,
                number,
                admitted_at: *admitted_at,
                dropped: 0,
                reported: 0,
            };
            self.has_changed |= self.table.rules.contains_key(&denial);
            self.table.offer(denial, offered);
            if self.table.rules.contains_key(&denial) {
                (*admitted_at, self.has_changed) = (hops, true);
            }
        }
        self.next_expiry = self.next_expiry.into_iter().chain([until]).min();
        (hops < bulletin.hop_limit).then_some(rules)
    }

    /// Returns whether the revocation's signature is valid.
    pub(super) fn take_revocation(
        &mut self,
        context: &mut Context,
        revocation: &Unchecked<Revocation>,
    ) -> bool {
        let (owner, edition) = (revocation.signed.signer(), revocation.says.0);
        if !context.is_from(owner.tag(), &revocation.signed) {
            self.refused += 1;
            return false;
        }
        // A grant for that edition may still be on its way.
        if let Some(question) = self.questions.get_mut(&owner) {
            question.waiting.retain(|(bulletin, _)| bulletin.round.edition != edition);
            question.wanted.nonce = context.mesh.random().bytes();
        }
        if let Some(vouched) = self.owners.get_mut(&owner).filter(|it| it.round.edition == edition)
        {
            vouched.is_revoked = true;
            self.retain(|_, rule| rule.owner != owner);
        }
        true
    }

    pub(super) fn handle_timeout(&mut self, context: &mut Context) {
        let now = context.now;
        self.questions.retain(|_, question| {
            if question.due() > now {
                return true;
            }
            // Each try takes the trail of another bulletin, since one may be false or broken.
            let turn = usize::from(question.tries).checked_rem(question.waiting.len());
            let Some(turn) = turn.filter(|_| question.tries < TRIES) else { return false };
            let way_back = question.waiting[turn].1.trail.iter().rev().copied().collect();
            Relay::send(context.mesh, Course::Path(way_back), question.wanted.to_record());
            // A retry carries no drop counts: losing them is better than counting them twice.
            question.wanted.dropped.clear();
            question.tries += 1;
            true
        });
        if self.next_expiry.is_some_and(|due| due <= now) {
            self.retain(|_, rule| rule.until > now);
            self.next_expiry = self.table.rules.values().map(|rule| rule.until).min();
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.questions.values().map(Question::due).chain(self.next_expiry).min()
    }
}

fn owns(bindings: &BTreeMap<IpAddr, NodeId>, node: &NodeId, address: IpAddr) -> bool {
    address == address_of(node) || bindings.get(&address) == Some(node)
}

fn is_sound(bulletin: &Bulletin, rules: &Rules) -> bool {
    let Bulletin { to, hop_limit, page, .. } = *bulletin;
    let is_possible = |pattern| Denial { to, pattern }.is_sound();
    (1..=usize::from(hop_limit)).contains(&rules.trail.len())
        && hop_limit <= MAX_HOPS
        && usize::from(page) < MAX_PAGES
        && bulletin.rules.len() <= rules_on_a_page(to)
        && bulletin.rules.iter().all(|it| it.rate.is_finite() && is_possible(it.pattern))
        && rules.admitted_at.iter().all(|&at| usize::from(at) < rules.trail.len())
}
