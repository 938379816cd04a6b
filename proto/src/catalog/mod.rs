//! The objects that this node holds, what they are worth, and who must go to make room.

/// Builds an `Outlook`. A method would borrow the whole catalog, and so lock the policy out.
macro_rules! outlook {
    ($catalog:expr) => {
        outlook!($catalog, None)
    };
    ($catalog:expr, $outlet:expr) => {
        crate::catalog::Outlook {
            capacity: $catalog.capacity.saturating_sub($catalog.pinned_bytes),
            members: $catalog.members,
            demand: &$catalog.demand,
            now: $catalog.now,
            presence: &$catalog.presence,
            invalidations: &$catalog.invalidations,
            large_objects_share: $catalog.bulk.factor(),
            circle: &$catalog.circle,
            outlet: $outlet,
            movable_bytes: crate::catalog::keeping::movable_bytes(
                $catalog.overdraft,
                &$catalog.leaving,
            ),
            size_of: &|name| $catalog.entries.get(name).map(|entry| entry.size),
            worth_as_base: &|name| $catalog.families.worth_as_base(name),
            held: $catalog.entries.len() + $catalog.shelf.table.entries().len(),
            item_at: &|position| {
                let Some((name, entry)) = $catalog.entries.get_index(position) else {
                    let shelved =
                        $catalog.shelf.table.entries().get(position - $catalog.entries.len())?;
                    return Some(shelved.item(
                        &$catalog.naming,
                        ($catalog.own_requests, &$catalog.demand),
                        $catalog.now,
                    ));
                };
                let exempt = (&$catalog.pins, &$catalog.replicas, &$catalog.leaving);
                (!entry.is_exempt(name, exempt)).then(|| entry.item(*name, $catalog.now))
            },
        }
    };
}

mod drops;
mod entry;
mod families;
mod journal;
mod keeping;
mod parts;
mod policy;
mod prefetch;
mod replicas;
mod roaming;
mod sample;
mod shelf;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;

use drops::Drops;
use entry::CatalogEntry;
pub use entry::{Holding, Placement, Role, Segment, Standing, Stored};
use indexmap::IndexMap;
pub(crate) use keeping::{Farewell, Keeper, Outlet, Welcome, sole};
use lru::LruCache;
pub use parts::Intake;
pub use policy::{Item, Market, Outlook, Policy, enough};
pub(crate) use prefetch::Prefetch;
pub use prefetch::Threshold;
pub use roaming::LASTING;
use roaming::Provider;
pub(crate) use sample::Sampler;
#[cfg(test)]
pub(crate) use shelf::UNSHELVED;

use crate::estimate::{Bulk, Circle, Demand, InvalidationRates, Presence, RequestKind};
use crate::security::Naming;
use crate::{DemandClock, Name, ObjectKey, Time};

/// Tuning looks at every object, so it waits for at least this many requests, and more in a large cache.
const LEAST_REQUESTS_BETWEEN_TUNINGS: usize = 64;
/// Objects that wait to be moved may take 4% on top of the cache's size.
const OVERDRAFT_DIVISOR: u64 = 25;
const KEEPERS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(crate) struct Catalog {
    pub presence: Presence,
    pub bulk: Bulk,
    now: Time,
    invalidations: InvalidationRates,
    circle: Circle,
    /// Where the last search for each object found it.
    provenances: LruCache<Name, Provider>,
    /// Objects that have begun or ceased to be on offer, if a directory wants to know.
    journal: Option<Vec<Name>>,
    /// Objects that are kept for the mesh, as if pinned.
    replicas: BTreeSet<Name>,
    prefetch: Prefetch,
    drops: Drops,
    families: families::Families,
    naming: Naming,
    capacity: u64,
    /// The bytes of all objects but those that are leaving.
    used: u64,
    /// The bytes of pinned objects, as of the last tuning.
    pinned_bytes: u64,
    members: u32,
    /// All objects but those on the shelf.
    entries: IndexMap<Name, CatalogEntry>,
    shelf: shelf::Shelf,
    pins: BTreeSet<ObjectKey>,
    policy: Box<dyn Policy>,
    demand: Demand,
    own_requests: u64,
    requests_since_tuning: usize,
    /// Whether anything has had to go, or been refused. Until then the split has decided nothing.
    contended: bool,
    /// Objects whose standing has changed since it was last saved.
    unsaved: BTreeSet<Name>,
    keepers: LruCache<Name, Keeper>,
    farewells: Vec<Farewell>,
    /// Evicted objects that wait to be moved, with their sizes.
    leaving: BTreeMap<Name, u64>,
    /// The bytes by which leaving objects may exceed the capacity.
    overdraft: u64,
    /// The position at which [`Self::next_to_recheck`] resumes.
    recheck_cursor: usize,
}

