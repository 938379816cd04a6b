//! The daemon's requests and transfers, as the simulator plays them.
//!
//! Only the searches and offers are real messages. A transfer succeeds if its path stands.

use std::time::Duration;

use coopcache_proto::object::OPEN_END;
use coopcache_proto::{Energy, Event, Finding, NodeId, Role, SearchId, Source, Want};

use super::store::{Edition, key_of};
use super::{FOR_EVER, World};

/// How long a miss keeps its client after the search.
const TRANSFER_TIME: Duration = Duration::from_millis(10);

/// A client's request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ask {
    pub node: usize,
    pub object: u32,
    pub size: u64,
}

impl Ask {
    pub(super) fn want(&self, requested: bool, avoid: Vec<NodeId>) -> Want {
        Want {
            key: key_of(self.object),
            chunks: 0..OPEN_END,
            version: None,
            avoid,
            requested,
            will_fetch: true,
            thorough: false,
        }
    }
}

impl World {
    /// Returns when the client has its object, unless it is willing to wait or there are lines.
    pub(crate) fn request(&mut self, ask: Ask) {
        self.fetch_replicas();
        self.tally.requests += 1;
        if self.held(ask.node, ask.object).is_some() {
            self.poll_for_changes(ask);
        }
        if self.serve_locally(ask) {
            return;
        }
        if self.asks_only_on_the_way && self.tolerable_delay.is_none() {
            let is_found = self.find_on_the_way(ask);
            self.tally.searches += 1;
            self.tally.found += u64::from(is_found);
            (!is_found).then(|| self.download(ask));
        } else {
            self.begin_download(ask);
            if !self.is_one_at_a_time() {
                return;
            }
            self.run_downloads();
        }
        self.finish_passing();
        self.run_for(TRANSFER_TIME);
    }

    pub(super) fn serve_locally(&mut self, ask @ Ask { node, object, size }: Ask) -> bool {
        let Some(held) = self.held(node, object).filter(|held| self.now < held.fresh_until) else {
            return false;
        };
        self.tally.nodes[node].local += size;
        self.count_hit(ask, held);
        self.nodes[node].handle(self.now, Event::Requested(key_of(object), true));
        self.drain(node);
        true
    }

    fn count_hit(&mut self, ask: Ask, edition: Edition) {
        self.tally.hits += 1;
        self.tally.stale_hits +=
            u64::from(edition.version != self.origin.version(ask.object, self.now));
    }

    pub(super) fn poll_for_changes(&mut self, Ask { node, object, .. }: Ask) {
        if self.origin.lifetime(object).is_some()
            && let Some(id) = self.nodes[node].poll_for_changes(self.now, &key_of(object))
        {
            self.outcome(node, id);
        }
    }

    pub(super) fn outcome(&mut self, node: usize, id: SearchId) -> Option<Finding> {
        self.awaited = Some((id, None));
        self.drain(node);
        while matches!(self.awaited, Some((_, None))) && self.step(self.now + FOR_EVER) {}
        self.nodes[node].handle(self.now, Event::SearchEnded(id));
        self.awaited.take()?.1
    }

    /// Takes the object from the node at the end of `path`, if that node has a usable copy.
    pub(super) fn take_over(
        &mut self,
        ask @ Ask { node, object, .. }: Ask,
        path: &[usize],
    ) -> bool {
        let theirs = path.last().and_then(|&provider| self.held(provider, object));
        let theirs = theirs.filter(|it| self.is_usable(node, object, it));
        theirs.inspect(|theirs| self.receive(ask, path, *theirs)).is_some()
    }

    pub(super) fn receive(
        &mut self,
        ask @ Ask { node, object, size }: Ask,
        path: &[usize],
        theirs: Edition,
    ) {
        let Some((_, relays)) = path.split_last() else { return };
        let is_new = self.held(node, object).is_none_or(|ours| ours.version != theirs.version);
        let bytes = if is_new { size } else { 0 };
        self.count_from_peer(node, bytes, path);
        self.count_hit(ask, theirs);
        self.tally.nodes[node].local += size - bytes;
        self.store(ask, Role::Secondary, theirs);
        self.pass_through(relays, ask, theirs);
    }

    pub(super) fn count_from_peer(&mut self, node: usize, bytes: u64, path: &[usize]) {
        self.count_transfer(bytes, path.len());
        self.tally.nodes[node].peer += bytes;
        path.last().inspect(|&&provider| self.tally.nodes[provider].provided += bytes);
        self.tally.byte_hops += bytes * path.len() as u64;
    }

