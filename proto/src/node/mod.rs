//! One member of a mesh, as a state machine.

mod carriers;
mod context;
mod finding;
mod firewall;
mod hits;
mod keeping;
mod line;
mod membership;
mod regions;
mod replicas;
mod roaming;

use std::time::Duration;

pub(crate) use context::Context;
use context::Shared;
use hits::UnreportedHits;

use crate::catalog::Catalog;
use crate::changes::Invalidation;
use crate::codec::Malformed;
use crate::community::Community;
use crate::content::Version;
use crate::fetch::LineNews;
use crate::firewall::Firewall;
use crate::mesh::{Mesh, Relay};
use crate::moves::Moves;
use crate::policy::{self, Policy};
use crate::random::Random;
use crate::replication::Replication;
use crate::search::{Guide, Searches};
use crate::wire::{Message, Opened, Rules};
use crate::{
    Address, Config, Finding, Identity, NodeId, ObjectKey, PolicyName, Power, SearchId, Tag, Take,
    Time, Transmit,
};

/// The pace at which primary copies are checked for duplicates after a merge.
const DUPLICATE_CHECK_GAP: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Found(SearchId, Finding),
    Take(Take),
    /// An object that waited to be moved, or whose time is up, is now to be deleted.
    Evicted(ObjectKey),
    /// A member has reported a change, `age` ago. Copies of the resource that the origin last
    /// confirmed before then are uncertain, unless they are of `version`.
    Changed {
        resource: ObjectKey,
        version: Option<Version>,
        age: Duration,
    },
    /// The node was away and may have missed such reports, so all its changeable copies are uncertain.
    Returned,
    /// There is a new table of regions, to be stored.
    RegionsChanged,
    /// [`Node::next_replica`] has something.
    ReplicasWanted,
    /// The firewall has imported other rules.
    RulesChanged,
    /// A member's word on its uplink, for [`Line::hear`](crate::fetch::Line::hear).
    Line(NodeId, LineNews),
    NeighbourCame(NodeId),
    NeighbourWent(NodeId),
    /// A neighbour knows other members than this node does.
    RosterDiffers,
    /// A datagram under the former key of this epoch says that it is from `node`.
    Behind {
        node: NodeId,
        address: Address,
        epoch: u32,
    },
}

