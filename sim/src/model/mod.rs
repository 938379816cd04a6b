//! What can be computed without simulating. The cost of a split is the core's own formula.

pub(crate) mod bound;
pub(crate) mod selfish;

use coopcache_proto::policy::Traffic;

/// Objects of size 1, with these shares of the requests.
pub(crate) fn traffic(shares: &[f64]) -> Traffic {
    Traffic::new(shares.iter().map(|&share| (share, 1)))
}
