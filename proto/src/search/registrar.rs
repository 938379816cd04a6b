//! Lets nodes that miss together share one download without a flood. A hash assigns each object a
//! registrar, which notes who asked first, and so knows of a copy before the index has spread.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::mesh::Mesh;
use crate::wire::Referral;
use crate::{Name, Tag, Time};

/// Registrars are chosen among this many of the lowest tags, on which nearby members agree.
const CANDIDATES: usize = 32;
const MAX_NOTED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// After this long the index has reached its edge, at one beacon a hop.
const NOTED_FOR: Duration = Duration::from_mins(3);

pub(super) fn of(name: &Name, mesh: &Mesh) -> Tag {
    let mut members = mesh.member_tags();
    members.insert(members.partition_point(|tag| *tag < mesh.tag()), mesh.tag());
    let candidates = members.into_iter().take(CANDIDATES);
    candidates.min_by_key(|&member| name.lot_of(member)).unwrap_or(mesh.tag())
}

/// Each object's fetcher, the way there, and when it asked.
pub(super) struct Register(LruCache<Name, (Tag, Vec<Tag>, Time)>);

impl Register {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(MAX_NOTED))
    }

    /// `asker`, at the end of `route`, would fetch the object, and has tried `not`.
    pub(super) fn ask(
        &mut self,
        now: Time,
        name: Name,
        (asker, route): (Tag, Vec<Tag>),
        not: Option<Tag>,
    ) -> Referral {
        match self.0.get(&name) {
            Some((node, via, since))
                if *node != asker && Some(*node) != not && now - *since < NOTED_FOR =>
            {
                Referral::Try { node: *node, via: via.clone(), near: None }
            }
            _ => {
                self.0.put(name, (asker, route, now));
                Referral::Nothing
            }
        }
    }
}
