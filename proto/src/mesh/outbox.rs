//! Seals records into datagrams, and queues them for the driver.

use std::collections::{BTreeMap, VecDeque};

use super::{Address, Counters, InterfaceId};
use crate::util::Random;
use crate::wire::{Envelope, Header, Lane};
use crate::{NodeId, Tag};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// The mesh's link-local group on one interface.
    Multicast(InterfaceId),
    Unicast(Address),
}

#[derive(Clone, Debug)]
pub struct Transmit {
    pub to: Destination,
    pub datagram: Vec<u8>,
}

pub(super) struct Outbox {
    /// Without a mesh key nothing is sent.
    pub envelope: Option<Envelope>,
    pub random: Random,
    pub counters: Counters,
    pub multicast_counter: u64,
    /// The mesh's interfaces, each with the sequence number of its last multicast.
    pub interfaces: BTreeMap<InterfaceId, u16>,
    pub queue: VecDeque<Transmit>,
    sender: NodeId,
    pub boot: [u8; 8],
    unicast_counter: u64,
}

impl Outbox {
    pub(super) fn new(sender: NodeId, mut random: Random) -> Self {
        Self {
            envelope: None,
            boot: random.bytes(),
            random,
            counters: Counters::default(),
            multicast_counter: 0,
            interfaces: BTreeMap::new(),
            queue: VecDeque::new(),
            sender,
            unicast_counter: 0,
        }
    }

    pub(super) fn multicast(&mut self, interface: InterfaceId, records: &[u8]) {
        let Some(sequence) = self.interfaces.get_mut(&interface) else { return };
        *sequence = sequence.wrapping_add(1);
        let lane = Lane::Multicast { sequence: *sequence };
        self.multicast_counter += 1;
        self.push(Destination::Multicast(interface), lane, self.multicast_counter, records);
    }

    pub(super) fn unicast(&mut self, address: Address, to: Option<Tag>, records: &[u8]) {
        self.unicast_counter += 1;
        let lane = Lane::Unicast { to };
        self.push(Destination::Unicast(address), lane, self.unicast_counter, records);
    }

    fn push(&mut self, to: Destination, lane: Lane, counter: u64, records: &[u8]) {
        let Some(envelope) = &self.envelope else { return };
        let header = Header { sender: self.sender, boot: self.boot, counter, lane };
        if let Some(datagram) = envelope.seal(self.random.bytes(), &header, records) {
            self.counters.sent += 1;
            self.counters.sent_bytes += datagram.len() as u64;
            self.queue.push_back(Transmit { to, datagram });
        }
    }
}
