//! GD-LD (Shen, *Utility Based Resource Aware Framework for Information Caching and Sharing*, §5.2):
//! keep what is popular, small, and far away.

use super::Utility;
use crate::catalog::{Item, Outlook};

/// The paper leaves the weights open. With each term scaled to be about 1 for a middling object,
/// these let popularity lead.
const DISTANCE_WEIGHT: f64 = 1.0;
const SIZE_WEIGHT: f64 = 0.1;

pub(super) struct LeastDistance;

impl Utility for LeastDistance {
    /// Eq. 5.1.
    fn per_byte(&self, item: &Item, outlook: &Outlook) -> f64 {
        let held = outlook.held.max(1) as f64;
        let popularity = outlook.demand.share(&item.name, item.rough_count)
            * held
            * f64::from(outlook.members).sqrt();
        let distance = f64::from(item.distance) / f64::from(Item::FARTHEST);
        let smallness = outlook.capacity as f64 / held / item.size.max(1) as f64;
        popularity + DISTANCE_WEIGHT * distance + SIZE_WEIGHT * smallness
    }

    /// A copy from this node's own region may displace nothing.
    fn admits(&self, newcomer: &Item, _: &Outlook) -> bool {
        newcomer.distance > 0
    }
}
