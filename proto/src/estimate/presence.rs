//! Which objects are held nearby, and by whom, from the answers that a node gives and sees go by.
//!
//! The index is Hamlet's: within one step of time a copy `h` hops away adds `1/h`, up to 1, and the
//! steps add up. Here they fade, instead of being cut off.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::{Name, Tag, Time};

const MAX_OBJECTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// All answers to one search fall into one step.
const STEP: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Sighting {
    earlier: f32,
    /// What the step that began `at` has added.
    latest: f32,
    at: Time,
    /// The path to the holder seen last, if one was.
    route: Vec<Tag>,
}

pub(crate) struct Presence {
    sightings: LruCache<Name, Sighting>,
    half_life: Duration,
}

fn share(hops: usize) -> f32 {
    1.0 / hops.max(1) as f32
}

impl Presence {
    /// Others keep a copy for `longest` at most.
    pub(crate) fn new(longest: Duration) -> Self {
        Self { sightings: LruCache::sparse(MAX_OBJECTS), half_life: (longest / 2).max(STEP) }
    }

    /// A copy at the end of `route` was offered to a node `asker_hops` away, which may keep one too.
    pub(crate) fn saw(
        &mut self,
        now: Time,
        name: Name,
        route: Vec<Tag>,
        asker_hops: Option<usize>,
    ) {
        let copies = share(route.len()) + asker_hops.map_or(0.0, share);
        self.add(now, name, copies).route = route;
    }

    /// Records that this node has offered its own copy.
    pub(crate) fn provided(&mut self, now: Time, name: Name, asker_hops: usize) {
        self.add(now, name, share(asker_hops));
    }

    fn add(&mut self, now: Time, name: Name, copies: f32) -> &mut Sighting {
        let earlier = self.copies(now, &name);
        let sighting =
            self.sightings.get_or_insert_mut(name, || Sighting { at: now, ..Sighting::default() });
        if now - sighting.at >= STEP {
            (sighting.earlier, sighting.latest, sighting.at) = (earlier, 0.0, now);
        }
        sighting.latest = (sighting.latest + copies).min(1.0);
        sighting
    }

    /// How many copies seem to be near.
    pub(crate) fn copies(&self, now: Time, name: &Name) -> f32 {
        let left = |it: &Sighting| (-(now - it.at).div_duration_f32(self.half_life)).exp2();
        self.sightings.peek(name).map_or(0.0, |it| (it.earlier + it.latest) * left(it))
    }

    /// The presence index, from 0 (no copy is known) to 1 (a neighbour has one).
    pub(crate) fn index(&self, now: Time, name: &Name) -> f32 {
        self.copies(now, name).min(1.0)
    }

    /// The index without the latest step, which includes this node's own search.
    pub(crate) fn earlier_index(&self, name: &Name) -> f32 {
        self.sightings.peek(name).map_or(0.0, |sighting| sighting.earlier.min(1.0))
    }

    pub(crate) fn route_to_holder(&self, name: &Name) -> Option<&[Tag]> {
        self.sightings.peek(name).map(|sighting| &sighting.route[..]).filter(|it| !it.is_empty())
    }

    pub(crate) fn forget(&mut self, name: &Name) {
        self.sightings.pop(name);
    }

    pub(crate) fn clear(&mut self) {
        self.sightings.clear();
    }

    pub(crate) fn len(&self) -> usize {
        self.sightings.iter().filter(|(_, sighting)| !sighting.route.is_empty()).count()
    }
}
