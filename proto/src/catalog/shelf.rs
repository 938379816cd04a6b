//! Most small objects of a large cache are kept on a *shelf*, in a quarter of the memory.
//!
//! A shelved object has no name, which follows from its key; no heir; and only rough counts,
//! which also stand for the time of its last use. Any
//! change but a request takes it off the shelf first, and each that comes off puts another there.

use std::borrow::Cow;
use std::time::Duration;

use super::{Catalog, CatalogEntry, Holding, Item};
use crate::estimate::{Demand, DemandRecord, RequestKind, RoughCount};
use crate::object::{CHUNK_SIZE, Version};
use crate::security::Naming;
use crate::{Name, ObjectKey, Role, Table, Time};

/// A cache of no more objects than this shelves none.
pub(crate) const UNSHELVED: usize = 2048;
/// So many objects are looked at for each that is to be shelved.
const TRIES: usize = 8;

#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub(super) struct Shelved {
    resource: [u8; 16],
    /// `None` if the object is not offered to peers.
    version: Option<Version>,
    /// In seconds.
    pub fresh_until: u32,
    size: u32,
    partition: u16,
    role: Role,
    is_unsaved: bool,
    pub count: RoughCount,
}

impl Shelved {
    /// `None` for an entry that has more to it than there is room for.
    fn of(entry: &CatalogEntry, count: impl FnOnce() -> Option<RoughCount>) -> Option<Self> {
        let holding = entry.holding.as_ref();
        let resource = entry.key.resource_hash()?;
        let is_plain = entry.size < CHUNK_SIZE && holding.is_none_or(|it| it.part.is_none());
        is_plain.then(count).flatten().map(|count| Self {
            resource,
            version: holding.map(|it| it.version),
            fresh_until: holding.map_or(0, |it| seconds(it.fresh_until)),
            size: entry.size as u32,
            partition: entry.partition.try_into().unwrap_or(u16::MAX),
            role: entry.role,
            is_unsaved: false,
            count,
        })
    }

    fn key(&self) -> ObjectKey {
        ObjectKey::of_resource_hash(self.resource)
    }

    fn entry(&self, (own_requests, demand): (u64, &Demand)) -> CatalogEntry {
        let Self { version, fresh_until, size, partition, role, count, .. } = *self;
        let last_used = own_requests.saturating_sub(demand.since_own_request(&count));
        let fresh_until = Time::START + Duration::from_secs(fresh_until.into());
        let holding = version.map(|version| Holding { version, fresh_until, part: None });
        let entry = CatalogEntry::new(self.key(), size.into(), role, partition.into(), last_used);
        CatalogEntry { holding, ..entry }
    }

    pub(super) fn item(&self, naming: &Naming, requests: (u64, &Demand), now: Time) -> Item {
        let item = self.entry(requests).item(naming.name(&self.key()), now);
        Item { rough_count: Some(self.count), ..item }
    }
}

pub(super) fn seconds(time: Time) -> u32 {
    (time - Time::START).as_secs().try_into().unwrap_or(u32::MAX)
}

/// A name is a keyed hash already.
fn hash(name: &Name) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| name.0[at]))
}

fn hasher(naming: &Naming) -> impl Fn(&Shelved) -> u64 {
    |shelved| hash(&naming.name(&shelved.key()))
}

#[derive(Default)]
pub(super) struct Shelf {
    pub table: Table<Shelved>,
    /// The position in the catalogue's entries that was last tried.
    hand: usize,
    /// The position in `table` from which [`Catalog::take_unsaved`] goes on.
    swept: usize,
    audited: usize,
}

impl Catalog {
    pub(super) fn shelved(&self) -> &[Shelved] {
        self.shelf.table.entries()
    }

    fn place_on_shelf(&self, name: &Name) -> Option<usize> {
        self.shelf.table.position(hash(name), |it| self.name(&it.key()) == *name)
    }

