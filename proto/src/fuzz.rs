//! A way past the seal of a datagram, for `fuzz/`.

use std::time::Duration;

use crate::wire::{Envelope, Header, Lane};
use crate::{Address, Config, Identity, MeshKey, Node, Time};

/// Has a neighbour send each of `datagrams` as it is, and then sealed, as its records.
pub fn from_a_member<'a>(datagrams: impl Iterator<Item = &'a [u8]>) {
    let (key, mut now) = (MeshKey::new([1; 32], None), Time::START);
    let address =
        |node: usize| Address { interface: 1, socket: ([10, 0, 0, node as u8], 3143).into() };
    let mut nodes = [0, 1].map(|seed| {
        let mut node =
            Node::new(&Config::default(), Identity::from_secret(&[seed; 32]), &[seed; 32]);
        node.set_mesh_key(now, &key);
        node.set_interfaces(now, &[1]);
        node.handle_timeout(now);
        node
    });
    let mut header = None;
    for from in [0, 1].into_iter().cycle().take(8) {
        while let Some(sent) = nodes[from].poll_transmit() {
            header = nodes[from]
                .open(&sent.datagram)
                .map(|it| it.header)
                .filter(|_| from == 1)
                .or(header);
            nodes[1 - from].handle_datagram(now, address(from), &sent.datagram);
        }
    }
    let ([mut victim, _], header) = (nodes, header.expect("the neighbour has spoken"));
    assert_eq!(victim.neighbours(now).len(), 1);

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
