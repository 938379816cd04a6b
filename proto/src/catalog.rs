//! The objects that this node holds, what they are worth, and who must go to make room.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::content::Version;
use crate::estimate::Demand;
use crate::mesh_key::Naming;
use crate::policy::{self, Item, Outlook, Policy};
use crate::wire::{Offer, Query};
use crate::{ChunkSet, Config, Name, ObjectKey, Time};

/// Tuning looks at every object, so it waits for at least this many requests, and more in a large cache.
const LEAST_REQUESTS_BETWEEN_TUNINGS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// It came from the origin, so the mesh relies on this copy.
    Primary,
    /// Another member has it too.
    Secondary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    Duplicate,
    Unique,
}

/// What the store can give to peers of one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub version: Version,
    pub fresh_until: Time,
    /// The chunks present, unless all are.
    pub part: Option<ChunkSet>,
}

/// A request for room.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    pub key: ObjectKey,
    pub role: Role,
    /// The bytes that the object takes from now on.
    pub size: u64,
    /// The bytes that it is expected to take in the end. If those would be refused, so are the first.
    pub final_size: u64,
}

/// What the core knows of an object that is worth keeping over a restart.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    role: Role,
    partition: u32,
    last_used: u64,
    requests: f32,
    prior: Option<f32>,
    saved_at: f64,
}

impl Standing {
    /// For an object that was found on disk with no record.
    pub const UNKNOWN: Self = Self {
        role: Role::Primary,
        partition: 1,
        last_used: 0,
        requests: 0.0,
        prior: None,
        saved_at: 0.0,
    };
}

struct Entry {
    key: ObjectKey,
    size: u64,
    role: Role,
    /// How many members there were when it was last known to be the only primary copy.
    partition: u32,
    last_used: u64,
    /// `None` if it is not for peers.
    holding: Option<Holding>,
}

pub(crate) struct Catalog {
    naming: Naming,
    capacity: u64,
    used: u64,
    members: u32,
    entries: BTreeMap<Name, Entry>,
    pins: BTreeSet<ObjectKey>,
    policy: Box<dyn Policy>,
    demand: Demand,
    own_requests: u64,
    requests_since_tuning: usize,
    /// Whether anything has had to go, or been refused. Until then the split has decided nothing.
    contended: bool,
    /// Objects whose standing has changed since it was last saved.
    unsaved: BTreeSet<Name>,
}

impl Catalog {
    pub(crate) fn new(config: &Config) -> Self {
        let mut catalog = Self {
            naming: Naming::default(),
            capacity: config.capacity,
            used: 0,
            members: 1,
            entries: BTreeMap::new(),
            pins: BTreeSet::new(),
            policy: policy::named(config),
            demand: Demand::new(),
            own_requests: 0,
            requests_since_tuning: 0,
            contended: false,
            unsaved: BTreeSet::new(),
        };
        catalog.tune();
        catalog
    }

    pub(crate) fn name(&self, key: &ObjectKey) -> Name {
        self.naming.name(key)
    }

    pub(crate) fn set_naming(&mut self, naming: Naming) {
        self.demand.rename(self.entries.iter().map(|(&old, entry)| (old, naming.name(&entry.key))));
        let unsaved = self.unsaved.iter().filter_map(|name| self.entries.get(name));
        self.unsaved = unsaved.map(|entry| naming.name(&entry.key)).collect();
        let entries = std::mem::take(&mut self.entries).into_values();
        self.entries = entries.map(|entry| (naming.name(&entry.key), entry)).collect();
        self.naming = naming;
        self.tune();
    }

    pub(crate) fn set_members(&mut self, members: u32) {
        if std::mem::replace(&mut self.members, members) != members {
            // Members come in crowds, so leave the work to the next request.
            self.requests_since_tuning = usize::MAX / 2;
        }
    }

    pub(crate) fn set_pins(&mut self, pins: BTreeSet<ObjectKey>) {
        self.pins = pins;
        self.tune();
    }

