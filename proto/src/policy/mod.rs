//! What a node keeps: the seam behind `cache.policy`.

mod area;
mod benefit;
mod community;
mod distance;
mod energy;
mod greedy_dual;
mod lambda;
mod lru;
mod presence;
mod split;

use area::Area;
pub(crate) use community::Community;
use community::ThreeAreas;
pub use community::{ContactLog, Finder, Graph, unfold};
pub use greedy_dual::{GreedyDual, Utility};
pub use lambda::{SplitModel, Traffic};

pub use crate::catalog::{Item, Market, Outlook, Policy, enough};
use crate::{Config, Name, PolicyName};

/// Orders objects by value. The bits of floats that are not negative sort as the floats do.
type Rank = (u64, Name);

fn rank(item: &Item) -> Rank {
    (item.value.to_bits(), item.name)
}

pub(crate) fn named(config: &Config) -> Box<dyn Policy> {
    match config.policy {
        PolicyName::Benefit => Box::new(benefit::Benefit::new(config.beta)),
        PolicyName::Split => Box::new(split::Split::new(config.lambda, config.beta)),
        PolicyName::Community => Box::new(ThreeAreas::new(config.beta)),
        PolicyName::Presence => Box::new(presence::Hamlet::new(config)),
        PolicyName::Energy => Box::new(GreedyDual::new(config.energy)),
        PolicyName::Distance => Box::new(GreedyDual::new(distance::LeastDistance)),
        PolicyName::Lru => Box::<lru::Lru>::default(),
    }
}
