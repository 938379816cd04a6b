//! How often copies become uncertain: by a change at the origin, or by an absence of this node.
//!
//! As with demand, time is counted in requests.

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::Name;

const MAX_OBJECTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// All counts are halved when so many requests have been seen.
const MEMORY: f32 = 65_536.0;

pub(crate) struct InvalidationRates {
    requests: f32,
    absences: f32,
    changes: LruCache<Name, f32>,
}

impl InvalidationRates {
    pub(crate) fn new() -> Self {
        Self { requests: 1.0, absences: 0.0, changes: LruCache::sparse(MAX_OBJECTS) }
    }

    pub(crate) fn count_requests(&mut self, requests: u8) {
        self.requests += f32::from(requests);
        if self.requests > MEMORY {
            let counts = self.changes.iter_mut().map(|(_, count)| count);
            counts.chain([&mut self.requests, &mut self.absences]).for_each(|count| *count /= 2.0);
        }
    }

    pub(crate) fn count_change(&mut self, name: Name) {
        *self.changes.get_or_insert_mut(name, || 0.0) += 1.0;
    }

    pub(crate) fn count_absence(&mut self) {
        self.absences += 1.0;
    }

    pub(crate) fn change_rate(&self, name: &Name) -> f64 {
        (self.changes.peek(name).unwrap_or(&0.0) / self.requests).into()
    }

    pub(crate) fn absence_rate(&self) -> f64 {
        (self.absences / self.requests).into()
    }
}
