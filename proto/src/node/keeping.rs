//! Keeping objects, and moving last copies.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Node;
use crate::{
    DemandClock, Holding, Name, NodeId, ObjectKey, Placement, Segment, Standing, Stored, Take, Time,
};

impl Node {
    /// Counts a client's request that began no search. If it is `shareable`, neighbours hear of it.
    pub fn requested(&mut self, now: Time, key: &ObjectKey, shareable: bool) {
        let name = self.shared.catalog.name(key);
        self.shared.catalog.requested(name);
        if shareable {
            self.replication.count(name);
        }
        if shareable && self.member_count() > 1 && self.hits.count(name) {
            self.shared.mesh.hurry_beacon(now);
        }
    }

    /// Takes the origin's word on the share of all requests that an object gets.
    pub fn set_popularity(&mut self, key: &ObjectKey, share: f32) {
        self.shared.catalog.set_prior(self.shared.catalog.name(key), share, None);
    }

    /// The same where the truth is known, as in a simulation: `own` is this node's part of `share`.
    pub fn set_true_rates(&mut self, key: &ObjectKey, share: f32, own: f32) {
        self.shared.catalog.set_prior(self.shared.catalog.name(key), share, Some(own));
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

    /// Says what peers can have of a placed object.
    pub fn set_holding(&mut self, now: Time, key: &ObjectKey, holding: Option<Holding>) {
        let name = self.shared.catalog.name(key);
        let mut context = self.shared.at(now);
        context.catalog.set_holding(name, holding);
        if let Some(route) = context.catalog.relieved_keeper(&name) {
            context.relieve(route, name);
        }
    }

    pub fn removed(&mut self, key: &ObjectKey) {
        self.shared.catalog.remove(&self.shared.catalog.name(key));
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

    /// Resources that are never evicted, in any variant.
    pub fn set_pins(&mut self, pins: BTreeSet<ObjectKey>) {
        self.shared.catalog.set_pins(pins);
    }

    pub fn name_of(&self, key: &ObjectKey) -> Name {
        self.shared.catalog.name(key)
    }

    /// The held object that a peer means by `name`.
    pub fn key_of(&self, name: &Name) -> Option<ObjectKey> {
        self.shared.catalog.key_of(name)
    }

    pub fn segment(&self, key: &ObjectKey) -> Option<Segment> {
        self.shared.catalog.segment(&self.shared.catalog.name(key))
    }

    /// An object's standing, which counts as saved from now on.
    pub fn save_standing(&mut self, key: &ObjectKey) -> Option<Standing> {
        let name = self.shared.catalog.name(key);
        self.shared.catalog.mark_saved(&name);
        self.shared.catalog.standing(&name)
    }

    /// To be saved with the standings, and taken after them.
    pub fn demand_clock(&self) -> DemandClock {
        self.shared.catalog.demand_clock()
    }

    /// The objects whose standing has changed since the last call.
    pub fn take_unsaved(&mut self) -> Vec<ObjectKey> {
        self.shared.catalog.take_unsaved()
    }

    pub fn used_bytes(&self) -> u64 {
        self.shared.catalog.used()
    }

    pub fn lambda(&self) -> Option<f64> {
        self.shared.catalog.lambda()
    }
}

/// Moving last copies.
impl Node {
    /// Whether this node has offered the object to `taker`, who may then have it for no receipt.
    pub fn is_given_to(&self, name: &Name, taker: &NodeId) -> bool {
        self.moves.is_given_to(name, taker.tag())
    }

    /// How long the budget holds back these bytes of a move, in or out.
    pub fn pace_move(&mut self, now: Time, bytes: u64) -> Duration {
        self.moves.pace(now, bytes)
    }

    /// To be called once for each [`Event::Take`], whether the object was stored or not.
    pub fn take_ended(&mut self, now: Time, take: &Take) {
        let (moves, mut context) = (&mut self.moves, self.shared.at(now));
        moves.take_ended(&mut context, take);
    }
}
