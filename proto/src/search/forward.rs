//! Chooses the next hop of a guided carrier.

use super::Guide;
use crate::mesh::{Mesh, Relay};
use crate::wire::{Carrier, Course, Goal};
use crate::{MAX_HOPS, Name, Position, Tag};

/// A carrier gives up after this many dead ends, since its region may well be empty.
const MAX_DEAD_ENDS: usize = 32;
/// A trail this long has its loops removed, or wandering along a void would use up the hops.
const LONG_TRAIL: usize = 12;

/// What has become of a guided carrier at this node.
#[derive(PartialEq, Eq)]
pub(crate) enum Way {
    Onward,
    Arrived,
    Lost,
}

impl Guide {
    /// Sends a guided carrier on, unless it ends here. `name` is the object that it asks for.
    pub(crate) fn forward(&self, mesh: &mut Mesh, carrier: &Carrier, name: Option<&Name>) -> Way {
        let shortened = without_loop(mesh, carrier);
        let carrier = shortened.as_ref().unwrap_or(carrier);
        let Course::Guided { goal, dead_ends } = &carrier.course else { return Way::Arrived };
        // A registrar may point to a member that is within its own reach, but not the asker's.
        let is_registrars_lead = matches!(goal, Goal::Member { near: None, .. });
        let limit = if is_registrars_lead { mesh.max_hops() } else { MAX_HOPS };
        let has_hops_left = carrier.trail.len() < usize::from(limit.min(MAX_HOPS - 1));
        let is_open = |tag: Tag| {
            has_hops_left
                && !carrier.trail.contains(&tag)
                && !dead_ends.contains(&tag)
                && mesh.address_of(tag).is_some()
        };
        let (next, may_back_out) = match *goal {
            Goal::Holder => match name.and_then(|name| self.scheme.way_to(name)) {
                Some((via, _)) if !carrier.trail.contains(&via) => {
                    (Some(via).filter(|&via| is_open(via)), false)
                }
                _ => return Way::Arrived,
            },
            Goal::Registrar { node, .. } | Goal::Member { node, .. } if node == mesh.tag() => {
                return Way::Arrived;
            }
            Goal::Registrar { node, .. } => (mesh.toward(node, is_open), false),
            Goal::Member { node, ref via, near } => {
                let hinted = || match near {
                    Some(near) => nearest_to(near, mesh, is_open),
                    None => via.iter().copied().rfind(|&tag| is_open(tag)),
                };
                (mesh.toward(node, is_open).or_else(hinted), near.is_some())
            }
            Goal::Region(centre) if self.uses_regions() && self.regions.own() == Some(centre) => {
                return Way::Arrived;
            }
            Goal::Region(centre) => (nearest_to(centre, mesh, is_open), true),
        };
        // Trying each way in turn gets round a void of any shape, which the right-hand rule does
        // only where radio ranges are circles.
        let back = carrier.trail.last().filter(|_| may_back_out && dead_ends.len() < MAX_DEAD_ENDS);
        match (next, back) {
            (Some(next), _) => Relay::guide(mesh, carrier.clone(), next),
            (None, Some(&back)) => {
                let dead_ends = [dead_ends, &[mesh.tag()][..]].concat();
                let course = Course::Guided { goal: goal.clone(), dead_ends };
                Relay::guide(mesh, Carrier { course, ..carrier.clone() }, back);
            }
            (None, None) => return Way::Lost,
        }
        Way::Onward
    }
}

/// The carrier as if it had come straight from the earliest neighbour on its trail.
fn without_loop(mesh: &Mesh, carrier: &Carrier) -> Option<Carrier> {
    let Course::Guided { goal, dead_ends } = &carrier.course else { return None };
    let is_near = |tag: &Tag| carrier.trail.len() >= LONG_TRAIL && mesh.is_well_linked(*tag);
    let (trail, skipped) = carrier.trail.split_at(carrier.trail.iter().position(is_near)? + 1);
    let dead_ends = Some([dead_ends, skipped].concat()).filter(|it| it.len() <= MAX_DEAD_ENDS)?;
    let course = Course::Guided { goal: goal.clone(), dead_ends };
    Some(Carrier { trail: trail.into(), course, ..carrier.clone() })
}

/// The open neighbour nearest to `goal`, even if it is farther off than this node. A neighbour
/// behind a poor link is chosen only if there is no other.
fn nearest_to(goal: Position, mesh: &Mesh, is_open: impl Fn(Tag) -> bool) -> Option<Tag> {
    let placed = mesh.notes().filter(|(tag, _)| is_open(*tag)).filter_map(|(tag, notes)| {
        Some((!mesh.is_well_linked(tag), notes.position()?.distance_to(goal), tag))
    });
    placed.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|it| it.2)
}
