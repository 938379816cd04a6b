//! What regions and replication need of a driver.

use coopcache_proto::{Event, Finding, Name, RegionEdit, Role, Time};

use super::store::key_of;
use super::{Ask, Field, World};

impl World {
    /// Has the first node cut the field into squares of about ten nodes, or as many as there can be.
    pub(super) fn draw_regions(&mut self) {
        let side = self.air.side().unwrap_or(1.0);
        let across = (self.size() as f64 / 10.0).sqrt().round().clamp(1.0, 5.0) as usize;
        let admin = self.ids[0];
        self.nodes.iter_mut().for_each(|node| node.handle(Time::START, Event::Admins(vec![admin])));
        self.tell_positions();
        // The extra metre keeps every node off the grid's far edges.
        let corner = |row: usize, column: usize| {
            Field::position([row, column].map(|at| at as f64 * (side + 1.0) / across as f64))
        };
        for (row, column) in (0..across * across).map(|number| (number / across, number % across)) {
            let corners = [corner(row, column), corner(row + 1, column + 1)];
            let edit = RegionEdit::Add { name: format!("{row}-{column}"), corners };
            self.nodes[0].edit_regions(self.now, edit).expect("a grid's boxes do not overlap");
        }
        (0..self.size()).for_each(|node| self.drain(node));
        self.run_for(super::TIME_TO_MEET);
    }

    pub(super) fn tell_positions(&mut self) {
        for (node, position) in self.nodes.iter_mut().zip(self.air.positions()) {
            node.handle(self.now, Event::Position(Some(position)));
        }
    }

    /// A node sees at once that the origin has changed an object, as its author would.
    pub(crate) fn publish(&mut self, ask: Ask) {
        self.origin.change(ask.object);
        let version = super::store::version(self.origin.version(ask.object, self.now));
        let _ = self.nodes[ask.node].report_change(self.now, &key_of(ask.object), Some(version));
        self.invalidate(ask.node, &key_of(ask.object), Some(version), Default::default());
        self.drain(ask.node);
    }

    /// Orders replicas at a node, as a delegate would.
    pub(crate) fn order_replicas(&mut self, node: usize, objects: &[(u32, u64)]) {
        let name_of = |object| self.nodes[node].view().name_of(&key_of(object));
        let orders = Vec::from_iter(objects.iter().map(|&(object, size)| (name_of(object), size)));
        self.nodes[node].order_replicas(self.now, &orders);
        self.drain(node);
    }

    /// Fetches replicas from members only. The daemon would also go to the origin for objects that
    /// its own clients have asked for.
    pub(crate) fn fetch_replicas(&mut self) {
        while let Some(node) = self.wanting_replicas.pop() {
            while let Some(replica) = self.nodes[node].next_replica(self.now) {
                self.copy(node, replica.name);
                self.nodes[node].handle(self.now, Event::ReplicaEnded(replica));
            }
        }
    }

    fn copy(&mut self, node: usize, name: Name) -> Option<()> {
        let search = self.nodes[node].search_for_name(self.now, name, Vec::new());
        let Finding::Sources(sources) = self.outcome(node, search)? else { return None };
        let path = sources.iter().find_map(|source| self.path(node, source))?;
        let provider = *path.last()?;
        let ask = self.ask_for(node, &self.nodes[provider].view().key_of(&name)?)?;
        self.store(ask, Role::Secondary, self.held(provider, ask.object)?);
        self.tally.moved += ask.size;
        self.tally.replica_byte_hops += ask.size * path.len() as u64;
        self.count_transfer(ask.size, path.len());
        Some(())
    }
}
