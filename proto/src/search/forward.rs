//! Which way a guided carrier goes from here, and what its goal tells the asker.

use super::Guide;
use crate::mesh::{Mesh, Relay};
use crate::wire::{Carrier, Course, Goal, Referral};
use crate::{MAX_HOPS, Name, Position, Tag, Time};

/// A carrier that has backed out of so many gives up: its region may well be empty.
const MAX_DEAD_ENDS: usize = 32;
/// From here a trail loses its loops, or wandering along a void would use up the hops.
const LONG_TRAIL: usize = 12;

/// What has become of a guided carrier at this node.
#[derive(PartialEq, Eq)]
pub(crate) enum Way {
    Onward,
    Arrived,
    Lost,
}

impl Guide {
    /// Sends a guided carrier on, unless this is its end. `name` is what it asks for.
    pub(crate) fn forward(&self, mesh: &mut Mesh, carrier: &Carrier, name: Option<&Name>) -> Way {
        let shortened = without_loop(mesh, carrier);
        let carrier = shortened.as_ref().unwrap_or(carrier);
        let Course::Guided { goal, dead_ends } = &carrier.course else { return Way::Arrived };
        // A registrar may point to a member that is within its own reach, but not the asker's.
        let limit = if matches!(goal, Goal::Member { near: None, .. }) {
            mesh.max_hops()
        } else {
            MAX_HOPS
        };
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
                let hinted = || {
                    near.map_or_else(
                        || via.iter().copied().rfind(|&tag| is_open(tag)),
                        |near| nearest_to(near, mesh, is_open),
                    )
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
                let course = Course::Guided {
                    goal: goal.clone(),
                    dead_ends: [dead_ends, &[mesh.tag()][..]].concat(),
                };
                Relay::guide(mesh, Carrier { course, ..carrier.clone() }, back);
            }
            (None, None) => return Way::Lost,
        }
        Way::Onward
    }

    /// What a query's goal can tell its asker, having no copy itself.
    pub(super) fn referral(
        &mut self,
        now: Time,
        mesh: &Mesh,
        carrier: &Carrier,
        name: Name,
    ) -> Referral {
        let asker = carrier.trail.first().copied().unwrap_or(mesh.tag());
        match carrier.course {
            Course::Guided { goal: Goal::Registrar { not, .. }, .. } => {
                self.register.ask(now, name, (asker, carrier.way_back()), not)
            }
            Course::Guided { goal: Goal::Region(_), .. } => Referral::Spreading,
            _ => Referral::Nothing,
        }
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

/// Even one that is farther off than this node, but over a poor link only if there is no other.
fn nearest_to(goal: Position, mesh: &Mesh, is_open: impl Fn(Tag) -> bool) -> Option<Tag> {
    let placed = mesh.notes().filter(|(tag, _)| is_open(*tag)).filter_map(|(tag, notes)| {
        Some((!mesh.is_well_linked(tag), notes.position()?.distance_to(goal), tag))
    });
    placed.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|it| it.2)
}
