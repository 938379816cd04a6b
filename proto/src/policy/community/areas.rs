//! Hierarchical Split Cache (Taghizadeh, *Cooperative Content Caching for Capacity and Cost
//! Management in Mobile Ecosystems*, §5.4.1). A share λ of the space has the objects that every node
//! keeps, a share μ those that the community keeps once, and the rest those that all keep once.

use std::collections::{BTreeSet, HashMap};

use crate::catalog::{Item, Outlook, Policy, enough};
use crate::estimate::Circle;
use crate::policy::{Area, Rank, Traffic, rank};
use crate::{Name, Role};

const STEPS: u32 = 20;

/// Classes of object, in the order in which they are evicted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Spare,
    OnceInAll,
    OnceInCommunity,
    Everywhere,
}

#[derive(Default)]
pub(crate) struct ThreeAreas {
    beta: f64,
    lambda: f64,
    everywhere: Area,
    community: Area,
    items: HashMap<Name, (Item, Standing)>,
    order: BTreeSet<(Standing, Rank)>,
}

impl ThreeAreas {
    pub(crate) fn new(beta: f64) -> Self {
        Self { beta, ..Self::default() }
    }

    /// Follows a change through both areas.
    fn settle(&mut self, changed: Name) {
        let mut moved = self.everywhere.settle();
        moved.push(changed);
        for (item, _) in moved.iter().filter_map(|name| self.items.get(name)) {
            if item.role == Role::Secondary || self.everywhere.has(item) {
                self.community.withdraw(item);
            } else {
                self.community.apply(item);
            }
        }
        moved.extend(self.community.settle());
        for name in moved {
            let Some((item, standing)) = self.items.get_mut(&name) else { continue };
            self.order.remove(&(*standing, rank(item)));
            *standing = match item.role {
                _ if self.everywhere.has(item) => Standing::Everywhere,
                _ if self.community.has(item) => Standing::OnceInCommunity,
                Role::Primary => Standing::OnceInAll,
                Role::Secondary | Role::Communal => Standing::Spare,
            };
            self.order.insert((*standing, rank(item)));
        }
    }

    fn unfile(&mut self, name: &Name) {
        if let Some((item, standing)) = self.items.remove(name) {
            self.everywhere.withdraw(&item);
            self.community.withdraw(&item);
            self.order.remove(&(standing, rank(&item)));
        }
    }
}

impl Policy for ThreeAreas {
    fn place(&mut self, item: Item) {
        self.unfile(&item.name);
        self.items.insert(item.name, (item, Standing::Spare));
        self.everywhere.apply(&item);
        self.settle(item.name);
    }

    fn remove(&mut self, name: &Name) {
        self.unfile(name);
        self.settle(*name);
    }

    /// The newcomer is tried out, and may displace what then ranks below it.
    fn victims(&mut self, newcomer: &Item, needed: u64, _: &Outlook) -> Option<Vec<Name>> {
        if !newcomer.pinned {
            self.place(*newcomer);
        }
        let names = self.order.iter().map(|(_, (_, name))| name);
        let lesser = names
            .take_while(|name| **name != newcomer.name)
            .filter_map(|name| self.items.get(name));
        let chosen = enough(lesser.map(|(item, _)| item), needed);
        let chosen = chosen.map(|items| items.iter().map(|item| item.name).collect());
        self.remove(&newcomer.name);
        chosen
    }

    fn retune(&mut self, outlook: &Outlook) {
        let (traffic, capacity) = (Traffic::seen(outlook), outlook.capacity as f64);
        let steps = (0..=STEPS)
            .rev()
            .flat_map(|first| (0..=STEPS - first).rev().map(move |second| [first, second]));
        let splits = steps.map(|steps| steps.map(|steps| f64::from(steps) / f64::from(STEPS)));
        let share = |caches: f64| traffic.share_of_best(caches * capacity);
        let costs = splits.map(|split| (split, cost(split, self.beta, outlook.circle, share)));
        let [lambda, mu] = costs.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default().0;
        let area = |share| Area::new(share, outlook.capacity);
        *self =
            Self { lambda, everywhere: area(lambda), community: area(mu), ..Self::new(self.beta) };
    }

    fn is_for_everyone(&self, name: &Name) -> bool {
        self.items.get(name).is_some_and(|(_, standing)| *standing == Standing::Everywhere)
    }

    fn lambda(&self) -> Option<f64> {
        Some(self.lambda)
    }
}

/// Eq. 5-1 to 5-5, for communities that are all like this one. `share` is that of the requests which
/// the best objects draw, as many as fill so many caches.
fn cost([lambda, mu]: [f64; 2], beta: f64, circle: &Circle, share: impl Fn(f64) -> f64) -> f64 {
    let members = circle.members.len() as f64 + 1.0;
    let all = members + circle.strangers as f64;
    let second_ends = lambda + members * mu;
    let [first, second, third] =
        [lambda, second_ends, second_ends + all * (1.0 - lambda - mu)].map(share);
    // What one node's second and third areas are worth to whoever meets it.
    let (to_a_member, to_anyone) = ((second - first) / members, (third - second) / all);
    let local = first + to_a_member + to_anyone;
    let remote = circle.members_met * (to_a_member + to_anyone) + circle.strangers_met * to_anyone;
    // Rounding must not decide among splits that cost the same.
    ((1.0 - local - (1.0 - beta) * remote) * 1e9).round()
}
