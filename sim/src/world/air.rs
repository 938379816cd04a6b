//! Who hears whom.

use std::time::Duration;

use super::Field;

#[derive(Clone)]
pub(crate) struct Air {
    /// Whether nodes hear unicast that is meant for others.
    pub overhearing: bool,
    /// For each node, those that hear it, each with the share of frames that it misses.
    links: Vec<Vec<(usize, f64)>>,
    /// On every link, on top of its own.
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
