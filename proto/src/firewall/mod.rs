//! The cooperative firewall (Taghizadeh, ch. 8): the routers on the way to a node cache its busiest
//! deny rules, so that what it would drop anyway does not cross the mesh.

mod diagram;
mod exports;
mod imports;
mod rule;
mod table;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

pub use diagram::{TooIntricate, denials};
pub use exports::Own;
use exports::{Exports, MAX_PAGES};
use imports::Imports;
pub use rule::{BadRule, Denial, Rule};
pub use table::Imported;

use crate::context::Context;
use crate::wire::{Carrier, Course, FirewallMessage, RecordBody, Rules};
pub use crate::wire::{Interval, Pattern};
use crate::{Action, NodeId, Tag, Time};

pub const LONGEST_LIFETIME: Duration = Duration::from_hours(1);
/// The first 16 bits of every address that is derived from a key. It is a unique local one (RFC 4193).
pub const DERIVED_PREFIX: Ipv6Addr = Ipv6Addr::new(0xfdcc, 0, 0, 0, 0, 0, 0, 0);

const PAGES_ON_A_BEACON: usize = 4;
const BEACON_PACE: Duration = Duration::from_millis(250);
const FLOOD_LAG: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Firewalling {
    /// The packets a second above which a rule is exported.
    pub threshold: f64,
    pub hops: u8,
    pub lifetime: Duration,
    /// The most rules that are held for others.
    pub table_size: usize,
    pub admission: Admission,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admission {
    /// Split replacement: this share of a full table is for rules that a router nearer their owner has too.
    Srp { theta: f64 },
    /// Proximity-aware replacement: a rule is held at least so many hops from where it last was.
    Par { sigma: u8 },
}

/// The address that anybody can see to be this node's, by 112 bits of a hash of its key.
pub fn address_of(node: &NodeId) -> IpAddr {
    let hash = blake3::derive_key("coopcache 1 address", &node.0);
    let bits = u128::from_be_bytes(crate::codec::prefix(&hash));
    Ipv6Addr::from_bits(DERIVED_PREFIX.to_bits() | bits >> 16).into()
}

pub struct Firewall {
    exports: Exports,
    imports: Imports,
    /// The pages that wait for the next beacons.
    outgoing: VecDeque<Rules>,
}

/// These methods serve the driver, which has the kernel enforce the rules and count packets.
impl Firewall {
    pub fn rules(&self) -> RuleTables {
        let imported =
            self.imported().iter().map(|(denial, rule)| (*denial, rule.clone())).collect();
        RuleTables { own: self.own().to_vec(), imported, refused: self.refused() }
    }

    pub fn own(&self) -> &[(Denial, Own)] {
        &self.exports.rules
    }

    pub fn imported(&self) -> &BTreeMap<Denial, Imported> {
        &self.imports.table.rules
    }

    /// Bulletins and revocations that were forged, outdated, or for another's address.
    pub fn refused(&self) -> u64 {
        self.imports.refused
    }
}

impl Firewall {
    pub(crate) fn new(settings: Firewalling) -> Self {
        let (exports, imports) = (Exports::new(settings), Imports::new(settings));
        Self { exports, imports, outgoing: VecDeque::new() }
    }

    pub(crate) fn set_own(&mut self, context: &mut Context, denials: Vec<Denial>) {
        if !self.own().iter().map(|(denial, _)| denial).eq(&denials) {
            self.exports.set_rules(context, denials);
            self.outgoing.retain(|rules| !rules.trail.is_empty());
            self.export(context);
        }
    }

    pub(crate) fn set_bindings(&mut self, bindings: BTreeMap<IpAddr, NodeId>) {
        self.imports.set_bindings(bindings);
    }

    pub(crate) fn set_banned(&mut self, banned: &BTreeSet<NodeId>) {
        self.imports.retain(|_, rule| !banned.contains(&rule.owner));
    }

    pub(crate) fn count(
        &mut self,
        context: &mut Context,
        own: &[(usize, u64)],
        imported: &[(Denial, u64)],
    ) {
        own.iter().for_each(|&(number, packets)| self.exports.count(number, packets));
        for (denial, packets) in imported {
            if let Some(rule) = self.imports.table.rules.get_mut(denial) {
                rule.dropped = rule.dropped.saturating_add(*packets);
            }
        }
        self.export(context);
    }

    pub(crate) fn forwards_to(&mut self, context: &mut Context, address: IpAddr) {
        self.imports.forwards_to(context, address);
    }

    fn export(&mut self, context: &mut Context) {
        let pages = self.exports.review(context);
        self.pass_on(context, pages);
    }

    fn pass_on(&mut self, context: &mut Context, pages: impl IntoIterator<Item = Rules>) {
        for rules in pages {
            self.outgoing.retain(|queued| queued.bulletin != rules.bulletin);
            if self.outgoing.len() < MAX_PAGES {
                self.outgoing.push_back(rules);
                context.mesh.beacon_within(context.now, BEACON_PACE);
            }
        }
    }

    /// The records for a beacon, and how soon another must follow.
    pub(crate) fn advert(&mut self, own: Tag) -> (Vec<Vec<u8>>, Option<Duration>) {
        let pages = self.outgoing.drain(..self.outgoing.len().min(PAGES_ON_A_BEACON));
        let record = |mut rules: Rules| {
            rules.trail.push(own);
            rules.to_record()
        };
        (pages.map(record).collect(), (!self.outgoing.is_empty()).then_some(BEACON_PACE))
    }

    pub(crate) fn take_rules(&mut self, context: &mut Context, sender: Tag, rules: Rules) {
        if rules.trail.last() == Some(&sender) {
            let onward = self.imports.take_rules(context, rules);
            self.pass_on(context, onward);
        }
    }

    /// A member that has no firewall passes on what is flooded, and no more.
    pub(crate) fn take_message(
        firewall: Option<&mut Self>,
        context: &mut Context,
        carrier: &Carrier,
        message: &FirewallMessage,
    ) {
        let is_sound = firewall.is_none_or(|firewall| firewall.handle(context, carrier, message));
        if is_sound && matches!(carrier.course, Course::Flood { .. }) {
            context.relay.forward_later(context.now, context.mesh, carrier, None, FLOOD_LAG);
        }
    }

    fn handle(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        message: &FirewallMessage,
    ) -> bool {
        match message {
            FirewallMessage::Rules(rules) => {
                let rules = Rules { trail: carrier.trail.clone(), ..rules.clone() };
                let onward = self.imports.take_rules(context, rules);
                self.pass_on(context, onward);
            }
            FirewallMessage::RulesWanted(wanted) => {
                self.exports.answer_for_rules(context, carrier, wanted.0)
            }
            FirewallMessage::RoundWanted(wanted) => {
                self.exports.answer_for_round(context, carrier, wanted)
            }
            FirewallMessage::Grant(grant) => {
                let onward = self.imports.take_grant(context, grant);
                self.pass_on(context, onward);
            }
            FirewallMessage::Revocation(revocation) => {
                return self.imports.take_revocation(context, revocation);
            }
        }
        true
    }

    pub(crate) fn handle_timeout(&mut self, context: &mut Context) {
        self.imports.handle_timeout(context);
        if self.exports.round_ends().is_some_and(|end| end <= context.now) {
            self.export(context);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.imports.poll_timeout().into_iter().chain(self.exports.round_ends()).min()
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        std::mem::take(&mut self.imports.has_changed).then_some(Action::RulesChanged)
    }

    #[cfg(test)]
    pub(crate) fn census(&self) -> [crate::util::Census; 2] {
        [
            ("bulletins to send", self.outgoing.len(), MAX_PAGES),
            ("bulletins awaiting a grant", self.imports.waiting(), imports::MAX_WAITING),
        ]
    }
}

/// A copy of the rules, for a driver to install and to show.
#[derive(Default)]
pub struct RuleTables {
    pub own: Vec<(Denial, Own)>,
    pub imported: Vec<(Denial, Imported)>,
    pub refused: u64,
}
