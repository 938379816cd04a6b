//! A change at the origin, of which one node learns.

use netns_testbed::{Node, Testbed, Topology, wait_until};

use crate::support::*;

const RELOAD: [&str; 2] = ["-H", "Cache-Control: no-cache"];

fn version(bed: &Testbed, path: &str, number: usize) -> File {
    File::shaped(bed, path, 10 * KIB + number, |it| {
        it.header("Cache-Control", "max-age=86400, stale-while-revalidate=600")
    })
}

fn wait_for_doubt(node: &Node) {
    wait_until("the copy is doubted", || listed(node)[0]["fresh_seconds"] == 0);
}

#[test]
fn no_member_serves_the_old_version_once_one_has_seen_the_new() {
    let bed = mesh(Topology::chain(5).with_multicast_loss(0.1), &[]);
    let old = version(&bed, "/news", 0);
    bed.nodes().iter().for_each(|node| old.goes_to(node));

    let new = version(&bed, "/news", 1);
    old.comes_to(bed.node(4), "hit");
    new.is_in(&bed.node(0).curl(&new.url, &RELOAD));
    for node in bed.nodes()[1..].iter().rev() {
        wait_for_doubt(node);
        new.comes_to(node, "peer");
    }
    assert_eq!(bed.origin().requests("/news").len(), 2);

    // The doubt outlives a restart, and with no uplink the old copy is still better than none.
    let newest = version(&bed, "/news", 2);
    bed.node(0).json(&["purge", "--mesh", &new.url]);
    bed.nodes()[1..].iter().for_each(wait_for_doubt);
    restart(bed.node(2), &[]);
    bed.node(2).set_uplink(false);
    let reply = bed.node(2).curl(&new.url, &[]);
    assert!(reply.body == new.bytes && reply.cache_status().contains("ttl=-"), "{reply:?}");
    newest.comes_to(bed.node(3), "origin");
}

#[test]
fn a_false_report_costs_one_confirmation_and_makes_nothing_fresher() {
    let bed = mesh(Topology::full(2), &[]);
    let file = version(&bed, "/same", 0);
    file.comes_to(bed.node(1), "origin");
    bed.node(0).json(&["purge", "--mesh", &file.url]);
    wait_for_doubt(bed.node(1));
    file.comes_to(bed.node(1), "origin");
    file.comes_to(bed.node(1), "hit");
    assert_eq!((bed.origin().requests("/same").len(), file.copies_sent(&bed)), (2, 1.0));

    (0..7).for_each(|_| drop(bed.node(0).json(&["purge", "--mesh", &file.url])));
    assert_fails(&bed.node(0).ctl(&["purge", "--mesh", &file.url]), "too many reports");
}

#[test]
fn a_node_that_was_away_has_its_changeable_copies_confirmed() {
    let bed = mesh(Topology::full(2), &[]);
    let (node, file) = (bed.node(1), version(&bed, "/page", 0));
    let fixed = File::shaped(&bed, "/fixed", KIB, |it| {
        it.header("Cache-Control", "max-age=86400, immutable")
    });
    [&file, &fixed].into_iter().for_each(|file| file.goes_to(node));
    restart(node, &[]);
    wait_for_neighbours(node, 1);
    file.comes_to(node, "hit");

    // For this one run, any absence is a long one.
    node.stop();
    node.start(&["--set", "cache.doubt_after=1ns"]);
    wait_for_neighbours(node, 1);
    restart(node, &[]);
    fixed.comes_to(node, "hit");
    file.comes_to(node, "origin");
    file.comes_to(node, "hit");
    assert_eq!(file.copies_sent(&bed), 1.0);
}
