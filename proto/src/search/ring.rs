//! Ring search: ask the neighbours, then twice as far, and so on to the edge of the mesh.

use std::collections::VecDeque;
use std::time::Duration;

use super::{QueryStep, Scheme};
use crate::Tag;
use crate::wire::Course;

/// Multicast is not retried by the radio. Three tries leave 0.1% unheard at 10% loss.
const TRIES: u8 = 3;

/// `hop_time` covers a round trip over one hop; `likely` is the route to a probable holder.
pub(super) fn plan(horizon: u8, hop_time: Duration, likely: Option<&[Tag]>) -> VecDeque<QueryStep> {
    let mut steps = VecDeque::new();
    if let Some(route) = likely.filter(|route| route.len() <= usize::from(horizon)) {
        // The first ring costs one frame, so only the wider rings wait for this query's answer.
        let wait = hop_time * (route.len() as u32).saturating_sub(TRIES.into());
        steps.push_back(QueryStep::new(Course::Path(route.to_vec()), wait));
    }
    let mut hops = 1;
    while hops <= horizon {
        let last_ring = hops == horizon;
        // What an inner ring loses, the next ring asks again.
        let tries = if hops == 1 || last_ring { TRIES } else { 1 };
        // Each relay holds a query back for up to a hop's time.
        let wait = hop_time * (2 * u32::from(hops) - 1);
        for done in 1..=tries {
            let insist = done == TRIES || (hops > 1 && done > 1);
            let grace = if last_ring && done == tries { hop_time } else { Duration::ZERO };
            steps.push_back(QueryStep::new(Course::Flood { hops, insist }, wait + grace));
        }
        hops = if last_ring { horizon + 1 } else { (hops * 2).min(horizon) };
    }
    steps
}

pub(super) fn flood(hops: u8, hop_time: Duration) -> VecDeque<QueryStep> {
    let step = QueryStep::new(Course::Flood { hops, insist: false }, hop_time * 2 * hops.into());
    (hops > 0).then_some(step).into_iter().collect()
}

/// The scheme that has nothing but the ring.
pub(crate) struct Ring;

impl Scheme for Ring {}
