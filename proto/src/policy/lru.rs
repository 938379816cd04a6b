//! Keeps what this node's own clients used last, whatever the others hold.

use std::collections::{BTreeMap, HashMap};

use crate::Name;
use crate::catalog::{Item, Outlook, Policy};

#[derive(Default)]
pub(crate) struct Lru {
    last_used: HashMap<Name, u64>,
    by_age: BTreeMap<(u64, Name), Item>,
}

impl Policy for Lru {
    fn place(&mut self, item: Item) {
        self.remove(&item.name);
        self.last_used.insert(item.name, item.last_used);
        self.by_age.insert((item.last_used, item.name), item);
    }

    fn remove(&mut self, name: &Name) {
        if let Some(last_used) = self.last_used.remove(name) {
            self.by_age.remove(&(last_used, *name));
        }
    }

    fn victims(&mut self, _newcomer: &Item, needed: u64, _: &Outlook) -> Option<Vec<Name>> {
        Some(super::enough(self.by_age.values(), needed)?.iter().map(|item| item.name).collect())
    }

    fn retune(&mut self, _outlook: &Outlook) {
        *self = Self::default();
    }
}
