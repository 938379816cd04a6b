//! Hamlet, as Bhavani and Murthy describe it (*Secure and Efficient Transformation by using Caching
//! Strategies*, §IV): keep what the nodes around do not have.

use std::time::Duration;

use crate::catalog::{Item, Outlook, Policy, Sampler};
use crate::{Config, Name};

pub(super) struct Hamlet {
    /// How long a large cache keeps an object that no nearby node has.
    longest: Option<Duration>,
    sampler: Sampler,
}

impl Hamlet {
    pub(super) fn new(config: &Config) -> Self {
        let longest = config.presence_drops.then_some(config.presence_time);
        Self { longest, sampler: Sampler::default() }
    }
}

impl Policy for Hamlet {
    fn place(&mut self, _item: Item) {}

    fn remove(&mut self, _name: &Name) {
        self.sampler.advance();
    }

    fn victims(&mut self, newcomer: &Item, needed: u64, outlook: &Outlook) -> Option<Vec<Name>> {
        let rarity = |item: &Item| -f64::from(outlook.presence.copies(outlook.now, &item.name));
        let chosen = self.sampler.least(needed, outlook, Some(newcomer.name), rarity)?;
        Some(chosen.iter().map(|(_, item)| item.name).collect())
    }

    fn retune(&mut self, _outlook: &Outlook) {}

    fn stay(&self, name: &Name, outlook: &Outlook) -> Option<Duration> {
        Some(self.longest?.mul_f32(1.0 - outlook.presence.earlier_index(name)))
    }
}
