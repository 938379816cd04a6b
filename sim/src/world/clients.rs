//! The part of the daemon that the simulator plays: requests, transfers and the store.
//!
//! Only the searches and offers are real messages. A transfer succeeds if its path stands.

use std::collections::HashMap;
use std::time::Duration;

use coopcache_proto::content::{OPEN_END, Version};
use coopcache_proto::{
    Finding, Holding, ObjectKey, Placement, Role, Segment, Source, Take, Time, Want,
};

use super::World;

/// How long a miss keeps its client after the search, and a move takes beyond its budget's delay.
const TRANSFER_TIME: Duration = Duration::from_millis(10);
const MOVE_TIME: Duration = Duration::from_millis(2);
/// As in the daemon: searches whose sources all fail, before the origin is asked.
const MAX_SEARCHES: usize = 3;
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

/// A client's request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ask {
    pub node: usize,
    pub object: u32,
    pub size: u64,
}

/// What nodes are told of an object's demand when they get it.
#[derive(Default)]
pub(crate) enum Prior {
    #[default]
    Nothing,
    /// Each object's share of all requests, as the origin's tag.
    Tags(Vec<f32>),
    /// That share, and each node's true part of it.
    Truth(Vec<f32>, HashMap<(usize, u32), f32>),
}

#[derive(Default)]
pub(super) struct Clients {
    prior: Prior,
    objects: HashMap<ObjectKey, u32>,
}

fn key_of(object: u32) -> ObjectKey {
    ObjectKey::of(&object.to_string())
}

impl World {
    pub(crate) fn set_prior(&mut self, prior: Prior) {
        self.clients.prior = prior;
        let objects: Vec<_> = self.clients.objects.keys().copied().collect();
        for (node, key) in
            (0..self.size()).flat_map(|node| objects.iter().map(move |key| (node, key)))
        {
            if self.nodes[node].segment(key).is_some() {
                self.tell_prior(node, key);
            }
        }
    }

    /// Where the mesh has copies of an object.
    pub(crate) fn copies(&self, object: u32) -> Vec<Segment> {
        let key = key_of(object);
        self.nodes.iter().filter_map(|node| node.segment(&key)).collect()
    }

    /// Returns when the client has its object.
    pub(crate) fn request(&mut self, Ask { node, object, size }: Ask) {
        let key = key_of(object);
        self.tally.requests += 1;
        if self.nodes[node].segment(&key).is_some() {
            self.tally.nodes[node].local += size;
            self.nodes[node].requested(self.now, &key, true);
            return self.drain(node);
        }
        self.clients.objects.insert(key, object);
        let role = match self.find(node, key) {
            Some((provider, hops)) => {
                self.tally.nodes[node].peer += size;
                self.tally.nodes[provider].provided += size;
                self.tally.byte_hops += size * hops as u64;
                Role::Secondary
            }
            None => {
                self.tally.nodes[node].origin += size;
                Role::Primary
            }
        };
        self.store(node, key, size, role);
        self.drain(node);
        self.run_for(TRANSFER_TIME);
    }

    /// The member that gives the object, and its distance.
    fn find(&mut self, node: usize, key: ObjectKey) -> Option<(usize, usize)> {
        let mut avoid = Vec::new();
        for round in 0..MAX_SEARCHES {
            let (chunks, requested) = (0..OPEN_END, round == 0);
            let want = Want {
                key,
                chunks,
                version: None,
                avoid: avoid.clone(),
                requested,
                will_fetch: true,
            };
            let Some(Finding::Sources(sources)) = self.search(node, want) else { break };
            for source in sources {
                if let Some(provider) = self.reach(node, &source, &key) {
                    self.nodes[node].transferred(&source, 0, Duration::ZERO);
                    return Some((provider, source.route.len()));
                }
                self.nodes[node].transfer_failed(self.now, &source);
                avoid.push(source.node);
            }
        }
        None
    }

    fn search(&mut self, node: usize, want: Want) -> Option<Finding> {
        let id = self.nodes[node].search(self.now, want);
        self.awaited = Some((id, None));
        self.drain(node);
        while matches!(self.awaited, Some((_, None))) && self.step(self.now + FOR_EVER) {}
        self.nodes[node].end_search(self.now, id);
        self.awaited.take()?.1
    }

    fn reach(&self, node: usize, source: &Source, key: &ObjectKey) -> Option<usize> {
        let hop = |from, tag| self.by_tag.get(tag).copied().filter(|&to| self.air.joins(from, to));
        let provider = source.route.iter().try_fold(node, hop)?;
        self.nodes[provider].segment(key).map(|_| provider)
    }

    fn store(&mut self, node: usize, key: ObjectKey, size: u64, role: Role) {
        self.tell_prior(node, &key);
        let placement = Placement { key, role, size, final_size: size };
        if self.nodes[node].place(self.now, placement).is_some() {
            let (version, fresh_until) = (Version([0; 16]), Time::START + FOR_EVER);
            let holding = Holding { version, fresh_until, part: None };
            self.nodes[node].set_holding(self.now, &key, Some(holding));
        }
    }

    fn tell_prior(&mut self, node: usize, key: &ObjectKey) {
        let object = || self.clients.objects[key];
        match &self.clients.prior {
            Prior::Nothing => {}
            Prior::Tags(shares) => self.nodes[node].set_popularity(key, shares[object() as usize]),
            Prior::Truth(shares, own) => {
                let own = own.get(&(node, object())).copied().unwrap_or(0.0);
                self.nodes[node].set_true_rates(key, shares[object() as usize], own);
            }
        }
    }

    pub(super) fn time_to_move(&mut self, node: usize, take: &Take) -> Duration {
        let ends = [node, self.by_tag[&take.giver.tag()]];
        let [here, there] = ends.map(|end| self.nodes[end].pace_move(self.now, take.size));
        here.max(there) + MOVE_TIME
    }

    pub(super) fn end_move(&mut self, node: usize, take: &Take) {
        let giver = self.by_tag[&take.giver.tag()];
        self.tally.moved += take.size;
        let key = self.nodes[giver].key_of(&take.name).filter(|_| self.air.joins(node, giver));
        if let Some(key) = key {
            self.store(node, key, take.size, Role::Primary);
        }
        self.nodes[node].take_ended(self.now, take);
        self.drain(node);
    }
}
