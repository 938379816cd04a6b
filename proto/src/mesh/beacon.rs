//! Finding neighbours, keeping them, and letting them go.

use std::time::Duration;

use super::{Address, InterfaceId, Members, Mesh, Neighbour, members, trickle};
use crate::codec::Malformed;
use crate::wire::{self, Beacon, Goodbye, Heard, RecordBody, RosterDigest};
use crate::{MAX_NODE_NAME, NeighbourEvent, Tag, Time};

const MAX_LISTED_NEIGHBOURS: usize = 64;
/// Recounts are batched, since changes come in bursts and each reads every neighbour's beacon.
const RECOUNT_DELAY: Duration = Duration::from_millis(50);
const LOOK_AROUND_EVERY: Duration = Duration::from_secs(2);
/// About three beacons follow a greeting within this time.
const GREETING_LASTS: Duration = Duration::from_secs(2);
const PEERS_TRIED_PER_BEACON: usize = 2;
/// A link is dropped after this many unanswered probes, each of which is repeated.
const PROBES: u8 = 2;
const PROBE_GAP: Duration = Duration::from_millis(3100);
/// With this many round trips measured, a link needs no more probes for that.
const ENOUGH_ROUND_TRIPS: usize = 5;
/// Below this share of multicast, in 255ths, beacons are also sent by unicast.
const BEACONS_LOST: u8 = 25;

/// A long sample of the members is most of a beacon. While it stays the same, only every fourth has it.
const LONG_SAMPLE: usize = 32;
const SAMPLE_EVERY: u32 = 4;

impl Mesh {
    pub(crate) fn beacon_due(&self, now: Time) -> bool {
        self.has_key() && self.trickle.due() <= now
    }

    /// Sends a beacon on every interface, followed by the `piggybacked` records.
    pub(crate) fn send_beacons(&mut self, now: Time, mut piggybacked: Vec<Vec<u8>>) {
        let longest = if self.looking_around { LOOK_AROUND_EVERY } else { trickle::LONGEST };
        self.trickle.sent(now, longest, &mut self.outbox.random);
        piggybacked.extend(self.roster.map(|digest| RosterDigest(digest).to_record()));
        let is_brief = self.may_leave_the_sample_out(now);
        for interface in Vec::from_iter(self.outbox.interfaces.keys().copied()) {
            let mut beacon = self.beacon(now, interface);
            beacon.others.take_if(|_| is_brief);
            for records in wire::pack(beacon.to_record(), &piggybacked) {
                self.outbox.multicast(interface, &records);
            }
        }
        for (tag, address) in self.deaf_neighbours(now) {
            let beacon = self.beacon(now, address.interface);
            for records in wire::pack(beacon.to_record(), &piggybacked) {
                self.outbox.unicast(address, Some(tag), &records);
            }
        }
        let unmet = self.unmet_peers();
        for _ in 0..unmet.len().min(PEERS_TRIED_PER_BEACON) {
            self.peer_turn = (self.peer_turn + 1) % unmet.len();
            self.challenge(now, unmet[self.peer_turn], None);
            self.call_under_a_former_key(unmet[self.peer_turn]);
        }
        if let Some((tag, address)) = self.least_timed_link() {
            self.challenge(now, address, Some(tag));
        }
    }

    fn may_leave_the_sample_out(&mut self, now: Time) -> bool {
        let sample = Vec::from_iter(self.members.sample());
        let is_same = sample == self.told.0 && !self.has_newcomer(now);
        let repeats = if is_same { self.told.1.wrapping_add(1) } else { 0 };
        self.told = (sample, repeats);
        self.told.0.len() >= LONG_SAMPLE && repeats > 2 && !repeats.is_multiple_of(SAMPLE_EVERY)
    }

    /// Neighbours with which multicast does not work, in one direction or the other.
    fn deaf_neighbours(&self, now: Time) -> Vec<(Tag, Address)> {
        self.best_links()
            .filter(|(_, link)| link.outbound < BEACONS_LOST || link.inbound(now) == 0)
            .map(|(tag, link)| (tag, link.address))
            .collect()
    }

    fn unmet_peers(&self) -> Vec<Address> {
        let is_unmet = |peer: &Address| self.links().all(|link| link.address.socket != peer.socket);
        self.peers.iter().copied().filter(is_unmet).collect()
    }

    fn least_timed_link(&self) -> Option<(Tag, Address)> {
        let (tag, link) = self.best_links().min_by_key(|(_, link)| link.round_trips.len())?;
        (link.round_trips.len() < ENOUGH_ROUND_TRIPS).then_some((tag, link.address))
    }

    fn beacon(&self, now: Time, interface: InterfaceId) -> Beacon {
        let heard = |(&node, neighbour): (&Tag, &Neighbour)| {
            let here = neighbour.links.iter().filter(|link| link.address.interface == interface);
            let link =
                here.max_by_key(|link| link.inbound(now)).or(neighbour.best_link(self.metric))?;
            Some(Heard { node, inbound: link.inbound(now), outbound: link.outbound })
        };
        let mut neighbours: Vec<_> = self.neighbours.iter().filter_map(heard).collect();
        neighbours.sort_by_key(|heard| std::cmp::Reverse(heard.inbound));
        neighbours.truncate(MAX_LISTED_NEIGHBOURS);
        let unlisted =
            |&(member, _): &(Tag, u8)| neighbours.iter().all(|heard| heard.node != member);
        let others = Some(self.members.sample().filter(unlisted).collect());
        Beacon { node_name: self.node_name.clone(), neighbours, others }
    }

