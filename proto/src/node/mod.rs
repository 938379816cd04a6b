//! One member of a mesh, as a state machine.

mod event;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod hits;
mod receive;
mod requests;
mod tallies;
#[cfg(test)]
mod tests;
mod view;

use std::collections::VecDeque;
use std::time::Duration;

pub use event::Event;
use hits::UnreportedHits;
use tallies::Tallies;
pub use view::View;

use crate::catalog::{Catalog, Policy, Prefetch};
use crate::context::Context;
use crate::estimate::Presence;
use crate::firewall::Firewall;
use crate::invalidation::Invalidation;
use crate::mesh::{Mesh, Relay};
use crate::policy::{self, Community};
use crate::replication::{Moves, Replication};
use crate::search::{Guide, SearchContext, Searches};
use crate::util::Random;
use crate::{Action, Config, Identity, PolicyName, Power, Time, Transmit};

/// The pace at which primary copies are checked for duplicates after a merge.
const DUPLICATE_CHECK_GAP: Duration = Duration::from_secs(2);

/// A driver hands a node datagrams and [`Event`]s, and reads it through [`Node::view`]. After any
/// call that takes `&mut self`, the driver drains [`Node::poll_transmit`] and [`Node::poll_action`].
/// It calls [`Node::handle_timeout`] when the time of [`Node::poll_timeout`] has come.
pub struct Node {
    shared: Shared,
    searches: Searches,
    moves: Moves,
    invalidation: Invalidation,
    community: Option<Community>,
    replication: Replication,
    firewall: Option<Firewall>,
    hits: UnreportedHits,
    tallies: Tallies,
    actions: VecDeque<Action>,
    next_duplicate_check: Option<Time>,
}

/// The parts that are lent to the schemes.
pub(crate) struct Shared {
    identity: Identity,
    mesh: Mesh,
    relay: Relay,
    catalog: Catalog,
    guide: Guide,
    power: Power,
}

impl Shared {
    fn at(&mut self, now: Time) -> Context<'_> {
        let Context { identity, mesh, relay, catalog, power, .. } = self.with_guide(now);
        Context { now, identity, mesh, relay, catalog, power, guide: () }
    }

    fn with_guide(&mut self, now: Time) -> SearchContext<'_> {
        let Self { identity, mesh, relay, catalog, guide, power } = self;
        catalog.set_time(now);
        Context { now, identity, mesh, relay, catalog, power: *power, guide }
    }
}

impl Node {
    /// Every nonce comes from `seed`: outside a simulation it must be secret and never used before.
    pub fn new(config: &Config, identity: Identity, seed: &[u8; 32]) -> Self {
        Self::with_policy(config, identity, seed, policy::named(config))
    }

