//! Young's GreedyDual: an object is worth its utility for each byte, on top of a floor that was the
//! last victim's worth when the object was last used. The floor rises, so the unused fall behind.

use std::collections::HashMap;

use crate::Name;
use crate::catalog::{Item, Outlook, Policy, Sampler};

pub trait Utility: Send {
    fn per_byte(&self, item: &Item, outlook: &Outlook) -> f64;

    fn admits(&self, _newcomer: &Item, _outlook: &Outlook) -> bool {
        true
    }
}

pub struct GreedyDual<U> {
    utility: U,
    floor: f64,
    /// Each object's last use, and the floor at that time.
    uses: HashMap<Name, (u64, f64)>,
    sampler: Sampler,
}

impl<U: Utility> GreedyDual<U> {
    pub fn new(utility: U) -> Self {
        Self { utility, floor: 0.0, uses: HashMap::new(), sampler: Sampler::default() }
    }
}

impl<U: Utility> Policy for GreedyDual<U> {
    fn place(&mut self, item: Item) {
        if self.uses.get(&item.name).is_none_or(|known| known.0 != item.last_used) {
            self.uses.insert(item.name, (item.last_used, self.floor));
        }
    }

    fn remove(&mut self, name: &Name) {
        self.uses.remove(name);
        self.sampler.advance();
    }

    fn victims(&mut self, newcomer: &Item, needed: u64, outlook: &Outlook) -> Option<Vec<Name>> {
        if needed > 0 && !newcomer.pinned && !self.utility.admits(newcomer, outlook) {
            return None;
        }
        let floor_of = |item: &Item| self.uses.get(&item.name).map_or(self.floor, |known| known.1);
        let worth = |item: &Item| floor_of(item) + self.utility.per_byte(item, outlook);
        let chosen = self.sampler.least(needed, outlook, Some(newcomer.name), worth)?;
        self.floor = chosen.iter().map(|(worth, _)| *worth).fold(self.floor, f64::max);
        Some(chosen.iter().map(|(_, item)| item.name).collect())
    }

    /// The floors do not depend on the scale of popularity, and stay.
    fn retune(&mut self, outlook: &Outlook) {
        self.uses.retain(|name, _| (outlook.size_of)(name).is_some());
    }
}
