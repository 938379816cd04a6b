//! The veth medium, the uplinks and babeld.

mod common;

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use common::{Ear, assert_share, is_probe, multicast, unicast};
use netns_testbed::{Node, Resource, Routing, Testbed, Topology, seeded_bytes};

fn build(topology: Topology) -> Testbed {
    Testbed::builder(topology).build().unwrap()
}

fn shell(node: &Node, script: &str) -> String {
    let output = node.command("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Sends `bytes` over TCP, and checks that they arrive.
fn transfer(from: &Node, to: &Node, bytes: &[u8]) {
    let listener = to.enter(|| TcpListener::bind("[::]:0")).unwrap();
    let address = from.address_of(to, listener.local_addr().unwrap().port());
    let mut sender = from.enter(|| TcpStream::connect(address)).unwrap();
    let mut received = Vec::new();
    thread::scope(|scope| {
        scope.spawn(move || sender.write_all(bytes).unwrap());
        listener.accept().unwrap().0.read_to_end(&mut received).unwrap();
    });
    assert!(received == bytes);
}

#[test]
fn a_node_has_three_interfaces_and_only_a_link_local_mesh_address() {
    let bed = build(Topology::chain(2));
    assert_eq!(shell(bed.node(1), "ls /sys/class/net"), "lo\nmesh0\nuplink0\n");
    let addresses =
        shell(bed.node(1), "ip -o address | awk '$2 != \"lo\" { print $2, $4 }' | sort");
    assert_eq!(addresses, "mesh0 fe80::ff:fe00:2/64\nuplink0 198.18.0.2\n");
}

#[test]
fn in_a_chain_only_neighbours_hear_each_other() {
    let bed = build(Topology::chain(3));
    let (mut near, mut far) = (Ear::udp(bed.node(1)), Ear::udp(bed.node(2)));
    multicast(bed.node(0), 10);
    unicast(bed.node(0), bed.node(2), 10);
    near.expect(10);
    assert_eq!(far.count(), 0);
}

#[test]
fn links_can_be_cut_restored_and_added() {
    let bed = build(Topology::chain(3));
    let (mut near, mut far) = (Ear::udp(bed.node(1)), Ear::udp(bed.node(2)));
    bed.set_link(0, 1, false);
    bed.set_link(2, 0, true);
    multicast(bed.node(0), 10);
    far.expect(10);
    assert_eq!(near.count(), 0);

    bed.set_link(0, 1, true);
    multicast(bed.node(0), 10);
    near.expect(10);
}

#[test]
fn only_the_senders_neighbours_overhear_unicast() {
    let bed = build(Topology::chain(4));
    let (mut in_range, mut out_of_range) = (Ear::raw(bed.node(0)), Ear::raw(bed.node(3)));
    // A closed port would quote the probes in its ICMP errors, which node 3 does hear.
    let _addressee = Ear::udp(bed.node(2));
    unicast(bed.node(1), bed.node(2), 10);
    in_range.expect(10);
    assert_eq!(out_of_range.count(), 0);
}

#[test]
fn loss_hits_multicast_once_and_unicast_after_seven_tries() {
    let bed = build(Topology::full(2).with_loss(0.5));
    let (mut first, mut second) = (Ear::udp(bed.node(0)), Ear::udp(bed.node(1)));
    unicast(bed.node(1), bed.node(0), 8000);
    assert_share(first.count(), 8000, 127.0 / 128.0);
    multicast(bed.node(0), 4000);
    assert_share(second.count(), 4000, 0.5);
}

#[test]
fn a_file_gives_each_direction_its_own_quality() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "a,b,quality_ab,quality_ba,kind\n0,1,0.9,0.6,wifi\n").unwrap();
    let bed = build(Topology::from_file(&file).unwrap());
    for (from, to, quality) in [(0, 1, 0.9), (1, 0, 0.6)] {
        let mut ear = Ear::udp(bed.node(to));
        multicast(bed.node(from), 2000);
        assert_share(ear.count(), 2000, quality);
    }
}

#[test]
fn with_all_multicast_lost_addresses_still_resolve() {
    let bed = build(Topology::full(2).with_multicast_loss(1.0));
    let mut ear = Ear::udp(bed.node(1));
    shell(bed.node(0), "ip neighbour flush dev mesh0 nud all");
    multicast(bed.node(0), 10);
    unicast(bed.node(0), bed.node(1), 3);
    ear.expect(3);
}

#[test]
fn an_ipv4_only_mesh_has_no_ipv6() {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    assert_eq!(shell(bed.node(0), "ip -6 address show dev mesh0"), "");
    let mut ear = Ear::udp(bed.node(1));
    unicast(bed.node(0), bed.node(1), 3);
    ear.expect(3);
}

#[test]
fn a_capture_and_the_counter_see_each_frame_once() {
    let bed = build(Topology::full(3));
    let (capture, before) = (bed.capture(), bed.node(0).mesh_tx_bytes());
    multicast(bed.node(0), 5);
    transfer(bed.node(0), bed.node(1), &seeded_bytes(1, 4 << 20));

    let frames = capture.finish();
    assert_eq!(frames.iter().filter(|frame| is_probe(frame)).count(), 5);
    let captured = frames.iter().map(|frame| frame.len() as u64).sum();
    for bytes in [captured, bed.node(0).mesh_tx_bytes() - before] {
        assert!((4 << 20..6 << 20).contains(&bytes), "{bytes}");
    }
}

#[test]
fn the_link_rate_holds_a_transfer_back() {
    let bed = Testbed::builder(Topology::full(2)).link_rate(16_000_000).build().unwrap();
    let start = Instant::now();
    transfer(bed.node(0), bed.node(1), &seeded_bytes(2, 1_000_000));
    assert!(start.elapsed() > Duration::from_millis(480), "{:?}", start.elapsed());
}

#[test]
fn thirty_nodes_each_receive_sixteen_mebibytes() {
    let bed = build(Topology::full(30).with_multicast_loss(0.2));
    let bytes = seeded_bytes(3, 16 << 20);
    bed.nodes().windows(2).for_each(|pair| transfer(&pair[0], &pair[1], &bytes));
}

#[test]
fn an_uplink_leads_to_the_origin_alone_and_can_be_unplugged() {
    let bed = build(Topology::full(2));
    let (node, url) = (bed.node(0), bed.origin().url("/file"));
    bed.origin().put("/file", Resource::new("content"));

    let detour = node.enter(|| TcpStream::connect((bed.node(1).uplink_address(), 9)));
    assert_eq!(detour.unwrap_err().kind(), io::ErrorKind::NetworkUnreachable);

    node.set_uplink(false);
    assert!(!node.curl_direct(&url, &[]).exit.success());
    node.set_uplink(true);
    assert_eq!(node.curl_direct(&url, &[]).body, b"content");
    assert_eq!(bed.origin().requests("/file")[0].client, node.uplink_address());
}

#[test]
fn babeld_routes_along_a_chain() {
    let bed = Testbed::builder(Topology::chain(4)).routing(Routing::Babeld).build().unwrap();
    let listener = bed.node(3).enter(|| TcpListener::bind("[::]:80")).unwrap();
    let _client =
        bed.node(0).enter(|| TcpStream::connect((bed.node(3).routed_address(), 80)).unwrap());
    assert_eq!(listener.accept().unwrap().1.ip(), bed.node(0).routed_address());
}
