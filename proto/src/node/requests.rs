//! What a driver asks of a node, and needs the answer to at once.

use std::ops::Range;
use std::time::Duration;

use super::Node;
use crate::object::Version;
use crate::{
    DemandClock, Intake, Name, NodeId, ObjectKey, Passing, Placement, Power, RegionEdit,
    RegionError, Replica, SearchId, Standing, Stored, Time, TooManyReports, Want,
};

impl Node {
    /// Begins a search, which reports by [`crate::Action::Found`]. The driver must end it.
    pub fn search(&mut self, now: Time, want: Want) -> SearchId {
        if want.requested {
            let name = self.shared.catalog.name(&want.key);
            self.shared.catalog.requested(name);
            self.replication.count(name);
        }
        self.searches.start(&mut self.shared.with_guide(now), want)
    }

    /// Claims a download that has already begun. The search finds nobody at once, without waiting.
    pub fn claim(&mut self, now: Time, want: Want) -> SearchId {
        self.searches.claim(&mut self.shared.with_guide(now), want)
    }

    /// Begins a search for a replica, whose URL is not known, or for a service such as [`Name::UPLINK`].
    pub fn search_for_name(&mut self, now: Time, name: Name, avoid: Vec<NodeId>) -> SearchId {
        self.searches.start_for_name(&mut self.shared.with_guide(now), name, avoid)
    }

    /// The object here that a new member of this family is best rebuilt from.
    pub fn base_for_upgrade(&mut self, family: &ObjectKey) -> Option<ObjectKey> {
        let catalog = &mut self.shared.catalog;
        let family = catalog.name(family);
        catalog.note_upgrade(family);
        catalog.key_of(&catalog.base_in(family)?)
    }

    /// Asks a changeable copy's home region for changes, if that is due. The driver awaits the end
    /// of that search, and then asks [`super::View::is_outdated`].
    pub fn poll_for_changes(&mut self, now: Time, key: &ObjectKey) -> Option<SearchId> {
        let resource = self.shared.catalog.name(&key.resource());
        self.invalidation.poll(&mut self.shared.with_guide(now), resource)
    }

    /// Tells the mesh that the origin now has this version of an object, or with `None` that no
    /// copy of it is to be relied on. A version that was just reported is not reported again.
    pub fn report_change(
        &mut self,
        now: Time,
        key: &ObjectKey,
        version: Option<Version>,
    ) -> Result<(), TooManyReports> {
        self.invalidation.report(&mut self.shared.with_guide(now), key, version)
    }

    pub fn edit_regions(&mut self, now: Time, edit: RegionEdit) -> Result<(), RegionError> {
        self.shared.guide.regions.edit(&self.shared.identity, edit)?;
        self.tell_of_regions(now);
        Ok(())
    }

    /// Admits an object or lets it grow. Returns the objects that the driver must delete for it,
    /// or `None` if it is not worth the room.
    pub fn place(&mut self, now: Time, placement: Placement) -> Option<Vec<ObjectKey>> {
        let (moves, mut context) = (&mut self.moves, self.shared.at(now));
        self.replication.note_size(context.catalog, &placement);
        let outlet = moves.outlet_for(&context, &placement);
        let victims = context.catalog.place(placement, outlet);
        moves.begin(&mut context);
        victims
    }

    /// How many bytes from the start of a download are worth their room here. It evicts nothing.
    pub fn share_to_keep(&mut self, now: Time, intake: Intake) -> u64 {
        self.moves.share_to_keep(&mut self.shared.at(now), &intake)
    }

    /// Offers chunks of a download to the neighbours. If this returns `true`, the driver holds
    /// them ready until [`crate::Action::HandedOn`].
    pub fn hand_on(&mut self, now: Time, passing: Passing) -> bool {
        self.moves.hand_on(&mut self.shared.at(now), passing)
    }

    /// The part that a neighbour has come for. The driver reports on it by `Event::Giving`.
    pub fn begin_part(&mut self, name: &Name, taker: &NodeId) -> Option<(ObjectKey, Range<u32>)> {
        self.moves.begin_part(name, taker.tag())
    }

    /// Takes over stored objects. Returns those that no longer fit.
    pub fn restore(
        &mut self,
        now: Time,
        clock: DemandClock,
        objects: impl Iterator<Item = Stored>,
    ) -> Vec<ObjectKey> {
        self.shared.at(now).catalog.restore(clock, objects)
    }

    /// Returns the objects that no longer fit.
    pub fn set_capacity(&mut self, capacity: u64) -> Vec<ObjectKey> {
        self.shared.catalog.set_capacity(capacity)
    }

    /// An object's standing, which counts as saved from now on.
    pub fn save_standing(&mut self, key: &ObjectKey) -> Option<Standing> {
        let name = self.shared.catalog.name(key);
        self.shared.catalog.mark_saved(&name);
        self.shared.catalog.standing(&name)
    }

    /// Some of the objects whose standing has changed. The driver calls this until it gives `None`.
    pub fn take_unsaved(&mut self) -> Option<Vec<ObjectKey>> {
        self.shared.catalog.take_unsaved()
    }

    /// How long the budget holds back these bytes of a move, in or out.
    pub fn pace_move(&mut self, now: Time, bytes: u64) -> Duration {
        self.moves.pace(now, bytes)
    }

    /// Whether to keep an object that is being multicast for others.
    pub fn wants_unasked(&mut self, now: Time, name: &Name, size: u64) -> bool {
        self.shared.power == Power::Ample
            && self.shared.at(now).catalog.is_worth_prefetching(name, size)
    }

    /// The next replica to fetch, within the budget. The driver must end it.
    pub fn next_replica(&mut self, now: Time) -> Option<Replica> {
        self.replication.holdings.next(now, &self.shared.catalog)
    }

    /// Replaces all earlier orders for replicas here, as a delegate would. Returns the names of the
    /// replicas that this node declines.
    pub fn order_replicas(&mut self, now: Time, orders: &[(Name, u64)]) -> Vec<Name> {
        let (holdings, context) = (&mut self.replication.holdings, &mut self.shared.at(now));
        holdings.begin_round();
        let declined = holdings.order(context, orders);
        holdings.drop_unrenewed(context.catalog);
        declined
    }
}
