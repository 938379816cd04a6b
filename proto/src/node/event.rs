//! What a driver tells a node.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::{Node, Shared};
use crate::context::Context;
use crate::delta::Kin;
use crate::firewall::{Denial, Firewall};
use crate::policy::{ContactLog, Finder};
use crate::wire::{Course, LineNews, RecordBody, Unchecked};
use crate::{
    Address, Giving, Holding, InterfaceId, MeshKey, NodeId, ObjectKey, Position, Power,
    RegionTable, Replica, SearchId, Signed, Source, Take, Time,
};

/// A shorter transfer says more about latency than about a link's rate.
const LEAST_TIMED_TRANSFER: u64 = 128 * 1024;

pub enum Event {
    /// Until it has a key, the node sends nothing.
    MeshKey(MeshKey),
    /// The keys that this mesh had before.
    FormerKeys(Vec<MeshKey>),
    RosterDigest([u8; 4]),
    Banned(BTreeSet<NodeId>),
    /// The nodes whose tables of regions are obeyed.
    Admins(Vec<NodeId>),
    /// An interface has come, gone or changed its address.
    Interfaces(Vec<InterfaceId>),
    /// Addresses at which members may be that multicast does not reach.
    Peers(Vec<Address>),
    SharesUplink(bool),
    FetchesIndexes(bool),
    /// The bytes that this node's clients have had from its cache, from members and from origins.
    Served([u64; 3]),
    Position(Option<Position>),
    Power(Power),
    /// The node is shutting down, and says goodbye so that its neighbours do not wait for it.
    Stopping,

    /// A client's request that began no search. With `true`, neighbours may hear of it.
    Requested(ObjectKey, bool),
    /// The share of all requests that an object gets, according to the origin.
    Popularity(ObjectKey, f32),
    /// The true share and this node's part of it, which only a simulation knows.
    TrueRates(ObjectKey, f32, f32),
    /// What peers can have of a placed object.
    Holding(ObjectKey, Option<Holding>),
    /// A placed object is a zip file that a digest names, from which its relatives may be rebuilt.
    Kin(ObjectKey, Kin),
    Removed(ObjectKey),
    /// Resources that are never evicted, in any variant.
    Pins(BTreeSet<ObjectKey>),
    /// The driver sends this once for each [`Take`], whether the object was stored or not.
    TakeEnded(Take),
    /// News of the part of a download that this neighbour has come for.
    Giving(ObjectKey, NodeId, Giving),
    ReplicaEnded(Replica),

    /// The driver is done with a search. This also withdraws the search's claim.
    SearchEnded(SearchId),
    /// A source has sent this many bytes in this time.
    Transferred(Source, u64, Duration),
    TransferFailed(Source),
    /// While something waits for a member to come into range, beacons stay frequent.
    LookingAround(bool),
    /// News of this node's uplink, for all members.
    Line(LineNews),

    /// This node's own firewall rules. If they have changed, the exported ones are revoked.
    Denials(Vec<Denial>),
    /// The owners of addresses that are not derived from a key.
    Bindings(BTreeMap<IpAddr, NodeId>),
    /// The packets dropped since the last count: by the position of an own rule, and by imported rule.
    Dropped(Vec<(usize, u64)>, Vec<(Denial, u64)>),
    /// Packets for this address are passing through.
    Forwarding(IpAddr),

    /// For how long no member had been heard before the node got its key.
    WasOutOfTouch(Duration),
    StoredRegions(Signed<RegionTable>),
    StoredContacts(ContactLog),
    /// Replaces the shipped way of finding communities, for a comparison.
    CommunityFinder(Finder),
}

