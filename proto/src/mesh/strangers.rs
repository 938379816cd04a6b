//! Machines that speak on the mesh's port but are not neighbours. Nothing here is authenticated, so
//! it is only shown to the operator, to explain why a machine has not joined.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::{Address, Mesh};
use crate::Time;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// A stranger is forgotten after missing several beacons.
const FORGOTTEN_AFTER: Duration = super::trickle::LONGEST.saturating_mul(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Oddity {
    WireVersion(u8),
    OtherKey,
    /// The machine has the key and is heard, but answers no challenge.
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
        let describe =
            |(&address, &(oddity, at))| Stranger { address, oddity, silent_for: now - at };
        let all = self.strangers.0.iter().map(describe);
        let recent = all.filter(|it| it.silent_for < FORGOTTEN_AFTER);
        recent.filter(|it| self.links().all(|link| link.address != it.address)).collect()
    }
}
