//! Takes carriers beyond the first hop: floods, and messages along a path.
//!
//! A carrier records its trail, so an answer finds its way back with no state in the relays.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::{Insistence, Mesh};
use crate::codec::Malformed;
use crate::wire::{Carrier, Course, RecordBody};
use crate::{MAX_HOPS, PathCost, SearchId, Tag, Time};

const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const MAX_WAITING: usize = 256;
/// A second copy of a flood is worth a second answer if its path costs at most this much of the first's.
const CLEARLY_CHEAPER: f32 = 0.7;

type CarrierId = [u8; 8];

/// What a carrier means to the node that it has reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// The carrier has come here for the first time.
    New,
    /// A flood has come again, by a better path.
    Cheaper,
    /// The carrier was only passing through, and has been sent on.
    Passing,
    /// A guided carrier has come back out of a dead end.
    Back,
    /// The carrier has been here before.
    Again,
}

/// A flood that waits a moment before going on, in case an answer makes that needless.
struct Waiting {
    carrier: Carrier,
    due: Time,
    search: Option<SearchId>,
    /// The nodes that already have the flood.
    reached: Vec<Tag>,
}

pub(crate) struct Relay {
    /// The cost of the cheapest path by which each recent flood has come.
    seen: LruCache<CarrierId, f32>,
    waiting: BTreeMap<CarrierId, Waiting>,
}

