//! Unwanted packets, on their way to the first node.

use coopcache_proto::Event;
use coopcache_proto::firewall::{Denial, Pattern, address_of};

use super::World;

impl World {
    fn denial(&self, rule: usize) -> Denial {
        let source = 2 * rule as u128;
        let pattern = Pattern([(source, source), (0, 255), (0, 65535), (0, 65535)]);
        Denial { to: address_of(&self.ids[0]), pattern }
    }

    pub(crate) fn deny(&mut self, rules: usize) {
        let denials = (0..rules).map(|rule| self.denial(rule)).collect();
        self.nodes[0].handle(self.now, Event::Denials(denials));
    }

    /// Tells the first node of its rules' hits, wherever those were dropped.
    pub(crate) fn count_hits(&mut self, hits: &[(usize, u64)]) {
        self.nodes[0].handle(self.now, Event::Dropped(hits.to_vec(), vec![]));
        self.drain(0);
    }

    /// For each node that has a way there, the nodes that would forward its packets, itself first.
    pub(crate) fn ways_to_the_first(&self) -> Vec<Vec<usize>> {
        let forwarders = |from| {
            let way = self.air.way(from, 0)?;
            Some([&[from], &way[..way.len() - 1]].concat())
        };
        (1..self.size()).filter_map(forwarders).collect()
    }

    /// After how many links a packet is dropped, unless it arrives.
    pub(crate) fn dropped_after(&self, way: &[usize], rule: usize) -> Option<usize> {
        let denial = self.denial(rule);
        way.iter().position(|&node| {
            self.nodes[node].view().firewall().is_some_and(|it| it.imported().contains_key(&denial))
        })
    }
}
