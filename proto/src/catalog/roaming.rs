//! What changes, absences and chance meetings mean for the objects held.

use std::time::Duration;

use super::{Catalog, Item, shelf};
use crate::estimate::Circle;
use crate::{Name, Role, Source, Tag};

/// A copy that stays fresh this long is one that its origin does not mean to change.
pub const LASTING: Duration = Duration::from_hours(300 * 24);

pub(super) struct Provider {
    pub for_the_community: bool,
    /// The hops to the provider, or 0 if it is in this node's region.
    hops: u8,
}

impl Catalog {
    pub(crate) fn note_change(&mut self, name: Name) {
        self.invalidations.count_change(name);
    }

    /// Offers the changeable objects only as copies that the origin must confirm.
    pub(crate) fn mark_changeable_uncertain(&mut self) {
        self.invalidations.count_absence();
        let holdings = self.entries.values_mut().filter_map(|entry| entry.holding.as_mut());
        for holding in holdings.filter(|holding| holding.fresh_until - self.now < LASTING) {
            holding.fresh_until = holding.fresh_until.min(self.now);
        }
        let [now, lasting] = [self.now, self.now + LASTING].map(shelf::seconds);
        for shelved in
            self.shelf.table.entries_mut().iter_mut().filter(|it| it.fresh_until < lasting)
        {
            shelved.fresh_until = now.min(shelved.fresh_until);
        }
    }

    pub(crate) fn circle(&self) -> &Circle {
        &self.circle
    }

    pub(crate) fn set_circle(&mut self, circle: Circle) {
        self.circle = circle;
        self.tune_at_next_request();
    }

    pub(super) fn is_stranger(&self, member: &Tag) -> bool {
        self.circle.strangers > 0 && !self.circle.members.contains(member)
    }

    /// Records the members, best first, that have offered an object which this node is to read.
    pub(crate) fn note_sources(&mut self, name: Name, sources: &[Source], is_near: bool) {
        let for_the_community = sources.iter().all(|source| self.is_stranger(&source.node.tag()))
            && self.circle.may_keep_for_all(&name);
        let hops = sources.first().filter(|_| !is_near).map_or(0, |best| best.route.len() as u8);
        self.provenances.put(name, Provider { for_the_community, hops });
    }

    pub(super) fn distance_of(&self, name: &Name, role: Role) -> u8 {
        let found = self.provenances.peek(name).filter(|_| role != Role::Primary);
        found.map_or(Item::FARTHEST, |found| found.hops.min(Item::FARTHEST))
    }

    pub(crate) fn is_worth_prefetching(&self, name: &Name, size: u64) -> bool {
        let item = Item::newcomer(*name, size, 0.0, Role::Secondary);
        size <= self.capacity && self.prefetch.takes(&item, &outlook!(self))
    }
}
