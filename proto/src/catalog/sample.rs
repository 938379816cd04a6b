//! Choosing victims from a sample, for policies whose order changes with every request.

use super::{Item, Outlook, enough};
use crate::Name;

/// The worst of this many objects is likely to be among the worst fiftieth.
const SIZE: usize = 64;
/// A sample has this many times the bytes that are needed.
const BYTES: u64 = 16;
/// A prime, so that steps of this length meet every object once.
const STRIDE: u64 = 2_654_435_761;

#[derive(Default)]
pub(crate) struct Sampler {
    cursor: u64,
}

impl Sampler {
    /// Moves the cursor, so that the next sample has other objects.
    pub(crate) fn advance(&mut self) {
        self.cursor += SIZE as u64;
    }

    /// Objects with their worth, the least first, and among equals the one used longest ago.
    pub(crate) fn ranked(
        &self,
        needed: u64,
        outlook: &Outlook,
        spared: Option<Name>,
        worth: impl Fn(&Item) -> f64,
    ) -> Vec<(f64, Item)> {
        let (count, mut bytes) = (outlook.held as u64, 0);
        let mut sample = Vec::new();
        for step in 0..count {
            if sample.len() >= SIZE && bytes / BYTES >= needed {
                break;
            }
            let item = (outlook.item_at)(((self.cursor + step) % count * STRIDE % count) as usize);
            if let Some(item) = item.filter(|item| Some(item.name) != spared) {
                sample.push((worth(&item), item));
                bytes += item.size;
            }
        }
        sample.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.last_used.cmp(&b.1.last_used)));
        sample
    }

    /// The least valuable objects of a sample that together have `needed` bytes.
    pub(crate) fn least(
        &self,
        needed: u64,
        outlook: &Outlook,
        spared: Option<Name>,
        worth: impl Fn(&Item) -> f64,
    ) -> Option<Vec<(f64, Item)>> {
        let mut ranked = self.ranked(needed, outlook, spared, worth);
        ranked.truncate(enough(ranked.iter().map(|(_, item)| item), needed)?.len());
        Some(ranked)
    }
}
