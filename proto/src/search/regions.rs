//! The keys of PReCinCt (Shen, *Utility Based Resource Aware Framework for Information Caching and
//! Sharing*, ch. 5): each object has a home and a replica region, where some member keeps its key.
//!
//! A key says who holds the object and where they stand. The bytes stay with their holders.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::catalog::Catalog;
use crate::mesh::{Mesh, Notes, Relay};
use crate::wire::{Course, Fence, Goal, Keys, RecordBody, Referral, Unchecked};
use crate::{
    Identity, Name, NodeId, Position, Region, RegionEdit, RegionError, RegionTable, Signed, Tag,
    Time,
};

const MAX_KEYS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const HOLDERS_PER_KEY: usize = 2;
const KEYS_PER_CARRIER: usize = 28;
/// Each beacon registers this many objects, and more beacons follow while any wait.
const KEYS_PER_BEACON: usize = 120;
const REGISTER_EVERY: Duration = Duration::from_mins(30);
/// Keys are lost at a poor link or a node with an older table, so the first repeats come sooner.
const FIRST_REPEAT: Duration = Duration::from_secs(20);
const KEY_LASTS: Duration = REGISTER_EVERY.saturating_mul(3);
/// The lifetime of the key of a member that is only about to fetch.
const CLAIM_LASTS: Duration = Duration::from_mins(1);
const REGISTER_WITHIN: Duration = Duration::from_secs(2);

pub(crate) struct Regions {
    pub position: Option<Position>,
    pub admins: Vec<NodeId>,
    table: RegionTable,
    signed: Option<Signed<RegionTable>>,
    pub(super) edition: Option<(u32, [u8; 4])>,
    /// The centre of the region for which this node keeps `keys`.
    keeps_for: Option<Position>,
    /// Each object's holders, the latest first, with their positions and times of expiry.
    keys: LruCache<Name, Vec<(Tag, Position, Time)>>,
    unregistered: BTreeSet<Name>,
    next_registration: Time,
    gap: Duration,
    /// Whether all that this node held when the table came has been registered.
    has_registered: bool,
}

impl Regions {
    pub(super) fn new() -> Self {
        Self {
            position: None,
            admins: Vec::new(),
            table: RegionTable::default(),
            signed: None,
            edition: None,
            keeps_for: None,
            keys: LruCache::sparse(MAX_KEYS),
            unregistered: BTreeSet::new(),
            next_registration: Time::START,
            gap: FIRST_REPEAT,
            has_registered: false,
        }
    }

    pub(crate) fn table(&self) -> (&RegionTable, Option<&Signed<RegionTable>>) {
        (&self.table, self.signed.as_ref())
    }

    /// Sets the position. A move into another region brings the next beacon forward.
    pub(crate) fn move_to(&mut self, now: Time, mesh: &mut Mesh, position: Option<Position>) {
        let region = |position: Option<Position>| position.map(|it| self.table.region_at(it));
        if region(self.position) != region(position) {
            mesh.beacon_within(now, Duration::from_millis(250));
        }
        self.position = position;
    }

    pub(crate) fn edit(&mut self, admin: &Identity, edit: RegionEdit) -> Result<(), RegionError> {
        if !self.admins.contains(&admin.id()) {
            return Err(RegionError::NotAdmin);
        }
        let mut table = self.table.clone();
        table.edit(edit)?;
        self.adopt(&Unchecked { signed: admin.sign(&table), says: table });
        Ok(())
    }

    /// Adopts a table if an admin signed it and it is newer. Returns whether it was adopted.
    pub(crate) fn adopt(&mut self, offered: &Unchecked<RegionTable>) -> bool {
        let Unchecked { says: table, signed } = offered;
        let edition = Some(table.edition());
        let counts = edition > self.edition
            && self.admins.contains(&signed.signer())
            && table.check().is_ok()
            && signed.is_authentic();
        if counts {
            (self.table, self.signed, self.edition) =
                (table.clone(), Some(signed.clone()), edition);
            self.register_anew();
        }
        counts
    }

    pub(super) fn register_anew(&mut self) {
        (self.next_registration, self.gap, self.has_registered) =
            (Time::START, FIRST_REPEAT, false);
    }

    pub(super) fn is_ready(&self) -> bool {
        self.has_registered && self.own().is_some()
    }

    /// The centre of this node's region.
    pub(super) fn own(&self) -> Option<Position> {
        self.centre_at(self.position)
    }

    fn centre_at(&self, position: Option<Position>) -> Option<Position> {
        self.table.region_at(position?).map(Region::centre)
    }

    pub(crate) fn excludes(&self, fence: &Fence) -> bool {
        self.own() != Some(fence.region)
    }

    pub(crate) fn neighbours_outside(&self, mesh: &Mesh, region: Position) -> Vec<Tag> {
        let outside =
            mesh.notes().filter(|(_, notes)| self.centre_at(notes.position()) != Some(region));
        outside.map(|(tag, _)| tag).collect()
    }

