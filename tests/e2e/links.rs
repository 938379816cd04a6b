//! Meshes of every kind of link, and links that change.

use netns_testbed::{Routing, Testbed, Topology, wait_until};

use crate::support::*;

pub(crate) fn ends_share(bed: &Testbed, path: &str) {
    let file = File::at(bed, path, MIB);
    file.comes_to(bed.node(0), "origin");
    file.comes_to(bed.nodes().last().unwrap(), "peer");
    assert_eq!(file.copies_sent(bed), 1.0);
}

#[test]
fn a_chain_works_without_ipv6() {
    ends_share(&start(Testbed::builder(Topology::chain(3)).ipv4_only(), &[]), "/file");
}

#[test]
fn a_chain_works_with_a_third_of_its_frames_lost() {
    ends_share(&mesh(Topology::chain(3).with_loss(0.3), &[]), "/file");
}

#[test]
fn a_chain_works_over_babeld() {
    ends_share(&start(Testbed::builder(Topology::chain(3)).routing(Routing::Babeld), &[]), "/file");
}

#[test]
fn configured_peers_share_where_no_multicast_arrives() {
    let bed = Testbed::builder(Topology::full(2).with_multicast_loss(1.0)).build().unwrap();
    bed.node(0).start(&PATIENT);
    bed.node(1).start(
        &[
            &PATIENT[..],
            &["--set", &format!(r#"mesh.peers=["{}%mesh0"]"#, bed.node(0).mesh_address())],
        ]
        .concat(),
    );
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 1));
    ends_share(&bed, "/file");
    let back = File::at(&bed, "/back", KIB);
    back.comes_to(bed.node(1), "origin");
    back.comes_to(bed.node(0), "peer");
}

#[test]
fn the_bremen_mesh_shares_a_file() {
    let topology =
        Topology::from_file(concat!(env!("CARGO_MANIFEST_DIR"), "/data/topology-bremen.csv"))
            .unwrap();
    let bed = mesh(topology, &[]);
    let file = File::at(&bed, "/file", MIB);
    let mut order: Vec<_> = bed.nodes().iter().collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    for node in order {
        let reply = node.curl(&file.url, &[]);
        file.is_in(&reply);
    }
    // Good links join its 27 routers into five groups, between which most frames are lost.
    assert!(file.copies_sent(&bed) <= 5.0, "{}", file.copies_sent(&bed));
}

#[test]
fn an_interface_is_followed_as_it_goes_comes_and_changes_address() {
    let bed = mesh(Topology::full(2), &[]);
    let ip = |args: &str| run(bed.node(1).command("ip").args(args.split(' ')));
    let interfaces =
        || bed.node(1).json(&["status"])["mesh"]["interfaces"].as_array().unwrap().len();
    ip("link set mesh0 down");
    wait_until("the interface is let go", || interfaces() == 0);
    wait_for_neighbours(bed.node(1), 0);

    ip("link set mesh0 addrgenmode none");
    ip("address flush dev mesh0");
    ip("link set mesh0 up");
    ip("address add fe80::abcd/64 dev mesh0 nodad");
    wait_until("the new address is known", || {
        bed.node(0).json(&["peers"])[0]["address"] == "[fe80::abcd]:3143"
    });
    wait_for_neighbours(bed.node(1), 1);
    let file = File::at(&bed, "/file", MIB);
    file.comes_to(bed.node(1), "origin");
    file.comes_to(bed.node(0), "peer");
}

#[test]
fn nearly_every_object_of_a_neighbour_is_found_with_a_tenth_of_multicast_lost() {
    let bed = mesh(Topology::full(2).with_multicast_loss(0.1), &[]);
    let files: Vec<_> = (0..100).map(|number| File::at(&bed, &format!("/{number}"), KIB)).collect();
    let downloads: Vec<_> =
        files.iter().map(|file| bed.node(0).spawn_curl(&file.url, &[])).collect();
    downloads.into_iter().for_each(|download| assert_eq!(download.wait().status, 200));
    let found = files
        .iter()
        .filter(|file| bed.node(1).curl(&file.url, &[]).cache_status().ends_with("detail=peer"));
    assert!(found.count() >= 98);
}

/// Under the index, answers also pass through a bystander that is the object's registrar.
pub(crate) const BY_RING: [&str; 2] = ["--set", "search.scheme=ring"];
pub(crate) const DEAF: [&str; 4] = ["--set", "search.scheme=ring", "--set", "mesh.overhear=false"];

/// Node 1 takes a file from node 0. Returns what node 2, which takes no part, then knows.
pub(crate) fn bystander_learns(bed: &Testbed, overhear: bool) -> bool {
    assert_eq!(
        bed.node(2).json(&["status"])["mesh"]["overhearing"] != serde_json::json!([]),
        overhear
    );
    // An overheard frame is not retried, so under loss it takes several answers to be sure of one.
    for number in 0..12 {
        let file = File::at(bed, &format!("/{overhear}/{number}"), KIB);
        bed.node(0).curl(&file.url, &[]);
        bed.node(1).curl(&file.url, &[]);
        if figure(bed.node(2), "/mesh/known_copies") > 0 {
            return true;
        }
    }
    assert!(figure(bed.node(1), "/served/peer") > 0);
    false
}

#[test]
fn a_bystander_on_a_hub_learns_of_a_copy_only_by_overhearing() {
    assert!(bystander_learns(&mesh(Topology::full(3), &BY_RING), true));
    assert!(!bystander_learns(&mesh(Topology::full(3), &DEAF), false));
}