    /// Welcomes a new link without waiting for the next beacon.
    pub(super) fn greet(&mut self, now: Time, neighbour: Tag, address: Address) {
        self.last_greeting = Some(now);
        self.recount(now);
        self.hurry_beacon(now);
        let beacon = self.beacon(now, address.interface);
        self.outbox.unicast(address, Some(neighbour), &beacon.to_record());
    }

    /// Whether a neighbour is new, so that beacons should repeat what the others have heard.
    pub(crate) fn has_newcomer(&self, now: Time) -> bool {
        self.last_greeting.is_some_and(|greeting| now - greeting < GREETING_LASTS)
    }

    pub(crate) fn set_looking_around(&mut self, now: Time, looking: bool) {
        self.looking_around = looking;
        if looking {
            self.trickle.no_later_than(now + LOOK_AROUND_EVERY);
        }
    }

    pub(crate) fn hurry_beacon(&mut self, now: Time) {
        self.trickle.reset(now, &mut self.outbox.random);
    }

    pub(crate) fn take_beacon(
        &mut self,
        now: Time,
        (sender, from): (Tag, Address),
        beacon: &Beacon,
    ) -> Result<(), Malformed> {
        if beacon.node_name.len() > MAX_NODE_NAME
            || beacon.neighbours.len() > MAX_LISTED_NEIGHBOURS
            || beacon.others.as_ref().is_some_and(|others| others.len() > members::SAMPLE)
        {
            return Err(Malformed);
        }
        let own = self.tag();
        let Some(neighbour) = self.neighbours.get_mut(&sender) else { return Ok(()) };
        let listed = |beacon: &Beacon| {
            let mut tags: Vec<_> = beacon.neighbours.iter().map(|heard| heard.node).collect();
            tags.sort_unstable();
            tags
        };
        let changed = (beacon.others.is_some() && neighbour.beacon.others != beacon.others)
            || (neighbour.beacon.neighbours != beacon.neighbours
                && listed(&neighbour.beacon) != listed(beacon));
        let crowded = beacon.neighbours.len() == MAX_LISTED_NEIGHBOURS;
        let others = beacon.others.clone().or(neighbour.beacon.others.take());
        let (node_name, neighbours) = (beacon.node_name.clone(), beacon.neighbours.clone());
        neighbour.beacon = Beacon { node_name, neighbours, others };
        let reported = neighbour.hears(own).map(|heard| heard.inbound);
        if let Some(link) = neighbour.link_at(&from) {
            // Where the list had no room for us, take the link to be symmetric.
            let assumed = if crowded { link.inbound(now) } else { 0 };
            link.reported(now, reported.unwrap_or(assumed));
        }
        if changed {
            self.next_recount.get_or_insert(now + RECOUNT_DELAY);
        }
        Ok(())
    }

    pub(crate) fn set_roster(&mut self, now: Time, digest: [u8; 4]) {
        if self.roster.replace(digest) != Some(digest) {
            self.hurry_beacon(now);
        }
    }

    pub(crate) fn take_roster(&mut self, sender: Tag, &RosterDigest(digest): &RosterDigest) {
        if let Some(neighbour) = self.neighbours.get_mut(&sender) {
            neighbour.roster = Some(digest);
            self.events
                .extend((self.roster != Some(digest)).then_some(NeighbourEvent::RosterDiffers));
        }
    }

    pub(crate) fn say_goodbye(&mut self) {
        self.broadcast(&Goodbye.to_record(), super::Insistence::High, |_| true);
    }

    pub(crate) fn take_goodbye(&mut self, now: Time, sender: Tag) {
        if let Some(neighbour) = self.neighbours.get_mut(&sender) {
            neighbour.links.clear();
        }
        self.drop_unlinked(now);
    }

    /// Asks at once whether a neighbour is still there.
    pub(crate) fn probe_now(&mut self, now: Time, neighbour: Tag) {
        let links = self.neighbours.get_mut(&neighbour).into_iter().flat_map(|n| &mut n.links);
        for link in links.filter(|link| link.probes == 0) {
            (link.next_probe, self.next_probe) = (now, Some(now));
        }
    }

    pub(super) fn probe_silent_links(&mut self, now: Time) {
        if self.next_probe.is_none_or(|due| due > now) {
            return;
        }
        let mut probes = Vec::new();
        for (&tag, neighbour) in &mut self.neighbours {
            neighbour.links.retain(|link| link.next_probe > now || link.probes < PROBES);
            for link in neighbour.links.iter_mut().filter(|link| link.next_probe <= now) {
                (link.probes, link.next_probe) = (link.probes + 1, now + PROBE_GAP);
                probes.push((link.address, tag));
            }
        }
        for (address, tag) in probes {
            self.challenge(now, address, Some(tag));
        }
        self.next_probe = self.links().map(|link| link.next_probe).min();
        self.drop_unlinked(now);
    }

    pub(super) fn drop_unlinked(&mut self, now: Time) {
        let before = self.neighbours.len();
        let gone = self.neighbours.extract_if(.., |_, neighbour| neighbour.links.is_empty());
        self.events.extend(gone.map(|(_, neighbour)| NeighbourEvent::Went(neighbour.id)));
        if self.neighbours.len() != before {
            self.recount(now);
            self.hurry_beacon(now);
        }
    }

    pub(super) fn recount(&mut self, now: Time) {
        self.next_recount = None;
        let beacons = self.neighbours.iter().map(|(&tag, neighbour)| (tag, &neighbour.beacon));
        let members = Members::gather(self.tag(), self.max_hops.max(1), beacons);
        let farther = members.farthest() > self.members.farthest();
        if farther || !members.same_sample(&self.members) {
            self.hurry_beacon(now);
        }
        self.members = members;
    }
}
