//! Requests that wait for a member. They search when a neighbour comes, and at their deadline.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use coopcache_proto::{Finding, SearchId, Want};

use super::{Alarm, Ask, World};

struct Waiting {
    ask: Ask,
    is_searching: bool,
    is_due: bool,
}

#[derive(Default)]
pub(super) struct Waits {
    /// By node, and then in turn.
    all: BTreeMap<(usize, u64), Waiting>,
    begun: u64,
    searches: HashMap<SearchId, u64>,
    /// What is to be seen to once the present event has been handled.
    pub found: Vec<(usize, SearchId, Finding)>,
    pub met: Vec<usize>,
}

impl Waits {
    pub(super) fn expects(&self, search: &SearchId) -> bool {
        self.searches.contains_key(search)
    }

    fn of(&self, node: usize) -> impl Iterator<Item = u64> {
        self.all.range((node, 0)..(node + 1, 0)).map(|(&(_, number), _)| number)
    }
}

impl World {
    pub(super) fn await_company(&mut self, ask: Ask, delay: Duration) {
        self.waits.begun += 1;
        let number = self.waits.begun;
        self.waits
            .all
            .insert((ask.node, number), Waiting { ask, is_searching: false, is_due: false });
        self.alarms.push(Reverse((self.now + delay, Alarm::Deadline(ask.node, number))));
        self.search_again(ask.node, number, true);
    }

    /// The daemon beacons often all the time that it waits. Doing so only when there is someone to
    /// hear it finds the same neighbours, and spares the simulator the rest.
    pub(crate) fn come_into_range(&mut self, node: usize) {
        if self.waits.of(node).next().is_some() {
            self.nodes[node].set_looking_around(self.now, true);
            self.nodes[node].set_looking_around(self.now, false);
            self.drain(node);
        }
    }

    pub(super) fn reach_deadline(&mut self, node: usize, number: u64) {
        if let Some(waiting) = self.waits.all.get_mut(&(node, number)) {
            waiting.is_due = true;
            self.search_again(node, number, false);
        }
    }

    fn search_again(&mut self, node: usize, number: u64, requested: bool) {
        let Some(waiting) = self.waits.all.get_mut(&(node, number)) else { return };
        if !std::mem::replace(&mut waiting.is_searching, true) {
            let want = Want { will_fetch: false, ..waiting.ask.want(requested, Vec::new()) };
            self.waits.searches.insert(self.nodes[node].search(self.now, want), number);
            self.drain(node);
        }
    }

    pub(super) fn see_to_waits(&mut self) {
        while let Some(node) = self.waits.met.pop() {
            for number in Vec::from_iter(self.waits.of(node)) {
                self.search_again(node, number, false);
            }
        }
        while let Some((node, search, finding)) = self.waits.found.pop() {
            let Some(number) = self.waits.searches.remove(&search) else { continue };
            self.nodes[node].end_search(self.now, search);
            let Some(waiting) = self.waits.all.remove(&(node, number)) else { continue };
            let sources =
                if let Finding::Sources(sources) = finding { sources } else { Vec::new() };
            // An earlier request may have brought it.
            if self.serve_locally(waiting.ask) || self.read_from(waiting.ask, &sources) {
                continue;
            }
            if waiting.is_due {
                self.download(waiting.ask);
            } else {
                self.waits.all.insert((node, number), Waiting { is_searching: false, ..waiting });
            }
        }
    }
}
