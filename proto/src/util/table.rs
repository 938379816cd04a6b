//! A hash table for a million small entries.

use hashbrown::HashTable;

/// Beyond this many entries, a count that came from the disk is not believed.
const MOST_RESERVED: usize = 1 << 24;

/// The entries lie side by side, and each takes 5 to 12 bytes more. An `IndexMap` would keep a
/// hash and a key for each too; here the caller derives them from the entry, by `hash_of`.
pub struct Table<T> {
    entries: Vec<T>,
    positions: HashTable<u32>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), positions: HashTable::new() }
    }
}

impl<T> Table<T> {
    pub fn entries(&self) -> &[T] {
        &self.entries
    }

    /// No change may alter an entry's hash.
    pub fn entries_mut(&mut self) -> &mut [T] {
        &mut self.entries
    }

    pub fn position(&self, hash: u64, is_wanted: impl Fn(&T) -> bool) -> Option<usize> {
        let found = self.positions.find(hash, |&at| is_wanted(&self.entries[at as usize]));
        found.map(|&at| at as usize)
    }

    /// Spares the table from growing step by step, for which it hashes all its entries again.
    pub fn reserve(&mut self, more: usize, hash_of: impl Fn(&T) -> u64) {
        let Self { entries, positions } = self;
        positions.reserve(more.min(MOST_RESERVED), |&at| hash_of(&entries[at as usize]));
    }

    /// The table must not have the entry yet.
    pub fn push(&mut self, hash: u64, entry: T, hash_of: impl Fn(&T) -> u64) {
        let Self { entries, positions } = self;
        // Doubling would count against a limit on memory, though the pages were never used.
        if entries.len() == entries.capacity() {
            entries.reserve_exact(entries.len() / 8 + 16);
        }
        positions.insert_unique(hash, entries.len() as u32, |&at| hash_of(&entries[at as usize]));
        entries.push(entry);
    }

    /// The last entry takes the place of the one that goes.
    pub fn swap_remove(&mut self, position: usize, hash_of: impl Fn(&T) -> u64) -> T {
        let Self { entries, positions } = self;
        let removed = entries.swap_remove(position);
        if let Ok(found) = positions.find_entry(hash_of(&removed), |&at| at as usize == position) {
            found.remove();
        }
        let is_last = |&at: &u32| at as usize == entries.len();
        if let Some(at) =
            entries.get(position).and_then(|it| positions.find_mut(hash_of(it), is_last))
        {
            *at = position as u32;
        }
        if entries.len() < entries.capacity() / 4 {
            entries.shrink_to_fit();
            positions.shrink_to_fit(|&at| hash_of(&entries[at as usize]));
        }
        removed
    }

    pub fn into_entries(self) -> Vec<T> {
        self.entries
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_holds_what_a_set_holds_though_hashes_collide() {
        let hash_of = |number: &u32| u64::from(number / 3).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (mut table, mut set) = (Table::default(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..20_000 {
            let number = random.u32(..2_000);
            let position = table.position(hash_of(&number), |it| *it == number);
            assert_eq!(position.is_some(), set.contains(&number));
            match position {
                Some(at) => assert!(set.remove(&table.swap_remove(at, hash_of))),
                // The second half only removes, so that the table shrinks.
                None if step < 10_000 => {
                    table.push(hash_of(&number), number, hash_of);
                    set.insert(number);
                }
                None => {}
            }
        }
        assert_eq!(BTreeSet::from_iter(table.into_entries()), set);
    }
}
