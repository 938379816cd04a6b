//! Joins cores by lossy links, and jumps from one deadline to the next.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use crate::object::{OPEN_END, Version};
use crate::*;

const INTERFACE: InterfaceId = 1;
/// Wi-Fi sends a unicast frame this many times before it gives up.
const UNICAST_TRIES: i32 = 7;
/// More events than this in one virtual second is endless chatter.
const MAX_EVENTS_A_SECOND: usize = 200_000;
pub(super) const SIZE: u64 = 1000;

pub(super) fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(super) fn object(number: usize) -> ObjectKey {
    ObjectKey::of(&format!("http://example.test/{number}"))
}

/// For tests of the ring itself, and those that look for an object in the instant that it is stored.
pub(super) fn by_ring() -> Config {
    Config { scheme: SearchScheme::Ring, ..Config::default() }
}

pub(super) fn mesh_key() -> MeshKey {
    MeshKey::new([42; 32], None)
}

pub(super) fn identity(node: usize) -> Identity {
    Identity::from_secret(blake3::hash(&node.to_le_bytes()).as_bytes())
}

pub(super) fn address(node: usize) -> Address {
    let ip = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, node as u16);
    Address { interface: INTERFACE, socket: SocketAddr::new(ip.into(), 3143) }
}

pub(super) fn want(key: ObjectKey) -> Want {
    Want {
        key,
        chunks: 0..OPEN_END,
        version: None,
        avoid: Vec::new(),
        requested: true,
        will_fetch: true,
        thorough: false,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Served {
    Locally,
    ByPeer,
    ByOrigin,
}

struct Frame {
    from: usize,
    to: usize,
    overheard: bool,
    datagram: Vec<u8>,
}

pub(super) struct Rig {
    pub now: Time,
    pub nodes: Vec<Node>,
    pub random: fastrand::Rng,
    /// Loss of multicast on top of each link's own.
    pub multicast_loss: f64,
    pub multicast_delay: Duration,
    pub overhearing: bool,
    /// Every datagram sent, with its sender, while this is `Some`.
    pub capture: Option<Vec<(usize, Transmit)>>,
    pub findings: BTreeMap<SearchId, Vec<Finding>>,
    /// The moves that nodes have asked for and that no test has yet made.
    pub takes: Vec<(usize, Take)>,
    /// What nodes have let go after it waited to be moved.
    pub evicted: Vec<(usize, ObjectKey)>,
    /// The reports and returns that nodes have told of.
    pub others: Vec<(usize, Action)>,
    /// For the nodes that are booted next.
    pub config: Config,
    /// The loss of each directed link that exists.
    links: BTreeMap<(usize, usize), f64>,
    in_flight: BTreeMap<(Time, u64), Frame>,
    frames: u64,
    deadlines: Vec<Option<Time>>,
}

impl Rig {
    /// Nodes with the same key and no links.
    pub(super) fn new(count: usize, config: Config) -> Self {
        let mut rig = Self {
            now: Time::START,
            nodes: Vec::new(),
            random: fastrand::Rng::with_seed(count as u64),
            multicast_loss: 0.0,
            multicast_delay: Duration::ZERO,
            overhearing: false,
            capture: None,
            findings: BTreeMap::new(),
            takes: Vec::new(),
            evicted: Vec::new(),
            others: Vec::new(),
            config,
            links: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            frames: 0,
            deadlines: vec![None; count],
        };
        rig.nodes = (0..count).map(|node| rig.boot(node)).collect();
        rig
    }

    pub(super) fn chain(count: usize) -> Self {
        Self::chain_of(count, Config::default())
    }

    pub(super) fn chain_of(count: usize, config: Config) -> Self {
        let mut rig = Self::new(count, config);
        (1..count).for_each(|node| rig.link(node - 1, node, 0.0));
        rig
    }

    pub(super) fn full(count: usize, config: Config) -> Self {
        let mut rig = Self::new(count, config);
        rig.link_all(0..count);
        rig
    }

    /// Rows of `width` nodes, each linked to those beside, above and below it.
    pub(super) fn grid(width: usize, height: usize, config: Config) -> Self {
        let mut rig = Self::new(width * height, config);
        for node in 0..width * height {
            let before = [(node % width > 0).then(|| node - 1), node.checked_sub(width)];
            before.into_iter().flatten().for_each(|other| rig.link(other, node, 0.0));
        }
        rig
    }

    pub(super) fn isolate(&mut self, node: usize) {
        self.links.retain(|&(a, b), _| a != node && b != node);
    }

    /// What each node finds first, when all ask at once.
    pub(super) fn crowd(
        &mut self,
        nodes: impl Iterator<Item = usize>,
        key: ObjectKey,
    ) -> Vec<Finding> {
        let searches =
            Vec::from_iter(nodes.map(|node| self.nodes[node].search(self.now, want(key))));
        searches.into_iter().map(|id| self.outcome(id)).collect()
    }

    /// Runs until beacons have had time to settle.
    pub(super) fn settled(mut self) -> Self {
        self.run_for(seconds(60));
        self
    }

    pub(super) fn boot(&mut self, node: usize) -> Node {
        let seed = std::array::from_fn(|_| self.random.u8(..));
        let mut node = Node::new(&self.config, identity(node), &seed);
        node.handle(self.now, Event::MeshKey(mesh_key()));
        node.handle(self.now, Event::Interfaces(vec![INTERFACE]));
        node
    }

    pub(super) fn link(&mut self, a: usize, b: usize, loss: f64) {
        self.links.extend([((a, b), loss), ((b, a), loss)]);
    }

    pub(super) fn link_one_way(&mut self, from: usize, to: usize, loss: f64) {
        self.links.insert((from, to), loss);
    }

    pub(super) fn link_all(&mut self, nodes: std::ops::Range<usize>) {
        for a in nodes.clone() {
            (nodes.start..a).for_each(|b| self.link(a, b, 0.0));
        }
    }

    pub(super) fn unlink(&mut self, a: usize, b: usize) {
        self.links.retain(|&link, _| link != (a, b) && link != (b, a));
    }

    /// Cuts the nodes below `boundary` off from the rest.
    pub(super) fn partition(&mut self, boundary: usize) {
        self.links.retain(|&(a, b), _| (a < boundary) == (b < boundary));
    }

    pub(super) fn run_for(&mut self, span: Duration) {
        self.run_until(self.now + span, |_| false);
    }

    fn run_until(&mut self, end: Time, done: impl Fn(&Self) -> bool) {
        (0..self.nodes.len()).for_each(|node| self.drain(node));
        let (mut second, mut events) = (self.now, 0);
        while !done(self) {
            let timer = self
                .deadlines
                .iter()
                .zip(0..)
                .filter_map(|(due, node)| Some(((*due)?, node)))
                .min();
            let arrival = self.in_flight.keys().next().map(|&(at, _)| at);
            let next = arrival.into_iter().chain(timer.map(|(due, _)| due)).min();
            let Some(next) = next.filter(|&next| next <= end) else {
                self.now = end;
                return;
            };
            self.now = self.now.max(next);
            if arrival == Some(next) {
                self.deliver();
            } else if let Some((_, node)) = timer {
                self.nodes[node].handle_timeout(self.now);
                self.drain(node);
            }
            if self.now - second > seconds(1) {
                (second, events) = (self.now, 0);
            }
            events += 1;
            assert!(events < MAX_EVENTS_A_SECOND, "the nodes never fall silent");
        }
    }

    fn deliver(&mut self) {
        let (_, Frame { from, to, overheard, datagram }) = self.in_flight.pop_first().unwrap();
        match overheard {
            true => self.nodes[to].handle_overheard(self.now, &datagram),
            false => self.nodes[to].handle_datagram(self.now, address(from), &datagram),
        }
        self.drain(to);
    }

    fn drain(&mut self, node: usize) {
        while let Some(transmit) = self.nodes[node].poll_transmit() {
            self.radiate(node, &transmit);
            self.capture.iter_mut().for_each(|frames| frames.push((node, transmit.clone())));
        }
        while let Some(event) = self.nodes[node].poll_action() {
            match event {
                Action::Found(id, finding) => self.findings.entry(id).or_default().push(finding),
                Action::Take(take) => self.takes.push((node, take)),
                Action::Evicted(key) => self.evicted.push((node, key)),
                Action::Changed { .. } | Action::Returned => self.others.push((node, event)),
                _ => {}
            }
        }
        self.deadlines[node] = self.nodes[node].poll_timeout();
    }

    fn radiate(&mut self, from: usize, transmit: &Transmit) {
        for (&(_, to), &loss) in self.links.range((from, 0)..(from + 1, 0)) {
            let (loss, delay, overheard) = match transmit.to {
                Destination::Multicast(_) => {
                    (1.0 - (1.0 - loss) * (1.0 - self.multicast_loss), self.multicast_delay, false)
                }
                Destination::Unicast(target) if target == address(to) => {
                    (loss.powi(UNICAST_TRIES), Duration::ZERO, false)
                }
                Destination::Unicast(_) if self.overhearing => (loss, Duration::ZERO, true),
                Destination::Unicast(_) => continue,
            };
            if self.random.f64() >= loss {
                self.frames += 1;
                let arrival = self.now + delay + Duration::from_micros(700);
                let datagram = transmit.datagram.clone();
                self.in_flight
                    .insert((arrival, self.frames), Frame { from, to, overheard, datagram });
            }
        }
    }

    /// Stores an object as a driver would, if the node admits it.
    pub(super) fn store(&mut self, node: usize, key: ObjectKey, role: Role) {
        if self.nodes[node]
            .place(self.now, Placement { key, role, size: SIZE, final_size: SIZE })
            .is_some()
        {
            self.nodes[node].handle(self.now, Event::Holding(key, Some(holding(key))));
        }
    }

    pub(super) fn holds(&self, node: usize, key: ObjectKey) -> bool {
        self.nodes[node].view().segment(&key).is_some()
    }

    /// Runs until the search has its first finding.
    pub(super) fn outcome(&mut self, id: SearchId) -> Finding {
        self.run_until(self.now + seconds(30), |rig| rig.findings.contains_key(&id));
        self.findings[&id][0].clone()
    }

    /// The sources that one whole search finds, and the time that it takes.
    pub(super) fn find(&mut self, node: usize, want: Want) -> (Vec<Source>, Duration) {
        let start = self.now;
        let id = self.nodes[node].search(start, want);
        let finding = self.outcome(id);
        self.nodes[node].handle(self.now, Event::SearchEnded(id));
        self.findings.remove(&id);
        let sources = if let Finding::Sources(sources) = finding { sources } else { Vec::new() };
        (sources, self.now - start)
    }

    /// A client's request, with the transfer taking no time.
    pub(super) fn request(&mut self, node: usize, key: ObjectKey) -> Served {
        if self.holds(node, key) {
            self.nodes[node].handle(self.now, Event::Requested(key, true));
            return Served::Locally;
        }
        let from_peer = !self.find(node, want(key)).0.is_empty();
        self.store(node, key, if from_peer { Role::Secondary } else { Role::Primary });
        if from_peer { Served::ByPeer } else { Served::ByOrigin }
    }

    pub(super) fn datagrams_sent(&self) -> u64 {
        self.nodes.iter().map(|node| node.view().mesh.counters().sent).sum()
    }
}

pub(super) fn holding(key: ObjectKey) -> Holding {
    Holding {
        version: Version::new(&key, b""),
        fresh_until: Time::START + Duration::MAX,
        part: None,
    }
}

pub(super) fn route(nodes: &[usize]) -> Vec<Tag> {
    nodes.iter().map(|&node| identity(node).id().tag()).collect()
}

/// Ranks drawn by Zipf's law with the exponent 0.8.
pub(super) struct Zipf(Vec<f64>);

impl Zipf {
    pub(super) fn new(objects: usize) -> Self {
        let weights = (1..=objects).map(|rank| (rank as f64).powf(-0.8));
        let sums = weights.scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        });
        Self(sums.collect())
    }

    pub(super) fn draw(&self, random: &mut fastrand::Rng) -> usize {
        let draw = random.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|&sum| sum < draw)
    }
}
