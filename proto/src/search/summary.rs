//! One member's holdings, at four bytes an object, with the latest changes to them.

use std::collections::VecDeque;

use crate::Name;
use crate::wire::{Fingerprint, SummaryEdition};

/// The set is cut up by its first bits, so that a change moves little memory.
const BUCKET_BITS: u32 = 6;
/// Hashes spread evenly, so only a lie fills a bucket this far.
const LONGEST_BUCKET: usize = 1 << 16;
/// The lowest bit of a change says that the object has gone.
const GONE: u32 = 1;

/// Among a million objects, one name in 2,000 has the fingerprint of another.
pub(super) fn fingerprint(name: &Name) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|at| name.0[at])) & !GONE
}

fn bucket_of(fingerprint: u32) -> usize {
    (fingerprint >> (u32::BITS - BUCKET_BITS)) as usize
}

/// Grows by an eighth, where a vector would double.
fn make_room(bucket: &mut Vec<u32>) {
    if bucket.len() == bucket.capacity() {
        bucket.reserve_exact(bucket.len() / 8 + 4);
    }
}

pub(super) struct Summary {
    pub edition: SummaryEdition,
    /// The number of the last change.
    pub latest: u64,
    /// Each is sorted.
    buckets: Vec<Vec<u32>>,
    len: usize,
    /// The changes up to `latest`. Whoever is further behind reads the whole again.
    log: VecDeque<u32>,
}

impl Summary {
    pub(super) fn of(edition: SummaryEdition, names: impl Iterator<Item = Name>) -> Self {
        let mut buckets = vec![Vec::new(); 1 << BUCKET_BITS];
        for print in names.map(|name| fingerprint(&name)) {
            make_room(&mut buckets[bucket_of(print)]);
            buckets[bucket_of(print)].push(print);
        }
        for bucket in &mut buckets {
            bucket.sort_unstable();
            bucket.dedup();
        }
        let len = buckets.iter().map(Vec::len).sum();
        Self { edition, latest: 0, buckets, len, log: VecDeque::new() }
    }

    pub(super) fn empty() -> Self {
        Self::of(SummaryEdition::default(), std::iter::empty())
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn contains(&self, print: u32) -> bool {
        self.buckets[bucket_of(print)].binary_search(&print).is_ok()
    }

    fn put(&mut self, change: u32) {
        let (print, bucket) = (change & !GONE, &mut self.buckets[bucket_of(change)]);
        match (bucket.binary_search(&print), change & GONE) {
            (Ok(at), GONE) => {
                bucket.remove(at);
                bucket.shrink_to(2 * bucket.len());
                self.len -= 1;
            }
            (Err(at), 0) if bucket.len() < LONGEST_BUCKET => {
                make_room(bucket);
                bucket.insert(at, print);
                self.len += 1;
            }
            _ => {}
        }
    }

    /// Notes whether the member holds an object, and returns whether that is a change.
    pub(super) fn note(&mut self, name: &Name, is_held: bool) -> bool {
        let print = fingerprint(name);
        let is_change = self.contains(print) != is_held;
        if is_change {
            self.apply((print | u32::from(!is_held)).to_be_bytes());
        }
        is_change
    }

    /// Takes the change that follows `latest`.
    pub(super) fn apply(&mut self, change: Fingerprint) {
        let change = u32::from_be_bytes(change);
        self.put(change);
        self.latest = self.latest.saturating_add(1);
        self.log.push_back(change);
        self.log.drain(..self.log.len().saturating_sub(64 + self.len / 16));
        self.log.shrink_to(2 * self.log.len());
    }

    /// Up to `most` changes, or `None` if the log does not go back so far.
    pub(super) fn changes_after(&self, number: u64, most: usize) -> Option<Vec<Fingerprint>> {
        let behind = usize::try_from(self.latest.checked_sub(number)?).ok()?;
        let changes = self.log.range(self.log.len().checked_sub(behind)?..);
        Some(changes.take(most).map(|change| change.to_be_bytes()).collect())
    }

    fn at_least(&self, first: u32) -> impl Iterator<Item = u32> {
        let buckets = self.buckets[bucket_of(first)..].iter();
        buckets.flat_map(move |all| &all[all.partition_point(|&it| it < first)..]).copied()
    }

    /// Up to `most` fingerprints from `first` on, and the one after them.
    pub(super) fn page(&self, first: u32, most: usize) -> (Vec<Fingerprint>, Option<u32>) {
        let mut prints = self.at_least(first);
        (prints.by_ref().take(most).map(u32::to_be_bytes).collect(), prints.next())
    }

    /// Begins to read the whole again. Until a page replaces them, the old fingerprints still serve.
    pub(super) fn begin_again(&mut self, edition: SummaryEdition, latest: u64) {
        (self.edition, self.latest, self.log) = (edition, latest, VecDeque::new());
    }

    pub(super) fn take_page(&mut self, first: u32, prints: &[Fingerprint], next: Option<u32>) {
        let last = next.map_or(u32::MAX, |next| next.saturating_sub(1)).max(first);
        for bucket in &mut self.buckets[bucket_of(first)..=bucket_of(last)] {
            let start = bucket.partition_point(|&it| it < first);
            let end = bucket.partition_point(|&it| it <= last);
            self.len -= bucket.drain(start..end).len();
            bucket.shrink_to(2 * bucket.len());
        }
        prints.iter().for_each(|&print| self.put(u32::from_be_bytes(print)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(number: u32) -> Name {
        Name(crate::codec::prefix(blake3::hash(&number.to_le_bytes()).as_bytes()))
    }

    #[test]
    fn pages_that_are_read_amid_changes_and_then_the_log_make_an_exact_copy() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut original = Summary::of([1; 4], (0..random.u32(..3000)).map(name));
            let mut copy = Summary::of([2; 4], (2000..4000).map(name));
            copy.begin_again(original.edition, original.latest);
            let mut wanted = Some(0);
            while let Some(first) = wanted {
                let (prints, next) = original.page(first, 100);
                copy.take_page(first, &prints, next);
                wanted = next;
                (0..2).for_each(|_| _ = original.note(&name(random.u32(..4000)), random.bool()));
            }
            let changes = original.changes_after(copy.latest, usize::MAX).unwrap();
            changes.into_iter().for_each(|change| copy.apply(change));
            assert!(copy.at_least(0).eq(original.at_least(0)), "seed {seed}");
            assert_eq!((copy.len(), copy.latest), (original.at_least(0).count(), original.latest));
        }
    }
}
