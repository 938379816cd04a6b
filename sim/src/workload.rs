//! Demand that does not change, and requests drawn from it.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::world::{Ask, Prior, Tally, World};

/// Each of `objects`' share of the requests under Zipf's law, the most popular first.
pub(crate) fn zipf(objects: usize, alpha: f64) -> Vec<f64> {
    let weights: Vec<_> = (1..=objects).map(|rank| (rank as f64).powf(-alpha)).collect();
    let total: f64 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

/// Sizes as on the web: log-normal, from 256 bytes to 80 KiB, and about 25 KiB on average.
fn web_sizes(objects: usize, seed: u64) -> Vec<u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    let size = |_| {
        let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt()
            * (std::f64::consts::TAU * random.f64()).cos();
        ((9.8 + normal).exp() as u64).clamp(256, 80 << 10)
    };
    (0..objects).map(size).collect()
}

/// How often each node asks for each object.
#[derive(Clone)]
pub(crate) struct Profile {
    pub nodes: usize,
    /// Each possible request, with its share of all requests.
    pub rates: Vec<(Ask, f64)>,
    /// The running total of those shares.
    sums: Vec<f64>,
}

impl Profile {
    fn new(nodes: usize, rates: Vec<(Ask, f64)>) -> Self {
        let sums = rates.iter().scan(0.0, |sum, (_, rate)| {
            *sum += rate;
            Some(*sum)
        });
        Self { nodes, sums: sums.collect(), rates }
    }

    /// All nodes ask alike, for objects of size 1.
    pub(crate) fn uniform(nodes: usize, shares: &[f64]) -> Self {
        let of_object = |(object, share): (u32, &f64)| {
            let rate = share / nodes as f64;
            (0..nodes).map(move |node| (Ask { node, object, size: 1 }, rate))
        };
        Self::new(nodes, (0..).zip(shares).flat_map(of_object).collect())
    }

    /// All nodes ask alike, by Zipf's law, for objects with sizes as on the web.
    pub(crate) fn web(nodes: usize, objects: usize, alpha: f64, seed: u64) -> Self {
        Self::uniform(nodes, &zipf(objects, alpha)).with_sizes(&web_sizes(objects, seed))
    }

    pub(crate) fn with_sizes(mut self, sizes: &[u64]) -> Self {
        self.rates.iter_mut().for_each(|(ask, _)| ask.size = sizes[ask.object as usize]);
        self
    }

    /// The request counts of a trace.
    pub(crate) fn of(nodes: usize, requests: impl ExactSizeIterator<Item = Ask>) -> Self {
        let (each, mut rates) = ((requests.len() as f64).recip(), BTreeMap::new());
        for ask in requests {
            rates.entry((ask.object, ask.node)).or_insert((ask, 0.0)).1 += each;
        }
        Self::new(nodes, rates.into_values().collect())
    }

    /// Each object's share of all requests.
    pub(crate) fn shares(&self) -> Vec<f64> {
        let objects = self.rates.iter().map(|(ask, _)| ask.object as usize + 1).max();
        let mut shares = vec![0.0; objects.unwrap_or(0)];
        self.rates.iter().for_each(|(ask, rate)| shares[ask.object as usize] += rate);
        shares
    }

    pub(crate) fn tags(&self) -> Prior {
        Prior::Tags(self.narrow_shares())
    }

    pub(crate) fn truth(&self) -> Prior {
        let own = self.rates.iter().map(|(ask, rate)| ((ask.node, ask.object), *rate as f32));
        Prior::Truth(self.narrow_shares(), own.collect::<HashMap<_, _>>())
    }

    fn narrow_shares(&self) -> Vec<f32> {
        self.shares().into_iter().map(|share| (share as f32).min(1.0)).collect()
    }

    pub(crate) fn draw(&self, random: &mut fastrand::Rng) -> Ask {
        self.at(random.f64())
    }

    fn at(&self, point: f64) -> Ask {
        self.rates[self.sums.partition_point(|&sum| sum < point).min(self.rates.len() - 1)].0
    }

    /// Requests in a random order, but in the profile's proportions, so that few show its cost.
    pub(crate) fn deal(&self, count: usize, random: &mut fastrand::Rng) -> Vec<Ask> {
        let ask = |number| self.at((number as f64 + random.f64()) / count as f64);
        let mut deck = Vec::from_iter((0..count).map(ask));
        random.shuffle(&mut deck);
        deck
    }

    /// Makes `count` requests, a pause apart or as soon as the last is answered, and tells where their bytes came from.
    pub(crate) fn play(&self, world: &mut World, count: usize, pause: Duration) -> Tally {
        world.take_tally();
        let mut due = world.now();
        for ask in self.deal(count, &mut world.random) {
            due = due + pause;
            world.run_until(due);
            world.request(ask);
            crate::progress::advance();
        }
        world.take_tally()
    }
}
