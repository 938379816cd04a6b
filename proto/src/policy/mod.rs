//! What a node keeps: the seam behind `cache.policy`.

mod lambda;
mod lru;
mod split;

use crate::{Config, Name, PolicyName, Role};

/// What a policy knows of an object.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Item {
    pub name: Name,
    pub size: u64,
    /// Its demand. The uplink is paid by the byte, so this is also what each of its bytes is worth.
    pub value: f64,
    /// Counts up with this node's own requests.
    pub last_used: u64,
    pub role: Role,
}

/// What a policy may tune itself by.
pub(crate) struct Outlook {
    /// Bytes for objects that are not pinned.
    pub capacity: u64,
    pub members: u32,
    /// The value and size of every object known to be in demand, the most valuable first.
    pub demand: Vec<(f64, u64)>,
}

/// Orders the objects that may be evicted. It deletes nothing itself, and never sees pinned objects.
pub(crate) trait Policy: Send {
    /// Adds an object, or replaces what was known of it.
    fn place(&mut self, item: Item);

    fn remove(&mut self, name: &Name);

    /// Objects that would free `needed` bytes for `newcomer`, or `None` if it is not worth that.
    /// The newcomer itself is not placed while this is asked.
    fn victims(&self, newcomer: &Item, needed: u64) -> Option<Vec<Name>>;

    /// Forgets all objects, which the caller then places again.
    fn retune(&mut self, outlook: &Outlook);

    /// Whether every node should keep this object.
    fn is_for_everyone(&self, _name: &Name) -> bool {
        false
    }

    fn lambda(&self) -> Option<f64> {
        None
    }
}

pub(crate) fn named(config: &Config) -> Box<dyn Policy> {
    match config.policy {
        PolicyName::Split => Box::new(split::Split::new(config.lambda, config.beta)),
        PolicyName::Lru => Box::<lru::Lru>::default(),
    }
}

/// The first of `candidates` that together have `needed` bytes.
fn enough<'a>(candidates: impl Iterator<Item = &'a Item>, needed: u64) -> Option<Vec<&'a Item>> {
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
