//! The members one hop away: who they are, how well they hear us, and sending to them.

mod admit;
mod beacon;
mod link;
mod members;
mod neighbour;
mod outbox;
mod relay;
mod replay;
mod routes;
mod source;
mod strangers;
mod trickle;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use admit::CHALLENGES_PER_SECOND;
pub use admit::MAX_NEIGHBOURS;
use link::Link;
pub use link::Metric;
pub(crate) use members::Members;
use neighbour::Neighbour;
pub(crate) use neighbour::Notes;
pub use neighbour::{NeighbourEvent, NeighbourInfo};
use outbox::Outbox;
pub use outbox::{Destination, Transmit};
pub(crate) use relay::{Arrival, Relay};
pub use source::Source;
use strangers::Strangers;
pub use strangers::{Oddity, Stranger};
pub(crate) use trickle::Trickle;

use crate::estimate::Samples;
use crate::object::CHUNK_SIZE;
use crate::util::Random;
use crate::wire::{Carrier, Envelope, Lot, Room};
use crate::{Budget, MAX_NODE_NAME, MeshKey, NodeId, PathCost, Tag, Time};

/// The most unicast copies of one broadcast. They go to the neighbours that hear us worst.
const MAX_UNICAST_COPIES: usize = 32;
/// A link on which fewer frames than this get through and back may need a way around it.
const POOR_LINK: f32 = 0.25;
/// A neighbour that gets this share of a node's multicast, in 255ths, needs no second copy.
const WELL_HEARD: u8 = 230;

/// The kernel's index of an interface; 0 where the kernel chooses one by its routes.
pub type InterfaceId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub interface: InterfaceId,
    pub socket: SocketAddr,
}

/// Datagrams sent and received, and those dropped by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub sent: u64,
    pub sent_bytes: u64,
    pub received: u64,
    pub overheard_answers: u64,
    pub forwards_cancelled: u64,
    pub malformed: u64,
    pub oversized: u64,
    /// Sealed with another key, altered, or bearing a false signature.
    pub forged: u64,
    pub replayed: u64,
    /// From a node that has not yet answered a challenge: normal on first contact.
    pub unverified: u64,
    pub banned: u64,
    pub other_version: u64,
}

/// How lossy a link must be for a broadcast to be sent over it by unicast too, which Wi-Fi retries.
#[derive(Clone, Copy)]
pub(crate) enum Insistence {
    /// The link loses half of the multicast.
    Low = 128,
    /// The link loses so much that three tries would all fail once in five hundred times, or it is
    /// too new to tell.
    High = 223,
}

pub struct Mesh {
    id: NodeId,
    node_name: String,
    metric: Metric,
    max_hops: u8,
    outbox: Outbox,
    neighbours: BTreeMap<Tag, Neighbour>,
    strangers: Strangers,
    members: Members,
    next_recount: Option<Time>,
    /// No link is to be probed before this.
    next_probe: Option<Time>,
    /// Addresses to try although no beacon came from them.
    peers: Vec<Address>,
    /// The position of the unmet peer that was tried last.
    peer_turn: usize,
    /// Datagrams under these keys are not believed, but show a member that needs the present key.
    former_keys: Vec<Envelope>,
    roster: Option<[u8; 4]>,
    banned: BTreeSet<NodeId>,
    challenges: BTreeMap<SocketAddr, admit::Pending>,
    challenge_budget: Budget,
    trickle: Trickle,
    /// The last beacon's sample of the members, and how many beacons in a row have had the same.
    told: (Vec<(Tag, u8)>, u32),
    looking_around: bool,
    /// When the newest link was made.
    last_greeting: Option<Time>,
    round_trips: Samples,
    events: VecDeque<NeighbourEvent>,
    /// This node's own carriers that still need a first hop, or that are addressed to itself.
    loopback: VecDeque<Carrier>,
}

impl Mesh {
    pub(crate) fn new(id: NodeId, name: &str, metric: Metric, max_hops: u8, rng: Random) -> Self {
        let name_len = name.floor_char_boundary(MAX_NODE_NAME);
        Self {
            id,
            node_name: name[..name_len].to_owned(),
            metric,
            max_hops: max_hops.min(crate::MAX_HOPS),
            outbox: Outbox::new(id, rng),
            neighbours: BTreeMap::new(),
            strangers: Strangers::new(),
            members: Members::default(),
            next_recount: None,
            next_probe: None,
            peers: Vec::new(),
            peer_turn: 0,
            former_keys: Vec::new(),
            roster: None,
            banned: BTreeSet::new(),
            challenges: BTreeMap::new(),
            challenge_budget: Budget::new(CHALLENGES_PER_SECOND, CHALLENGES_PER_SECOND),
            trickle: Trickle::new(Time::START),
            told: Default::default(),
            looking_around: false,
            last_greeting: None,
            round_trips: Samples::default(),
            events: VecDeque::new(),
            loopback: VecDeque::new(),
        }
    }

