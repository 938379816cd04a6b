//! Choosing victims from a sample, for policies whose order changes with every request.

use super::{Item, Outlook, enough};
use crate::Name;

/// The worst of this many objects is likely to be among the worst fiftieth.
const SIZE: usize = 64;
/// A sample has this many times the bytes that are needed.
const BYTES: u64 = 16;
/// A prime, so that steps of this length meet every object once.
const STRIDE: u64 = 2_654_435_761;
/// A sample of up to so many objects is held whole.
const UNPRUNED: usize = 4096;

#[derive(Default)]
pub(crate) struct Sampler {
    cursor: u64,
}

impl Sampler {
    /// Moves the cursor, so that the next sample has other objects.
    pub(crate) fn advance(&mut self) {
        self.cursor += SIZE as u64;
    }

    fn draw(
        &self,
        needed: u64,
        outlook: &Outlook,
        spared: Option<Name>,
        worth: impl Fn(&Item) -> f64,
    ) -> impl Iterator<Item = (f64, Item)> {
        let (count, mut drawn, mut bytes) = (outlook.held as u64, 0, 0);
        let positions = (0..count).map(move |step| (self.cursor + step) % count * STRIDE % count);
        let items = positions.filter_map(|position| (outlook.item_at)(position as usize));
        let mut items = items.filter(move |item| Some(item.name) != spared);
        std::iter::from_fn(move || {
            let item = (drawn < SIZE || bytes / BYTES < needed).then(|| items.next()).flatten()?;
            (drawn, bytes) = (drawn + 1, bytes + item.size);
            Some((worth(&item), item))
        })
    }

    /// Objects with their worth, the least first, and among equals the one used longest ago.
    pub(crate) fn ranked(
        &self,
        needed: u64,
        outlook: &Outlook,
        spared: Option<Name>,
        worth: impl Fn(&Item) -> f64,
    ) -> Vec<(f64, Item)> {
        let mut sample = Vec::from_iter(self.draw(needed, outlook, spared, worth));
        rank(&mut sample);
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
        least_of(self.draw(needed, outlook, spared, worth), needed)
    }
}

fn rank(sample: &mut [(f64, Item)]) {
    sample.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.last_used.cmp(&b.1.last_used)));
}

/// When a cache is made smaller, the sample may be all of it. So what cannot be chosen any more is
/// dropped on the way, and the memory follows the victims.
fn least_of(sample: impl Iterator<Item = (f64, Item)>, needed: u64) -> Option<Vec<(f64, Item)>> {
    let prune = |kept: &mut Vec<(f64, Item)>| {
        rank(kept);
        kept.truncate(enough(kept.iter().map(|(_, item)| item), needed)?.len());
        Some(())
    };
    let (mut kept, mut limit) = (Vec::new(), UNPRUNED);
    for candidate in sample {
        if kept.len() == limit {
            prune(&mut kept);
            limit = UNPRUNED.max(kept.len() + kept.len() / 2);
        }
        kept.push(candidate);
    }
    prune(&mut kept).map(|()| kept)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_sample_gives_its_least_without_being_held_whole() {
        const COUNT: u64 = 100_000;
        // Each worth comes once, in a scattered order.
        let sample = || {
            let item = || Item { size: 10, ..Item::pinned(Name::UPLINK) };
            (0..COUNT).map(move |step| ((step * STRIDE % COUNT) as f64, item()))
        };
        for victims in [1, 100, UNPRUNED, 10_000, COUNT as usize] {
            let least = least_of(sample(), victims as u64 * 10 - 5).unwrap();
            assert!(least.iter().map(|(worth, _)| *worth as usize).eq(0..victims));
            assert!(least.capacity() <= 3 * victims.max(UNPRUNED));
        }
        assert!(least_of(sample(), COUNT * 10 + 1).is_none());
    }
}