    /// Takes over what a store held at its start. Returns what no longer fits.
    pub(crate) fn restore(&mut self, objects: Vec<(ObjectKey, u64, Standing)>) -> Vec<ObjectKey> {
        if self.entries.is_empty() {
            self.demand
                .resume(objects.iter().map(|(.., standing)| standing.saved_at).fold(0.0, f64::max));
        }
        for (key, size, standing) in objects {
            let Standing { role, partition, last_used, .. } = standing;
            let name = self.name(&key);
            self.remove(&name);
            self.demand.restore(name, standing.requests, standing.saved_at);
            standing.prior.inspect(|&share| self.demand.set_prior(name, share));
            self.own_requests = self.own_requests.max(last_used);
            self.entries
                .insert(name, Entry { key, size, role, partition, last_used, holding: None });
            self.used += size;
        }
        self.tune();
        let pinned = self.pinned_bytes();
        let excess = self.used.saturating_sub(self.capacity.max(pinned));
        let victims = self.policy.victims(&irresistible(Name::UPLINK), excess).unwrap_or_default();
        self.evict(&victims)
    }

    /// Counts a request by one of this node's clients.
    pub(crate) fn requested(&mut self, name: Name) {
        self.own_requests += 1;
        if let Some(entry) = self.entries.get_mut(&name) {
            entry.last_used = self.own_requests;
        }
        self.count_demand(name, 1);
    }

    pub(crate) fn count_demand(&mut self, name: Name, requests: u8) {
        self.demand.count(name, requests);
        self.requests_since_tuning += usize::from(requests);
        self.changed(name);
        if self.demand.needs_rescaling(self.entries.len())
            || self.requests_since_tuning > LEAST_REQUESTS_BETWEEN_TUNINGS + self.entries.len()
        {
            self.tune();
        }
    }

    pub(crate) fn set_prior(&mut self, name: Name, share: f32) {
        self.demand.set_prior(name, share);
        self.changed(name);
    }

    /// Admits an object or lets it grow, and returns those that must go for it. If it is refused,
    /// nothing changes.
    pub(crate) fn place(&mut self, placement: Placement) -> Option<Vec<ObjectKey>> {
        let Placement { key, role, size, final_size } = placement;
        let name = self.name(&key);
        let (held, role) = match self.entries.get(&name) {
            // Whatever came from the origin was not to be had from the mesh.
            Some(entry) if role == Role::Secondary => (entry.size, entry.role),
            entry => (entry.map_or(0, |entry| entry.size), role),
        };
        let shortfall =
            |size: u64| (self.used - held).saturating_add(size).saturating_sub(self.capacity);
        let (needed, needed_in_all) = (shortfall(size), shortfall(final_size.max(size)));

        let mut victims = Vec::new();
        if needed > 0 || (held == 0 && needed_in_all > 0) {
            self.contended = true;
            let value = self.demand.value(&name);
            let item = match self.is_pinned(&key) {
                true => irresistible(name),
                false => {
                    Item { name, size: final_size.max(size), value, last_used: u64::MAX, role }
                }
            };
            self.policy.remove(&name);
            let fits_in_all = held > 0 || self.policy.victims(&item, needed_in_all).is_some();
            match self.policy.victims(&item, needed).filter(|_| fits_in_all) {
                Some(chosen) => victims = self.evict(&chosen),
                None => {
                    self.changed(name);
                    return None;
                }
            }
        }

        let (partition, last_used) = (self.members, self.own_requests);
        let new = Entry { key, size, role, partition, last_used, holding: None };
        let entry = self.entries.entry(name).or_insert(new);
        (entry.size, entry.role) = (size, role);
        self.used = self.used - held + size;
        self.changed(name);
        Some(victims)
    }

    pub(crate) fn set_holding(&mut self, name: &Name, holding: Option<Holding>) {
        if let Some(entry) = self.entries.get_mut(name) {
            entry.holding = holding;
        }
    }

    pub(crate) fn remove(&mut self, name: &Name) -> Option<ObjectKey> {
        let entry = self.entries.remove(name)?;
        self.used -= entry.size;
        self.policy.remove(name);
        self.unsaved.remove(name);
        Some(entry.key)
    }

    fn evict(&mut self, victims: &[Name]) -> Vec<ObjectKey> {
        victims.iter().filter_map(|name| self.remove(name)).collect()
    }

    /// Makes a copy a spare, because another member keeps the object for the mesh.
    pub(crate) fn demote(&mut self, name: Name) {
        if let Some(entry) = self.entries.get_mut(&name) {
            entry.role = Role::Secondary;
            self.changed(name);
        }
    }

