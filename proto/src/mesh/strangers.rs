//! Machines that speak on the mesh's port but are not neighbours. Nothing here is authenticated, so
//! it is only shown to the operator, to explain why a machine has not joined.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::{Address, Mesh};
use crate::{NodeId, Time};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// A stranger is forgotten after missing several beacons.
const FORGOTTEN_AFTER: Duration = super::trickle::LONGEST.saturating_mul(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Oddity {
    WireVersion(u8),
    OtherKey,
    /// The machine has the key and is heard, but answers no challenge.
    Unanswering,
    /// The machine has the identity of another, or of this one.
    Twin(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stranger {
    pub address: Address,
    pub oddity: Oddity,
    pub silent_for: Duration,
}

pub(super) struct Strangers {
    by_address: LruCache<Address, (Oddity, Time)>,
    /// A twin may well be a neighbour too, so it is kept apart.
    twin: Option<(Address, (Oddity, Time))>,
}

impl Strangers {
    pub(super) fn new() -> Self {
        Self { by_address: LruCache::sparse(REMEMBERED), twin: None }
    }

    pub(super) fn note(&mut self, now: Time, address: Address, oddity: Oddity) {
        self.by_address.put(address, (oddity, now));
    }

    pub(super) fn note_twin(&mut self, now: Time, of: NodeId, address: Address) {
        self.twin = Some((address, (Oddity::Twin(of), now)));
    }

    pub(super) fn forget(&mut self, address: &Address) {
        self.by_address.pop(address);
    }
}

impl Mesh {
    pub fn strangers(&self, now: Time) -> Vec<Stranger> {
        let Strangers { by_address, twin } = &self.strangers;
        let others = by_address.iter().map(|(address, noted)| (*address, *noted));
        let others =
            others.filter(|(address, _)| self.links().all(|link| link.address != *address));
        let describe = |(address, (oddity, at))| Stranger { address, oddity, silent_for: now - at };
        others.chain(*twin).map(describe).filter(|it| it.silent_for < FORGOTTEN_AFTER).collect()
    }
}