    /// The fences around an object's home region and its replica region.
    pub(crate) fn fences(&self, name: &Name) -> Vec<Fence> {
        let homes = self.table.homes_of(name).into_iter().filter(|_| self.position.is_some());
        homes.map(|region| Fence { region, from: self.position }).collect()
    }

    pub(super) fn leads(&self, now: Time, name: &Name) -> impl Iterator<Item = (Tag, Referral)> {
        let holders = self.keys.peek(name).into_iter().flatten().filter(move |it| now < it.2);
        let refer = |node, near| Referral::Try { node, via: Vec::new(), near: Some(near) };
        holders.map(move |&(node, near, _)| (node, refer(node, near)))
    }

    pub(super) fn note_claim(&mut self, now: Time, name: Name, claimant: Tag, near: Position) {
        if self.leads(now, &name).count() < HOLDERS_PER_KEY {
            self.note(now, name, (claimant, near, now + CLAIM_LASTS));
        }
    }

    pub(crate) fn take_keys(&mut self, now: Time, Keys(keys): &Keys) {
        for &(name, holder, near) in keys {
            self.note(now, name, (holder, near, now + KEY_LASTS));
        }
    }

    fn note(&mut self, now: Time, name: Name, key: (Tag, Position, Time)) {
        let holders = self.keys.get_or_insert_mut(name, Vec::new);
        holders.retain(|it| it.0 != key.0 && now < it.2);
        holders.insert(0, key);
        holders.truncate(HOLDERS_PER_KEY);
    }

    pub(super) fn review_own(&mut self, now: Time, mesh: &mut Mesh, name: Name, is_offered: bool) {
        if !is_offered {
            self.unregistered.remove(&name);
        } else if self.own().is_some() {
            self.unregistered.insert(name);
            mesh.beacon_within(now, REGISTER_WITHIN);
        }
    }

    /// Sends the keys that are due. Returns whether more wait.
    pub(super) fn register(&mut self, now: Time, mesh: &mut Mesh, catalog: &Catalog) -> bool {
        if self.keeps_for != self.own() {
            self.hand_over(now, mesh, false);
            (self.keeps_for, self.next_registration) = (self.own(), now);
        }
        let Some(position) = self.position.filter(|_| self.own().is_some()) else { return false };
        // Keys sent before the neighbours have advertised their positions would be lost.
        let is_in_step =
            |(_, notes): (_, &Notes)| notes.schemes.is_some_and(|it| it.table == self.edition);
        if !self.has_registered && (mesh.has_newcomer(now) || !mesh.notes().any(is_in_step)) {
            return mesh.has_newcomer(now);
        }
        if now >= self.next_registration {
            self.unregistered.extend(catalog.offered());
            self.next_registration = now + self.gap;
            self.gap = REGISTER_EVERY.min(self.gap * 8);
        }
        let mut by_region = BTreeMap::<_, Vec<_>>::new();
        for name in std::iter::from_fn(|| self.unregistered.pop_first()).take(KEYS_PER_BEACON) {
            for home in self.table.homes_of(&name) {
                by_region.entry(home).or_default().push((name, mesh.tag(), position));
            }
        }
        by_region.into_iter().for_each(|(home, keys)| send_keys(mesh, &course_to(home), &keys));
        self.has_registered |= self.unregistered.is_empty();
        !self.unregistered.is_empty()
    }

    /// Passes the keys on when this node leaves its region, or with `is_stopping` the mesh. They go
    /// to the neighbour nearest the centre, which is the least likely to leave too.
    pub(crate) fn hand_over(&mut self, now: Time, mesh: &mut Mesh, is_stopping: bool) {
        let Some(region) = self.keeps_for else { return };
        let placed = mesh.notes().filter_map(|(tag, notes)| Some((tag, notes.position()?)));
        let inside = placed.filter(|it| self.centre_at(Some(it.1)) == Some(region));
        let heir =
            inside.min_by(|a, b| a.1.distance_to(region).total_cmp(&b.1.distance_to(region)));
        let to_heir = heir.map(|(tag, _)| Course::Path(vec![tag]));
        let course = to_heir.or((!is_stopping).then(|| course_to(region)));
        let kept = std::mem::replace(&mut self.keys, LruCache::sparse(MAX_KEYS));
        // After a change to the table, the holders register anew.
        if let Some(course) = course.filter(|_| self.centre_at(Some(region)) == Some(region)) {
            let keys = kept.iter().flat_map(|(&name, holders)| {
                let lasting = holders.iter().filter(|it| it.2 - now > CLAIM_LASTS);
                lasting.map(move |it| (name, it.0, it.1))
            });
            send_keys(mesh, &course, &Vec::from_iter(keys));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }
}

pub(crate) fn course_to(region: Position) -> Course {
    Course::Guided { goal: Goal::Region(region), dead_ends: Vec::new() }
}

fn send_keys(mesh: &mut Mesh, course: &Course, keys: &[(Name, Tag, Position)]) {
    for some in keys.chunks(KEYS_PER_CARRIER) {
        Relay::send(mesh, course.clone(), Keys(some.into()).to_record());
    }
}
