//! Which objects are held nearby, and by whom, from the answers that a node sees go by.
//!
//! The index is Hamlet's: a copy `h` hops away adds `1/h`, up to 1. Here it fades with time
//! instead of being counted in steps.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::{Name, Tag, Time};

const MAX_OBJECTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const HALF_LIFE: Duration = Duration::from_secs(1800);

struct Sighting {
    index: f32,
    at: Time,
    /// The path to the holder seen last.
    route: Vec<Tag>,
}

impl Sighting {
    fn index(&self, now: Time) -> f32 {
        self.index * (-(now - self.at).div_duration_f32(HALF_LIFE)).exp2()
    }
}

pub(crate) struct Presence(LruCache<Name, Sighting>);

impl Presence {
    pub(crate) fn new() -> Self {
        Self(LruCache::sparse(MAX_OBJECTS))
    }

    /// A copy at the end of `route` was offered to a node `asker_hops` away, which may keep one too.
    pub(crate) fn saw(
        &mut self,
        now: Time,
        name: Name,
        route: Vec<Tag>,
        asker_hops: Option<usize>,
    ) {
        let share = |hops: usize| 1.0 / hops.max(1) as f32;
        let index = self.index(now, &name) + share(route.len()) + asker_hops.map_or(0.0, share);
        self.0.put(name, Sighting { index: index.min(1.0), at: now, route });
    }

    /// From 0, nothing known, to 1, a copy next door.
    pub(crate) fn index(&self, now: Time, name: &Name) -> f32 {
        self.0.peek(name).map_or(0.0, |sighting| sighting.index(now))
    }

    pub(crate) fn route_to_holder(&self, name: &Name) -> Option<&[Tag]> {
        self.0.peek(name).map(|sighting| &sighting.route[..])
    }

    pub(crate) fn forget(&mut self, name: &Name) {
        self.0.pop(name);
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}