    pub(crate) fn set_key(&mut self, now: Time, key: &MeshKey) {
        self.say_goodbye();
        self.drop_links(now, |_, _| true);
        self.challenges.clear();
        self.strangers = Strangers::new();
        self.outbox.envelope = Some(Envelope::new(key));
        self.trickle = Trickle::new(now);
    }

    pub(crate) fn set_former_keys(&mut self, keys: &[MeshKey]) {
        self.former_keys = keys.iter().map(Envelope::new).collect();
    }

    pub fn member_tags(&self) -> Vec<Tag> {
        self.members.sample().map(|(member, _)| member).collect()
    }

    /// The driver also calls this when only an address has changed, so that neighbours learn it soon.
    pub(crate) fn set_interfaces(&mut self, now: Time, interfaces: &[InterfaceId]) {
        let old = std::mem::take(&mut self.outbox.interfaces);
        let sequence = |id| old.get(&id).copied().unwrap_or(0);
        self.outbox.interfaces = interfaces.iter().map(|&id| (id, sequence(id))).collect();
        self.drop_links(now, |_, on| old.contains_key(&on) && !interfaces.contains(&on));
        self.trickle = Trickle::new(now);
    }

    pub(crate) fn set_peers(&mut self, now: Time, peers: Vec<Address>) {
        if self.peers != peers {
            self.peers = peers;
            self.hurry_beacon(now);
        }
    }

    pub(crate) fn set_banned(&mut self, now: Time, banned: &BTreeSet<NodeId>) {
        self.banned.clone_from(banned);
        self.drop_links(now, |id, _| banned.contains(id));
    }

    pub(crate) fn is_banned(&self, tag: Tag) -> bool {
        self.banned.iter().any(|id| id.tag() == tag)
    }

