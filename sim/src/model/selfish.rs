//! Split Cache where some members choose their own λ (Taghizadeh et al., §7; Taghizadeh, ch. 6).
//!
//! The papers' costs count as misses the duplicates that only the other group holds, though their
//! rebates count them as served. Here they come from a peer in both.

use coopcache_proto::policy::SplitModel;

/// Who pays, which decides what a selfish member is after.
#[derive(Clone, Copy)]
pub(crate) enum Payer {
    /// A sponsor pays, so a selfish member wants rebates.
    Sponsor,
    /// Readers pay, so a selfish member wants a low cost.
    Reader,
}

/// A member's lot, for each request that every member makes.
#[derive(Clone, Copy)]
pub(crate) struct Lot {
    pub cost: f64,
    pub rebate: f64,
}

#[derive(Clone, Copy)]
pub(crate) struct Society<'a> {
    split: SplitModel<'a>,
    beta: f64,
    /// The λ that honest members use.
    pub lambda: f64,
}

impl<'a> Society<'a> {
    pub(crate) fn new(split: SplitModel<'a>, beta: f64) -> Self {
        Self { split, beta, lambda: split.best_lambda(beta) }
    }

    pub(crate) fn least_cost(&self) -> f64 {
        self.split.cost(self.lambda, self.beta)
    }

    /// The lots of the honest and of the `selfish` members, who use `their_lambda`.
    pub(crate) fn lots(&self, selfish: usize, their_lambda: f64) -> [Lot; 2] {
        let SplitModel { traffic, capacity, members } = self.split;
        let groups = [(members - selfish as f64, self.lambda), (selfish as f64, their_lambda)];
        let hits = |caches: f64| traffic.share_of_best(caches * capacity);
        let widest =
            groups.iter().filter(|group| group.0 > 0.0).map(|group| group.1).fold(0.0, f64::max);
        let unique: f64 = groups.iter().map(|(count, lambda)| count * (1.0 - lambda)).sum();
        let unique_hits = hits(widest + unique) - hits(widest);
        [0, 1].map(|group| {
            let ((count, lambda), (others, other_lambda)) = (groups[group], groups[1 - group]);
            let own_unique = unique_hits * (1.0 - lambda) / unique.max(f64::MIN_POSITIVE);
            let (local, anywhere) = (hits(lambda) + own_unique, hits(widest + unique));
            let duplicates_given =
                (hits(lambda) - hits(other_lambda)).max(0.0) * others / count.max(1.0);
            Lot {
                cost: 1.0 - anywhere + self.beta * (anywhere - local),
                rebate: self.beta * (own_unique * (members - 1.0) + duplicates_given),
            }
        })
    }

    pub(crate) fn mean_cost(&self, selfish: usize, their_lambda: f64) -> f64 {
        let ([honest, theirs], share) =
            (self.lots(selfish, their_lambda), selfish as f64 / self.split.members);
        honest.cost * (1.0 - share) + theirs.cost * share
    }

    /// The λ that serves so many selfish members best, if they know of each other.
    pub(crate) fn selfish_lambda(&self, payer: Payer, selfish: usize) -> f64 {
        let gain = |lambda| match (payer, self.lots(selfish, lambda)[1]) {
            (Payer::Sponsor, lot) => lot.rebate,
            (Payer::Reader, lot) => -lot.cost,
        };
        SplitModel::lambdas().max_by(|&a, &b| gain(a).total_cmp(&gain(b))).unwrap_or(self.lambda)
    }

    /// How many members gain by selfishness, if each acts as though it were the only one.
    pub(crate) fn critical_count(&self, payer: Payer) -> usize {
        let (lambda, least) = (self.selfish_lambda(payer, 1), self.least_cost());
        let gains = |&selfish: &usize| match (payer, self.lots(selfish, lambda)) {
            (Payer::Sponsor, [honest, theirs]) => theirs.rebate > honest.rebate,
            (Payer::Reader, [_, theirs]) => theirs.cost < least,
        };
        (1..self.split.members as usize).take_while(gains).count()
    }
}

/// The share of people who take part at a rebate of β: in proportion, eagerly, and reluctantly.
pub(crate) fn participation(beta: f64) -> [f64; 3] {
    let curve = |bend: f64| (bend * beta).exp_m1() / bend.exp_m1();
    [beta, curve(-2.0), curve(2.0)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model, workload};

    #[test]
    fn rebates_are_what_readers_pay_and_honesty_gives_the_plain_formula() {
        let traffic = model::traffic(&workload::zipf(5000, 0.8));
        let split = SplitModel { traffic: &traffic, capacity: 50.0, members: 40.0 };
        let society = Society::new(split, 0.5);
        assert!((society.mean_cost(7, society.lambda) - 0.5345).abs() < 1e-4);
        for (lambda, widest) in [(0.0, 0.28), (1.0, 1.0)] {
            let [honest, selfish] = society.lots(10, lambda);
            let caches = widest + 30.0 * 0.72 + 10.0 * (1.0 - lambda);
            let to_peers =
                society.mean_cost(10, lambda) - (1.0 - traffic.share_of_best(caches * 50.0));
            assert!((0.75 * honest.rebate + 0.25 * selfish.rebate - to_peers).abs() < 1e-9);
        }
    }
}
