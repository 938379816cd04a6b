//! The replicas that have been placed at this node. Whoever orders them, they keep within its share
//! of the cache and its budget.

use std::collections::{BTreeMap, VecDeque};

use crate::catalog::Catalog;
use crate::context::Context;
use crate::{Budget, Name, Power, Replicating, Time};

const MAX_REPLICAS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replica {
    pub name: Name,
    /// The bytes that the replica may take.
    pub size: u64,
}

pub(crate) struct Holdings {
    share: f64,
    budget: Budget,
    /// The replicas of this round.
    ordered: BTreeMap<Name, u64>,
    /// The replicas of earlier rounds that have not been renewed yet.
    unrenewed: BTreeMap<Name, u64>,
    to_fetch: VecDeque<Replica>,
    pub(super) has_news: bool,
}

impl Holdings {
    pub(super) fn new(config: &Replicating) -> Self {
        Self {
            share: config.share,
            budget: Budget::per(config.period, config.budget),
            ordered: BTreeMap::new(),
            unrenewed: BTreeMap::new(),
            to_fetch: VecDeque::new(),
            has_news: false,
        }
    }

    pub(super) fn room(&self, context: &Context) -> u64 {
        let share = if context.power == Power::Ample { self.share } else { 0.0 };
        (context.catalog.capacity() as f64 * share) as u64
    }

    pub(crate) fn begin_round(&mut self) {
        self.unrenewed.append(&mut self.ordered);
        self.to_fetch.clear();
    }

    /// Accepts orders for replicas, and returns the names of those that there is no room for.
    pub(crate) fn order(&mut self, context: &mut Context, orders: &[(Name, u64)]) -> Vec<Name> {
        let mut left = self.room(context).saturating_sub(self.ordered.values().sum());
        let mut declined = Vec::new();
        for &(name, size) in orders {
            let size = size.max(context.catalog.size_of(&name).unwrap_or(1));
            if size > left || self.ordered.len() == MAX_REPLICAS || self.ordered.contains_key(&name)
            {
                declined.push(name);
                continue;
            }
            left -= size;
            self.unrenewed.remove(&name);
            self.ordered.insert(name, size);
            self.to_fetch
                .extend((!context.catalog.has_whole(&name)).then_some(Replica { name, size }));
        }
        // Old replicas stay only while the new ones leave room for them.
        self.unrenewed.retain(|_, size| left.checked_sub(*size).map(|rest| left = rest).is_some());
        self.has_news = !self.to_fetch.is_empty();
        self.tell(context.catalog);
        declined
    }

    pub(crate) fn drop_unrenewed(&mut self, catalog: &mut Catalog) {
        self.unrenewed.clear();
        self.tell(catalog);
    }

    fn tell(&self, catalog: &mut Catalog) {
        catalog.set_replicas(self.ordered.keys().chain(self.unrenewed.keys()).copied().collect());
    }

    pub(crate) fn next(&mut self, now: Time, catalog: &Catalog) -> Option<Replica> {
        self.to_fetch.retain(|replica| !catalog.has_whole(&replica.name));
        let pay = |replica: &Replica| self.budget.try_spend_all(now, replica.size);
        let affordable = self.to_fetch.iter().position(pay)?;
        self.to_fetch.remove(affordable)
    }

    /// Cancels a replica that did not arrive, or that is much larger than its order said.
    pub(crate) fn ended(&mut self, catalog: &mut Catalog, replica: &Replica) {
        if !catalog.has_whole(&replica.name)
            || catalog.size_of(&replica.name) > Some(replica.size.saturating_mul(2))
        {
            self.ordered.remove(&replica.name);
            self.tell(catalog);
        }
    }

    pub(crate) fn list(&self, catalog: &Catalog) -> (Vec<Replica>, usize) {
        let held =
            self.ordered.keys().chain(self.unrenewed.keys()).filter(|name| catalog.has_whole(name));
        let replica = |&name| Some(Replica { name, size: catalog.size_of(&name)? });
        let awaited = self.ordered.keys().filter(|name| !catalog.has_whole(name)).count();
        (held.filter_map(replica).collect(), awaited)
    }
}
