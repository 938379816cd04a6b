//! The zip files that are held, by the families under which a base for a new version is sought.

use std::collections::{BTreeSet, HashMap};

use super::Catalog;
use crate::delta::Kin;
use crate::{Name, ObjectKey};

/// The share of a new version that an old one spares, over many real pairs.
const USUAL_SAVING: f64 = 0.5;
/// Until upgrades have been seen, each package is taken to get one in this many requests.
const FIRST_GUESS: f64 = 20_000.0;

#[derive(Default)]
pub(super) struct Families {
    kin: HashMap<Name, Kin>,
    /// Each family, with the rank and the name of each member.
    members: BTreeSet<(Name, u64, Name)>,
    /// The members that are the newest of their versions in the mesh, as far as is known.
    newest: BTreeSet<Name>,
    upgrades: f64,
    /// The requests that have passed, each times the number in `newest`.
    exposure: f64,
}

impl Families {
    /// The members of a family, the newest first.
    fn of(&self, family: Name) -> impl Iterator<Item = Name> {
        let all = (family, 0, Name([0; 16]))..=(family, u64::MAX, Name([0xff; 16]));
        self.members.range(all).rev().map(|&(.., name)| name)
    }

    pub(super) fn count_requests(&mut self, requests: u8) {
        self.exposure += f64::from(requests) * self.newest.len() as f64;
    }

    /// What a byte is expected to save for each request, as the base of the next version.
    pub(super) fn worth_as_base(&self, name: &Name) -> f64 {
        let upgrade_rate = (self.upgrades + 1.0) / (self.exposure + FIRST_GUESS);
        if self.newest.contains(name) { USUAL_SAVING * upgrade_rate } else { 0.0 }
    }
}

impl Catalog {
    pub(crate) fn set_kin(&mut self, name: Name, kin: Kin) {
        if self.entry(&name).is_none() || self.families.kin.contains_key(&name) {
            return;
        }
        let [versions, builds] = kin.families.map(|family| self.naming.name(&family));
        let families = &mut self.families;
        families.kin.insert(name, kin);
        let former = families.of(versions).next();
        families.members.extend([versions, builds].map(|family| (family, kin.rank, name)));
        if families.of(versions).next() == Some(name) {
            former.map(|former| families.newest.remove(&former));
            families.newest.insert(name);
        }
    }

    pub(super) fn forget_kin(&mut self, name: &Name) {
        let Some(kin) = self.families.kin.remove(name) else { return };
        for family in kin.families {
            self.families.members.remove(&(self.naming.name(&family), kin.rank, *name));
        }
        self.families.newest.remove(name);
    }

    /// Takes the families out, for [`Self::set_kin`] to put back under new names.
    pub(super) fn take_kin(&mut self) -> Vec<(ObjectKey, Kin)> {
        let kin = std::mem::take(&mut self.families).kin;
        kin.into_iter().filter_map(|(name, kin)| Some((self.key_of(&name)?, kin))).collect()
    }

    /// The newest member of a family that is whole here, or else of which the start is.
    pub(crate) fn base_in(&self, family: Name) -> Option<Name> {
        let whole = self.families.of(family).find(|name| self.has_whole(name));
        whole.or_else(|| self.families.of(family).find(|name| self.has_chunk(name, 0)))
    }

    /// A base is being sought in this family, so the mesh is about to have another version.
    pub(crate) fn note_upgrade(&mut self, family: Name) {
        let is_of_versions = |name: &Name| {
            self.families
                .kin
                .get(name)
                .is_some_and(|kin| self.naming.name(&kin.families[0]) == family)
        };
        let outdated = self.families.of(family).next().filter(is_of_versions);
        if outdated.is_some_and(|name| self.families.newest.remove(&name)) {
            self.families.upgrades += 1.0;
        }
    }

    /// The newest versions that this node keeps for the mesh, with how often they were asked for again.
    pub(crate) fn newest_kept(&self) -> impl Iterator<Item = (ObjectKey, f32)> {
        let kept = self.families.newest.iter().filter(|name| self.keeps(name));
        kept.filter_map(|name| Some((self.key_of(name)?, self.repeats(name))))
    }

    pub(crate) fn repeats(&self, name: &Name) -> f32 {
        self.demand.repeats(name, self.rough_count(name))
    }
}
