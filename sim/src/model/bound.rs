//! The best fixed placement of objects of one size, as a flow of least cost.
//!
//! A unit of flow is a place in a cache. It goes from a node to an object, and gains β times the
//! node's own rate for it. The first to leave an object gains 1 − β times the mesh's rate as well.

use std::collections::VecDeque;

use crate::workload::Profile;

/// Rates become whole numbers of this part, so that no rounding can close a cycle of gains.
const UNIT: f64 = 1e-15;
const SOURCE: usize = 0;
const SINK: usize = 1;
/// The hub stands between each node and the objects that it never asks for.
const HUB: usize = 2;
const FIRST_NODE: usize = 3;

/// The cost of a request under the best placement, where each node holds `capacity` objects.
pub(crate) fn least_cost(profile: &Profile, capacity: u64, beta: f64) -> f64 {
    let shares = profile.shares();
    let mut best_copy = vec![0.0_f64; shares.len()];
    for (ask, rate) in &profile.rates {
        best_copy[ask.object as usize] = best_copy[ask.object as usize].max(beta * rate);
    }
    // While one of the most popular objects is missing, no place goes to a copy worth less.
    let mut ranked = shares.clone();
    ranked.sort_by(|a, b| b.total_cmp(a));
    let capacity = capacity.min(shares.len() as u64);
    let places = capacity * profile.nodes as u64;
    let floor = (1.0 - beta) * ranked.get(places as usize).unwrap_or(&0.0);
    let matters = |object: usize| (1.0 - beta) * shares[object] + best_copy[object] >= floor;

    let first_object = FIRST_NODE + profile.nodes;
    let mut network =
        Network { arcs: Vec::new(), from: vec![Vec::new(); first_object + shares.len()] };
    for node in FIRST_NODE..first_object {
        network.join(SOURCE, node, capacity, 0.0);
        network.join(node, HUB, capacity, 0.0);
    }
    for object in (0..shares.len()).filter(|&object| matters(object)) {
        network.join(HUB, first_object + object, 1, 0.0);
        network.join(first_object + object, SINK, 1, (1.0 - beta) * shares[object]);
        network.join(first_object + object, SINK, places, 0.0);
    }
    for (ask, rate) in profile.rates.iter().filter(|(ask, _)| matters(ask.object as usize)) {
        network.join(FIRST_NODE + ask.node, first_object + ask.object as usize, 1, beta * rate);
    }
    let gained: i64 = std::iter::from_fn(|| network.augment()).sum();
    (1.0 - gained as f64 * UNIT).max(0.0)
}

struct Arc {
    to: usize,
    room: u64,
    gain: i64,
}

/// Each arc is stored beside its reverse, so their indices differ only in the last bit.
struct Network {
    arcs: Vec<Arc>,
    from: Vec<Vec<usize>>,
}

impl Network {
    fn join(&mut self, from: usize, to: usize, room: u64, gain: f64) {
        let gain = (gain / UNIT).round() as i64;
        for (from, arc) in
            [(from, Arc { to, room, gain }), (to, Arc { to: from, room: 0, gain: -gain })]
        {
            self.from[from].push(self.arcs.len());
            self.arcs.push(arc);
        }
    }

    /// Sends one unit along the path that gains most (by Bellman and Ford), if any gains.
    fn augment(&mut self) -> Option<i64> {
        let (mut gains, mut came_by) = (vec![i64::MIN; self.from.len()], vec![0; self.from.len()]);
        let (mut queue, mut queued) = (VecDeque::from([SOURCE]), vec![false; self.from.len()]);
        gains[SOURCE] = 0;
        while let Some(at) = queue.pop_front() {
            queued[at] = false;
            for &number in self.from[at].iter().filter(|_| at != SINK) {
                let Arc { to, room, gain } = self.arcs[number];
                if room > 0 && gains[at] + gain > gains[to] {
                    (gains[to], came_by[to]) = (gains[at] + gain, number);
                    queue.extend((!std::mem::replace(&mut queued[to], true)).then_some(to));
                }
            }
        }
        let (gain, mut at) = (Some(gains[SINK]).filter(|&gain| gain > 0)?, SINK);
        while at != SOURCE {
            self.arcs[came_by[at]].room -= 1;
            self.arcs[came_by[at] ^ 1].room += 1;
            at = self.arcs[came_by[at] ^ 1].to;
        }
        Some(gain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::world::Ask;

    #[test]
    fn no_placement_of_a_small_mesh_costs_less_and_one_costs_as_much() {
        let mut random = fastrand::Rng::with_seed(1);
        let pairs: Vec<u32> = (0..1 << 8).filter(|set: &u32| set.count_ones() == 2).collect();
        for beta in [0.0, 0.1, 0.5, 0.9, 1.0].repeat(3) {
            let mut skewed = |count: u32| random.u32(..count).min(random.u32(..count));
            let asks =
                (0..40).map(|_| Ask { node: skewed(3) as usize, object: skewed(8), size: 1 });
            let profile = Profile::of(3, asks);
            let cost = |held: [u32; 3]| -> f64 {
                let price = |ask: &Ask| match held.map(|set| set >> ask.object & 1 == 1) {
                    has if has[ask.node] => 0.0,
                    has if has.contains(&true) => beta,
                    _ => 1.0,
                };
                profile.rates.iter().map(|(ask, rate)| rate * price(ask)).sum()
            };
            let nth = |n: usize| [n % 28, n / 28 % 28, n / 28 / 28].map(|at| pairs[at]);
            let least = (0..28 * 28 * 28).map(|n| cost(nth(n))).fold(1.0, f64::min);
            assert!((least_cost(&profile, 2, beta) - least).abs() < 1e-9, "β = {beta}");
        }
    }
}
