//! The two ways of finding communities that the daemon does not use (Taghizadeh, §5.4.2).

use std::collections::BTreeMap;

use coopcache_proto::policy::Graph;

/// Each edge once, with its weight.
fn edges(rows: &[BTreeMap<usize, f64>]) -> impl Iterator<Item = (usize, usize, f64)> {
    let rows = rows.iter().enumerate();
    rows.flat_map(|(a, row)| row.range(a + 1..).map(move |(&b, &weight)| (a, b, weight)))
}

/// Clauset, Newman and Moore: join the two groups that raise the modularity most, while any do.
pub(super) fn greedy(graph: &Graph) -> Vec<usize> {
    let (mut rows, mut degrees) = (graph.rows().to_vec(), graph.degrees());
    let (all, mut groups) = (degrees.iter().sum::<f64>(), Vec::from_iter(0..rows.len()));
    loop {
        let gains =
            edges(&rows).map(|(a, b, weight)| (weight - degrees[a] * degrees[b] / all, a, b));
        let best = gains.filter(|it| it.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, kept, joined)) = best else { return groups };
        for (other, weight) in std::mem::take(&mut rows[joined]) {
            rows[other].remove(&joined);
            if other != kept {
                *rows[kept].entry(other).or_default() += weight;
                *rows[other].entry(kept).or_default() += weight;
            }
        }
        degrees[kept] += degrees[joined];
        groups.iter_mut().filter(|group| **group == joined).for_each(|group| *group = kept);
    }
}

/// Clustering by the Pearson correlation of the nodes' rows, which the paper calls *clique*: the most
/// alike are joined first, as long as every member of the one group is like every one of the other.
pub(super) fn alike(graph: &Graph) -> Vec<usize> {
    const LEAST_CORRELATION: f64 = 0.2;
    let count = graph.rows().len();
    let standardised = |(node, row): (usize, &BTreeMap<usize, f64>)| {
        // A node is as close to itself as to anyone.
        let closest = row.values().copied().fold(0.0, f64::max);
        let weight_to = |to| if to == node { closest } else { *row.get(&to).unwrap_or(&0.0) };
        let row = Vec::from_iter((0..count).map(weight_to));
        let mean = row.iter().sum::<f64>() / count as f64;
        let length = row.iter().map(|weight| (weight - mean).powi(2)).sum::<f64>().sqrt();
        Vec::from_iter(row.iter().map(|weight| (weight - mean) / length.max(1e-9)))
    };
    let rows = Vec::from_iter(graph.rows().iter().enumerate().map(standardised));
    let correlation =
        |a: usize, b: usize| rows[a].iter().zip(&rows[b]).map(|(a, b)| a * b).sum::<f64>();
    let pairs = edges(graph.rows()).map(|(a, b, _)| (correlation(a, b), a, b));
    let mut pairs = Vec::from_iter(pairs.filter(|it| it.0 > LEAST_CORRELATION));
    pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut groups = Vec::from_iter(0..count);
    for (_, a, b) in pairs {
        let [first, second] =
            [a, b].map(|of| Vec::from_iter((0..count).filter(|&node| groups[node] == groups[of])));
        if groups[a] != groups[b]
            && first.iter().all(|&a| second.iter().all(|&b| correlation(a, b) > LEAST_CORRELATION))
        {
            second.into_iter().for_each(|node| groups[node] = groups[a]);
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_three_find_cliques_that_weak_ties_join() {
        let mut graph = Graph::new(18);
        for (a, b) in (0..18).flat_map(|a| (0..a).map(move |b| (a, b))) {
            graph.join(a, b, if a % 3 == b % 3 { 0.8 } else { 0.05 });
        }
        for finder in [greedy, alike, coopcache_proto::policy::unfold] {
            let groups = finder(&graph);
            assert!(
                (0..18).all(|a| (0..18).all(|b| (groups[a] == groups[b]) == (a % 3 == b % 3))),
                "{groups:?}"
            );
        }
    }
}
