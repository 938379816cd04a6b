//! A node without an uplink, and a member that shares its own.

use netns_testbed::{Testbed, Topology};

use crate::support::*;

const SHARE: [&str; 4] = ["--set", "uplink.share=true", "--set", r#"uplink.allow=["203.0.113.1"]"#];

/// A chain in which only node 0 has an uplink, and runs with `args`.
fn behind_a_gateway(nodes: usize, args: &[&str]) -> Testbed {
    let bed = Testbed::builder(Topology::chain(nodes)).build().unwrap();
    bed.node(0).start(&[&PATIENT, args].concat());
    for node in &bed.nodes()[1..] {
        node.set_uplink(false);
        node.start(&PATIENT);
    }
    netns_testbed::wait_until("all are members", || {
        bed.nodes().iter().all(|node| figure(node, "/mesh/members") == nodes as u64)
    });
    bed
}

#[test]
fn a_gateway_two_hops_away_fetches_and_a_holder_answers_first() {
    let bed = behind_a_gateway(3, &SHARE);
    let file = File::at(&bed, "/file", 2 * MIB);
    file.comes_to(bed.node(2), "origin");
    file.comes_to(bed.node(1), "peer");
    assert_eq!(
        bed.origin().requests("/file").iter().map(|request| request.client).collect::<Vec<_>>(),
        [bed.node(0).uplink_address()]
    );
    assert!(figure(bed.node(0), "/traffic/shared_uplink") > 2 * MIB as u64);

    let ca = bed.origin().ca_file().to_str().unwrap();
    file.is_in(&bed.node(2).curl(&bed.origin().tls_url("/file"), &["--cacert", ca]));
}

#[test]
fn nobody_fetches_for_others_unless_told_to() {
    let bed = behind_a_gateway(2, &[]);
    let reply = bed.node(1).curl(&File::at(&bed, "/file", KIB).url, &[]);
    assert_eq!(reply.status, 502);
    assert!(bed.origin().all_requests().is_empty());
}

#[test]
fn a_gateway_reaches_no_private_address_and_carries_no_credentials() {
    let bed = behind_a_gateway(2, &SHARE[..2]);
    let file = File::at(&bed, "/file", KIB);
    let reply = bed.node(1).curl(&file.url, &[]);
    assert!(text(&reply.body).contains("does not share its uplink for that address"), "{reply:?}");

    restart(bed.node(0), &SHARE);
    wait_for_neighbours(bed.node(0), 1);
    assert_eq!(bed.node(1).curl(&file.url, &["-H", "Cookie: id=1"]).status, 502);
    assert!(bed.origin().all_requests().is_empty());
}

#[test]
fn quotas_hold_for_each_member_and_for_all_and_outlast_a_restart() {
    let args = [
        &SHARE[..],
        &[
            "--set",
            "uplink.quota=3MiB",
            "--set",
            "uplink.member_quota=2MiB",
            "--set",
            "uplink.quota_period=3650days",
        ],
    ]
    .concat();
    let bed = behind_a_gateway(3, &args);
    let succeeds = |node: usize, path: &str, length: usize| {
        let file = File::at(&bed, path, length);
        bed.node(node).curl(&file.url, &[]).body == file.bytes
    };
    assert!(succeeds(1, "/a", MIB));
    assert!(!succeeds(1, "/b", 2 * MIB));
    assert!(succeeds(2, "/c", MIB / 2));
    assert!(!succeeds(2, "/d", MIB));
    assert!(figure(bed.node(0), "/traffic/shared_uplink") <= 3 * MIB as u64);

    restart(bed.node(0), &args);
    wait_for_neighbours(bed.node(0), 1);
    let reply = bed.node(1).curl(&File::at(&bed, "/e", KIB).url, &[]);
    assert!(text(&reply.body).contains("quota is used up"), "{reply:?}");
}
