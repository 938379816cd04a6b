//! Split Cache: the most valuable objects, up to a share λ of the space, are kept by every node;
//! the rest of the space goes to objects of which the mesh has no other copy.
//!
//! A secondary copy outside that share is a *spare*. It may use room that would otherwise be
//! empty, and it is the first to go.

use std::collections::{BTreeSet, HashMap};

use super::{Item, Outlook, Policy, Rank, lambda, rank};
use crate::{Lambda, Name, Role};

pub(super) struct Split {
    setting: Lambda,
    beta: f64,
    lambda: f64,
    /// λ in bytes.
    quota: u64,
    items: HashMap<Name, Item>,
    popular: BTreeSet<Rank>,
    popular_bytes: u64,
    /// Objects that are not popular, but small enough to become so. All rank below the popular ones.
    hopeful: BTreeSet<Rank>,
    spare: BTreeSet<Rank>,
    unique: BTreeSet<Rank>,
}

impl Split {
    pub(super) fn new(setting: Lambda, beta: f64) -> Self {
        Self {
            setting,
            beta,
            lambda: 0.0,
            quota: 0,
            items: HashMap::new(),
            popular: BTreeSet::new(),
            popular_bytes: 0,
            hopeful: BTreeSet::new(),
            spare: BTreeSet::new(),
            unique: BTreeSet::new(),
        }
    }

    fn ascending<'a>(
        &'a self,
        ranks: &'a BTreeSet<Rank>,
    ) -> impl DoubleEndedIterator<Item = &'a Item> {
        ranks.iter().filter_map(|(_, name)| self.items.get(name))
    }

    fn unfile(&mut self, item: &Item) {
        if self.popular.remove(&rank(item)) {
            self.popular_bytes -= item.size;
        }
        for ranks in [&mut self.hopeful, &mut self.spare, &mut self.unique] {
            ranks.remove(&rank(item));
        }
    }

    fn file_as_popular(&mut self, item: &Item) {
        self.unfile(item);
        self.popular.insert(rank(item));
        self.popular_bytes += item.size;
    }

    fn file_as_ordinary(&mut self, item: &Item) {
        self.unfile(item);
        if item.size <= self.quota {
            self.hopeful.insert(rank(item));
        }
        match item.role {
            Role::Primary => self.unique.insert(rank(item)),
            Role::Secondary | Role::Communal => self.spare.insert(rank(item)),
        };
    }

    /// Makes the popular objects the longest run from the top that fits the quota.
    fn rebalance(&mut self) {
        loop {
            let worst = self.ascending(&self.popular).next().copied();
            let best = self.ascending(&self.hopeful).next_back().copied();
            match (worst, best) {
                (Some(worst), _) if self.popular_bytes > self.quota => {
                    self.file_as_ordinary(&worst)
                }
                (Some(worst), Some(best)) if rank(&best) > rank(&worst) => {
                    self.file_as_ordinary(&worst)
                }
                (_, Some(best)) if self.popular_bytes + best.size <= self.quota => {
                    self.file_as_popular(&best)
                }
                _ => return,
            }
        }
    }

    /// The popular objects that `newcomer` would push out of the quota, if it would get in.
    fn displaced_by(&self, newcomer: &Item) -> Option<Vec<&Item>> {
        let outranked = self.hopeful.last().is_some_and(|best| *best > rank(newcomer));
        let lesser = self.ascending(&self.popular).take_while(|item| item.value < newcomer.value);
        let overflow = (self.popular_bytes + newcomer.size).saturating_sub(self.quota);
        super::enough(lesser, overflow).filter(|_| !outranked)
    }
}

impl Policy for Split {
    fn place(&mut self, item: Item) {
        if let Some(old) = self.items.insert(item.name, item) {
            self.unfile(&old);
        }
        self.file_as_ordinary(&item);
        if item.size <= self.quota && self.popular.first().is_some_and(|worst| rank(&item) > *worst)
        {
            self.file_as_popular(&item);
        }
        self.rebalance();
    }

    fn remove(&mut self, name: &Name) {
        if let Some(item) = self.items.remove(name) {
            self.unfile(&item);
            self.rebalance();
        }
    }

    fn victims(&mut self, newcomer: &Item, needed: u64, _: &Outlook) -> Option<Vec<Name>> {
        let displaced = self.displaced_by(newcomer);
        let is_spare = newcomer.role != Role::Primary && displaced.is_none();
        let spares = self.ascending(&self.spare);
        let chosen = if is_spare {
            super::enough(spares, needed)?
        } else {
            let mut soon_spare = displaced.unwrap_or_default();
            soon_spare.retain(|item| item.role != Role::Primary);
            let last_of_them = soon_spare.last().map(|item| rank(item));
            let popular = self.ascending(&self.popular);
            let popular = popular
                .filter(|item| item.role == Role::Primary || Some(rank(item)) > last_of_them);
            let all = spares.chain(soon_spare).chain(self.ascending(&self.unique)).chain(popular);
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
        self.quota = (self.lambda * outlook.capacity as f64).round() as u64;
    }

    fn is_for_everyone(&self, name: &Name) -> bool {
        self.items.get(name).is_some_and(|item| self.popular.contains(&rank(item)))
    }

    fn lambda(&self) -> Option<f64> {
        Some(self.lambda)
    }
}
