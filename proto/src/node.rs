//! One member of a mesh, as a state machine.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::catalog::Catalog;
use crate::codec::Malformed;
use crate::estimate::{Presence, Request};
use crate::mesh::{Mesh, MeshEvent, Relay};
use crate::moves::{MoveEvent, Moves};
use crate::policy::{self, Policy};
use crate::random::Random;
use crate::search::{Context, Searches};
use crate::wire::{Hits, Message, Opened, RecordBody};
use crate::{
    Address, Config, Counters, DemandClock, Finding, Holding, Identity, InterfaceId, MeshKey, Name,
    NeighbourInfo, NodeId, ObjectKey, Placement, SearchId, Segment, Source, Standing, Stored,
    Stranger, Tag, Take, Time, Transmit, Want,
};

const HITS_PER_BEACON: usize = 16;
const MAX_UNREPORTED_HITS: usize = 256;
/// The pace at which primary copies are checked for duplicates after a merge.
const DUPLICATE_CHECK_GAP: Duration = Duration::from_secs(2);
/// A shorter transfer says more about latency than about a link's rate.
const LEAST_TIMED_TRANSFER: u64 = 128 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Found(SearchId, Finding),
    Take(Take),
    /// An object that waited to be moved is now to be deleted.
    Evicted(ObjectKey),
    NeighbourCame(NodeId),
    NeighbourWent(NodeId),
    /// A neighbour knows other members than this node does.
    RosterDiffers,
    /// A datagram under the former key of this epoch says that it is from `node`.
    Behind {
        node: NodeId,
        address: Address,
        epoch: u32,
    },
}

/// After any call that takes `&mut self`, a driver drains [`Node::poll_transmit`] and
/// [`Node::poll_event`], and calls [`Node::handle_timeout`] when [`Node::poll_timeout`] has come.
pub struct Node {
    identity: Identity,
    mesh: Mesh,
    relay: Relay,
    searches: Searches,
    moves: Moves,
    catalog: Catalog,
    presence: Presence,
    /// Local hits that the neighbours have not been told of.
    unreported_hits: BTreeMap<Name, u8>,
    next_duplicate_check: Option<Time>,
}

/// Running the node.
impl Node {
    /// Every nonce comes from `seed`: outside a simulation it must be secret and never used before.
    pub fn new(config: &Config, identity: Identity, seed: &[u8; 32]) -> Self {
        Self::with_policy(config, identity, seed, policy::named(config))
    }

    /// A node whose policy is not one of those that the configuration can name.
    pub fn with_policy(
        config: &Config,
        identity: Identity,
        seed: &[u8; 32],
        policy: Box<dyn Policy>,
    ) -> Self {
        Self {
            mesh: Mesh::new(config, identity.id(), Random::new(seed)),
            identity,
            relay: Relay::new(),
            searches: Searches::new(config),
            moves: Moves::new(config),
            catalog: Catalog::new(config, policy),
            presence: Presence::new(),
            unreported_hits: BTreeMap::new(),

            next_duplicate_check: None,
        }
    }

    pub fn handle_datagram(&mut self, now: Time, from: Address, datagram: &[u8]) {
        if let Some(opened) = self.mesh.open(now, from, datagram) {
            self.handle_opened(now, from, &opened);
        }
    }

    /// Lets a driver of many nodes with one key open a multicast datagram once for all.
    pub fn open(&self, datagram: &[u8]) -> Option<Opened> {
        self.mesh.peek(datagram)
    }

    pub fn handle_opened(&mut self, now: Time, from: Address, opened: &Opened) {
        if let Some(sender) = self.mesh.admit(now, from, opened)
            && (opened.messages.iter())
                .try_for_each(|it| {
                    self.take_message(now, (sender, from), it.as_ref().map_err(|&it| it)?)
                })
                .is_err()
        {
            self.mesh.counters_mut().malformed += 1;
        }
        self.catalog.set_members(self.mesh.member_count());
    }

