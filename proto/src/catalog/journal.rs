//! What a directory needs to know of the objects held.

use super::Catalog;
use crate::Name;

/// The object size that is assumed while the cache is empty.
const USUAL_SIZE: u64 = 64 * 1024;
/// Only a start brings more changes at once. No index takes so many, and the regions are told of all.
const LONGEST_JOURNAL: usize = 65_536;

impl Catalog {
    /// Starts the journal with every object that is on offer.
    pub(crate) fn keep_journal(&mut self) {
        self.journal = Some(self.offered().take(LONGEST_JOURNAL).collect());
    }

    pub(super) fn note_in_journal(&mut self, name: Name) {
        if let Some(journal) = self.journal.as_mut().filter(|it| it.len() < LONGEST_JOURNAL) {
            journal.push(name);
        }
    }

    pub(crate) fn take_journal(&mut self) -> Vec<Name> {
        self.journal.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub(crate) fn offered(&self) -> impl Iterator<Item = Name> {
        let all = (0..self.len()).filter_map(|position| self.entry_at(position));
        all.filter(|(_, entry)| entry.holding.is_some()).map(|(name, _)| name)
    }

    /// A partial object counts as at least [`USUAL_SIZE`], since it is still growing.
    pub(crate) fn offered_size(&self, name: &Name) -> Option<u64> {
        let entry = self.entry(name)?;
        let is_partial = entry.holding.as_ref()?.part.is_some();
        Some(if is_partial { entry.size.max(USUAL_SIZE) } else { entry.size })
    }

    pub(crate) fn usual_size(&self) -> u64 {
        self.used.checked_div(self.len() as u64).unwrap_or(USUAL_SIZE)
    }

    /// Estimates the recent requests for an object.
    pub(crate) fn requests_for(&self, name: &Name) -> f64 {
        self.demand.popularity_by(name, self.rough_count(name))
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len() + self.shelved().len()
    }
}
