//! Who hears whom.

use std::collections::VecDeque;
use std::time::Duration;

use coopcache_proto::Position;

use super::Field;

#[derive(Clone)]
pub(crate) struct Air {
    /// Whether nodes hear unicast that is meant for others.
    pub overhearing: bool,
    /// For each node, those that hear it, each with the share of frames that it misses.
    links: Vec<Vec<(usize, f64)>>,
    /// The loss that every link has on top of its own.
    loss: f64,
    field: Option<Field>,
}

impl Air {
    pub(crate) fn silent(nodes: usize, loss: f64) -> Self {
        Self { overhearing: false, links: vec![Vec::new(); nodes], loss, field: None }
    }

    pub(crate) fn full(nodes: usize, loss: f64) -> Self {
        let others = |from| (0..nodes).filter(move |&to| to != from).map(|to| (to, loss)).collect();
        Self { links: (0..nodes).map(others).collect(), ..Self::silent(nodes, loss) }
    }

    /// Takes directed links, with their qualities.
    pub(crate) fn linked(nodes: usize, links: Vec<(usize, usize, f64)>, loss: f64) -> Self {
        let mut air = Self::silent(nodes, loss);
        links.into_iter().for_each(|(from, to, quality)| air.set_link(from, to, quality));
        air
    }

    pub(crate) fn on_field(field: Field, loss: f64) -> Self {
        Self { links: field.links(loss), field: Some(field), ..Self::silent(0, loss) }
    }

    /// A quality of 0 takes the link away.
    pub(crate) fn set_link(&mut self, from: usize, to: usize, quality: f64) {
        self.links[from].retain(|link| link.0 != to);
        if quality > 0.0 {
            self.links[from].push((to, 1.0 - quality * (1.0 - self.loss)));
        }
    }

    #[cfg(test)]
    pub(super) fn is_lossy(&self) -> bool {
        self.loss > 0.0
    }

    pub(crate) fn nodes(&self) -> usize {
        self.links.len()
    }

    pub(super) fn links_from(&self, node: usize) -> &[(usize, f64)] {
        &self.links[node]
    }

    pub(crate) fn joins(&self, a: usize, b: usize) -> bool {
        let hears = |from: usize, to| self.links[from].iter().any(|link| link.0 == to);
        hears(a, b) && hears(b, a)
    }

    /// How many nodes the average one reaches in up to `hops` hops, itself included.
    pub(crate) fn mean_reach(&self, hops: u8) -> f64 {
        let reach = |start: usize| {
            let (mut reached, mut edge) = (vec![false; self.nodes()], vec![start]);
            reached[start] = true;
            for _ in 0..hops {
                let onward =
                    |&from: &usize| self.links[from].iter().map(move |link| (from, link.0));
                let is_new = |&(from, to): &(usize, usize)| {
                    !reached[to]
                        && self.joins(from, to)
                        && !std::mem::replace(&mut reached[to], true)
                };
                edge = edge.iter().flat_map(onward).filter(is_new).map(|(_, to)| to).collect();
            }
            reached.iter().filter(|&&reached| reached).count()
        };
        (0..self.nodes()).map(reach).sum::<usize>() as f64 / self.nodes() as f64
    }

    /// The nodes after `from` on a shortest way to `to`.
    pub(crate) fn way(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        let (mut next, mut queue) = (vec![None; self.nodes()], VecDeque::from([to]));
        while let Some(at) = queue.pop_front().filter(|_| from != to && next[from].is_none()) {
            for &(other, _) in &self.links[at] {
                if other != to && next[other].is_none() && self.joins(at, other) {
                    next[other] = Some(at);
                    queue.push_back(other);
                }
            }
        }
        let way = Vec::from_iter(std::iter::successors(next[from], |&at| next[at]));
        (from == to || !way.is_empty()).then_some(way)
    }

    /// A walker that is cut off must not get its bytes for nothing. So they come by the node in its
    /// reach that stands nearest, as they would once the gap had closed.
    pub(super) fn broken_way(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        let way =
            self.field.as_ref()?.around(to).into_iter().find_map(|node| self.way(from, node))?;
        Some([way, vec![to]].concat())
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = Position> {
        self.field.iter().flat_map(Field::positions)
    }

    /// The side of the field, in metres.
    pub(super) fn side(&self) -> Option<f64> {
        self.field.as_ref().map(Field::side)
    }

    /// Stands the nodes of a topology on a field, so that the distances follow the hops. Each is
    /// placed by its hops from two pairs of nodes that are far apart.
    pub(super) fn guess_positions(&mut self) {
        if self.field.is_some() {
            return;
        }
        let length = |from, to| self.way(from, to).map_or(0.0, |way| way.len() as f64);
        let hops = |from| Vec::from_iter((0..self.nodes()).map(|to| length(from, to)));
        let most = |score: &dyn Fn(usize) -> f64| {
            (0..self.nodes()).max_by(|&a, &b| score(a).total_cmp(&score(b))).unwrap_or(0)
        };
        let any = hops(0);
        let west = hops(most(&|node| any[node]));
        let east = hops(most(&|node| west[node]));
        let south = hops(most(&|node| west[node].min(east[node])));
        let north = hops(most(&|node| south[node] + west[node].min(east[node]) / 2.0));
        let points =
            (0..self.nodes()).map(|node| [south[node] - north[node], west[node] - east[node]]);
        self.field = Some(Field::of_points(points.collect()));
    }

    pub(super) fn moves(&self) -> bool {
        self.field.as_ref().is_some_and(Field::moves)
    }

    pub(super) fn walk(&mut self, time: Duration, random: &mut fastrand::Rng) {
        if let Some(field) = &mut self.field {
            field.walk(time.as_secs_f64(), random);
            self.links = field.links(self.loss);
        }
    }
}
