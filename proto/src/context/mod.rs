//! What the schemes get from their node, and the actions that they give back.

mod action;

pub use action::{Action, Finding, HeldLater, Take};

use crate::catalog::Catalog;
use crate::mesh::{Mesh, Relay};
use crate::security::Statement;
use crate::wire::{Carrier, Course, Duplicate, RecordBody};
use crate::{Identity, Name, Power, SearchId, Signed, Tag, Time};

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
    /// Sends records from this node, and returns the id of their carrier.
    pub(crate) fn send(&mut self, course: Course, records: Vec<u8>) -> [u8; 8] {
        Relay::send(self.mesh, course, records)
    }

    /// Sends records back to the source of `carrier`.
    pub(crate) fn reply(&mut self, carrier: &Carrier, records: Vec<u8>) {
        self.send(Course::Path(carrier.way_back()), records);
    }

    pub(crate) fn new_search_id(&mut self) -> SearchId {
        SearchId(self.mesh.random().bytes())
    }

    /// Tells the member at the end of `route` that its copy is not the one that the mesh relies on.
    pub(crate) fn relieve(&mut self, route: Vec<Tag>, name: Name) {
        let notice = self.identity.sign(&Duplicate { name }).to_record();
        self.send(Course::Path(route), notice);
    }

    /// Whether `node` has signed the statement. A forgery is counted.
    pub(crate) fn is_from<T: Statement>(&mut self, node: Tag, signed: &Signed<T>) -> bool {
        let genuine = signed.signer().tag() == node && signed.is_authentic();
        self.mesh.counters_mut().forged += u64::from(!genuine);
        genuine
    }

    /// Whether the node that the carrier set out from has signed the statement.
    pub(crate) fn is_from_source(
        &mut self,
        carrier: &Carrier,
        signed: &Signed<impl Statement>,
    ) -> bool {
        carrier.trail.first().is_some_and(|&source| self.is_from(source, signed))
    }
}