impl Catalog {
    pub(crate) fn new(
        capacity: u64,
        policy: Box<dyn Policy>,
        prefetch: Prefetch,
        presence: Presence,
    ) -> Self {
        let mut catalog = Self {
            presence,
            bulk: Bulk::new(),
            now: Time::START,
            invalidations: InvalidationRates::new(),
            circle: Circle::default(),
            provenances: LruCache::sparse(KEEPERS_REMEMBERED),
            journal: None,
            replicas: BTreeSet::new(),
            prefetch,
            drops: Drops::default(),
            families: Default::default(),
            naming: Naming::default(),
            capacity,
            used: 0,
            pinned_bytes: 0,
            members: 1,
            entries: IndexMap::new(),
            shelf: Default::default(),
            pins: BTreeSet::new(),
            policy,
            demand: Demand::new(),
            own_requests: 0,
            requests_since_tuning: 0,
            contended: false,
            unsaved: BTreeSet::new(),
            keepers: LruCache::sparse(KEEPERS_REMEMBERED),
            farewells: Vec::new(),
            leaving: BTreeMap::new(),
            recheck_cursor: 0,
            overdraft: capacity.div_ceil(OVERDRAFT_DIVISOR),
        };
        catalog.tune();
        catalog
    }

    pub(crate) fn name(&self, key: &ObjectKey) -> Name {
        self.naming.name(key)
    }

    /// Renames all objects. The caller must first dismiss those that are leaving.
    pub(crate) fn set_naming(&mut self, naming: Naming) {
        let kin = self.take_kin();
        self.keepers.clear();
        self.replicas.clear();
        self.presence.clear();
        self.drops.rename(|old| self.entries.get(old).map(|entry| naming.name(&entry.key)));
        self.demand.rename(self.entries.iter().map(|(&old, entry)| (old, naming.name(&entry.key))));
        let unsaved = self.unsaved.iter().filter_map(|name| self.entries.get(name));
        self.unsaved = unsaved.map(|entry| naming.name(&entry.key)).collect();
        let entries = std::mem::take(&mut self.entries).into_values();
        self.entries = entries.map(|entry| (naming.name(&entry.key), entry)).collect();
        self.naming = naming;
        self.rename_shelf();
        kin.into_iter().for_each(|(key, kin)| self.set_kin(self.name(&key), kin));
        self.tune();
    }

    pub(crate) fn set_members(&mut self, members: u32) {
        if std::mem::replace(&mut self.members, members) != members {
            self.tune_at_next_request();
        }
    }

