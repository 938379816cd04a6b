//! Replicas that are placed ahead of demand.

use super::Node;
use crate::{Duty, Name, ObjectKey, Replica, Time};

impl Node {
    /// The next object to fetch, within the budget. The driver must end it.
    pub fn next_replica(&mut self, now: Time) -> Option<Replica> {
        self.replication.holdings.next(now, &self.shared.catalog)
    }

    pub fn replica_ended(&mut self, replica: &Replica) {
        self.replication.holdings.ended(&mut self.shared.catalog, replica);
    }

    pub fn is_replica(&self, key: &ObjectKey) -> bool {
        self.shared.catalog.is_replica(&self.shared.catalog.name(key))
    }

    /// Those that are here, and those still to be fetched.
    pub fn replicas(&self) -> (Vec<Replica>, usize) {
        self.replication.holdings.list(&self.shared.catalog)
    }

    pub fn duty(&self) -> Duty {
        self.replication.duty(self.shared.mesh.tag())
    }

    /// Places replicas here as a delegate would, in the place of all earlier ones. Returns those
    /// that are declined.
    pub fn order_replicas(&mut self, now: Time, orders: &[(Name, u64)]) -> Vec<Name> {
        let (holdings, context) = (&mut self.replication.holdings, &mut self.shared.at(now));
        holdings.begin_round();
        let declined = holdings.order(context, orders);
        holdings.drop_unrenewed(context.catalog);
        declined
    }
}
