//! Passive prefetch (Shen, *Utility Based Resource Aware Framework for Information Caching and
//! Sharing*, §3.3 and 3.4): keep an object that is on the air if that spares the radio enough.

use super::{Item, Outlook, Sampler};
use crate::Energy;

impl Energy {
    /// The energy that a copy is expected to save at the next request (eq. 3.8 and 3.9).
    pub(crate) fn saving_per_byte(&self, item: &Item, outlook: &Outlook) -> f64 {
        let asked = outlook.demand.share(&item.name, item.rough_count);
        let changed = outlook.invalidations.change_rate(&item.name);
        let asked_first = |rivals: f64| if asked > 0.0 { asked / (asked + rivals) } else { 0.0 };
        let confirmation = self.receive.of(Self::HEAD);
        let body = self.receive.of(Self::HEAD + item.size) - confirmation;
        let question = if item.certain { self.send.of(Self::HEAD) + confirmation } else { 0.0 };
        let saved = body * asked_first(changed)
            + question * asked_first(changed + outlook.invalidations.absence_rate());
        asked * saved / item.size.max(1) as f64
    }
}

/// Whether an object that is on the air for others is worth keeping, under any policy.
pub(crate) struct Prefetch {
    energy: Energy,
    threshold: Threshold,
}

impl Prefetch {
    pub(crate) fn new(energy: Energy, threshold: Threshold) -> Self {
        Self { energy, threshold }
    }

    pub(crate) fn takes(&self, item: &Item, outlook: &Outlook) -> bool {
        let utility = |item: &Item| self.energy.saving_per_byte(item, outlook);
        if utility(item) == 0.0 {
            return false;
        }
        let held = Sampler::default().ranked(0, outlook, Some(item.name), utility);
        let held_at = |position: usize| held.get(position).map_or(0.0, |(utility, _)| *utility);
        let least = match self.threshold {
            Threshold::Never => return false,
            Threshold::Median => held_at(held.len() / 2),
            // Eq. 3.10 measures a utility by the spread of those in the cache.
            Threshold::Fixed(relative) => {
                relative * (held_at(held.len().saturating_sub(1)) - held_at(0))
            }
        };
        utility(item) > least
    }
}

/// The relative utility from which an object that is multicast for others is kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Threshold {
    /// The utility of the median object in the cache.
    Median,
    Fixed(f64),
    Never,
}
