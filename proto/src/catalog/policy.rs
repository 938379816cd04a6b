//! The contract between the catalogue and a policy. `crate::policy` has the policies.

use std::time::Duration;

use crate::estimate::{Circle, Demand, Forecast, InvalidationRates, Presence, RoughCount};
use crate::{Name, Role, Time};

/// What a policy knows of an object.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub name: Name,
    pub size: u64,
    /// The popularity. The uplink is paid by the byte, so this is also what each byte is worth.
    pub value: f64,
    /// The count of this node's own requests when the object was last used.
    pub last_used: u64,
    pub role: Role,
    /// The hops to its source: 0 within this node's region, and the most for the origin.
    pub distance: u8,
    /// Whether the copy can be used without revalidation.
    pub certain: bool,
    /// Whether the copy is a whole last one, which may be moved when it is evicted.
    pub movable: bool,
    /// Whether every other object must make way for this one.
    pub pinned: bool,
    /// The demand for a shelved object, which cannot be looked up by its name.
    pub(crate) rough_count: Option<RoughCount>,
}

impl Item {
    pub(crate) const FARTHEST: u8 = 8;

    pub(crate) fn newcomer(name: Name, size: u64, value: f64, role: Role) -> Self {
        Self {
            name,
            size,
            value,
            last_used: u64::MAX,
            role,
            distance: 0,
            certain: true,
            movable: false,
            pinned: false,
            rough_count: None,
        }
    }

    pub(crate) fn pinned(name: Name) -> Self {
        Self { pinned: true, ..Self::newcomer(name, u64::MAX / 2, 1e200, Role::Primary) }
    }
}

/// What a policy may go by.
pub struct Outlook<'a> {
    /// Bytes for objects that are not pinned.
    pub(crate) capacity: u64,
    pub(crate) members: u32,
    pub(crate) demand: &'a Demand,
    pub(crate) now: Time,
    pub(crate) presence: &'a Presence,
    pub(crate) invalidations: &'a InvalidationRates,
    /// The share of a large object's forecast that a move may count on.
    pub(crate) large_objects_share: f64,
    pub(crate) circle: &'a Circle,
    /// What neighbours ask for their room, if last copies can be moved there.
    pub(crate) outlet: Option<f64>,
    /// How many more bytes may wait to be moved.
    pub(crate) movable_bytes: u64,
    /// Gives the size of an object that is held.
    pub(crate) size_of: &'a dyn Fn(&Name) -> Option<u64>,
    /// Gives what a held byte saves for each request, as the base of a version that is yet to come.
    pub(crate) worth_as_base: &'a dyn Fn(&Name) -> f64,
    pub(crate) held: usize,
    /// Gives the held object at a position below `held`, without its `value`, if it may be evicted.
    /// A policy that only takes samples thus needs no table of its own.
    pub(crate) item_at: &'a dyn Fn(usize) -> Option<Item>,
}

impl Outlook<'_> {
    pub(crate) fn forecast(&self, item: &Item) -> Forecast {
        let by_name = || self.demand.forecast(&item.name);
        item.rough_count.map_or_else(by_name, |rough| self.demand.forecast_roughly(&rough))
    }
}

/// Orders the objects that may be evicted. It deletes nothing itself, and never sees pinned objects.
pub trait Policy: Send {
    /// Adds an object, or replaces what was known of it.
    fn place(&mut self, item: Item);

    fn remove(&mut self, name: &Name);

    /// Objects that would free `needed` bytes for `newcomer`, or `None` if it is not worth that.
    /// The newcomer itself is not placed while this is asked.
    fn victims(&mut self, newcomer: &Item, needed: u64, outlook: &Outlook) -> Option<Vec<Name>>;

    /// Forgets all objects, which the caller then places again.
    fn retune(&mut self, outlook: &Outlook);

    /// Whether every node should keep this object.
    fn is_for_everyone(&self, _name: &Name) -> bool {
        false
    }

    fn lambda(&self) -> Option<f64> {
        None
    }

    /// How long to keep an object that has just come, if not until its room is needed.
    fn stay(&self, _name: &Name, _outlook: &Outlook) -> Option<Duration> {
        None
    }

    /// A policy with a market passes primary copies from node to node. It must keep no table of
    /// its own, since it is not told of the objects on the shelf.
    fn market(&self) -> Option<&dyn Market> {
        None
    }
}

/// Values that compare between nodes: the cost that a byte saves for each request in the mesh.
pub trait Market {
    /// What would be lost by giving up `needed` bytes of all but `spared`; `None` if there are not
    /// so many.
    fn price(&self, needed: u64, spared: Option<Name>, outlook: &Outlook) -> Option<f64>;

    /// Whether a newcomer is worth the `needed` bytes that it would displace, and would do no better
    /// at a neighbour's price `there`, for all that its move would cost.
    fn prefers_here(
        &self,
        newcomer: &Item,
        needed: u64,
        there: Option<f64>,
        outlook: &Outlook,
    ) -> bool;

    /// The highest price at which it pays to move this last copy, or download, to a neighbour.
    fn bid(&self, name: &Name, is_download: bool, outlook: &Outlook) -> f64;

    /// What it costs this node to keep the object for the others, if it lacks `needed` bytes for it.
    fn burden(&self, name: &Name, needed: u64, outlook: &Outlook) -> f64;
}

/// The first of `candidates` that together have `needed` bytes.
pub fn enough<'a>(
    candidates: impl Iterator<Item = &'a Item>,
    needed: u64,
) -> Option<Vec<&'a Item>> {
    let (mut chosen, mut freed) = (Vec::new(), 0);
    for item in candidates {
        if freed >= needed {
            break;
        }
        freed += item.size;
        chosen.push(item);
    }
    (freed >= needed).then_some(chosen)
}
