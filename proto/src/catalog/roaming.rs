//! What changes, absences and chance meetings mean for the objects held.

use std::time::Duration;

use super::Catalog;
use crate::community::Circle;
use crate::policy::Item;
use crate::{Name, Role, Tag};

/// A copy that stays fresh this long is one that its origin does not mean to change.
pub const LASTING: Duration = Duration::from_hours(300 * 24);

impl Catalog {
    pub(crate) fn note_change(&mut self, name: Name) {
        self.upsets.count_change(name);
    }

    /// Offers the changeable objects only as copies that the origin must confirm.
    pub(crate) fn doubt_changeable(&mut self) {
        self.upsets.count_absence();
        let holdings = self.entries.values_mut().filter_map(|entry| entry.holding.as_mut());
        for holding in holdings.filter(|holding| holding.fresh_until - self.now < LASTING) {
            holding.fresh_until = holding.fresh_until.min(self.now);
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

    /// These members have offered an object that this node is about to read.
    pub(crate) fn note_sources(&mut self, name: Name, mut sources: impl Iterator<Item = Tag>) {
        if sources.all(|source| self.is_stranger(&source)) {
            self.from_strangers.put(name, ());
        } else {
            self.from_strangers.pop(&name);
        }
    }

    pub(crate) fn is_worth_prefetching(&self, name: &Name, size: u64) -> bool {
        let item = Item::newcomer(*name, size, 0.0, Role::Secondary);
        size <= self.capacity && self.prefetch.takes(&item, &outlook!(self))
    }
}
