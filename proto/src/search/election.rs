//! Which of several nodes that miss together goes to the origin.
//!
//! Every node computes the same order from the claims alone, so no votes are needed.

use crate::object::NEAR;
use crate::wire::Claim;
use crate::{NodeId, codec};

/// Lower wins: the claim that starts earliest in the object, and then a hash of the node and the
/// object, so that the cost of fetching is spread over the members.
pub(super) type Precedence = (u32, [u8; 8]);

pub(super) fn precedence(node: &NodeId, claim: &Claim) -> Precedence {
    let lot = blake3::keyed_hash(&node.0, &claim.name.0);
    (claim.chunks.start, codec::prefix(lot.as_bytes()))
}

/// Whether following the claimant would bring `chunk` soon. Only a fetcher knows how far its
/// download has come, and it tells the follower if it is too far behind.
pub(super) fn would_bring(claim: &Claim, chunk: u32) -> bool {
    claim.chunks.contains(&chunk) && (claim.fetching || chunk - claim.chunks.start <= NEAR)
}
