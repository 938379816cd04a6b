//! Modularity, and the way to a high one of Blondel et al., *Fast Unfolding of Communities in Large
//! Networks*.

use std::collections::BTreeMap;

/// Each pass raises the modularity, so this bounds only the time.
const MAX_PASSES: usize = 16;

/// An undirected graph with weights. A loop counts for both its ends.
#[derive(Clone, Debug)]
pub struct Graph(Vec<BTreeMap<usize, f64>>);

impl Graph {
    pub fn new(nodes: usize) -> Self {
        Self(vec![BTreeMap::new(); nodes])
    }

    pub fn join(&mut self, a: usize, b: usize, weight: f64) {
        *self.0[a].entry(b).or_default() += weight;
        *self.0[b].entry(a).or_default() += weight;
    }

    /// Each node's neighbours, with the weights.
    pub fn rows(&self) -> &[BTreeMap<usize, f64>] {
        &self.0
    }

    pub fn degrees(&self) -> Vec<f64> {
        self.0.iter().map(|row| row.values().sum()).collect()
    }

    /// The share of the weight that lies within groups, less the share that chance would put there.
    pub fn modularity(&self, groups: &[usize]) -> f64 {
        let folded = self.folded(groups);
        let degrees = folded.degrees();
        let all = degrees.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let inside = |group: usize| folded.0[group].get(&group).unwrap_or(&0.0);
        let term = |(group, degree): (usize, &f64)| inside(group) / all - (degree / all).powi(2);
        degrees.iter().enumerate().map(term).sum()
    }

    /// The graph in which each group is one node.
    fn folded(&self, groups: &[usize]) -> Self {
        let mut folded = Self::new(self.0.len());
        for (from, row) in self.0.iter().enumerate() {
            for (&to, weight) in row {
                *folded.0[groups[from]].entry(groups[to]).or_default() += weight;
            }
        }
        folded
    }

    /// Moves nodes, one at a time, to the group that gains most. `None` if none gains.
    fn regrouped(&self) -> Option<Vec<usize>> {
        let degrees = self.degrees();
        let (all, mut totals) = (degrees.iter().sum::<f64>(), degrees.clone());
        let (mut groups, mut ties) = (Vec::from_iter(0..degrees.len()), vec![0.0; degrees.len()]);
        let mut pass = || {
            let mut moved = false;
            for (node, row) in self.0.iter().enumerate().filter(|(_, row)| !row.is_empty()) {
                let others = || row.iter().filter(|&(&to, _)| to != node);
                others().for_each(|(&to, weight)| ties[groups[to]] += weight);
                totals[groups[node]] -= degrees[node];
                let gain = |group: usize| ties[group] - totals[group] * degrees[node] / all;
                let better =
                    |best, group| if gain(group) > gain(best) + 1e-9 { group } else { best };
                let best = others().map(|(&to, _)| groups[to]).fold(groups[node], better);
                others().for_each(|(&to, _)| ties[groups[to]] = 0.0);
                totals[best] += degrees[node];
                moved |= std::mem::replace(&mut groups[node], best) != best;
            }
            moved
        };
        let passes = (0..MAX_PASSES).take_while(|_| pass()).count();
        (passes > 0).then_some(groups)
    }
}

/// A group for each node, numbered below the number of nodes.
pub fn unfold(graph: &Graph) -> Vec<usize> {
    let mut groups = Vec::from_iter(0..graph.0.len());
    for _ in 0..MAX_PASSES {
        let Some(merged) = graph.folded(&groups).regrouped() else { break };
        groups.iter_mut().for_each(|group| *group = merged[*group]);
    }
    groups
}