    /// Defers the tuning, because changes such as new members come in bursts.
    fn tune_at_next_request(&mut self) {
        self.requests_since_tuning = usize::MAX / 2;
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    pub(crate) fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    pub(crate) fn set_pins(&mut self, pins: BTreeSet<ObjectKey>) {
        let old = std::mem::replace(&mut self.pins, pins);
        for key in Vec::from_iter(self.pins.difference(&old).copied()) {
            self.unshelve(&self.name(&key));
        }
        // A long queue pins many objects that are not here yet, and a tuning looks at all that are.
        let is_held = |key| self.entries.contains_key(&self.name(key));
        if old.symmetric_difference(&self.pins).any(is_held) {
            self.tune();
        } else {
            self.tune_at_next_request();
        }
    }

    /// Takes over what a store held at its start. Returns what no longer fits.
    pub(crate) fn restore(
        &mut self,
        clock: DemandClock,
        objects: impl Iterator<Item = Stored>,
    ) -> Vec<ObjectKey> {
        if self.entries.is_empty() {
            self.demand = Demand::resume(clock);
        }
        self.reserve_shelf(objects.size_hint().1.unwrap_or(0));
        for Stored { key, size, standing, holding } in objects {
            let name = self.name(&key);
            let Standing { role, partition, last_used, demand } = standing;
            self.remove(&name);
            self.own_requests = self.own_requests.max(last_used);
            let entry = CatalogEntry::new(key, size, role, partition, last_used);
            let entry = CatalogEntry { holding, ..entry };
            self.note_in_journal(name);
            self.used += size;
            if !self.restore_to_shelf(&name, &entry, &demand) {
                self.demand.restore(name, &demand);
                self.entries.insert(name, entry);
                self.set_drop_time(name);
            }
        }
        self.set_capacity(self.capacity)
    }

    /// Returns what no longer fits.
    pub(crate) fn set_capacity(&mut self, capacity: u64) -> Vec<ObjectKey> {
        (self.capacity, self.overdraft) = (capacity, capacity.div_ceil(OVERDRAFT_DIVISOR));
        self.tune();
        let excess = self.used.saturating_sub(self.capacity.max(self.pinned_bytes));
        let victims = self.policy.victims(&Item::pinned(Name::UPLINK), excess, &outlook!(self));
        victims.unwrap_or_default().iter().filter_map(|name| self.remove(name)).collect()
    }

    pub(crate) fn demand_clock(&self) -> DemandClock {
        self.demand.clock()
    }

    /// Counts a request by one of this node's clients.
    pub(crate) fn requested(&mut self, name: Name) {
        self.own_requests += 1;
        if self.count_on_shelf(&name, RequestKind::Own) {
            return;
        }
        match self.entries.get_mut(&name) {
            Some(entry) => entry.last_used = self.own_requests,
            None => {
                self.keepers.pop(&name);
                self.bulk.note_miss(name, self.demand.popularity(&name) > 0.0);
            }
        }
        self.count_exactly(name, RequestKind::Own);
    }

    pub(crate) fn count_demand(&mut self, name: Name, request: RequestKind) {
        if !self.count_on_shelf(&name, request) {
            self.count_exactly(name, request);
        }
    }

    fn count_exactly(&mut self, name: Name, request: RequestKind) {
        self.demand.count(name, request);
        self.changed(name);
        self.let_pass(request.requests());
    }

    fn let_pass(&mut self, requests: u8) {
        self.audit_shelf(requests);
        self.requests_since_tuning += usize::from(requests);
        self.invalidations.count_requests(requests);
        self.families.count_requests(requests);
        self.tune_if_due();
    }

    pub(crate) fn set_prior(&mut self, name: Name, share: f32, own: Option<f32>) {
        self.unshelve(&name);
        self.demand.set_prior(name, share, own);
        self.changed(name);
    }

    /// Admits an object or lets it grow, and returns those that must go for it. If it is refused,
    /// nothing changes.
    pub(crate) fn place(&mut self, placement: Placement, outlet: Outlet) -> Option<Vec<ObjectKey>> {
        let Placement { key, role, size, final_size } = placement;
        let name = self.name(&key);
        if self.entry_mut(&name).is_none() {
            self.shelve_another();
        }
        self.bulk.note_size(&name, final_size.max(size));
        self.used += self.leaving.remove(&name).unwrap_or(0);
        let (held, role) = match (self.entries.get(&name), role) {
            (Some(entry), Role::Secondary | Role::Communal) => (entry.size, entry.role),
            (None, Role::Secondary | Role::Communal) => {
                (0, self.role_from_peer(&name, final_size.max(size)))
            }
            // Whatever came from the origin was not to be had from the mesh.
            (entry, Role::Primary) => (entry.map_or(0, |entry| entry.size), role),
        };
        let [needed, needed_in_all] =
            [size, final_size.max(size)].map(|it| self.shortfall(&name, it));

        let distance = self.distance_of(&name, role);
        let mut victims = Vec::new();
        if needed > 0 || (held == 0 && needed_in_all > 0) {
            self.contended = true;
            let newcomer =
                Item::newcomer(name, final_size.max(size), self.demand.popularity(&name), role);
            let item = match self.is_pinned(&key) {
                true => Item::pinned(name),
                false => Item { distance, ..newcomer },
            };
            self.policy.remove(&name);
            let mut victims_for =
                |bytes| self.policy.victims(&item, bytes, &outlook!(self, outlet.reliable));
            let fits_in_all =
                held > 0 || needed_in_all == needed || victims_for(needed_in_all).is_some();
            let Some(chosen) = fits_in_all.then(|| victims_for(needed)).flatten() else {
                self.changed(name);
                return None;
            };
            victims.extend(chosen.into_iter().filter_map(|it| self.see_off(it, outlet.cheapest)));
        }

        let new = CatalogEntry::new(key, size, role, self.members, self.own_requests);
        // A victim that came off the shelf may have put this object there.
        self.unshelve(&name);
        let entry = self.entries.entry(name).or_insert(CatalogEntry { distance, ..new });
        (entry.size, entry.role) = (size, role);
        self.used = self.used - held + size;
        if held == 0 {
            self.set_drop_time(name)
        } else {
            self.put_off_drop(name)
        }
        self.changed(name);
        Some(victims)
    }

    /// The bytes that must go if the object is to have this size.
    fn shortfall(&self, name: &Name, size: u64) -> u64 {
        let held = self.size_of(name).filter(|_| !self.leaving.contains_key(name)).unwrap_or(0);
        self.excess(self.used - held, size)
    }

    fn excess(&self, used: u64, added: u64) -> u64 {
        used.saturating_add(added).saturating_sub(self.capacity)
    }

    pub(crate) fn set_holding(&mut self, name: Name, holding: Option<Holding>) {
        let is_offered = holding.is_some();
        let was = self.entry_mut(&name).map(|entry| std::mem::replace(&mut entry.holding, holding));
        if was.is_some_and(|was| was.is_some() != is_offered) {
            self.note_in_journal(name);
        }
        if let Some(item) = self.item(name) {
            self.policy.place(item);
        }
    }

    pub(crate) fn remove(&mut self, name: &Name) -> Option<ObjectKey> {
        self.unshelve(name);
        let entry = self.entries.swap_remove(name)?;
        self.used -= entry.size - self.leaving.remove(name).unwrap_or(0);
        self.policy.remove(name);
        self.drops.cancel(name);
        self.forget_kin(name);
        self.note_in_journal(*name);
        self.unsaved.remove(name);
        Some(entry.key)
    }

    pub(crate) fn key_of(&self, name: &Name) -> Option<ObjectKey> {
        self.entry(name).map(|entry| entry.key)
    }

    pub(crate) fn segment(&self, name: &Name) -> Option<Segment> {
        let everywhere = self.contended && self.members > 1 && self.policy.is_for_everyone(name);
        Some(match self.entry(name)?.role {
            Role::Primary if !everywhere => Segment::Unique,
            _ => Segment::Duplicate,
        })
    }

    pub(crate) fn standing(&self, name: &Name) -> Option<Standing> {
        let CatalogEntry { role, partition, last_used, .. } = *self.entry(name)?;
        let demand = self.demand.save(name, self.rough_count(name));
        Some(Standing { role, partition, last_used, demand })
    }

    #[cfg(test)]
    pub(crate) fn census(&self) -> crate::util::Census {
        assert!(
            self.unsaved.len() <= self.entries.len()
                && self.leaving.len() <= self.entries.len()
                && self.farewells.is_empty()
        );
        ("demand", self.demand.len(), self.entries.len() + 17_000)
    }

    pub(crate) fn used(&self) -> u64 {
        self.used
    }

    pub(crate) fn lambda(&self) -> Option<f64> {
        self.policy.lambda()
    }

    fn is_pinned(&self, key: &ObjectKey) -> bool {
        self.pins.contains(&key.resource())
            || (!self.replicas.is_empty() && self.replicas.contains(&self.name(key)))
    }

    fn item(&self, name: Name) -> Option<Item> {
        self.item_of(name, self.entries.get(&name)?)
    }

    fn item_of(&self, name: Name, entry: &CatalogEntry) -> Option<Item> {
        let is_exempt = entry.is_exempt(&name, (&self.pins, &self.replicas, &self.leaving));
        let item = || Item { value: self.demand.popularity(&name), ..entry.item(name, self.now) };
        (!is_exempt).then(item)
    }

    fn changed(&mut self, name: Name) {
        if !self.entries.contains_key(&name) {
            return;
        }
        self.unsaved.insert(name);
        if let Some(item) = self.item(name) {
            self.policy.place(item);
        }
    }

    fn tune_if_due(&mut self) {
        let work = self.entries.len() + self.demand.len() / 8;
        if self.demand.needs_rescaling(self.entries.len())
            || self.requests_since_tuning > LEAST_REQUESTS_BETWEEN_TUNINGS + work
        {
            self.tune();
        }
    }

    fn tune(&mut self) {
        self.requests_since_tuning = 0;
        let held = (self.entries.len(), self.shelved().len(), self.members);
        self.demand.rescale(held, |name| self.entries.contains_key(name));
        let pinned = self.entries.values().filter(|entry| self.is_pinned(&entry.key));
        self.pinned_bytes = pinned.map(|entry| entry.size).sum();
        self.policy.retune(&outlook!(self));
        for (&name, entry) in &self.entries {
            if let Some(item) = self.item_of(name, entry) {
                self.policy.place(item);
            }
        }
    }
}
