//! Split Cache: the most valuable objects, up to a share λ of the space, are kept by every node;
//! the rest of the space goes to objects of which the mesh has no other copy.
//!
//! A secondary copy outside that share is a *spare*. It may use room that would otherwise be
//! empty, and it is the first to go.

use std::collections::{BTreeSet, HashMap};

use super::{Area, Rank, lambda, rank};
use crate::catalog::{Item, Outlook, Policy};
use crate::{Lambda, Name, Role};

pub(crate) struct Split {
    setting: Lambda,
    beta: f64,
    lambda: f64,
    items: HashMap<Name, Item>,
    popular: Area,
    spare: BTreeSet<Rank>,
    unique: BTreeSet<Rank>,
}

impl Split {
    pub(super) fn new(setting: Lambda, beta: f64) -> Self {
        Self {
            setting,
            beta,
            lambda: 0.0,
            items: HashMap::new(),
            popular: Area::default(),
            spare: BTreeSet::new(),
            unique: BTreeSet::new(),
        }
    }

    fn items_of<'a>(
        &'a self,
        ranks: impl IntoIterator<Item = &'a Rank>,
    ) -> impl Iterator<Item = &'a Item> {
        ranks.into_iter().filter_map(|(_, name)| self.items.get(name))
    }

    fn unfile(&mut self, name: &Name) {
        if let Some(item) = self.items.remove(name) {
            self.popular.withdraw(&item);
            self.spare.remove(&rank(&item));
            self.unique.remove(&rank(&item));
        }
    }

    /// Files the object that has changed, and those that this moves in or out of the popular ones.
    fn settle(&mut self, changed: Name) {
        for name in self.popular.settle().into_iter().chain([changed]) {
            let Some(item) = self.items.get(&name) else { continue };
            let ordinary =
                if item.role == Role::Primary { &mut self.unique } else { &mut self.spare };
            if self.popular.has(item) {
                ordinary.remove(&rank(item));
            } else {
                ordinary.insert(rank(item));
            }
        }
    }

    /// The popular objects that `newcomer` would push out of the quota, if it would get in.
    fn displaced_by(&self, newcomer: &Item) -> Option<Vec<&Item>> {
        let lesser =
            self.items_of(self.popular.ranks()).take_while(|item| item.value < newcomer.value);
        super::enough(lesser, self.popular.overflow(newcomer)?)
    }
}

impl Policy for Split {
    fn place(&mut self, item: Item) {
        self.unfile(&item.name);
        self.items.insert(item.name, item);
        self.popular.apply(&item);
        self.settle(item.name);
    }

    fn remove(&mut self, name: &Name) {
        self.unfile(name);
        self.settle(*name);
    }

    fn victims(&mut self, newcomer: &Item, needed: u64, _: &Outlook) -> Option<Vec<Name>> {
        let displaced = self.displaced_by(newcomer);
        let is_spare = newcomer.role != Role::Primary && displaced.is_none();
        let spares = self.items_of(&self.spare);
        let chosen = if is_spare {
            super::enough(spares, needed)?
        } else {
            let mut soon_spare = displaced.unwrap_or_default();
            soon_spare.retain(|item| item.role != Role::Primary);
            let last_of_them = soon_spare.last().map(|item| rank(item));
            let popular = self.items_of(self.popular.ranks());
            let popular = popular
                .filter(|item| item.role == Role::Primary || Some(rank(item)) > last_of_them);
            let all = spares.chain(soon_spare).chain(self.items_of(&self.unique)).chain(popular);
            super::enough(all, needed)?
        };

        // The greedy answer to the knapsack: the bytes given up must be worth less than those
        // gained. A spare is worth nothing beside an object that the mesh needs.
        let (mut lost, mut uncounted) = (0.0, needed);
        for item in &chosen {
            let bytes = item.size.min(uncounted);
            uncounted -= bytes;
            if is_spare || !self.spare.contains(&rank(item)) {
                lost += item.value * bytes as f64;
            }
        }
        (lost <= newcomer.value * needed as f64)
            .then(|| chosen.iter().map(|item| item.name).collect())
    }

    fn retune(&mut self, outlook: &Outlook) {
        *self = Self::new(self.setting, self.beta);
        self.lambda = match self.setting {
            Lambda::Fixed(lambda) => lambda,
            Lambda::Auto => lambda::best(outlook, self.beta),
        };
        self.popular = Area::new(self.lambda, outlook.capacity);
    }

    fn is_for_everyone(&self, name: &Name) -> bool {
        self.items.get(name).is_some_and(|item| self.popular.has(item))
    }

    fn lambda(&self) -> Option<f64> {
        Some(self.lambda)
    }
}
