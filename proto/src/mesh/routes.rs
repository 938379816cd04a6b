//! What beacons tell of the ways beyond the first hop.

use std::time::Duration;

use super::{Mesh, Notes, POOR_LINK};
use crate::wire::Carrier;
use crate::{PathCost, Tag, Time};

impl Mesh {
    /// The neighbour that is fewest hops from `member`, and of equals the one with the best link.
    pub(crate) fn toward(&self, member: Tag, is_open: impl Fn(Tag) -> bool) -> Option<Tag> {
        let open = self.neighbours.iter().filter(|(tag, _)| is_open(**tag));
        let ways = open.filter_map(|(&tag, neighbour)| {
            let hops = match neighbour.hears(member) {
                _ if tag == member => 0,
                Some(_) => 1,
                None => neighbour.beacon.others.iter().flatten().find(|it| it.0 == member)?.1,
            };
            let cost = neighbour.best_link(self.metric)?.cost;
            Some((f32::from(hops) + if cost.ml < POOR_LINK { 1.5 } else { 0.0 }, cost.etx, tag))
        });
        ways.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|way| way.2)
    }

    pub(crate) fn hops_to(&self, member: Tag) -> Option<u8> {
        self.members.sample().find(|it| it.0 == member).map(|it| it.1)
    }

    /// Estimates how many other members are within `hops`.
    pub(crate) fn members_within(&self, hops: u8) -> f64 {
        let near = self.members.sample().filter(|it| it.1 <= hops).count();
        let all = self.members.sample().count();
        f64::from(self.member_count() - 1) * near as f64 / all.max(1) as f64
    }

    pub(crate) fn max_hops(&self) -> u8 {
        self.max_hops
    }

    pub(crate) fn is_well_linked(&self, neighbour: Tag) -> bool {
        self.link_cost(neighbour).is_some_and(|cost| cost.ml >= POOR_LINK)
    }

    /// Whether `member` is a neighbour, and its link better than a way of this cost.
    pub(crate) fn is_nearer_than(&self, member: Tag, cost: PathCost) -> bool {
        let is_better = |link: PathCost| link.by(self.metric) < cost.by(self.metric);
        self.link_costs().any(|(tag, link)| tag == member && is_better(link))
    }

    /// The cost to each neighbour whose best link has no unanswered probe.
    pub(crate) fn link_costs(&self) -> impl Iterator<Item = (Tag, PathCost)> {
        self.best_links().filter(|(_, link)| link.probes == 0).map(|(tag, link)| (tag, link.cost))
    }

    pub(crate) fn notes(&self) -> impl Iterator<Item = (Tag, &Notes)> {
        self.neighbours.iter().map(|(&tag, neighbour)| (tag, &neighbour.notes))
    }

    pub(crate) fn notes_on(&mut self, neighbour: Tag) -> Option<&mut Notes> {
        self.neighbours.get_mut(&neighbour).map(|neighbour| &mut neighbour.notes)
    }

    /// Brings one beacon forward, where [`Self::hurry_beacon`] would start a series.
    pub(crate) fn beacon_within(&mut self, now: Time, time: Duration) {
        if self.trickle.due() > now + time {
            self.trickle.no_later_than(now + self.outbox.random.late_in(time));
        }
    }

    pub(crate) fn poll_loopback(&mut self) -> Option<Carrier> {
        self.loopback.pop_front()
    }
}
