//! One download for the whole mesh, whatever becomes of the node that makes it.

use netns_testbed::{Download, Node, Resource, Signal, Testbed, Topology, wait_until};

use crate::support::*;

fn all_at_once(nodes: &[Node], file: &File) {
    let downloads: Vec<_> = nodes.iter().map(|node| node.spawn_curl(&file.url, &[])).collect();
    downloads.into_iter().for_each(|download| file.is_in(&download.wait()));
}

fn a_class_pays_once(nodes: usize) {
    let builder = Testbed::builder(Topology::full(nodes).with_multicast_loss(0.2))
        .uplink_rate(4 * MIB as u64);
    // Thirty daemons that are short of the processor answer each other too late to agree at once.
    let bed = if nodes > 8 { builder.alone() } else { builder }.build().unwrap();
    bed.start_all(&[]);
    let file = File::at(&bed, "/update", 16 * MIB);
    all_at_once(bed.nodes(), &file);
    assert!(file.copies_sent(&bed) <= 1.05, "{}", file.copies_sent(&bed));
}

#[test]
fn eight_nodes_pay_once() {
    a_class_pays_once(8);
}

#[test]
fn thirty_nodes_pay_once() {
    a_class_pays_once(30);
}

#[test]
fn a_chain_pays_once_for_replies_of_any_shape() {
    let bed = start(Testbed::builder(Topology::chain(4)).uplink_rate(4 * MIB as u64), &[]);
    let shapes: [fn(Resource) -> Resource; 4] = [
        |plain| plain,
        |weak| weak.without_header("ETag").chunked(),
        |varied| varied.header("Vary", "Accept-Encoding"),
        |unranged| unranged.ignore_ranges(),
    ];
    for (number, shape) in shapes.into_iter().enumerate() {
        let file = File::shaped(&bed, &format!("/{number}"), 6 * MIB, shape);
        all_at_once(bed.nodes(), &file);
        assert!(file.copies_sent(&bed) <= 1.2, "{number}: {}", file.copies_sent(&bed));
    }
}

#[test]
fn nodes_with_no_room_still_share_a_download() {
    let bed = start(
        Testbed::builder(Topology::full(3)).uplink_rate(4 * MIB as u64),
        &["--cache-size", "1MiB"],
    );
    let file = File::at(&bed, "/huge", 12 * MIB);
    all_at_once(bed.nodes(), &file);
    assert!(file.copies_sent(&bed) <= 1.2, "{}", file.copies_sent(&bed));
}

fn wait_for_bytes(download: &Download, bytes: usize) {
    wait_until("the client has its first part", || download.received_bytes() >= bytes as u64);
}

#[test]
fn the_origin_sends_only_what_a_killed_holder_did_not() {
    let bed = mesh(Topology::full(2), &["--set", "mesh.upload_limit=4MiB/s"]);
    let file = File::at(&bed, "/film", 16 * MIB);
    file.comes_to(bed.node(0), "origin");
    let download = bed.node(1).spawn_curl(&file.url, &[]);
    wait_for_bytes(&download, 8 * MIB);
    bed.node(0).kill();
    file.is_in(&download.wait());
    assert!((1.01..=1.5).contains(&file.copies_sent(&bed)), "{}", file.copies_sent(&bed));
}

/// Node 0 fetches, the other two follow it, and at the halfway mark `fault` strikes.
fn followers_go_on(shape: fn(Resource) -> Resource, fault: impl FnOnce(&Node, Download)) -> f64 {
    let bed = mesh(Topology::full(3), &[]);
    let file = File::shaped(&bed, "/update", 8 * MIB, shape);
    let gate = bed.origin().hold(&file.path, 4 * MIB as u64);
    let first = bed.node(0).spawn_curl(&file.url, &[]);
    gate.wait_reached();
    let followers = [1, 2].map(|node| bed.node(node).spawn_curl(&file.url, &[]));
    followers.iter().for_each(|follower| wait_for_bytes(follower, 3 * MIB));
    fault(bed.node(0), first);
    followers.into_iter().for_each(|follower| file.is_in(&follower.wait()));
    file.copies_sent(&bed)
}

#[test]
fn when_the_fetcher_dies_one_follower_goes_on_from_the_missing_chunk() {
    let copies = followers_go_on(|plain| plain, |fetcher, _| fetcher.kill());
    assert!(copies <= 1.1, "{copies}");
}

#[test]
fn a_fetcher_that_freezes_is_left() {
    let copies = followers_go_on(|plain| plain, |fetcher, _| fetcher.signal(Signal::SIGSTOP));
    assert!(copies <= 1.1, "{copies}");
}

#[test]
fn a_fetcher_whose_uplink_stalls_is_left() {
    let copies = followers_go_on(|plain| plain, |_, client| std::mem::forget(client));
    assert!(copies <= 1.1, "{copies}");
}

#[test]
fn without_a_validator_the_followers_start_again_and_their_clients_go_on() {
    let copies = followers_go_on(|weak| weak.without_header("ETag"), |fetcher, _| fetcher.kill());
    assert!(copies <= 1.6, "{copies}");
}

#[test]
fn a_holder_that_trickles_does_not_hold_up_a_better_one() {
    let bed = mesh(Topology::full(3), &[]);
    let file = File::at(&bed, "/file", 8 * MIB);
    file.comes_to(bed.node(0), "origin");
    file.comes_to(bed.node(1), "peer");
    restart(bed.node(0), &["--set", "mesh.upload_limit=32KiB/s"]);
    wait_for_neighbours(bed.node(0), 2);
    file.comes_to(bed.node(2), "peer");
    assert!(
        figure(bed.node(2), "/traffic/from_peers")
            - figure(bed.node(1), "/traffic/to_peers").min(8 * MIB as u64)
            <= 3 * CHUNK as u64
    );
}
