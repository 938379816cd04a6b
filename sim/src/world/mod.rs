//! Many cores, the air between them, and a clock that jumps from one event to the next.

mod air;
mod clients;
mod downloads;
mod field;
mod firewall;
mod lines;
mod origin;
mod parts;
mod schemes;
mod store;
mod tally;
mod tcp;

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

pub(crate) use air::Air;
pub(crate) use clients::Ask;
use coopcache_proto::fetch::Line;
use coopcache_proto::{
    Action, Address, Destination, Energy, Event, Finding, Identity, InterfaceId, MeshKey,
    NeighbourEvent, Node, NodeId, SearchId, SearchScheme, Tag, Take, Time, Transmit,
};
pub(crate) use field::{Field, Walk};
pub(crate) use origin::{Origin, random_gap};
pub(crate) use store::Prior;
pub(crate) use tally::{Shares, Tally};

use crate::baselines::{Baseline, Setup};

const INTERFACE: InterfaceId = 1;
const FRAME_TIME: Duration = Duration::from_micros(700);
/// Wi-Fi sends a unicast frame this many times before it gives up.
const UNICAST_TRIES: i32 = 7;
/// IPv6 and UDP.
const HEADER_BYTES: u64 = 48;
/// Long enough for beacons to find every link, and to measure it.
const TIME_TO_MEET: Duration = Duration::from_secs(60);
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);
const STEP_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Alarm {
    Timeout(usize),
    /// A move has ended; its number is a key of `World::takes`.
    Moved(u64),
    /// A download's pause or wait is over.
    Resume(downloads::Key),
    Review,
    /// The walkers go on.
    Step,
}

pub(crate) struct World {
    pub air: Air,
    pub tally: Tally,
    pub random: fastrand::Rng,
    pub origin: Origin,
    /// How long requests wait for a member.
    pub tolerable_delay: Option<Duration>,
    /// Every node hears what any gets from the origin, as in a cell with one downlink.
    pub broadcasts_downloads: bool,
    /// The one node that has an uplink, if not all have.
    pub gateway: Option<usize>,
    asks_only_on_the_way: bool,
    ids: Vec<NodeId>,
    wanting_replicas: Vec<usize>,
    energy: Energy,
    /// For each node, the largest object that it keeps a copy of when it relays one.
    keeps_passing: Vec<Option<u64>>,
    now: Time,
    nodes: Vec<Node>,
    by_tag: HashMap<Tag, usize>,
    /// Frames take equal times, so they arrive in the order in which they left.
    frames: VecDeque<(Time, usize, Transmit)>,
    alarms: BinaryHeap<Reverse<(Time, Alarm)>>,
    /// When each node's next alarm is. Others of its alarms are outdated.
    deadlines: Vec<Option<Time>>,
    takes: HashMap<u64, (usize, Take)>,
    takes_begun: u64,
    /// The search that a client waits for, and its outcome.
    awaited: Option<(SearchId, Option<Finding>)>,
    stores: store::Stores,
    downloads: downloads::Downloads,
    /// What each node knows of its uplink.
    line_knowledge: Vec<Line>,
    network: Option<lines::Network>,
}

fn address(node: usize) -> Address {
    let ip = Ipv6Addr::from_bits(0xfe80 << 112 | node as u128);
    Address { interface: INTERFACE, socket: SocketAddr::new(ip.into(), 3143) }
}

fn node_at(address: Address) -> usize {
    match address.socket.ip() {
        IpAddr::V6(ip) => ip.to_bits() as u32 as usize,
        IpAddr::V4(_) => usize::MAX,
    }
}

impl World {
    /// A mesh whose members have just met, with empty caches.
    pub(crate) fn new(air: Air, seed: u64, setup: impl Fn(usize) -> Setup) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut secret = || std::array::from_fn(|_| random.u8(..));
        let (key, mut by_tag) = (MeshKey::new(secret(), None), HashMap::new());
        let (mut ids, mut line_knowledge) = (Vec::new(), Vec::new());
        let boot = |index| {
            let mut identities = std::iter::repeat_with(|| Identity::from_secret(&secret()));
            let identity = identities.find(|new| !by_tag.contains_key(&new.id().tag()))?;
            by_tag.insert(identity.id().tag(), index);
            ids.push(identity.id());
            line_knowledge.push(Line::new(identity.id()));
            let mut node = setup(index).boot(identity, &secret());
            node.handle(Time::START, Event::MeshKey(key.clone()));
            node.handle(Time::START, Event::Interfaces(vec![INTERFACE]));
            Some(node)
        };
        let nodes: Vec<_> = (0..air.nodes()).filter_map(boot).collect();
        let first_step = air.moves().then_some(Reverse((Time::START, Alarm::Step)));
        let mut world = Self {
            keeps_passing: (0..nodes.len()).map(|node| setup(node).largest_passing()).collect(),
            tally: Tally::new(nodes.len()),
            now: Time::START,
            deadlines: vec![None; nodes.len()],
            alarms: BinaryHeap::from_iter(first_step),
            air,
            nodes,
            by_tag,
            random,
            frames: VecDeque::new(),
            takes: HashMap::new(),
            takes_begun: 0,
            awaited: None,
            stores: Default::default(),
            downloads: Default::default(),
            line_knowledge,
            network: None,
            origin: Origin::default(),
            tolerable_delay: None,
            broadcasts_downloads: false,
            energy: setup(0).config.energy,
            gateway: None,
            asks_only_on_the_way: setup(0).baseline == Some(Baseline::Path),
            ids,
            wanting_replicas: Vec::new(),
        };
        (0..world.nodes.len()).for_each(|node| world.drain(node));
        world.run_for(TIME_TO_MEET);
        if setup(0).config.scheme == SearchScheme::Region {
            world.air.guess_positions();
            world.draw_regions();
        }
        world.take_tally();
        world
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    pub(crate) fn size(&self) -> usize {
        self.nodes.len()
    }