    fn drop_links(&mut self, now: Time, doomed: impl Fn(&NodeId, InterfaceId) -> bool) {
        for neighbour in self.neighbours.values_mut() {
            neighbour.links.retain(|link| !doomed(&neighbour.id, link.address.interface));
        }
        self.drop_unlinked(now);
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        self.repeat_challenges(now);
        self.probe_silent_links(now);
        if self.next_recount.is_some_and(|due| due <= now) {
            self.recount(now);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let challenges = self.challenges.values().map(admit::Pending::due);
        let others = [Some(self.trickle.due()), self.next_probe, self.next_recount];
        challenges.chain(others.into_iter().flatten()).min().filter(|_| self.has_key())
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.queue.pop_front()
    }

    pub(crate) fn poll_event(&mut self) -> Option<NeighbourEvent> {
        self.events.pop_front()
    }

    pub(crate) fn send_to(&mut self, neighbour: Tag, records: &[u8]) {
        if let Some(address) = self.address_of(neighbour) {
            self.outbox.unicast(address, Some(neighbour), records);
        }
    }

    /// Sends to the neighbours that are `wanted`: by multicast on their interfaces, and by unicast
    /// to those that multicast may well miss.
    pub(crate) fn broadcast(
        &mut self,
        records: &[u8],
        insistence: Insistence,
        wanted: impl Fn(Tag) -> bool,
    ) {
        let links = self.best_links().filter(|&(tag, _)| wanted(tag));
        let delivery = |link: &Link| match link.is_young(self.outbox.multicast_counter) {
            true => link.outbound.min(Insistence::High as u8 - 1),
            false => link.outbound,
        };
        let mut links = Vec::from_iter(links.map(|(tag, it)| (delivery(it), tag, it.address)));
        links.sort_unstable();
        let interfaces = BTreeSet::from_iter(links.iter().map(|(.., address)| address.interface));
        for interface in interfaces {
            self.outbox.multicast(interface, records);
        }
        let lossy = links.iter().take_while(|(outbound, ..)| *outbound < insistence as u8);
        for &(_, tag, address) in lossy.take(MAX_UNICAST_COPIES) {
            self.outbox.unicast(address, Some(tag), records);
        }
    }

    /// The neighbours that `sender` reaches well by itself. Where the link layer floods, as
    /// 802.11s and batman-adv do, that is all of them, and nothing is flooded twice.
    fn covered_by(&self, sender: Tag) -> impl Iterator<Item = Tag> {
        let heard = self.neighbours.get(&sender).into_iter().flat_map(|n| &n.beacon.neighbours);
        heard.filter(|heard| heard.outbound >= WELL_HEARD).map(|heard| heard.node)
    }

    /// Goes round the first link of a route, if a way through another neighbour is clearly better.
    pub(crate) fn improve(&self, route: &mut Vec<Tag>, cost: &mut PathCost) {
        let Some(&first) = route.first() else { return };
        let Some(direct) = self.link_cost(first) else { return };
        let detours = self.best_links().filter(|(via, _)| !route.contains(via));
        let detours = detours.filter_map(|(via, link)| {
            let onward = self.neighbours.get(&via)?.hears(first)?;
            Some((via, link.cost.then(PathCost::of_link(onward.inbound, onward.outbound))))
        });
        let best = detours.min_by(|a, b| a.1.by(self.metric).total_cmp(&b.1.by(self.metric)));
        // The detour must win clearly, since it burdens a relay and the estimates are noisy.
        let clearly_better =
            |(_, detour): &(Tag, PathCost)| 1.5 * detour.by(self.metric) < direct.by(self.metric);
        if let Some((via, detour)) = best.filter(clearly_better) {
            route.insert(0, via);
            *cost = cost.without(direct).then(detour);
        }
    }

    pub(crate) fn transferred(&mut self, neighbour: Tag, bytes_per_second: f32) {
        let address = self.address_of(neighbour);
        if let Some(link) = self.neighbours.get_mut(&neighbour).and_then(|n| n.link_at(&address?)) {
            link.transferred(bytes_per_second);
        }
    }

    pub(crate) fn take_room(&mut self, sender: Tag, room: Option<Room>) {
        if let Some(neighbour) = self.neighbours.get_mut(&sender) {
            neighbour.room = room.filter(|room| room.price >= 0.0);
        }
    }

    pub(crate) fn take_lot(&mut self, sender: Tag, lot: Lot) {
        if let Some(neighbour) = self.neighbours.get_mut(&sender) {
            neighbour.lot = Some(lot).filter(|lot| lot.price >= 0.0 && lot.bytes >= CHUNK_SIZE);
        }
    }

    /// `None` unless the neighbour takes parts of downloads.
    pub(crate) fn lot_of(&self, neighbour: Tag) -> Option<Lot> {
        self.neighbours.get(&neighbour)?.lot
    }

    /// The terms of the neighbours that accept move offers, and are not behind a poor link.
    pub(crate) fn rooms(&self) -> impl Iterator<Item = (Tag, Room)> {
        self.neighbours.iter().filter_map(|(&tag, neighbour)| {
            let link = neighbour.best_link(self.metric)?;
            Some((tag, neighbour.room.filter(|_| link.probes == 0 && link.cost.ml >= POOR_LINK)?))
        })
    }

    /// How far a search must go to reach every member.
    pub(crate) fn horizon(&self) -> u8 {
        let detour = self.best_links().any(|(_, link)| link.cost.ml < POOR_LINK);
        let others = u8::try_from(self.member_count() - 1).unwrap_or(u8::MAX);
        (self.members.farthest() + u8::from(detour)).min(others).min(self.max_hops)
    }

    pub fn member_count(&self) -> u32 {
        self.members.count()
    }

    pub(crate) fn multicast_delivery(&self, neighbour: Tag) -> f32 {
        self.best_link(neighbour).map_or(0.0, |link| f32::from(link.outbound) / 255.0)
    }

    pub fn hears_multicast(&self, neighbour: Tag) -> Option<bool> {
        let link = self.best_link(neighbour)?;
        let hears = link.outbound > 0;
        (hears || !link.is_young(self.outbox.multicast_counter)).then_some(hears)
    }

    pub(crate) fn neighbour_tags(&self) -> impl Iterator<Item = Tag> {
        self.neighbours.keys().copied()
    }

    /// The usual round trip of a unicast exchange with a neighbour.
    pub(crate) fn round_trip(&self) -> Duration {
        self.round_trips.median().map_or(Duration::ZERO, Duration::from_secs_f32)
    }

    pub fn address_of(&self, neighbour: Tag) -> Option<Address> {
        Some(self.best_link(neighbour)?.address)
    }

    fn link_cost(&self, neighbour: Tag) -> Option<PathCost> {
        Some(self.best_link(neighbour)?.cost)
    }

    fn best_link(&self, neighbour: Tag) -> Option<&Link> {
        self.neighbours.get(&neighbour)?.best_link(self.metric)
    }

    fn best_links(&self) -> impl Iterator<Item = (Tag, &Link)> {
        self.neighbours.iter().filter_map(|(&tag, n)| Some((tag, n.best_link(self.metric)?)))
    }

    pub fn neighbours(&self, now: Time) -> Vec<NeighbourInfo> {
        self.neighbours.values().filter_map(|neighbour| neighbour.info(now, self.metric)).collect()
    }

    pub fn links_beyond(&self) -> Vec<(Tag, Tag, f32)> {
        let links = self.neighbours.iter().flat_map(|(&tag, neighbour)| {
            let others = neighbour.beacon.neighbours.iter().filter(|it| it.node != self.tag());
            others.map(move |it| (tag, it.node, PathCost::of_link(it.inbound, it.outbound).ml))
        });
        links.collect()
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.neighbours.values().flat_map(|neighbour| &neighbour.links)
    }

    #[cfg(test)]
    pub(crate) fn challenges_open(&self) -> usize {
        self.challenges.len()
    }

    pub(crate) fn has_key(&self) -> bool {
        self.outbox.envelope.is_some()
    }

    pub(crate) fn tag(&self) -> Tag {
        self.id.tag()
    }

    pub(crate) fn metric(&self) -> Metric {
        self.metric
    }

    pub(crate) fn random(&mut self) -> &mut Random {
        &mut self.outbox.random
    }

    pub fn counters(&self) -> Counters {
        self.outbox.counters
    }

    pub(crate) fn counters_mut(&mut self) -> &mut Counters {
        &mut self.outbox.counters
    }
}
