//! The best split for a partition and its demand (Taghizadeh et al., *Distributed Cooperative
//! Caching in Social Wireless Networks*, eq. 11, with exact sums).

use super::Outlook;

const STEPS: u32 = 50;

/// The λ at which a request costs least.
pub(super) fn best(outlook: &Outlook, beta: f64) -> f64 {
    if outlook.members <= 1 {
        // Alone, a node's best objects are the best to keep, wherever they came from.
        return 1.0;
    }
    let traffic = Traffic::new(&outlook.demand);
    let costs = (0..=STEPS).map(|step| f64::from(step) / f64::from(STEPS));
    let costs = costs.map(|lambda| (lambda, cost(&traffic, outlook, beta, lambda)));
    costs.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0.0, |(lambda, _)| lambda)
}

fn cost(traffic: &Traffic, outlook: &Outlook, beta: f64, lambda: f64) -> f64 {
    let (capacity, members) = (outlook.capacity as f64, f64::from(outlook.members));
    let everywhere = traffic.share_of_best(lambda * capacity);
    let once = traffic.share_of_best((lambda + members * (1.0 - lambda)) * capacity) - everywhere;
    // A unique object is local for one member, and costs each of the others β.
    1.0 - everywhere - once * (1.0 - beta * (members - 1.0) / members)
}

/// Running totals of bytes and of the traffic that they draw, the most valuable bytes first.
struct Traffic(Vec<(f64, f64)>);

impl Traffic {
    fn new(demand: &[(f64, u64)]) -> Self {
        let totals = demand.iter().scan((0.0, 0.0), |total, &(value, size)| {
            *total = (total.0 + size as f64, total.1 + value * size as f64);
            Some(*total)
        });
        Self([(0.0, 0.0)].into_iter().chain(totals).collect())
    }

    fn share_of_best(&self, bytes: f64) -> f64 {
        let all = self.0.last().map_or(0.0, |total| total.1);
        let next = self.0.partition_point(|total| total.0 <= bytes);
        match self.0.get(next.saturating_sub(1)..=next) {
            Some([from, to]) if all > 0.0 => {
                (from.1 + (to.1 - from.1) * (bytes - from.0) / (to.0 - from.0)) / all
            }
            _ => 1.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_exact_sums_for_forty_nodes_under_zipf() {
        let demand = (1..=5000).map(|rank| (f64::from(rank).powf(-0.8), 1)).collect();
        let outlook = Outlook { capacity: 50, members: 40, demand };
        let traffic = Traffic::new(&outlook.demand);
        for (beta, lambda, least) in [
            (0.0, 0.0, 0.1997),
            (0.1, 0.02, 0.2770),
            (0.3, 0.12, 0.4150),
            (0.5, 0.28, 0.5345),
            (0.7, 0.52, 0.6336),
            (0.8, 0.68, 0.6731),
            (0.9, 0.84, 0.7029),
            (1.0, 1.0, 0.7169),
        ] {
            assert_eq!(best(&outlook, beta), lambda, "β = {beta}");
            assert!((cost(&traffic, &outlook, beta, lambda) - least).abs() < 1e-4, "β = {beta}");
        }
    }
}