    /// Takes a datagram that was caught on its way between two other nodes.
    pub fn handle_overheard(&mut self, now: Time, datagram: &[u8]) {
        let Some(opened) = self.mesh.peek(datagram) else { return };
        let Some(sender) = self.mesh.admit_overheard(&opened) else { return };
        for message in opened.sound_messages() {
            if let Message::Carrier(carrier, contents) = message {
                Searches::overhear(&mut self.split(now).2, sender, (carrier, contents));
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.mesh.handle_timeout(now);
        self.catalog.set_members(self.mesh.member_count());
        self.relay.handle_timeout(now, &mut self.mesh);
        let (searches, moves, mut context) = self.split(now);
        searches.handle_timeout(&mut context);
        moves.review(&mut context);

        let beacon_due = self.mesh.beacon_due(now);
        if beacon_due {
            let (_, moves, context) = self.split(now);
            let riders = [moves.advert(&context), self.take_hits()].concat();
            self.mesh.send_beacons(now, &riders);
        }
        if self.next_duplicate_check.map_or(beacon_due, |due| due <= now) {
            let (searches, _, mut context) = self.split(now);
            let busy = searches.look_for_duplicates(&mut context);
            self.next_duplicate_check = busy.then(|| now + DUPLICATE_CHECK_GAP);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines = [
            self.mesh.poll_timeout(),
            self.relay.poll_timeout(),
            self.searches.poll_timeout(),
            self.moves.poll_timeout(),
            self.next_duplicate_check,
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.mesh.poll_transmit()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        match self.mesh.poll_event() {
            Some(MeshEvent::Came(node)) => Some(Event::NeighbourCame(node)),
            Some(MeshEvent::Went(node)) => Some(Event::NeighbourWent(node)),
            Some(MeshEvent::RosterDiffers) => Some(Event::RosterDiffers),
            Some(MeshEvent::Behind { node, address, epoch }) => {
                Some(Event::Behind { node, address, epoch })
            }
            None => match self.moves.events.pop_front() {
                Some(MoveEvent::Take(take)) => Some(Event::Take(take)),
                Some(MoveEvent::Evicted(key)) => Some(Event::Evicted(key)),
                None => self.searches.poll_finding().map(|(id, finding)| Event::Found(id, finding)),
            },
        }
    }

    /// Tells the neighbours that this node is stopping, so that they wait for it no more.
    pub fn say_goodbye(&mut self) {
        self.mesh.say_goodbye();
    }

    fn take_message(
        &mut self,
        now: Time,
        (sender, from): (Tag, Address),
        message: &Message,
    ) -> Result<(), Malformed> {
        let (searches, moves, mut context) = self.split(now);
        match message {
            Message::Beacon(beacon) => context.mesh.take_beacon(now, (sender, from), beacon)?,
            Message::Challenge(_) | Message::Response(_) => {}
            Message::Goodbye => context.mesh.take_goodbye(now, sender),
            Message::Hits(Hits(hits)) => {
                for &(name, count) in hits.iter().take(HITS_PER_BEACON).filter(|hit| hit.1 > 0) {
                    context.catalog.count_demand(name, Request::Hits(count));
                }
            }
            Message::Carrier(carrier, contents) => {
                searches.take_carrier(&mut context, sender, (carrier, contents))?;
                moves.review(&mut context);
            }
            Message::Roster(digest) => context.mesh.take_roster(sender, digest),
            Message::Room(room) => context.mesh.take_room(sender, Some(*room)),
            Message::Gift(gift) => moves.take_gift(&mut context, sender, gift),
            Message::GiftReply(reply) => moves.take_reply(&mut context, sender, reply),
        }
        Ok(())
    }

    /// The largest counts, as a record; the rest wait for the next beacon.
    fn take_hits(&mut self) -> Vec<u8> {
        let mut hits: Vec<_> = std::mem::take(&mut self.unreported_hits).into_iter().collect();
        hits.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        self.unreported_hits.extend(hits.drain(hits.len().min(HITS_PER_BEACON)..));
        if hits.is_empty() { Vec::new() } else { Hits(hits).to_record() }
    }

    fn split(&mut self, now: Time) -> (&mut Searches, &mut Moves, Context<'_>) {
        let Self { identity, mesh, relay, catalog, presence, searches, moves, .. } = self;
        (searches, moves, Context { now, identity, mesh, relay, catalog, presence })
    }
}

/// Its place in the mesh.
impl Node {
    /// Until this is called, the node sends nothing.
    pub fn set_mesh_key(&mut self, now: Time, key: &MeshKey) {
        self.mesh.set_key(now, key);
        let (_, moves, mut context) = self.split(now);
        moves.give_up(&mut context);
        self.catalog.set_naming(key.naming());
        self.presence = Presence::new();
        self.unreported_hits.clear();
    }

    /// The keys that this mesh had before.
    pub fn set_former_keys(&mut self, keys: &[MeshKey]) {
        self.mesh.set_former_keys(keys);
    }

    pub fn set_roster_digest(&mut self, now: Time, digest: [u8; 4]) {
        self.mesh.set_roster(now, digest);
    }

    /// The other members within reach, or in a large mesh a sample of them.
    pub fn member_tags(&self) -> Vec<Tag> {
        self.mesh.member_tags()
    }

    /// To be called whenever an interface comes, goes or changes its address.
    pub fn set_interfaces(&mut self, now: Time, interfaces: &[InterfaceId]) {
        self.mesh.set_interfaces(now, interfaces);
    }

    /// Addresses at which members may be that multicast does not reach.
    pub fn set_peers(&mut self, now: Time, peers: Vec<Address>) {
        self.mesh.set_peers(now, peers);
    }

    pub fn set_banned(&mut self, now: Time, banned: &BTreeSet<NodeId>) {
        self.mesh.set_banned(now, banned);
    }

    pub fn set_shares_uplink(&mut self, shares: bool) {
        self.searches.set_shares_uplink(shares);
    }

    pub fn address_of(&self, neighbour: Tag) -> Option<Address> {
        self.mesh.address_of(neighbour)
    }

    pub fn neighbours(&self, now: Time) -> Vec<NeighbourInfo> {
        self.mesh.neighbours(now)
    }

    /// The links that the neighbours say they have, each with the chance that a frame crosses it
    /// and its acknowledgement comes back.
    pub fn links_beyond(&self) -> Vec<(Tag, Tag, f32)> {
        self.mesh.links_beyond()
    }

    pub fn strangers(&self, now: Time) -> Vec<Stranger> {
        self.mesh.strangers(now)
    }

    /// The size of the partition, this node included.
    pub fn member_count(&self) -> u32 {
        self.mesh.member_count()
    }

    pub fn counters(&self) -> Counters {
        self.mesh.counters()
    }

    /// How many objects it has seen other members offer.
    pub fn known_copies(&self) -> usize {
        self.presence.len()
    }
}

/// Finding objects.
impl Node {
    /// Begins a search, which reports through [`Event::Found`]. The driver must end it.
    pub fn search(&mut self, now: Time, want: Want) -> SearchId {
        if want.requested {
            self.catalog.requested(self.catalog.name(&want.key));
        }
        let (searches, _, mut context) = self.split(now);
        searches.start(&mut context, want)
    }

    /// The same for a download that has begun already: it finds [`Finding::Nobody`] at once.
    pub fn claim(&mut self, now: Time, want: Want) -> SearchId {
        let (searches, _, mut context) = self.split(now);
        searches.claim(&mut context, want)
    }

    /// Begins a search for a member that shares its uplink.
    pub fn search_for_uplink(&mut self, now: Time, avoid: Vec<NodeId>) -> SearchId {
        let (searches, _, mut context) = self.split(now);
        searches.start_for_uplink(&mut context, avoid)
    }

    /// Ends a search, and with it any claim to be fetching.
    pub fn end_search(&mut self, now: Time, id: SearchId) {
        self.searches.end(now, id);
    }

    pub fn transferred(&mut self, source: &Source, bytes: u64, took: Duration) {
        self.searches.set_last_provider(Some(source.route.clone()));
        if let [neighbour] = source.route[..]
            && bytes >= LEAST_TIMED_TRANSFER
            && !took.is_zero()
        {
            self.mesh.transferred(neighbour, bytes as f32 / took.as_secs_f32());
        }
    }

    pub fn transfer_failed(&mut self, now: Time, source: &Source) {
        self.searches.set_last_provider(None);
        if let Some(&first) = source.route.first() {
            self.mesh.doubt(now, first);
        }
    }
}

/// Keeping objects.
impl Node {
    /// Counts a client's request that began no search. If it is `shareable`, neighbours hear of it.
    pub fn requested(&mut self, now: Time, key: &ObjectKey, shareable: bool) {
        let name = self.catalog.name(key);
        self.catalog.requested(name);
        let has_room = self.unreported_hits.len() < MAX_UNREPORTED_HITS;
        if shareable
            && self.member_count() > 1
            && (has_room || self.unreported_hits.contains_key(&name))
        {
            let count = self.unreported_hits.entry(name).or_default();
            *count = count.saturating_add(1);
            if *count == u8::MAX / 8 || self.unreported_hits.len() >= HITS_PER_BEACON {
                self.mesh.hurry_beacon(now);
            }
        }
    }

    /// Takes the origin's word on the share of all requests that an object gets.
    pub fn set_popularity(&mut self, key: &ObjectKey, share: f32) {
        self.catalog.set_prior(self.catalog.name(key), share, None);
    }

    /// The same where the truth is known, as in a simulation: `own` is this node's part of `share`.
    pub fn set_true_rates(&mut self, key: &ObjectKey, share: f32, own: f32) {
        self.catalog.set_prior(self.catalog.name(key), share, Some(own));
    }

    /// Admits an object or lets it grow. Returns the objects that the driver must delete for it,
    /// or `None` if it is not worth the room.
    pub fn place(&mut self, now: Time, placement: Placement) -> Option<Vec<ObjectKey>> {
        let (_, moves, mut context) = self.split(now);
        let outlet = moves.outlet_for(&context, &placement);
        let victims = context.catalog.place(placement, outlet);
        moves.begin(&mut context);
        victims
    }

    /// Says what peers can have of a placed object.
    pub fn set_holding(&mut self, now: Time, key: &ObjectKey, holding: Option<Holding>) {
        let name = self.catalog.name(key);
        self.catalog.set_holding(name, holding);
        if let Some(route) = self.catalog.relieved_keeper(&name) {
            self.split(now).2.relieve(route, name);
        }
    }

    pub fn removed(&mut self, key: &ObjectKey) {
        self.catalog.remove(&self.catalog.name(key));
    }

    /// Takes over stored objects. Returns those that no longer fit.
    pub fn restore(
        &mut self,
        clock: DemandClock,
        objects: impl Iterator<Item = Stored>,
    ) -> Vec<ObjectKey> {
        self.catalog.restore(clock, objects)
    }

    /// Returns the objects that no longer fit.
    pub fn set_capacity(&mut self, capacity: u64) -> Vec<ObjectKey> {
        self.catalog.set_capacity(capacity)
    }

    /// Resources that are never evicted, in any variant.
    pub fn set_pins(&mut self, pins: BTreeSet<ObjectKey>) {
        self.catalog.set_pins(pins);
    }

    pub fn name_of(&self, key: &ObjectKey) -> Name {
        self.catalog.name(key)
    }

    /// The held object that a peer means by `name`.
    pub fn key_of(&self, name: &Name) -> Option<ObjectKey> {
        self.catalog.key_of(name)
    }

    pub fn segment(&self, key: &ObjectKey) -> Option<Segment> {
        self.catalog.segment(&self.catalog.name(key))
    }

    /// An object's standing, which counts as saved from now on.
    pub fn save_standing(&mut self, key: &ObjectKey) -> Option<Standing> {
        let name = self.catalog.name(key);
        self.catalog.mark_saved(&name);
        self.catalog.standing(&name)
    }

    /// To be saved with the standings, and taken after them.
    pub fn demand_clock(&self) -> DemandClock {
        self.catalog.demand_clock()
    }

    /// The objects whose standing has changed since the last call.
    pub fn take_unsaved(&mut self) -> Vec<ObjectKey> {
        self.catalog.take_unsaved()
    }

    pub fn used_bytes(&self) -> u64 {
        self.catalog.used()
    }

    pub fn lambda(&self) -> Option<f64> {
        self.catalog.lambda()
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
        let (_, moves, mut context) = self.split(now);
        moves.take_ended(&mut context, take);
    }
}

#[cfg(test)]
impl Node {
    /// Each table that a plain `LruCache` does not bound, with its size and its bound. `in_passing` is
    /// the bound of those whose entries end by themselves.
    pub(crate) fn census(&self, in_passing: usize) -> Vec<(&'static str, usize, usize)> {
        let passing = [
            ("seekers", self.searches.len()),
            ("floods", self.relay.len()),
            ("challenges", self.mesh.challenges_open()),
            ("moves", self.moves.len()),
        ];
        let lasting =
            [("hits", self.unreported_hits.len(), MAX_UNREPORTED_HITS), self.catalog.census()];
        passing.map(|(table, size)| (table, size, in_passing)).into_iter().chain(lasting).collect()
    }
}
