//! The cost of a split, and the best one (Taghizadeh et al., *Distributed Cooperative Caching in
//! Social Wireless Networks*, eq. 11, with exact sums).

use crate::catalog::Outlook;

const STEPS: u32 = 50;

/// The λ at which a request costs least, for the demand that a node has seen.
pub(super) fn best(outlook: &Outlook, beta: f64) -> f64 {
    if outlook.members <= 1 {
        // Alone, a node's best objects are the best to keep, wherever they came from.
        return 1.0;
    }
    let traffic = Traffic::seen(outlook);
    let (capacity, members) = (outlook.capacity as f64, f64::from(outlook.members));
    SplitModel { traffic: &traffic, capacity, members }.best_lambda(beta)
}

/// Split Cache in a partition whose members all ask for the same things, once it has settled.
#[derive(Clone, Copy)]
pub struct SplitModel<'a> {
    pub traffic: &'a Traffic,
    /// The capacity of each member, in bytes.
    pub capacity: f64,
    pub members: f64,
}

impl SplitModel<'_> {
    /// The shares of the bytes asked for that are found locally, and at a peer.
    pub fn shares(&self, lambda: f64) -> (f64, f64) {
        let Self { traffic, capacity, members } = *self;
        let everywhere = traffic.share_of_best(lambda * capacity);
        let anywhere = traffic.share_of_best((lambda + members * (1.0 - lambda)) * capacity);
        // A unique object is local for one member.
        let once = anywhere - everywhere;
        (everywhere + once / members, once - once / members)
    }

    pub fn cost(&self, lambda: f64, beta: f64) -> f64 {
        let (local, peer) = self.shares(lambda);
        1.0 - local - (1.0 - beta) * peer
    }

    pub fn lambdas() -> impl DoubleEndedIterator<Item = f64> + Clone {
        (0..=STEPS).map(|step| f64::from(step) / f64::from(STEPS))
    }

    pub fn best_lambda(&self, beta: f64) -> f64 {
        let costs = Self::lambdas().map(|lambda| (lambda, self.cost(lambda, beta)));
        costs.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0.0, |(lambda, _)| lambda)
    }
}

/// Running totals of bytes and of the traffic that they draw, the most valuable bytes first.
pub struct Traffic(Vec<(f64, f64)>);

impl Traffic {
    /// Takes the rate and the size of each object.
    pub fn new(demand: impl Iterator<Item = (f64, u64)>) -> Self {
        let mut demand: Vec<_> = demand.collect();
        demand.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        let totals = demand.iter().scan((0.0, 0.0), |total, &(value, size)| {
            *total = (total.0 + size as f64, total.1 + value * size as f64);
            Some(*total)
        });
        Self([(0.0, 0.0)].into_iter().chain(totals).collect())
    }

    /// The demand that a node has seen. An object that it does not hold is given the usual size.
    pub(super) fn seen(outlook: &Outlook) -> Self {
        let sized =
            outlook.demand.popularities().map(|(name, value)| (value, (outlook.size_of)(name)));
        let demand: Vec<_> = sized.collect();
        let sizes = || demand.iter().filter_map(|(_, size)| *size);
        let usual = (sizes().sum::<u64>() / sizes().count().max(1) as u64).max(1);
        Self::new(demand.iter().map(|&(value, size)| (value, size.unwrap_or(usual))))
    }

    /// The share of the traffic that the best `bytes` draw.
    pub fn share_of_best(&self, bytes: f64) -> f64 {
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
        let traffic = Traffic::new((1..=5000).map(|rank| (f64::from(rank).powf(-0.8), 1)));
        let model = SplitModel { traffic: &traffic, capacity: 50.0, members: 40.0 };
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
            assert_eq!(model.best_lambda(beta), lambda, "β = {beta}");
            assert!((model.cost(lambda, beta) - least).abs() < 1e-4, "β = {beta}");
        }
    }
}
