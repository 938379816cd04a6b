//! Which datagrams are believed.
//!
//! A datagram counts if it opens with the mesh key, comes from an address at which its sender has
//! answered a challenge since it last started, and bears a counter not seen before (RFC 8967).

use std::time::Duration;

use super::{Address, Link, Mesh, Neighbour};
use crate::wire::{Challenge, Envelope, Header, Lane, Message, RecordBody, Response, Unreadable};
use crate::{NeighbourEvent, Oddity, Opened, Tag, Time};

/// Members beyond this many in range are reached through those that are neighbours.
pub const MAX_NEIGHBOURS: usize = 256;
const MAX_LINKS: usize = 4;
const MAX_CHALLENGES: usize = 256;
pub(super) const CHALLENGES_PER_SECOND: u64 = 256;
const CHALLENGE_TRIES: u8 = 4;
const CHALLENGE_GAP: Duration = Duration::from_millis(300);
/// Two challenges that are this close together have most likely crossed.
const CROSSING: Duration = Duration::from_millis(20);

/// A challenge that has had no response yet.
#[derive(Debug)]
pub(super) struct Pending {
    nonce: [u8; 12],
    address: Address,
    to: Option<Tag>,
    sent: Time,
    tries: u8,
}

impl Pending {
    pub(super) fn due(&self) -> Time {
        self.sent + CHALLENGE_GAP * u32::from(self.tries)
    }
}

impl Mesh {
    /// Returns the sender of a datagram, or `None` if the datagram is dropped, which is counted.
    pub(crate) fn admit(&mut self, now: Time, from: Address, opened: &Opened) -> Option<Tag> {
        let (header, sender) = (opened.header, opened.header.sender.tag());
        // Two of our interfaces on one link hear each other, but those are of one boot.
        if header.sender == self.id {
            if header.boot != self.outbox.boot {
                self.strangers.note_twin(now, self.id, from);
            }
            return None;
        }
        if self.banned.contains(&header.sender) {
            self.outbox.counters.banned += 1;
            return None;
        }
        if matches!(header.lane, Lane::Unicast { to: Some(to) } if to != self.tag()) {
            self.outbox.counters.unverified += 1;
            return None;
        }
        let known = self.neighbours.get_mut(&sender).filter(|known| known.sent(&header));
        if known.is_some_and(|known| !known.accept(&header)) {
            self.outbox.counters.replayed += 1;
            return None;
        }

        let (mut challenge, mut response) = (None, None);
        for message in opened.sound_messages() {
            match message {
                Message::Challenge(asked) => challenge = Some(asked),
                Message::Response(answered) => response = Some(answered),
                _ => {}
            }
        }
        let greet = response.is_some_and(|response| self.verify(now, from, &header, response));
        let known = self.neighbours.get_mut(&sender).filter(|known| known.sent(&header));
        let link = known.and_then(|known| known.link_at(&from));
        let verified = link.is_some();
        if let Some(link) = link {
            link.heard(now);
            if let Lane::Multicast { sequence } = header.lane {
                link.heard_multicast(now, sequence);
            }
        }

        if let Some(&Challenge { nonce }) = challenge
            && (verified || self.challenge_budget.try_spend(now))
        {
            let response = Response { nonce, multicast_counter: self.outbox.multicast_counter };
            self.outbox.unicast(from, Some(sender), &response.to_record());
        }
        if !verified {
            self.outbox.counters.unverified += 1;
            // A node that challenges is listening now, though it may have ignored this one before.
            if let Some(pending) = self
                .challenges
                .get_mut(&from.socket)
                .filter(|it| challenge.is_some() && now - it.sent >= CROSSING)
                && self.challenge_budget.try_spend(now)
            {
                (pending.sent, pending.tries) = (now, pending.tries.max(2));
                self.outbox.unicast(
                    pending.address,
                    pending.to,
                    &Challenge { nonce: pending.nonce }.to_record(),
                );
            }
            if self.neighbours.len() < MAX_NEIGHBOURS || self.neighbours.contains_key(&sender) {
                self.challenge(now, from, Some(sender));
            }
            return None;
        }
        if greet {
            self.greet(now, sender, from);
        }
        self.outbox.counters.received += 1;
        Some(sender)
    }

    /// Admits a neighbour's datagram to a third node. Unlike [`Self::admit`], it never replies.
    pub(crate) fn admit_overheard(&mut self, Opened { header, .. }: &Opened) -> Option<Tag> {
        let for_another = matches!(header.lane, Lane::Unicast { to: Some(to) } if to != self.tag());
        let sender = self.neighbours.get_mut(&header.sender.tag())?;
        (for_another && sender.sent(header) && sender.accept(header)).then(|| header.sender.tag())
    }

    /// Reports a member under a former key, so that the driver can bring it the new one.
    fn notice_other_key(&mut self, address: Address, datagram: &[u8]) -> Option<()> {
        let (epoch, ours) = (Envelope::epoch_of(datagram)?, self.outbox.envelope.as_ref()?.epoch());
        let mut alike = self.former_keys.iter().filter(|former| former.epoch() == epoch);
        let event = match alike.find_map(|former| former.open(datagram).ok()) {
            Some(opened) => NeighbourEvent::Behind { node: opened.header.sender, address, epoch },
            None if (1..=ours).contains(&epoch) => NeighbourEvent::Apart { address, epoch },
            None => return None,
        };
        self.events.push_back(event);
        Some(())
    }
    pub(crate) fn peek(&self, datagram: &[u8]) -> Option<Opened> {
        self.outbox.envelope.as_ref()?.open(datagram).ok()
    }

