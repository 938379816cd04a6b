//! A share of the cache. Of the objects that apply to it, it has the longest run from the top that fits.

use std::collections::BTreeMap;

use super::{Rank, rank};
use crate::Name;
use crate::catalog::Item;

#[derive(Default)]
pub(super) struct Area {
    quota: u64,
    used: u64,
    inside: BTreeMap<Rank, u64>,
    outside: BTreeMap<Rank, u64>,
}

impl Area {
    pub(super) fn new(share: f64, capacity: u64) -> Self {
        Self { quota: (share * capacity as f64).round() as u64, ..Self::default() }
    }

    pub(super) fn has(&self, item: &Item) -> bool {
        self.inside.contains_key(&rank(item))
    }

    /// The ranks of the objects inside, the least valuable first.
    pub(super) fn ranks(&self) -> impl Iterator<Item = &Rank> {
        self.inside.keys()
    }

    /// The bytes that must go for `item` to come in. `None` if a better one waits outside.
    pub(super) fn overflow(&self, item: &Item) -> Option<u64> {
        let is_next = self.outside.last_key_value().is_none_or(|(best, _)| *best <= rank(item));
        is_next.then(|| (self.used + item.size).saturating_sub(self.quota))
    }

    pub(super) fn apply(&mut self, item: &Item) {
        if item.size <= self.quota && !self.has(item) {
            self.outside.insert(rank(item), item.size);
        }
    }

    pub(super) fn withdraw(&mut self, item: &Item) {
        self.used -= self.inside.remove(&rank(item)).unwrap_or(0);
        self.outside.remove(&rank(item));
    }

    /// Returns the objects that have come in or gone out.
    pub(super) fn settle(&mut self) -> Vec<Name> {
        let mut moved = Vec::new();
        loop {
            let best = self.outside.last_key_value().map(|(&rank, &size)| (rank, size));
            let worst = self.inside.first_key_value().map(|(&rank, &size)| (rank, size));
            match (best, worst) {
                (Some((best, size)), _) if self.used + size <= self.quota => {
                    self.outside.remove(&best);
                    self.inside.insert(best, size);
                    self.used += size;
                    moved.push(best.1);
                }
                (Some((best, _)), Some((worst, size))) if best > worst => {
                    self.inside.remove(&worst);
                    self.outside.insert(worst, size);
                    self.used -= size;
                    moved.push(worst.1);
                }
                _ => return moved,
            }
        }
    }
}
