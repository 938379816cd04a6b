//! What the schemes get from their node, and the actions that they give back.

mod action;

pub use action::{Action, Finding, Take};

use crate::catalog::Catalog;
use crate::mesh::{Mesh, Relay};
use crate::security::Statement;
use crate::wire::{Course, Duplicate, RecordBody};
use crate::{Identity, Name, Power, Signed, Tag, Time};

/// The parts of a node that every scheme works with, lent out for one call. The schemes that
/// depend on the search get its `guide` too.
pub(crate) struct Context<'a, G = ()> {
    pub now: Time,
    pub identity: &'a Identity,
    pub mesh: &'a mut Mesh,
    pub relay: &'a mut Relay,
    pub catalog: &'a mut Catalog,
    pub power: Power,
    pub guide: G,
}
impl<G> Context<'_, G> {
    pub(crate) fn without_guide(&mut self) -> Context<'_> {
        let Self { now, identity, mesh, relay, catalog, power, .. } = self;
        Context { now: *now, identity, mesh, relay, catalog, power: *power, guide: () }
    }

    /// Tells the member at the end of `route` that its copy is not the one that the mesh relies on.
    pub(crate) fn relieve(&mut self, route: Vec<Tag>, name: Name) {
        let notice = self.identity.sign(&Duplicate { name }).to_record();
        Relay::send(self.mesh, Course::Path(route), notice);
    }

    /// Whether `node` has signed the statement. A forgery is counted.
    pub(crate) fn is_from<T: Statement>(&mut self, node: Tag, signed: &Signed<T>) -> bool {
        let genuine = signed.signer().tag() == node && signed.is_authentic();
        self.mesh.counters_mut().forged += u64::from(!genuine);
        genuine
    }
}

/// A table's name, its size and its bound.
#[cfg(test)]
pub(crate) type Census = (&'static str, usize, usize);