impl Relay {
    pub(crate) fn new() -> Self {
        Self { seen: LruCache::sparse(MAX_REMEMBERED), waiting: BTreeMap::new() }
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Sends records from this node, and returns the id of their carrier.
    pub(crate) fn send(mesh: &mut Mesh, course: Course, records: Vec<u8>) -> CarrierId {
        let id = mesh.random().bytes();
        let carrier = Carrier { id, trail: Vec::new(), cost: PathCost::NONE, course, records };
        match &carrier.course {
            Course::Guided { .. } => mesh.loopback.push_back(carrier),
            Course::Path(path) if path.is_empty() => mesh.loopback.push_back(carrier),
            _ => Self::pass_on(mesh, carrier, &[]),
        }
        id
    }

    /// Takes a guided carrier one hop further.
    pub(crate) fn guide(mesh: &mut Mesh, mut carrier: Carrier, next: Tag) {
        carrier.trail.push(mesh.tag());
        mesh.send_to(next, &carrier.to_record());
    }

    /// Turns a carrier that has come by another course into a flood, which is not for `spared`.
    pub(crate) fn spread(mesh: &mut Mesh, carrier: &Carrier, spared: &[Tag]) {
        let hops = MAX_HOPS.saturating_sub(carrier.trail.len() as u8).min(mesh.max_hops);
        if hops > 0 {
            let course = Course::Flood { hops, insist: true };
            Self::pass_on(mesh, Carrier { course, ..carrier.clone() }, spared);
        }
    }

    /// Leaves these neighbours out when the waiting flood is forwarded.
    pub(crate) fn spare(&mut self, carrier: &Carrier, spared: Vec<Tag>) {
        if let Some(waiting) = self.waiting.get_mut(&carrier.id) {
            waiting.reached.extend(spared);
        }
    }

    /// Adds the last link to the carrier's cost, and sends it on if it follows a path.
    pub(crate) fn arrive(
        &mut self,
        mesh: &mut Mesh,
        sender: Tag,
        carrier: &mut Carrier,
    ) -> Result<Arrival, Malformed> {
        let ahead = match &carrier.course {
            Course::Flood { hops, .. } => usize::from(*hops),
            Course::Path(path) if path.first() == Some(&mesh.tag()) => path.len(),
            Course::Path(_) => return Err(Malformed),
            Course::Guided { .. } => 1,
        };
        let too_long = carrier.trail.len() + ahead > usize::from(MAX_HOPS) + 1;
        if ahead == 0 || too_long || carrier.trail.last() != Some(&sender) {
            return Err(Malformed);
        }
        if let (Course::Guided { dead_ends, .. }, [before @ .., back_at, _]) =
            (&carrier.course, &carrier.trail[..])
            && *back_at == mesh.tag()
            && dead_ends.contains(&sender)
        {
            carrier.trail.truncate(before.len());
            carrier.cost = carrier.cost.without(mesh.link_cost(sender).ok_or(Malformed)?);
            return Ok(Arrival::Back);
        }
        if carrier.trail.iter().any(|&node| node == mesh.tag() || mesh.is_banned(node)) {
            return Ok(Arrival::Again);
        }
        carrier.cost = carrier.cost.then(mesh.link_cost(sender).ok_or(Malformed)?);
        Ok(match &mut carrier.course {
            Course::Flood { hops, .. } => {
                *hops -= 1;
                self.flood_arrived(mesh, sender, carrier)
            }
            Course::Guided { .. } => Arrival::New,
            Course::Path(path) if path.len() == 1 => Arrival::New,
            Course::Path(path) => {
                path.remove(0);
                Self::pass_on(mesh, carrier.clone(), &[]);
                Arrival::Passing
            }
        })
    }

    fn flood_arrived(&mut self, mesh: &Mesh, sender: Tag, carrier: &Carrier) -> Arrival {
        let cost = carrier.cost.by(mesh.metric());
        let Some(cheapest) = self.seen.get_mut(&carrier.id) else {
            self.seen.put(carrier.id, cost);
            return Arrival::New;
        };
        let cheaper = cost < CLEARLY_CHEAPER * *cheapest;
        if let Some(waiting) = self.waiting.get_mut(&carrier.id) {
            waiting.note_reached(mesh, sender);
            if cheaper && carrier.can_go_on() {
                waiting.carrier = carrier.clone();
            }
        }
        if cheaper {
            *cheapest = cost;
            Arrival::Cheaper
        } else {
            Arrival::Again
        }
    }

    /// Forwards a flood after about `lag`, unless `search` is answered before.
    pub(crate) fn forward_later(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        carrier: &Carrier,
        search: Option<SearchId>,
        lag: Duration,
    ) {
        let Some(&sender) = carrier.trail.last() else { return };
        if carrier.can_go_on() && self.waiting.len() < MAX_WAITING {
            let due = now + mesh.random().late_in(lag);
            let mut waiting =
                Waiting { carrier: carrier.clone(), due, search, reached: Vec::new() };
            waiting.note_reached(mesh, sender);
            self.waiting.insert(carrier.id, waiting);
        }
    }

    /// Sends a flood on to one neighbour at once.
    pub(crate) fn steer(mesh: &mut Mesh, carrier: &Carrier, neighbour: Tag) {
        if carrier.can_go_on() && !carrier.trail.contains(&neighbour) {
            let course = Course::Path(vec![neighbour]);
            Self::pass_on(mesh, Carrier { course, ..carrier.clone() }, &[]);
        }
    }

    pub(crate) fn cancel(&mut self, mesh: &mut Mesh, search: SearchId) {
        let cancelled = self.waiting.extract_if(.., |_, waiting| waiting.search == Some(search));
        mesh.counters_mut().forwards_cancelled += cancelled.count() as u64;
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, mesh: &mut Mesh) {
        for (_, waiting) in self.waiting.extract_if(.., |_, waiting| waiting.due <= now) {
            Self::pass_on(mesh, waiting.carrier, &waiting.reached);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.waiting.values().map(|waiting| waiting.due).min()
    }

    fn pass_on(mesh: &mut Mesh, mut carrier: Carrier, reached: &[Tag]) {
        carrier.trail.push(mesh.tag());
        match &carrier.course {
            Course::Path(path) => {
                if let Some(&next) = path.first() {
                    mesh.send_to(next, &carrier.to_record());
                }
            }
            Course::Guided { .. } => {}
            Course::Flood { insist, .. } => {
                let insistence = if *insist { Insistence::High } else { Insistence::Low };
                let wanted = |node| !carrier.trail.contains(&node) && !reached.contains(&node);
                mesh.broadcast(&carrier.to_record(), insistence, wanted);
            }
        }
    }
}

impl Waiting {
    fn note_reached(&mut self, mesh: &Mesh, sender: Tag) {
        self.reached.extend(mesh.covered_by(sender).chain([sender]));
        // Only our own neighbours matter, which also bounds the list.
        self.reached.retain(|node| mesh.neighbours.contains_key(node));
        self.reached.sort_unstable();
        self.reached.dedup();
    }
}

impl Carrier {
    pub(crate) fn can_go_on(&self) -> bool {
        matches!(self.course, Course::Flood { hops: 1.., .. })
    }

    /// The path from here to its source.
    pub(crate) fn way_back(&self) -> Vec<Tag> {
        self.trail.iter().rev().copied().collect()
    }
}