    /// Opens a datagram, and counts it by cause if that fails.
    pub(crate) fn open(&mut self, now: Time, from: Address, datagram: &[u8]) -> Option<Opened> {
        let opened = self.outbox.envelope.as_ref()?.open(datagram);
        match opened {
            Err(Unreadable::Forged) => {
                self.notice_other_key(from, datagram);
                self.strangers.note(now, from, Oddity::OtherKey);
            }
            Err(Unreadable::OtherVersion(version)) => {
                self.strangers.note(now, from, Oddity::WireVersion(version))
            }
            _ => {}
        }
        let counters = &mut self.outbox.counters;
        let dropped = match opened {
            Ok(opened) => return Some(opened),
            Err(Unreadable::Oversized) => &mut counters.oversized,
            Err(Unreadable::Malformed) => &mut counters.malformed,
            Err(Unreadable::OtherVersion(_)) => &mut counters.other_version,
            Err(Unreadable::Forged) => &mut counters.forged,
        };
        *dropped += 1;
        None
    }

    pub(super) fn challenge(&mut self, now: Time, address: Address, to: Option<Tag>) {
        if self.challenges.contains_key(&address.socket)
            || self.challenges.len() >= MAX_CHALLENGES
            || !self.challenge_budget.try_spend(now)
        {
            return;
        }
        let nonce = self.outbox.random.bytes();
        self.challenges.insert(address.socket, Pending { nonce, address, to, sent: now, tries: 1 });
        self.outbox.unicast(address, to, &Challenge { nonce }.to_record());
    }

    /// Challenges a configured peer under a random former key. Such a peer speaks only when spoken
    /// to, and may have missed a change of key.
    pub(super) fn call_under_a_former_key(&mut self, address: Address) {
        let [pick, nonce @ ..] = self.outbox.random.bytes::<13>();
        let Some(turn) = usize::from(pick).checked_rem(self.former_keys.len()) else { return };
        let present = self.outbox.envelope.replace(self.former_keys[turn].clone());
        self.outbox.unicast(address, None, &Challenge { nonce }.to_record());
        self.outbox.envelope = present;
    }

    pub(super) fn repeat_challenges(&mut self, now: Time) {
        // An address from which no member has spoken gets one try at a time.
        let worth_repeating =
            |pending: &Pending| pending.to.is_some() && pending.tries < CHALLENGE_TRIES;
        let is_over =
            |_: &_, pending: &mut Pending| pending.due() <= now && !worth_repeating(pending);
        for (_, pending) in self.challenges.extract_if(.., is_over) {
            // A known neighbour that falls silent has only left, and is no stranger.
            if pending.to.is_some_and(|tag| !self.neighbours.contains_key(&tag)) {
                self.strangers.note(now, pending.address, Oddity::Unanswering);
            }
        }
        for pending in self.challenges.values_mut().filter(|pending| pending.due() <= now) {
            (pending.sent, pending.tries) = (now, pending.tries + 1);
            let challenge = Challenge { nonce: pending.nonce };
            self.outbox.unicast(pending.address, pending.to, &challenge.to_record());
        }
    }

    /// Takes a response to our challenge. Returns whether it opened a new link.
    fn verify(&mut self, now: Time, from: Address, header: &Header, response: &Response) -> bool {
        let asked =
            self.challenges.get(&from.socket).is_some_and(|sent| sent.nonce == response.nonce);
        let Some(pending) = asked.then(|| self.challenges.remove(&from.socket)).flatten() else {
            return false;
        };
        self.strangers.forget(&from);
        let tag = header.sender.tag();
        match self.neighbours.get(&tag) {
            Some(known) if known.sent(header) => {}
            Some(known) if known.id != header.sender => return false,
            None if self.neighbours.len() >= MAX_NEIGHBOURS => return false,
            known => {
                // One that has restarted may have lost what it was told.
                self.events.push_back(NeighbourEvent::Came(header.sender));
                // A run that has been replaced by a later one cannot answer any more.
                if known.is_some_and(|known| known.former_boot == Some(header.boot)) {
                    self.strangers.note_twin(now, header.sender, from);
                }
                let mut neighbour = Neighbour::new(now, header, response.multicast_counter);
                neighbour.former_boot = known.map(|known| known.boot);
                self.neighbours.insert(tag, neighbour);
            }
        }
        let Some(neighbour) = self.neighbours.get_mut(&tag) else { return false };
        let new = neighbour.link_at(&from).is_none();
        if new {
            // The neighbour may have changed its address, so its other links are probed at once.
            for link in &mut neighbour.links {
                link.next_probe = now;
            }
            neighbour.links.sort_by_key(|link| std::cmp::Reverse(link.last_heard));
            neighbour.links.truncate(MAX_LINKS - 1);
            neighbour.links.push(Link::new(now, from, self.outbox.multicast_counter));
            self.next_probe = Some(now);
        }
        // After a repeat there is no telling which challenge was answered (Karn's rule).
        if let Some(link) = neighbour.link_at(&from).filter(|_| pending.tries == 1) {
            let round_trip = (now - pending.sent).as_secs_f32();
            link.round_trips.push(round_trip);
            self.round_trips.push(round_trip);
        }
        new
    }
}