    /// A node whose policy is not one of those that the configuration can name.
    pub fn with_policy(
        config: &Config,
        identity: Identity,
        seed: &[u8; 32],
        policy: Box<dyn Policy>,
    ) -> Self {
        let Config { ref node_name, metric, max_hops, .. } = *config;
        let prefetch = Prefetch::new(config.energy, config.prefetch);
        let presence = Presence::new(config.presence_time);
        Self {
            shared: Shared {
                mesh: Mesh::new(identity.id(), node_name, metric, max_hops, Random::new(seed)),
                identity,
                relay: Relay::new(),
                catalog: Catalog::new(config.capacity, policy, prefetch, presence),
                guide: Guide::new(config.scheme, config.replication.scheme as u8),
                power: Power::Ample,
            },
            searches: Searches::new(config.floods, config.min_wait),
            moves: Moves::new(config),
            invalidation: Invalidation::new(config),
            community: (config.policy == PolicyName::Community).then(|| Community::new(config)),
            replication: Replication::new(config),
            firewall: config.firewall.map(Firewall::new),
            hits: UnreportedHits::default(),
            tallies: Tallies::default(),
            actions: VecDeque::new(),
            next_duplicate_check: None,
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let context = &mut self.shared.with_guide(now);
        context.mesh.handle_timeout(now);
        context.catalog.set_members(context.mesh.member_count());
        context.catalog.drop_what_is_due();
        context.relay.handle_timeout(now, context.mesh);
        self.searches.handle_timeout(context);
        self.invalidation.handle_timeout(now);
        self.replication.handle_timeout(&mut self.shared.at(now));
        self.with_firewall(now, Firewall::handle_timeout);
        self.moves.review(&mut self.shared.at(now));
        let beacon_due = self.shared.mesh.beacon_due(now);
        if beacon_due {
            self.send_beacons(now);
        }
        if self.next_duplicate_check.map_or(beacon_due, |due| due <= now) {
            let busy = self.searches.look_for_duplicates(&mut self.shared.with_guide(now));
            self.next_duplicate_check = busy.then(|| now + DUPLICATE_CHECK_GAP);
        }
    }

    /// Sends beacons, with the records that the other parts piggyback on them.
    fn send_beacons(&mut self, now: Time) {
        let context = &mut self.shared.at(now);
        let mut records = Vec::from_iter(self.moves.advert(context));
        records.extend(self.hits.advert());
        records.extend(self.tallies.advert(context.mesh.has_newcomer(now)));
        records.extend(self.invalidation.advert(context));
        records.extend(self.community.as_mut().and_then(|community| community.advert(context)));
        let (directory, directory_pace) = self.shared.with_guide(now).advert();
        let mesh = &mut self.shared.mesh;
        let (rules, rules_pace) =
            self.firewall.as_mut().map(|it| it.advert(mesh.tag())).unwrap_or_default();
        records.extend(directory.into_iter().chain(rules));
        mesh.send_beacons(now, records);
        for backlog_pace in directory_pace.into_iter().chain(rules_pace) {
            mesh.beacon_within(now, backlog_pace);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines = [
            self.shared.mesh.poll_timeout(),
            self.shared.relay.poll_timeout(),
            self.shared.catalog.next_drop(),
            self.searches.poll_timeout(),
            self.moves.poll_timeout(),
            self.invalidation.pulls.poll_timeout(),
            self.replication.poll_timeout(),
            self.firewall.as_ref().and_then(Firewall::poll_timeout),
            self.next_duplicate_check,
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.settle();
        self.shared.mesh.poll_transmit()
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        (self.shared.mesh.poll_event().map(Action::Neighbour))
            .or_else(|| self.actions.pop_front())
            .or_else(|| self.shared.catalog.poll_dropped().map(Action::Evicted))
            .or_else(|| self.moves.actions.pop_front())
            .or_else(|| self.invalidation.actions.pop_front())
            .or_else(|| self.replication.poll_action())
            .or_else(|| self.firewall.as_mut()?.poll_action())
            .or_else(|| self.searches.poll_finding().map(|(id, found)| Action::Found(id, found)))
    }
}

#[cfg(test)]
impl Node {
    /// The size of each table that a plain `LruCache` does not bound. `in_passing` is the bound for
    /// the tables whose entries expire by themselves.
    pub(crate) fn census(&self, in_passing: usize) -> Vec<crate::util::Census> {
        let passing = [
            ("seekers", self.searches.len()),
            ("floods", self.shared.relay.len()),
            ("challenges", self.shared.mesh.challenges_open()),
            ("moves", self.moves.len()),
        ];
        let lasting = [
            self.hits.census(),
            self.tallies.census(),
            self.shared.catalog.census(),
            self.invalidation.census(),
            self.shared.guide.census(),
        ];
        let passing = passing.map(|(table, size)| (table, size, in_passing));
        passing
            .into_iter()
            .chain(lasting)
            .chain(self.community.iter().flat_map(Community::census))
            .chain(self.firewall.iter().flat_map(Firewall::census))
            .collect()
    }

    /// Sends the neighbours arbitrary records, as a misbehaving member could.
    pub(crate) fn say(&mut self, records: &[u8]) {
        self.shared.mesh.broadcast(records, crate::mesh::Insistence::Low, |_| true);
    }
}
