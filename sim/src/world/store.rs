//! The daemon's store, as the simulator plays it.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use coopcache_proto::object::Version;
use coopcache_proto::{
    ChunkSet, Event, Holding, ObjectKey, Passing, Placement, Role, Segment, Take, Time,
};

use super::{Ask, FOR_EVER, World};

/// How long a move takes beyond its budget's delay.
const MOVE_TIME: Duration = Duration::from_millis(2);

/// What nodes are told of an object's demand when they get it.
#[derive(Default)]
pub(crate) enum Prior {
    #[default]
    Nothing,
    /// Each object's share of all requests, as the origin's tag.
    Tags(Vec<f32>),
    /// Each object's share of all requests, and each node's true part of it.
    Truth(Vec<f32>, HashMap<(usize, u32), f32>),
}

#[derive(Clone, Copy)]
pub(super) struct Edition {
    pub version: u32,
    /// When the origin last vouched for it.
    pub confirmed: Time,
    pub fresh_until: Time,
}

impl Edition {
    /// The one edition of an object that never changes.
    pub(super) fn lasting() -> Self {
        Self { version: 0, confirmed: Time::START, fresh_until: Time::START + FOR_EVER }
    }

    pub(super) fn version(&self) -> Version {
        version(self.version)
    }
}

pub(super) fn version(number: u32) -> Version {
    Version(u128::from(number).to_le_bytes())
}

#[derive(Default)]
pub(super) struct Stores {
    prior: Prior,
    /// The number and the size of each object.
    objects: HashMap<ObjectKey, (u32, u64)>,
    /// What each node got last of each object that changes.
    editions: HashMap<(usize, u32), Edition>,
    /// What each node got of each object that it did not get whole.
    pub parts: HashMap<(usize, u32), ChunkSet>,
    /// The runs of chunks that wait to be handed on, and whether one is being.
    pub passing: VecDeque<(usize, Passing)>,
    pub is_passing: bool,
}

pub(super) fn key_of(object: u32) -> ObjectKey {
    ObjectKey::of(&object.to_string())
}

impl World {
    pub(crate) fn set_prior(&mut self, prior: Prior) {
        self.stores.prior = prior;
        let objects: Vec<_> = self.stores.objects.iter().map(|(key, it)| (*key, it.0)).collect();
        for node in 0..self.size() {
            for (key, object) in &objects {
                if self.nodes[node].view().segment(key).is_some() {
                    self.tell_prior(node, key, *object);
                }
            }
        }
    }

    /// Puts an object into a cache, as if it had been fetched long ago.
    pub(crate) fn stock(&mut self, ask: Ask) {
        self.store(ask, Role::Primary, Edition::lasting());
    }

    /// Where the mesh has copies of an object.
    pub(crate) fn copies(&self, object: u32) -> Vec<Segment> {
        let key = key_of(object);
        self.nodes.iter().filter_map(|node| node.view().segment(&key)).collect()
    }

    /// The bytes that all nodes hold together.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.nodes.iter().map(|node| node.view().used_bytes()).sum()
    }

    /// The request that a node would make for an object that has been seen.
    pub(super) fn ask_for(&self, node: usize, key: &ObjectKey) -> Option<Ask> {
        self.stores.objects.get(key).map(|&(object, size)| Ask { node, object, size })
    }

    /// A node's whole copy.
    pub(super) fn held(&self, node: usize, object: u32) -> Option<Edition> {
        self.nodes[node].view().segment(&key_of(object))?;
        let edition = self.stores.editions.get(&(node, object)).copied();
        (!self.stores.parts.contains_key(&(node, object)))
            .then(|| edition.unwrap_or(Edition::lasting()))
    }

    /// Notes an object's size, and tells the node what it may know of its demand.
    pub(super) fn introduce(&mut self, Ask { node, object, size }: Ask) -> ObjectKey {
        let key = key_of(object);
        self.stores.objects.insert(key, (object, size));
        self.tell_prior(node, &key, object);
        key
    }

    pub(super) fn store(
        &mut self,
        ask @ Ask { node, object, size }: Ask,
        role: Role,
        edition: Edition,
    ) {
        let placement = Placement { key: self.introduce(ask), role, size, final_size: size };
        if self.nodes[node].place(self.now, placement).is_some() {
            self.stores.parts.remove(&(node, object));
            self.set_edition(node, object, edition);
        }
        self.drain(node);
    }

    pub(super) fn set_edition(&mut self, node: usize, object: u32, edition: Edition) {
        if self.origin.lifetime(object).is_some() {
            self.stores.editions.insert((node, object), edition);
        }
        let holding =
            Holding { version: edition.version(), fresh_until: edition.fresh_until, part: None };
        self.nodes[node].handle(self.now, Event::Holding(key_of(object), Some(holding)));
    }

    /// A member has reported, `age` ago, that the origin has `version`.
    pub(super) fn invalidate(
        &mut self,
        node: usize,
        key: &ObjectKey,
        version: Option<Version>,
        age: Duration,
    ) {
        let Some(Ask { object, .. }) = self.ask_for(node, key) else { return };
        let is_outdated =
            |held: &Edition| Some(held.version()) != version && self.now - held.confirmed >= age;
        if let Some(held) = self.held(node, object).filter(is_outdated) {
            self.set_edition(node, object, Edition { fresh_until: self.now, ..held });
        }
    }

    pub(super) fn invalidate_all(&mut self, node: usize) {
        let own = self.stores.editions.iter_mut().filter(|((holder, _), _)| *holder == node);
        own.for_each(|(_, edition)| edition.fresh_until = edition.fresh_until.min(self.now));
    }

    fn tell_prior(&mut self, node: usize, key: &ObjectKey, object: u32) {
        let event = match &self.stores.prior {
            Prior::Nothing => return,
            Prior::Tags(shares) => Event::Popularity(*key, shares[object as usize]),
            Prior::Truth(shares, own) => {
                let own = own.get(&(node, object)).copied().unwrap_or(0.0);
                Event::TrueRates(*key, shares[object as usize], own)
            }
        };
        self.nodes[node].handle(self.now, event);
    }

    pub(super) fn time_to_move(&mut self, node: usize, take: &Take) -> Duration {
        if take.part.is_some() {
            return MOVE_TIME;
        }
        let ends = [node, self.by_tag[&take.giver.tag()]];
        let [here, there] = ends.map(|end| self.nodes[end].pace_move(self.now, take.size));
        here.max(there) + MOVE_TIME
    }

    pub(super) fn end_move(&mut self, node: usize, take: &Take) {
        let giver = self.by_tag[&take.giver.tag()];
        self.tally.moved += take.size;
        self.count_transfer(take.size, 1);
        let key =
            self.nodes[giver].view().key_of(&take.name).filter(|_| self.air.joins(node, giver));
        if take.part.is_some() {
            self.air.joins(node, giver).then(|| self.take_part(node, giver, take));
        } else if let Some(ask) = key.and_then(|key| self.ask_for(node, &key))
            && let Some(edition) = self.held(giver, ask.object)
        {
            self.store(ask, Role::Primary, edition);
        }
        self.nodes[node].handle(self.now, Event::TakeEnded(take.clone()));
        self.drain(node);
    }
}
