//! Machines that speak on the mesh's port, and yet are no neighbours. Nothing here is proved, so it
//! is only shown to the operator, who wants to know why.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::{Address, Mesh};
use crate::Time;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Several beacons' time.
const FORGOTTEN_AFTER: Duration = super::trickle::LONGEST.saturating_mul(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Oddity {
    WireVersion(u8),
    OtherKey,
    /// It has the key and is heard, but answers no challenge.
    Unanswering,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stranger {
    pub address: Address,
    pub oddity: Oddity,
    pub silent_for: Duration,
}

pub(super) struct Strangers(LruCache<Address, (Oddity, Time)>);

impl Strangers {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(REMEMBERED))
    }

    pub(super) fn note(&mut self, now: Time, address: Address, oddity: Oddity) {
        self.0.put(address, (oddity, now));
    }

    pub(super) fn forget(&mut self, address: &Address) {
        self.0.pop(address);
    }
}

impl Mesh {
    pub fn strangers(&self, now: Time) -> Vec<Stranger> {
        let links = || self.neighbours.values().flat_map(|neighbour| &neighbour.links);
        let all = self.strangers.0.iter().map(|(&address, &(oddity, at))| Stranger {
            address,
            oddity,
            silent_for: now - at,
        });
        all.filter(|it| {
            it.silent_for < FORGOTTEN_AFTER && links().all(|link| link.address != it.address)
        })
        .collect()
    }
}
