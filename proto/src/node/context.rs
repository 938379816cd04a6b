//! The parts of a node that every scheme works with.

use crate::catalog::Catalog;
use crate::identity::Statement;
use crate::mesh::{Mesh, Relay};
use crate::search::Guide;
use crate::wire::{Carrier, Course, Duplicate, RecordBody};
use crate::{Identity, Name, Position, Power, Signed, Tag, Time};

pub(super) struct Shared {
    pub identity: Identity,
    pub mesh: Mesh,
    pub relay: Relay,
    pub catalog: Catalog,
    pub guide: Guide,
    pub power: Power,
}

/// Those parts, lent out for one moment.
pub(crate) struct Context<'a> {
    pub now: Time,
    pub identity: &'a Identity,
    pub mesh: &'a mut Mesh,
    pub relay: &'a mut Relay,
    pub catalog: &'a mut Catalog,
    pub guide: &'a mut Guide,
    pub power: Power,
}

impl Shared {
    pub(super) fn at(&mut self, now: Time) -> Context<'_> {
        let Self { identity, mesh, relay, catalog, guide, power } = self;
        catalog.set_time(now);
        Context { now, identity, mesh, relay, catalog, guide, power: *power }
    }
}

impl Context<'_> {
    /// Tells the member at the end of `route` that its copy is not the one that the mesh relies on.
    pub(crate) fn relieve(&mut self, route: Vec<Tag>, name: Name) {
        let notice = self.identity.sign(&Duplicate { name }).to_record();
        Relay::send(self.mesh, Course::Path(route), notice);
    }

    /// Floods a carrier that has reached its region, inside that.
    pub(crate) fn spread_in(&mut self, region: Position, carrier: &Carrier) {
        let outside = self.guide.regions.neighbours_outside(self.mesh, region);
        Relay::spread(self.mesh, carrier, &outside);
    }

    /// Whether `node` has signed the statement. A forgery is counted.
    pub(crate) fn is_from<T: Statement>(&mut self, node: Tag, signed: &Signed<T>) -> bool {
        let genuine = signed.signer().tag() == node && signed.is_authentic();
        self.mesh.counters_mut().forged += u64::from(!genuine);
        genuine
    }
}
