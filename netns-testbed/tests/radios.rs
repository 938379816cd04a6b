//! The radio medium and batman-adv, in the guest if the host's kernel lacks them.

mod common;

use std::net::{TcpListener, TcpStream};

use common::{Ear, assert_share, is_probe, multicast, unicast};
use netns_testbed::{Medium, Node, Resource, Routing, Testbed, Topology, with_radios};

fn build(medium: Medium, topology: Topology) -> Testbed {
    Testbed::builder(topology).medium(medium).seed(1).build().unwrap()
}

fn add_monitor(node: &Node) {
    let script = "iw dev mesh0 interface add mon0 type monitor flags otherbss; ip link set mon0 up";
    assert!(node.command("sh").args(["-ec", script]).status().unwrap().success());
}

fn assert_connects(from: &Node, to: &Node) {
    let listener = to.enter(|| TcpListener::bind("[::]:80")).unwrap();
    let address = from.address_of(to, 80);
    let _client = from.enter(|| TcpStream::connect(address)).unwrap();
    assert_eq!(listener.accept().unwrap().1.ip(), from.mesh_address());
}

/// In a chain of three, the middle node speaks to the last, and the first listens in.
fn assert_only_a_monitor_overhears(bed: &Testbed) {
    let (mut addressee, mut bystander) = (Ear::udp(bed.node(2)), Ear::raw(bed.node(0)));
    unicast(bed.node(1), bed.node(2), 5);
    addressee.expect(5);
    assert_eq!(bystander.count(), 0);

    add_monitor(bed.node(0));
    let capture = bed.capture();
    unicast(bed.node(1), bed.node(2), 5);
    bystander.expect(5);
    assert_eq!(capture.finish().iter().filter(|frame| is_probe(frame)).count(), 5);
}

#[test]
fn ibss_reaches_one_hop() {
    with_radios(|| {
        let bed = build(Medium::Ibss, Topology::chain(3));
        assert_only_a_monitor_overhears(&bed);

        let (mut near, mut far) = (Ear::udp(bed.node(1)), Ear::udp(bed.node(2)));
        multicast(bed.node(0), 5);
        near.expect(5);
        assert_eq!(far.count(), 0);

        bed.set_link(0, 1, false);
        multicast(bed.node(0), 5);
        assert_eq!(near.count(), 5);

        bed.origin().put("/file", Resource::new("content"));
        assert_eq!(bed.node(0).curl_direct(&bed.origin().url("/file"), &[]).body, b"content");
    });
}

#[test]
fn mesh_80211s_forwards_along_a_chain() {
    with_radios(|| {
        let bed = build(Medium::Mesh80211s, Topology::chain(3));
        assert_only_a_monitor_overhears(&bed);
        assert_connects(bed.node(0), bed.node(2));
    });
}

#[test]
fn two_lossy_testbeds_share_a_kernel_and_not_the_air() {
    with_radios(|| {
        let ibss = build(Medium::Ibss, Topology::full(2).with_loss(0.3));
        let mesh = build(Medium::Mesh80211s, Topology::chain(3).with_loss(0.3));

        let (mut ear, mut stranger) = (Ear::udp(ibss.node(1)), Ear::udp(mesh.node(1)));
        let mut heard = 0;
        // In bursts, since a radio drops what overflows its queue.
        for _ in 0..4 {
            multicast(ibss.node(0), 75);
            heard = ear.count();
        }
        assert_share(heard, 300, 0.7);
        assert_eq!(stranger.count(), 0);
        assert_connects(mesh.node(0), mesh.node(2));
    });
}

#[test]
fn batman_adv_forwards_along_a_chain() {
    with_radios(|| {
        let bed = Testbed::builder(Topology::chain(3)).routing(Routing::BatmanAdv).build().unwrap();
        assert_eq!(bed.node(0).mesh_interface(), "bat0");
        assert_connects(bed.node(0), bed.node(2));
    });
}