    /// Returns the way to the gateway that the bytes took.
    pub(super) fn count_from_origin(
        &mut self,
        Ask { node, size, .. }: Ask,
        bytes: u64,
    ) -> Vec<usize> {
        self.tally.transfer_energy +=
            self.energy.send.of(Energy::HEAD) + self.energy.receive.of(Energy::HEAD + bytes);
        self.tally.stretch += (2 * Energy::HEAD + bytes) as f64 / size as f64;
        self.tally.nodes[node].origin += bytes;
        let way = self.way_to_gateway(node);
        self.count_transfer(bytes, way.len());
        self.tally.origin_byte_hops += bytes * (way.len() as u64 + 1);
        way
    }

    fn is_usable(&self, node: usize, object: u32, copy: &Edition) -> bool {
        let (view, age) = (self.nodes[node].view(), self.now - copy.confirmed);
        self.now < copy.fresh_until
            && !view.is_outdated(self.now, &key_of(object), copy.version(), age)
    }

    fn pass_through(&mut self, relays: &[usize], ask: Ask, edition: Edition) {
        for &relay in relays {
            if self.keeps_passing[relay].is_some_and(|largest| ask.size <= largest) {
                self.nodes[relay].handle(self.now, Event::Requested(key_of(ask.object), false));
                self.store(Ask { node: relay, ..ask }, Role::Secondary, edition);
            }
        }
    }

    /// Path caching asks nobody, but whoever is on the way to the gateway may answer.
    fn find_on_the_way(&mut self, ask: Ask) -> bool {
        let way = self.way_to_gateway(ask.node);
        self.nodes[ask.node].handle(self.now, Event::Requested(key_of(ask.object), false));
        let has_it =
            |&node: &usize| self.held(node, ask.object).is_some_and(|it| self.now < it.fresh_until);
        let Some(hops) = way.iter().position(has_it) else { return false };
        self.nodes[way[hops]].handle(self.now, Event::Requested(key_of(ask.object), false));
        self.take_over(ask, &way[..=hops])
    }

    fn way_to_gateway(&self, node: usize) -> Vec<usize> {
        let way =
            |gateway| self.air.way(node, gateway).or_else(|| self.air.broken_way(node, gateway));
        self.gateway.and_then(way).unwrap_or_default()
    }

    /// The nodes on a source's route, if all its links stand.
    pub(super) fn path(&self, mut from: usize, source: &Source) -> Option<Vec<usize>> {
        let hop = |tag| {
            from = self.by_tag.get(tag).copied().filter(|&to| self.air.joins(from, to))?;
            Some(from)
        };
        source.route.iter().map(hop).collect()
    }

    /// Fetches the object from the origin, or has the origin confirm the node's copy.
    pub(super) fn download(&mut self, ask @ Ask { node, object, size }: Ask) -> Edition {
        let (version, old) = (self.origin.version(object, self.now), self.held(node, object));
        let fresh_until = self.now + self.origin.lifetime(object).unwrap_or(FOR_EVER);
        let edition = Edition { version, confirmed: self.now, fresh_until };
        let is_new = old.is_none_or(|old| old.version != version);
        let bytes = if is_new { size } else { 0 };
        self.tally.nodes[node].local += size - bytes;
        let way = self.count_from_origin(ask, bytes);
        self.pass_through(&way, ask, edition);
        if is_new && old.is_some() {
            let _ =
                self.nodes[node].report_change(self.now, &key_of(object), Some(edition.version()));
        }
        match self.origin.lifetime(object) {
            None if old.is_none() => self.keep_or_hand_on(ask, Role::Primary, vec![ask.chunks()]),
            _ => self.store(ask, if is_new { Role::Primary } else { Role::Secondary }, edition),
        }
        if is_new && self.broadcasts_downloads {
            (0..self.size()).for_each(|node| self.overhear(Ask { node, ..ask }, edition));
        }
        edition
    }

    fn overhear(&mut self, ask @ Ask { node, object, size }: Ask, edition: Edition) {
        let name = self.nodes[node].view().name_of(&key_of(object));
        if self.held(node, object).is_none()
            && self.nodes[node].wants_unasked(self.now, &name, size)
        {
            self.tally.transfer_energy += self.energy.receive.of(Energy::HEAD + size);
            self.store(ask, Role::Secondary, edition);
        }
    }

    /// A request and its reply cross each hop.
    pub(super) fn count_transfer(&mut self, size: u64, hops: usize) {
        let crossing = |bytes| self.energy.send.of(bytes) + self.energy.receive.of(bytes);
        self.tally.transfer_energy +=
            hops as f64 * (crossing(Energy::HEAD) + crossing(Energy::HEAD + size));
    }
}