    /// What has been counted since the last call.
    pub(crate) fn take_tally(&mut self) -> Tally {
        std::mem::replace(&mut self.tally, Tally::new(self.nodes.len()))
    }

    pub(crate) fn run_for(&mut self, span: Duration) {
        self.run_until(self.now + span);
    }

    pub(crate) fn run_until(&mut self, end: Time) {
        while self.step(end) {}
        self.now = self.now.max(end);
    }

    /// Handles the next event, unless it comes after `end`.
    fn step(&mut self, end: Time) -> bool {
        let downloads = self.downloads.all.len();
        self.see_to_downloads();
        // A caller that waits for a download must see its end before time goes on.
        if self.downloads.all.len() < downloads {
            return true;
        }
        let alarm = self.alarms.peek().map(|alarm| alarm.0).filter(|&(due, _)| due <= end);
        let limit = alarm.map_or(end, |(due, _)| due);
        let packet = self.next_packet().filter(|&due| due <= limit);
        let limit = packet.unwrap_or(limit);
        if let Some((arrival, from, transmit)) = self.frames.pop_front_if(|frame| frame.0 <= limit)
        {
            self.now = arrival;
            self.deliver(from, &transmit);
            return true;
        }
        if let Some(due) = packet {
            self.now = self.now.max(due);
            self.handle_packet();
            return true;
        }
        let Some((due, alarm)) = alarm else { return false };
        self.alarms.pop();
        self.now = self.now.max(due);
        match alarm {
            Alarm::Timeout(node) if self.deadlines[node] == Some(due) => {
                self.deadlines[node] = None;
                self.nodes[node].handle_timeout(self.now);
                self.drain(node);
            }
            Alarm::Timeout(_) => {}
            Alarm::Moved(number) => {
                if let Some((node, take)) = self.takes.remove(&number) {
                    self.end_move(node, &take);
                }
            }
            Alarm::Resume(download) => _ = self.resume(download),
            Alarm::Review => _ = self.review_all(),
            Alarm::Step => {
                self.air.walk(STEP_TIME, &mut self.random);
                self.tell_positions();
                self.alarms.push(Reverse((due + STEP_TIME, Alarm::Step)));
            }
        }
        true
    }

    fn deliver(&mut self, from: usize, Transmit { to: destination, datagram }: &Transmit) {
        let target = match destination {
            Destination::Multicast(_) => None,
            Destination::Unicast(address) => Some(node_at(*address)),
        };
        let Some(opened) = self.nodes[from].open(datagram) else { return };
        self.tally.change_messages += u64::from(opened.is_about_changes());
        self.tally.replica_messages += u64::from(opened.is_about_replicas());
        for at in 0..self.air.links_from(from).len() {
            let (to, loss) = self.air.links_from(from)[at];
            let overheard = target.is_some_and(|target| target != to);
            let loss = if target == Some(to) { loss.powi(UNICAST_TRIES) } else { loss };
            if (overheard && !self.air.overhearing) || (loss > 0.0 && self.random.f64() < loss) {
                continue;
            }
            self.tally.control_energy +=
                self.energy.receive.of(datagram.len() as u64 + HEADER_BYTES);
            match overheard {
                true => self.nodes[to].handle_overheard(self.now, datagram),
                false => self.nodes[to].handle_opened(self.now, address(from), &opened),
            }
            self.drain(to);
        }
    }

    /// Sends a node's datagrams, carries out its actions, and sets its alarm.
    fn drain(&mut self, node: usize) {
        while let Some(transmit) = self.nodes[node].poll_transmit() {
            let bytes = transmit.datagram.len() as u64 + HEADER_BYTES;
            self.tally.control_bytes += bytes;
            self.tally.control_energy += self.energy.send.of(bytes);
            self.frames.push_back((self.now + FRAME_TIME, node, transmit));
        }
        while let Some(action) = self.nodes[node].poll_action() {
            match (action, &mut self.awaited) {
                (Action::Found(id, finding), Some((awaited, outcome @ None))) if id == *awaited => {
                    *outcome = Some(finding);
                }
                (Action::Found(id, finding), _) if self.downloads.searches.contains_key(&id) => {
                    self.downloads.found.push((id, finding))
                }
                (Action::Neighbour(NeighbourEvent::Came(_)), _) => self.downloads.met.push(node),
                (Action::Line(from, news), _) => {
                    self.line_knowledge[node].hear(self.now, from, news);
                    self.do_line_tasks(node);
                }
                (Action::Changed { resource, version, age }, _) => {
                    self.invalidate(node, &resource, version, age)
                }
                (Action::ReplicasWanted, _) => self.wanting_replicas.push(node),
                (Action::Returned, _) => self.invalidate_all(node),
                (Action::HandedOn(_), _) => {
                    self.stores.is_passing = false;
                    self.begin_passing();
                }
                (Action::Take(take), _) => {
                    let end = self.now + self.time_to_move(node, &take);
                    self.takes_begun += 1;
                    self.takes.insert(self.takes_begun, (node, take));
                    self.alarms.push(Reverse((end, Alarm::Moved(self.takes_begun))));
                }
                _ => {}
            }
        }
        // An alarm that has become too early does no harm, and costs less than a new one.
        if let Some(due) = self.nodes[node].poll_timeout()
            && self.deadlines[node].is_none_or(|set| due < set)
        {
            self.deadlines[node] = Some(due);
            self.alarms.push(Reverse((due, Alarm::Timeout(node))));
        }
    }
}
