//! PReCinCt's search (Shen, ch. 5): flood this node's region, then ask the object's home and
//! replica regions. [`Regions`] has the keys, since every node helps to keep and carry them.

use super::plan::{ACROSS_A_REGION, UNKNOWN_WAY};
use super::{Planning, QueryStep, Regions, Scheme, SchemeContext};
use crate::wire::{Course, Fence, Goal};
use crate::{Name, Time};

pub(super) struct ByRegion;

impl Scheme for ByRegion {
    fn plan(&self, planning: &Planning) -> (Vec<QueryStep>, bool) {
        let &Planning { name, mesh, regions, hop_time, may_conclude, .. } = planning;
        let Some(own) = regions.own() else { return (Vec::new(), may_conclude) };
        let flood = Course::Flood { hops: mesh.horizon(), insist: true };
        let nearby = QueryStep {
            fence: Some(Fence { region: own, from: None }),
            ..QueryStep::new(flood, hop_time * ACROSS_A_REGION)
        };
        let homes = regions.fences(name);
        // A home that is this node's region is flooded anyway.
        let nearby = homes.first().is_some_and(|home| home.region != own).then_some(nearby);
        let to_home = |fence: Fence| QueryStep {
            fence: Some(fence),
            ..QueryStep::guided(Goal::Region(fence.region), 2 * UNKNOWN_WAY, hop_time)
        };
        (nearby.into_iter().chain(homes.into_iter().map(to_home)).collect(), may_conclude)
    }

    fn follows_holdings(&self) -> bool {
        true
    }

    fn review_own(&mut self, context: SchemeContext, name: &Name) {
        let is_offered = context.catalog.offered_size(name).is_some();
        context.regions.review_own(context.now, context.mesh, *name, is_offered);
    }

    fn advert(&mut self, context: SchemeContext) -> (Vec<Vec<u8>>, bool) {
        (Vec::new(), context.regions.register(context.now, context.mesh, context.catalog))
    }

    fn is_ready(&self, _: Time, regions: &Regions) -> bool {
        regions.is_ready()
    }

    fn is_geographic(&self) -> bool {
        true
    }
}
