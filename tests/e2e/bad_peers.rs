//! Wrong bytes on the mesh's ports.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use netns_testbed::{Node, Testbed, Topology, seeded_bytes, wait_until};

use crate::support::*;

const MESH_PORT: u16 = 3143;

/// Alters a stored chunk so that its holder, who does not check signatures, takes it for sound.
fn forge(node: &Node, body: &[u8], index: usize) {
    let mut chunk = body[index * CHUNK..][..CHUNK].to_vec();
    let (path, offset) = where_stored(node, &chunk);
    chunk[0] ^= 1;
    let mut file = std::fs::read(&path).unwrap();
    let (seal, rest) = file[offset - 136..].split_at_mut(128);
    seal[32..64].copy_from_slice(blake3::hash(&chunk).as_bytes());
    let id = u64::from_str_radix(path.file_name().unwrap().to_str().unwrap(), 16).unwrap();
    let check =
        blake3::hash(&[&id.to_le_bytes()[..], &(index as u32).to_le_bytes(), seal].concat());
    rest[..8 + CHUNK].copy_from_slice(&[&check.as_bytes()[..8], &chunk].concat());
    std::fs::write(path, file).unwrap();
}

#[test]
fn a_peer_that_sends_a_bad_chunk_is_dropped_and_the_client_gets_the_right_bytes() {
    let bed = mesh(Topology::full(2), &[]);
    for (path, spoilt) in [("/first-chunk", 100), ("/later-chunk", 2 * MIB + 100)] {
        let file = File::at(&bed, path, 4 * MIB);
        file.comes_to(bed.node(0), "origin");
        forge(bed.node(0), &file.bytes, spoilt / CHUNK);
        file.is_in(&bed.node(1).curl(&file.url, &[]));
        assert_eq!(bed.origin().body_bytes(path) as usize, 8 * MIB - (spoilt - 100));
    }
    assert_eq!(figure(bed.node(1), "/declined/a chunk's signature is not its signer's"), 2);
}

#[test]
fn bad_datagrams_are_dropped_and_counted() {
    let bed = Testbed::builder(Topology::full(3)).build().unwrap();
    let (victim, member, outsider) = (bed.node(0), bed.node(1), bed.node(2));
    victim.start(&PATIENT);
    member.start(&PATIENT);
    wait_for_neighbours(victim, 1);
    let capture = bed.capture();
    File::at(&bed, "/cause-a-search", KIB).comes_to(member, "origin");
    // Ethernet, IPv6 and UDP headers take 62 bytes; the source address ends at 38.
    let is_from_member = |frame: &&Vec<u8>| frame.len() > 62 && frame[20] == 17 && frame[37] == 2;
    let genuine = capture.finish().iter().find(is_from_member).unwrap()[62..].to_vec();
    let mut altered = genuine.clone();
    *altered.last_mut().unwrap() ^= 1;

    let socket = outsider.enter(|| UdpSocket::bind("[::]:0")).unwrap();
    for (cause, datagram) in [
        ("replayed", genuine.clone()),
        ("forged", altered),
        ("malformed", genuine[..9].to_vec()),
        ("oversized", vec![1; 1450]),
    ] {
        let counter = format!("/datagrams/dropped/{cause}");
        let before = figure(victim, &counter);
        socket.send_to(&datagram, outsider.address_of(victim, MESH_PORT)).unwrap();
        wait_until(cause, || figure(victim, &counter) > before);
    }
    for seed in 0..2000 {
        socket
            .send_to(
                &seeded_bytes(seed, seed as usize % 1300),
                outsider.address_of(victim, MESH_PORT),
            )
            .unwrap();
    }
    let file = File::at(&bed, "/file", MIB);
    file.comes_to(victim, "origin");
    file.comes_to(member, "peer");
}

#[test]
fn a_connection_without_the_key_is_told_nothing() {
    let bed = mesh(Topology::full(2), &[]);
    let address = bed.node(1).address_of(bed.node(0), MESH_PORT);
    for greeting in [&seeded_bytes(1, 48)[..], b"GET / HTTP/1.1\r\n\r\n"] {
        let mut socket = bed.node(1).enter(|| TcpStream::connect(address)).unwrap();
        socket.write_all(greeting).unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }
}
