//! Policies that exist only to be compared with. They run inside the real core.

use std::collections::BTreeMap;

use coopcache_proto::policy::{Item, Outlook, Policy, enough};
use coopcache_proto::{Config, Identity, Lambda, Name, Node, PolicyName, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Baseline {
    /// Evicts what this node has used least since it came.
    Lfu,
    Random,
    /// Du, Gupta and Varsamopoulos's COOP: LRU, but copies that the mesh has elsewhere go first.
    Coop,
}

/// All that makes one node differ from another.
#[derive(Clone)]
pub(crate) struct Setup {
    pub config: Config,
    /// In place of the configuration's policy.
    pub baseline: Option<Baseline>,
}

impl Setup {
    pub(crate) fn new(policy: PolicyName, capacity: u64, beta: f64) -> Self {
        Self { config: Config { policy, capacity, beta, ..Config::default() }, baseline: None }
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

    pub(crate) fn boot(&self, identity: Identity, seed: &[u8; 32]) -> Node {
        let Some(baseline) = self.baseline else { return Node::new(&self.config, identity, seed) };
        let random =
            fastrand::Rng::with_seed(u64::from_le_bytes(std::array::from_fn(|at| seed[at])));
        let policy = Ranked { baseline, random, items: BTreeMap::new() };
        Node::with_policy(&self.config, identity, seed, Box::new(policy))
    }
}

/// Admits everything, and evicts by a rank.
struct Ranked {
    baseline: Baseline,
    random: fastrand::Rng,
    /// With the number of uses.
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
        ranked.sort_by_cached_key(|(item, uses)| match self.baseline {
            Baseline::Lfu => (*uses, item.last_used),
            Baseline::Random => (self.random.u64(..), 0),
            Baseline::Coop => (u64::from(item.role == Role::Primary), item.last_used),
        });
        let chosen = enough(ranked.into_iter().map(|(item, _)| item), needed)?;
        Some(chosen.iter().map(|item| item.name).collect())
    }

    /// Nothing is pinned in a simulation, so the counts of uses may stay.
    fn retune(&mut self, _: &Outlook) {}
}
