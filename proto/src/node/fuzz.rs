//! A way past the seal of a datagram, for `fuzz/`.

use std::time::Duration;

use crate::firewall::{Admission, Firewalling};
use crate::wire::multicast::{Cipher, Gathering, LossMeter, SYMBOL};
use crate::wire::{Envelope, Header, Lane};
use crate::{
    Address, Config, Event, Identity, MeshKey, Node, PolicyName, Replicating, ReplicationScheme,
    Time,
};

/// Has a neighbour send each of `datagrams` as it is, and then sealed, as its records.
pub fn from_a_member<'a>(datagrams: impl Iterator<Item = &'a [u8]>) {
    let (key, mut now) = (MeshKey::new([1; 32], None), Time::START);
    let (scheme, period) = (ReplicationScheme::Tree, Duration::from_secs(5));
    let replication = Replicating { scheme, period, ..Replicating::default() };
    let (admission, lifetime) = (Admission::Srp { theta: 0.5 }, Duration::from_secs(10));
    let firewall =
        Some(Firewalling { threshold: 1.0, hops: 6, lifetime, table_size: 2, admission });
    let config =
        Config { policy: PolicyName::Community, replication, firewall, ..Config::default() };
    let address =
        |node: usize| Address { interface: 1, socket: ([10, 0, 0, node as u8], 3143).into() };
    let mut nodes = [0, 1].map(|seed| {
        let mut node = Node::new(&config, Identity::from_secret(&[seed; 32]), &[seed; 32]);
        node.handle(now, Event::MeshKey(key.clone()));
        node.handle(now, Event::Interfaces(vec![1]));
        node.handle_timeout(now);
        node
    });
    let mut header = None;
    for from in [0, 1].into_iter().cycle().take(8) {
        while let Some(sent) = nodes[from].poll_transmit() {
            let opened = nodes[from].open(&sent.datagram).filter(|_| from == 1);
            header = opened.map(|it| it.header).or(header);
            nodes[1 - from].handle_datagram(now, address(from), &sent.datagram);
        }
    }
    let ([mut victim, _], header) = (nodes, header.expect("the neighbour has spoken"));
    assert_eq!(victim.view().mesh.neighbours(now).len(), 1);

    for (counter, bytes) in (1000..).zip(datagrams) {
        victim.handle_datagram(now, address(1), bytes);
        let header = Header { counter, lane: Lane::Unicast { to: None }, ..header };
        if let Some(sealed) = Envelope::new(&key).seal([0; 24], &header, bytes) {
            victim.handle_datagram(now, address(1), &sealed);
        }
        now = now + Duration::from_millis(400);
        victim.handle_timeout(now);
    }
}

/// Has a member multicast each of `pieces` as a label, before a symbol that repeats it.
pub fn multicast_by_a_member<'a>(pieces: impl Iterator<Item = &'a [u8]>) {
    let (cipher, mut gathering) = (Cipher::new(&MeshKey::new([1; 32], None)), Gathering::default());
    let mut meter = LossMeter::default();
    for piece in pieces {
        let plain =
            Vec::from_iter(piece.iter().chain(piece.iter().rev().cycle().take(SYMBOL)).copied());
        let symbol = cipher.seal([0; 24], &plain).and_then(|datagram| cipher.open(&datagram));
        symbol.map(|symbol| (meter.add(&symbol), gathering.add(symbol, |_| true)));
    }
}
