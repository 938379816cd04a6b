//! Whether large objects are asked for again as often as the rest.
//!
//! The forecast knows no sizes, since a query tells none. But a node learns the size of all that it
//! has missed, and knows whether anyone had asked for that before. Large packages are wanted by as
//! many as small ones; large files on the web are not.

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::Name;

/// A smaller object is not worth a connection before it is known to be wanted. It can be moved later.
pub(crate) const LARGE: u64 = 64 * 1024;
const MISSES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// Large objects are taken to be like the rest until about this many have shown otherwise.
const DOUBT: f64 = 2.0;
/// The counts are halved after this many misses.
const MEMORY: f64 = 4096.0;

#[derive(Clone, Copy, Default)]
struct Misses {
    all: f64,
    repeated: f64,
}

pub(crate) struct Bulk {
    /// The misses whose size is not known yet, each with whether the object had been asked for before.
    unsized_misses: LruCache<Name, bool>,
    of_any_size: Misses,
    large: Misses,
}

impl Bulk {
    pub(crate) fn new() -> Self {
        Self {
            unsized_misses: LruCache::sparse(MISSES_REMEMBERED),
            of_any_size: Misses::default(),
            large: Misses::default(),
        }
    }

    pub(crate) fn note_miss(&mut self, name: Name, is_repeated: bool) {
        self.unsized_misses.put(name, is_repeated);
    }

    pub(crate) fn note_size(&mut self, name: &Name, size: u64) {
        let Some(is_repeated) = self.unsized_misses.pop(name) else { return };
        let kept = if self.of_any_size.all < MEMORY { 1.0 } else { 0.5 };
        for (misses, counts) in [(&mut self.of_any_size, true), (&mut self.large, size >= LARGE)] {
            misses.all = misses.all * kept + f64::from(counts);
            misses.repeated = misses.repeated * kept + f64::from(counts && is_repeated);
        }
    }

    /// The share of a large object's forecast that a move may count on. The ratio seen is squared, since
    /// it rests on few misses, and a needless move costs more than a copy that stays here.
    pub(crate) fn factor(&self) -> f64 {
        let expected = self.large.all * self.of_any_size.repeated / self.of_any_size.all.max(1.0);
        ((self.large.repeated + DOUBT) / (expected + DOUBT)).min(1.0).powi(2)
    }
}
