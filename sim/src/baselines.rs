//! Policies that exist only to be compared with. They run inside the real core.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use coopcache_proto::policy::{Finder, GreedyDual, Item, Outlook, Policy, Utility, enough};
use coopcache_proto::{Config, Event, Identity, Lambda, Name, Node, PolicyName, Role, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Baseline {
    /// Evicts what this node has used least since it came.
    Lfu,
    Random,
    /// Du, Gupta and Varsamopoulos's COOP: LRU, but copies that the mesh has elsewhere go first.
    Coop,
    /// Yin and Cao's HybridCache: relays keep small objects too, and what is large and little used
    /// goes first. Remembering paths, its other half, every node does anyway.
    Hybrid,
    /// LRU, and nothing stays longer than `presence.max_time`.
    FixedTime,
    /// LRU, with no search: a request goes towards the gateway, and all on its way keep the reply.
    Path,
    /// Cao and Irani's GreedyDual-Size, with equal costs.
    GdSize,
}

/// All that makes one node differ from another.
#[derive(Clone)]
pub(crate) struct Setup {
    pub config: Config,
    /// A baseline replaces the configuration's policy.
    pub baseline: Option<Baseline>,
    pub finder: Option<Finder>,
}

impl Setup {
    pub(crate) fn new(policy: PolicyName, capacity: u64, beta: f64) -> Self {
        let config = Config { policy, capacity, beta, ..Config::default() };
        Self { config, baseline: None, finder: None }
    }

    pub(crate) fn split(capacity: u64, lambda: f64) -> Self {
        Self::new(PolicyName::Split, capacity, 0.0).with(|it| it.lambda = Lambda::Fixed(lambda))
    }

    pub(crate) fn of(baseline: Baseline, capacity: u64) -> Self {
        Self { baseline: Some(baseline), ..Self::new(PolicyName::Lru, capacity, 0.0) }
    }

    pub(crate) fn with(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    /// The largest object of which the node keeps a copy when it relays one.
    pub(crate) fn largest_passing(&self) -> Option<u64> {
        match self.baseline? {
            Baseline::Hybrid => Some(self.config.capacity / 10),
            Baseline::Path => Some(u64::MAX),
            _ => None,
        }
    }

    pub(crate) fn boot(&self, identity: Identity, seed: &[u8; 32]) -> Node {
        let Some(baseline) = self.baseline else {
            let mut node = Node::new(&self.config, identity, seed);
            if let Some(finder) = self.finder {
                node.handle(Time::START, Event::CommunityFinder(finder));
            }
            return node;
        };
        if baseline == Baseline::GdSize {
            let policy = Box::new(GreedyDual::new(Smallness));
            return Node::with_policy(&self.config, identity, seed, policy);
        }
        let random =
            fastrand::Rng::with_seed(u64::from_le_bytes(std::array::from_fn(|at| seed[at])));
        let policy =
            Ranked { baseline, random, longest: self.config.presence_time, items: BTreeMap::new() };
        Node::with_policy(&self.config, identity, seed, Box::new(policy))
    }
}

struct Smallness;

impl Utility for Smallness {
    fn per_byte(&self, item: &Item, _: &Outlook) -> f64 {
        (item.size.max(1) as f64).recip()
    }
}

/// Admits everything, and evicts by a rank.
struct Ranked {
    baseline: Baseline,
    random: fastrand::Rng,
    longest: Duration,
    /// Each object, with the number of its uses.
    items: BTreeMap<Name, (Item, u64)>,
}

impl Policy for Ranked {
    fn place(&mut self, item: Item) {
        let (known, uses) = self.items.entry(item.name).or_insert((item, 1));
        *uses += u64::from(item.last_used != known.last_used);
        *known = item;
    }

    fn remove(&mut self, name: &Name) {
        self.items.remove(name);
    }

    fn victims(&mut self, _newcomer: &Item, needed: u64, _: &Outlook) -> Option<Vec<Name>> {
        let mut ranked: Vec<_> = self.items.values().collect();
        ranked.sort_by_key(|(item, uses)| Reverse((*uses, item.last_used)));
        let mut ranked = Vec::from_iter(ranked.into_iter().zip(1..));
        ranked.sort_by_cached_key(|&((item, uses), order)| match self.baseline {
            Baseline::Hybrid => (u64::MAX - item.size * order, item.last_used),
            Baseline::FixedTime | Baseline::Path | Baseline::GdSize => (0, item.last_used),
            Baseline::Lfu => (*uses, item.last_used),
            Baseline::Random => (self.random.u64(..), 0),
            Baseline::Coop => (u64::from(item.role == Role::Primary), item.last_used),
        });
        let chosen = enough(ranked.into_iter().map(|((item, _), _)| item), needed)?;
        Some(chosen.iter().map(|item| item.name).collect())
    }

    fn stay(&self, _: &Name, _: &Outlook) -> Option<Duration> {
        (self.baseline == Baseline::FixedTime).then_some(self.longest)
    }

    /// Nothing is pinned in a simulation, so the counts of uses may stay.
    fn retune(&mut self, _: &Outlook) {}
}