impl Node {
    pub fn handle(&mut self, now: Time, event: Event) {
        let Shared { mesh, catalog, guide, power, .. } = &mut self.shared;
        match event {
            Event::MeshKey(key) => self.set_mesh_key(now, &key),
            Event::FormerKeys(keys) => mesh.set_former_keys(&keys),
            Event::RosterDigest(digest) => mesh.set_roster(now, digest),
            Event::Banned(banned) => {
                mesh.set_banned(now, &banned);
                self.with_firewall(now, |firewall, _| firewall.set_banned(&banned));
            }
            Event::Admins(admins) => guide.regions.admins = admins,
            Event::Interfaces(interfaces) => mesh.set_interfaces(now, &interfaces),
            Event::Peers(peers) => mesh.set_peers(now, peers),
            Event::SharesUplink(shares) => self.searches.shares_uplink = shares,
            Event::FetchesIndexes(fetches) => self.searches.fetches_indexes = fetches,
            Event::Served(bytes) => self.tallies.set_own(now, mesh, bytes),
            Event::Position(position) => guide.regions.move_to(now, mesh, position),
            Event::Power(new) => *power = new,
            Event::Stopping => {
                guide.regions.hand_over(catalog.now(), mesh, true);
                mesh.say_goodbye();
            }

            Event::Requested(key, shareable) => self.count_request(now, &key, shareable),
            Event::Popularity(key, share) => catalog.set_prior(catalog.name(&key), share, None),
            Event::TrueRates(key, all, own) => {
                catalog.set_prior(catalog.name(&key), all, Some(own))
            }
            Event::Holding(key, holding) => {
                let (name, mut context) = (catalog.name(&key), self.shared.at(now));
                context.catalog.set_holding(name, holding);
                if let Some(route) = context.catalog.relieved_keeper(&name) {
                    context.relieve(route, name);
                }
            }
            Event::Kin(key, kin) => catalog.set_kin(catalog.name(&key), kin),
            Event::Removed(key) => _ = catalog.remove(&catalog.name(&key)),
            Event::Pins(pins) => catalog.set_pins(pins),
            Event::TakeEnded(take) => self.moves.take_ended(&mut self.shared.at(now), &take),
            Event::Giving(key, taker, news) => {
                self.moves.note_giving(now, &catalog.name(&key), taker.tag(), news)
            }
            Event::ReplicaEnded(replica) => self.replication.holdings.ended(catalog, &replica),

            Event::SearchEnded(id) => self.searches.end(now, id),
            Event::Transferred(Source { route, .. }, bytes, took) => {
                if let [neighbour] = route[..]
                    && bytes >= LEAST_TIMED_TRANSFER
                    && !took.is_zero()
                {
                    mesh.transferred(neighbour, bytes as f32 / took.as_secs_f32());
                }
                self.searches.last_provider = Some(route);
            }
            Event::TransferFailed(source) => {
                self.searches.last_provider = None;
                source.route.first().inspect(|&&first| mesh.probe_now(now, first));
            }
            Event::LookingAround(is_looking) => mesh.set_looking_around(now, is_looking),
            Event::Line(news) => {
                let mut context = self.shared.at(now);
                if let hops @ 1.. = context.mesh.horizon() {
                    let record = context.identity.sign(&news).to_record();
                    context.send(Course::Flood { hops, insist: true }, record);
                }
            }

            Event::Denials(denials) => self.with_firewall(now, |it, at| it.set_own(at, denials)),
            Event::Bindings(owners) => self.with_firewall(now, |it, _| it.set_bindings(owners)),
            Event::Dropped(own, other) => {
                self.with_firewall(now, |it, at| it.count(at, &own, &other))
            }
            Event::Forwarding(to) => self.with_firewall(now, |it, at| it.forwards_to(at, to)),

            Event::WasOutOfTouch(time) => self.invalidation.was_out_of_touch(time),
            Event::StoredRegions(signed) => {
                if let Ok(says) = signed.unverified() {
                    self.adopt_regions(now, &Unchecked { says, signed });
                }
            }
            Event::StoredContacts(log) => _ = self.community.as_mut().map(|it| it.restore(log)),
            Event::CommunityFinder(finder) => {
                _ = self.community.as_mut().map(|it| it.finder = finder)
            }
        }
    }

    /// Names are hashed under the key, so all that is known by name starts anew.
    fn set_mesh_key(&mut self, now: Time, key: &MeshKey) {
        self.shared.mesh.set_key(now, key);
        self.moves.give_up(&mut self.shared.at(now));
        self.shared.catalog.set_naming(key.naming());
        self.invalidation.start_afresh(now);
        self.shared.guide.start_afresh(&mut self.shared.catalog);
        self.replication.start_afresh(now);
        self.hits = Default::default();
        self.tallies.start_afresh(self.shared.mesh.tag());
    }

    fn count_request(&mut self, now: Time, key: &ObjectKey, shareable: bool) {
        let name = self.shared.catalog.name(key);
        self.shared.catalog.requested(name);
        if shareable {
            self.replication.count(name);
        }
        if shareable && self.shared.mesh.member_count() > 1 && self.hits.count(name) {
            self.shared.mesh.hurry_beacon(now);
        }
    }

    pub(super) fn with_firewall(&mut self, now: Time, f: impl FnOnce(&mut Firewall, &mut Context)) {
        if let Some(firewall) = self.firewall.as_mut().filter(|_| cfg!(feature = "firewall")) {
            f(firewall, &mut self.shared.at(now));
        }
    }
}