    /// The next primary copy after `cursor` that became so in a much smaller partition, with that
    /// partition's size. Looks only while space is short, and tags the copy with today's size.
    pub(crate) fn next_doubtful(&mut self, cursor: &mut Name) -> Option<(Name, Version, u32)> {
        const LOOK_AT: usize = 1024;
        let members = self.members;
        let mut after = self.entries.range_mut(*cursor..).take(LOOK_AT).filter(|_| self.contended);
        let mut looked_at = 0;
        let found = after.find_map(|(&name, entry)| {
            (*cursor, looked_at) = (name, looked_at + 1);
            let version = entry.holding.as_ref()?.version;
            (entry.role == Role::Primary && u64::from(members) * 2 > u64::from(entry.partition) * 3)
                .then(|| (name, version, std::mem::replace(&mut entry.partition, members)))
        });
        match found {
            Some((name, ..)) => self.changed(name),
            None if looked_at < LOOK_AT => *cursor = Name([0; 16]),
            None => {}
        }
        found
    }

    pub(crate) fn offer(&self, now: Time, query: &Query) -> Option<Offer> {
        let entry = self.entries.get(&query.name)?;
        let Holding { version, fresh_until, part } = entry.holding.as_ref()?;
        let suits = query.version.is_none_or(|wanted| wanted == *version)
            && part.as_ref().is_none_or(|chunks| chunks.contains(query.chunk));
        suits.then(|| Offer {
            version: *version,
            usable: query.version.is_some() || now < *fresh_until,
            whole: part.is_none(),
            primary_among: (entry.role == Role::Primary).then_some(entry.partition),
        })
    }

    pub(crate) fn key_of(&self, name: &Name) -> Option<ObjectKey> {
        self.entries.get(name).map(|entry| entry.key)
    }

    pub(crate) fn segment(&self, name: &Name) -> Option<Segment> {
        let everywhere = self.contended && self.members > 1 && self.policy.is_for_everyone(name);
        Some(match self.entries.get(name)?.role {
            Role::Primary if !everywhere => Segment::Unique,
            _ => Segment::Duplicate,
        })
    }

    pub(crate) fn standing(&self, name: &Name) -> Option<Standing> {
        let &Entry { role, partition, last_used, .. } = self.entries.get(name)?;
        let (requests, prior) = self.demand.save(name);
        Some(Standing {
            role,
            partition,
            last_used,
            requests,
            prior,
            saved_at: self.demand.clock(),
        })
    }

    pub(crate) fn take_unsaved(&mut self) -> Vec<ObjectKey> {
        std::mem::take(&mut self.unsaved).iter().filter_map(|name| self.key_of(name)).collect()
    }

    pub(crate) fn used(&self) -> u64 {
        self.used
    }

    pub(crate) fn lambda(&self) -> Option<f64> {
        self.policy.lambda()
    }

    fn is_pinned(&self, key: &ObjectKey) -> bool {
        self.pins.contains(&key.resource())
    }

    fn pinned_bytes(&self) -> u64 {
        self.entries
            .values()
            .filter(|entry| self.is_pinned(&entry.key))
            .map(|entry| entry.size)
            .sum()
    }

    fn item(&self, name: Name) -> Option<Item> {
        let entry = self.entries.get(&name).filter(|entry| !self.is_pinned(&entry.key))?;
        let &Entry { size, last_used, role, .. } = entry;
        Some(Item { name, size, value: self.demand.value(&name), last_used, role })
    }

    fn changed(&mut self, name: Name) {
        if self.entries.contains_key(&name) {
            self.unsaved.insert(name);
        }
        if let Some(item) = self.item(name) {
            self.policy.place(item);
        }
    }

    fn tune(&mut self) {
        self.requests_since_tuning = 0;
        let objects_in_mesh = self.entries.len().saturating_mul(self.members as usize);
        self.demand.rescale(objects_in_mesh, |name| self.entries.contains_key(name));

        let usual_size = (self.used / self.entries.len().max(1) as u64).max(1);
        let size = |name| self.entries.get(name).map_or(usual_size, |entry| entry.size);
        let mut demand: Vec<_> =
            self.demand.values().map(|(name, value)| (value, size(name))).collect();
        demand.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        let capacity = self.capacity.saturating_sub(self.pinned_bytes());
        self.policy.retune(&Outlook { capacity, members: self.members, demand });

        let items: Vec<_> = self.entries.keys().filter_map(|&name| self.item(name)).collect();
        for item in items {
            self.policy.place(item);
        }
    }
}

/// A newcomer that every object must make way for.
fn irresistible(name: Name) -> Item {
    Item { name, size: u64::MAX / 2, value: 1e200, last_used: u64::MAX, role: Role::Primary }
}