    pub(super) fn entry(&self, name: &Name) -> Option<Cow<'_, CatalogEntry>> {
        let shelved = || {
            Some(
                self.shelved()[self.place_on_shelf(name)?].entry((self.own_requests, &self.demand)),
            )
        };
        self.entries.get(name).map(Cow::Borrowed).or_else(|| shelved().map(Cow::Owned))
    }

    /// The demand for a shelved object, of which [`crate::estimate::Demand`] has no record.
    pub(super) fn rough_count(&self, name: &Name) -> Option<RoughCount> {
        Some(self.shelved()[self.place_on_shelf(name)?].count)
    }

    /// The name and the entry at a position below [`Self::len`].
    pub(super) fn entry_at(&self, position: usize) -> Option<(Name, Cow<'_, CatalogEntry>)> {
        if let Some((name, entry)) = self.entries.get_index(position) {
            return Some((*name, Cow::Borrowed(entry)));
        }
        let entry = self
            .shelved()
            .get(position - self.entries.len())?
            .entry((self.own_requests, &self.demand));
        Some((self.name(&entry.key), Cow::Owned(entry)))
    }

    pub(super) fn entry_mut(&mut self, name: &Name) -> Option<&mut CatalogEntry> {
        self.unshelve(name);
        self.entries.get_mut(name)
    }

    pub(super) fn unshelve(&mut self, name: &Name) {
        if let Some(position) = self.place_on_shelf(name) {
            self.take_off(name, position);
        }
    }

    /// Counts a request for a shelved object, and returns whether it did. One that is in much demand
    /// is taken off the shelf instead.
    pub(super) fn count_on_shelf(&mut self, name: &Name, request: RequestKind) -> bool {
        let Some(position) = self.place_on_shelf(name) else { return false };
        let shelved = &mut self.shelf.table.entries_mut()[position];
        let Some(count) = self.demand.count_roughly(&{ shelved.count }, request) else {
            self.take_off(name, position);
            return false;
        };
        (shelved.count, shelved.is_unsaved) = (count, true);
        self.let_pass(request.requests());
        true
    }

    fn take_off(&mut self, name: &Name, position: usize) {
        let shelved = self.shelf.table.swap_remove(position, hasher(&self.naming));
        self.shelve_another();
        self.demand.take_back(*name, &{ shelved.count });
        self.unsaved.extend(shelved.is_unsaved.then_some(*name));
        self.entries.insert(*name, shelved.entry((self.own_requests, &self.demand)));
    }

    /// A policy without a market has a table of all objects anyway, and reads their demand by name.
    fn is_shelving(&self) -> bool {
        self.entries.len() >= UNSHELVED && self.policy.market().is_some()
    }

    fn may_shelve(&self, name: &Name, entry: &CatalogEntry) -> bool {
        !entry.is_exempt(name, (&self.pins, &self.replicas, &self.leaving))
    }

    /// Makes room for one more entry that is not shelved.
    pub(super) fn shelve_another(&mut self) {
        for _ in 0..if self.is_shelving() { TRIES } else { 0 } {
            self.shelf.hand = (self.shelf.hand + 1) % self.entries.len();
            let Some((&name, entry)) = self.entries.get_index(self.shelf.hand) else { return };
            let may_shelve = self.may_shelve(&name, entry);
            let count = || may_shelve.then(|| self.demand.give_up(&name)).flatten();
            if let Some(shelved) = Shelved::of(entry, count) {
                let shelved = Shelved { is_unsaved: self.unsaved.remove(&name), ..shelved };
                self.entries.swap_remove_index(self.shelf.hand);
                return self.shelf.table.push(hash(&name), shelved, hasher(&self.naming));
            }
        }
    }

    /// Puts a stored object straight on the shelf. Returns whether it belongs there.
    pub(super) fn restore_to_shelf(
        &mut self,
        name: &Name,
        entry: &CatalogEntry,
        demand: &DemandRecord,
    ) -> bool {
        let may_shelve = self.is_shelving() && self.may_shelve(name, entry);
        let count = || may_shelve.then(|| self.demand.restore_roughly(name, demand)).flatten();
        let shelved = Shelved::of(entry, count);
        shelved.map(|it| self.shelf.table.push(hash(name), it, hasher(&self.naming))).is_some()
    }

    /// The forecasts for the shelved objects are held to account like all others.
    pub(super) fn audit_shelf(&mut self, requests: u8) {
        let Shelf { table, audited, .. } = &mut self.shelf;
        if let shelved @ [_, ..] = table.entries() {
            *audited = (*audited + 1) % shelved.len();
            self.demand.audit_roughly(&{ shelved[*audited].count }, requests, shelved.len());
        }
    }

    pub(super) fn reserve_shelf(&mut self, objects: usize) {
        if self.policy.market().is_some() {
            self.shelf.table.reserve(objects.saturating_sub(UNSHELVED), hasher(&self.naming));
        }
    }

    /// Finds the shelved objects under the names that they have now.
    pub(super) fn rename_shelf(&mut self) {
        let (all, hash_of) =
            (std::mem::take(&mut self.shelf).table.into_entries(), hasher(&self.naming));
        self.shelf.table.reserve(all.len(), &hash_of);
        all.into_iter().for_each(|it| self.shelf.table.push(hash_of(&it), it, &hash_of));
    }

    /// Some of the objects whose standing has changed. Once all have had their turn it returns `None`,
    /// and the next call begins anew.
    pub(crate) fn take_unsaved(&mut self) -> Option<Vec<ObjectKey>> {
        const LOOK_AT: usize = 4096;
        let Shelf { table, swept, .. } = &mut self.shelf;
        if *swept == usize::MAX {
            *swept = 0;
            return None;
        }
        if let Some(rest) = table.entries_mut().get_mut(*swept..).filter(|it| !it.is_empty()) {
            *swept += LOOK_AT;
            let take = |it: &mut Shelved| std::mem::take(&mut it.is_unsaved).then(|| it.key());
            return Some(rest.iter_mut().take(LOOK_AT).filter_map(take).collect());
        }
        *swept = usize::MAX;
        Some(std::mem::take(&mut self.unsaved).iter().filter_map(|it| self.key_of(it)).collect())
    }

    pub(crate) fn mark_saved(&mut self, name: &Name) {
        self.unsaved.remove(name);
        if let Some(position) = self.place_on_shelf(name) {
            self.shelf.table.entries_mut()[position].is_unsaved = false;
        }
    }
}
