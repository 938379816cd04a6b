//! Local hits cause no query, so the neighbours hear of them on beacons.

use std::collections::BTreeMap;

use crate::Name;
use crate::catalog::Catalog;
use crate::estimate::RequestKind;
use crate::wire::{Hits, RecordBody};

const PER_BEACON: usize = 16;
const MAX_UNREPORTED: usize = 256;

#[derive(Default)]
pub(super) struct UnreportedHits(BTreeMap<Name, u8>);

impl UnreportedHits {
    /// Returns whether there is so much to tell that the next beacon should come sooner.
    pub(super) fn count(&mut self, name: Name) -> bool {
        if self.0.len() >= MAX_UNREPORTED && !self.0.contains_key(&name) {
            return false;
        }
        let count = self.0.entry(name).or_default();
        *count = count.saturating_add(1);
        *count == u8::MAX / 8 || self.0.len() >= PER_BEACON
    }

    /// The largest counts, as a record; the rest wait for the next beacon.
    pub(super) fn advert(&mut self) -> Option<Vec<u8>> {
        let mut hits: Vec<_> = std::mem::take(&mut self.0).into_iter().collect();
        hits.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        self.0.extend(hits.drain(hits.len().min(PER_BEACON)..));
        (!hits.is_empty()).then(|| Hits(hits).to_record())
    }

    #[cfg(test)]
    pub(super) fn census(&self) -> crate::util::Census {
        ("hits", self.0.len(), MAX_UNREPORTED)
    }
}

pub(super) fn take(catalog: &mut Catalog, Hits(hits): &Hits) {
    for &(name, count) in hits.iter().take(PER_BEACON).filter(|hit| hit.1 > 0) {
        catalog.count_demand(name, RequestKind::Hits(count));
    }
}