/// After any call that takes `&mut self`, a driver drains [`Node::poll_transmit`] and
/// [`Node::poll_event`], and calls [`Node::handle_timeout`] when [`Node::poll_timeout`] has come.
pub struct Node {
    shared: Shared,
    searches: Searches,
    moves: Moves,
    changes: Invalidation,
    community: Option<Community>,
    replication: Replication,
    firewall: Option<Firewall>,
    hits: UnreportedHits,
    next_duplicate_check: Option<Time>,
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
        Self {
            shared: Shared {
                mesh: Mesh::new(config, identity.id(), Random::new(seed)),
                identity,
                relay: Relay::new(),
                catalog: Catalog::new(config, policy),
                guide: Guide::new(config),
                power: Power::Ample,
            },
            searches: Searches::new(config),
            moves: Moves::new(config),
            changes: Invalidation::new(config),
            community: (config.policy == PolicyName::Community).then(|| Community::new(config)),
            replication: Replication::new(config),
            firewall: config.firewall.map(Firewall::new),
            hits: UnreportedHits::default(),
            next_duplicate_check: None,
        }
    }

    pub fn handle_datagram(&mut self, now: Time, from: Address, datagram: &[u8]) {
        if let Some(opened) = self.shared.mesh.open(now, from, datagram) {
            self.handle_opened(now, from, &opened);
        }
    }

    /// Lets a driver of many nodes with one key open a multicast datagram once for all.
    pub fn open(&self, datagram: &[u8]) -> Option<Opened> {
        self.shared.mesh.peek(datagram)
    }

    pub fn handle_opened(&mut self, now: Time, from: Address, opened: &Opened) {
        if let Some(sender) = self.shared.mesh.admit(now, from, opened) {
            self.changes.heard_a_member(&mut self.shared.at(now));
            let take = |message: &Result<_, _>| {
                self.take_message(now, (sender, from), message.as_ref().map_err(|&it| it)?)
            };
            let is_malformed = opened.messages.iter().try_for_each(take).is_err();
            self.shared.mesh.counters_mut().malformed += u64::from(is_malformed);
        }
        self.shared.catalog.set_members(self.shared.mesh.member_count());
    }

    /// Takes a datagram that was caught on its way between two other nodes.
    pub fn handle_overheard(&mut self, now: Time, datagram: &[u8]) {
        let context = &mut self.shared.at(now);
        let Some(opened) = context.mesh.peek(datagram) else { return };
        let Some(sender) = context.mesh.admit_overheard(&opened) else { return };
        for message in opened.sound_messages() {
            if let Message::Carrier(carrier, contents) = message {
                Searches::overhear(context, sender, (carrier, contents));
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let context = &mut self.shared.at(now);
        context.mesh.handle_timeout(now);
        context.catalog.set_members(context.mesh.member_count());
        context.catalog.drop_what_is_due();
        context.relay.handle_timeout(now, context.mesh);
        self.searches.handle_timeout(context);
        self.changes.handle_timeout(now);
        self.replication.handle_timeout(context);
        if let Some(firewall) = &mut self.firewall {
            firewall.handle_timeout(context);
        }
        self.moves.review(context);
        let beacon_due = context.mesh.beacon_due(now);
        if beacon_due {
            let mut riders = Vec::from_iter(
                [
                    self.moves.advert(context),
                    self.hits.advert(),
                    self.changes.advert(context),
                    self.community.as_mut().and_then(|community| community.advert(context)),
                ]
                .into_iter()
                .flatten(),
            );
            let directory = context.guide.advert(now, context.mesh, context.catalog);
            let rules =
                self.firewall.as_mut().map(|it| it.advert(context.mesh.tag())).unwrap_or_default();
            riders.extend(directory.0.into_iter().chain(rules.0));
            context.mesh.send_beacons(now, riders);
            for backlog_pace in directory.1.into_iter().chain(rules.1) {
                context.mesh.beacon_within(now, backlog_pace);
            }
        }
        if self.next_duplicate_check.map_or(beacon_due, |due| due <= now) {
            let busy = self.searches.look_for_duplicates(context);
            self.next_duplicate_check = busy.then(|| now + DUPLICATE_CHECK_GAP);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines = [
            self.shared.mesh.poll_timeout(),
            self.shared.relay.poll_timeout(),
            self.shared.catalog.next_drop(),
            self.searches.poll_timeout(),
            self.moves.poll_timeout(),
            self.changes.pulls.poll_timeout(),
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

    pub fn poll_event(&mut self) -> Option<Event> {
        (self.shared.mesh.poll_event())
            .or_else(|| self.shared.catalog.poll_dropped().map(Event::Evicted))
            .or_else(|| self.moves.events.pop_front())
            .or_else(|| self.changes.events.pop_front())
            .or_else(|| self.replication.poll_event())
            .or_else(|| self.firewall.as_mut()?.poll_event())
            .or_else(|| self.searches.poll_finding().map(|(id, finding)| Event::Found(id, finding)))
    }

    /// Tells the neighbours that this node is stopping, so that they wait for it no more.
    pub fn say_goodbye(&mut self) {
        let now = self.shared.catalog.now();
        self.shared.guide.regions.hand_over(now, &mut self.shared.mesh, true);
        self.shared.mesh.say_goodbye();
    }

    fn take_message(
        &mut self,
        now: Time,
        (sender, from): (Tag, Address),
        message: &Message,
    ) -> Result<(), Malformed> {
        let context = &mut self.shared.at(now);
        match message {
            Message::Beacon(beacon) => context.mesh.take_beacon(now, (sender, from), beacon)?,
            Message::Challenge(_) | Message::Response(_) => {}
            Message::Goodbye => context.mesh.take_goodbye(now, sender),
            Message::Hits(counts) => hits::take(context.catalog, counts),
            Message::Carrier(carrier, contents) => {
                self.take_carrier(now, sender, carrier.clone(), contents)?
            }
            Message::Roster(digest) => context.mesh.take_roster(sender, digest),
            Message::Room(room) => context.mesh.take_room(sender, Some(*room)),
            Message::MoveOffer(move_offer) => {
                self.moves.take_move_offer(context, sender, move_offer)
            }
            Message::MoveReply(reply) => self.moves.take_reply(context, sender, reply),
            Message::ReportsKnown(known) => self.changes.take_known(context, sender, known),
            Message::ReportsWanted(wanted) => self.changes.take_wanted(context, sender, wanted),
            Message::AdvertisedSchemes(schemes) => {
                context.guide.take_schemes(now, context.mesh, sender, *schemes)
            }
            Message::IndexNews(news) => {
                context.guide.take_index_news(now, context.mesh, sender, news)
            }
            Message::IndexWanted(wanted) => {
                context.guide.take_index_wanted(now, context.mesh, sender, wanted)
            }
            Message::Regions(table) => self.adopt_regions(now, table),
            Message::MapWanted(wanted) => self.replication.take_map_wanted(context, sender, wanted),
            Message::Rules(rules) => {
                if let Some(firewall) = &mut self.firewall {
                    firewall.take_rules(context, sender, Rules::clone(rules));
                }
            }
            Message::Contacts(summary) => {
                if let Some(community) = &mut self.community {
                    community.take_summary(context, sender, summary)?;
                }
            }
        }
        Ok(())
    }
}

/// A table's name, its size and its bound.
#[cfg(test)]
pub(crate) type Census = (&'static str, usize, usize);

#[cfg(test)]
impl Node {
    /// Each table that a plain `LruCache` does not bound. `in_passing` is the bound of those whose
    /// entries end by themselves.
    pub(crate) fn census(&self, in_passing: usize) -> Vec<Census> {
        let passing = [
            ("seekers", self.searches.len()),
            ("floods", self.shared.relay.len()),
            ("challenges", self.shared.mesh.challenges_open()),
            ("moves", self.moves.len()),
        ];
        let lasting = [
            self.hits.census(),
            self.shared.catalog.census(),
            self.changes.census(),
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

    /// Sends the neighbours any records, as a member that keeps no rules could.
    pub(crate) fn say(&mut self, records: &[u8]) {
        self.shared.mesh.broadcast(records, crate::mesh::Insistence::Low, |_| true);
    }
}
