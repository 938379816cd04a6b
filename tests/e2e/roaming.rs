//! Nodes that meet now and then, and run on batteries.

use std::fs;

use netns_testbed::{Node, Signal, Testbed, Topology, wait_until};
use serde_json::{Value, json};

use crate::support::*;

fn queue(node: &Node) -> Vec<Value> {
    node.json(&["queue"]).as_array().unwrap().clone()
}

fn part(bed: &Testbed) {
    bed.set_link(0, 1, false);
    // A restart forgets the neighbour at once.
    restart(bed.node(1), &[]);
}

#[test]
fn a_queued_file_comes_over_two_brief_meetings_and_a_restart_with_no_byte_from_the_origin() {
    let bed = start(Testbed::builder(Topology::full(2)).link_rate(16_000_000), &[]);
    let (holder, walker, file) = (bed.node(0), bed.node(1), File::at(&bed, "/book", 8 * MIB));
    file.comes_to(holder, "origin");
    part(&bed);
    walker.json(&["get", &file.url, "--within", "2h"]);

    bed.set_link(0, 1, true);
    wait_until("a part has come", || queue(walker)[0]["bytes"].as_u64().unwrap() >= 3 * MIB as u64);
    part(&bed);
    let waiting = &queue(walker)[0];
    assert!(
        waiting["seconds_left"].as_u64().unwrap() > 7000 && listed(walker)[0]["complete"] == false,
        "{waiting}"
    );

    bed.set_link(0, 1, true);
    wait_until("the rest has come", || queue(walker).is_empty());
    bed.set_link(0, 1, false);
    file.comes_to(walker, "hit");
    assert_eq!(bed.origin().requests(&file.path).len(), 1);
    assert!(figure(walker, "/traffic/from_peers") <= (8 * MIB + 2 * CHUNK) as u64);
}

#[test]
fn a_download_goes_on_when_a_lost_holder_returns_even_with_no_validator() {
    let bed = start(Testbed::builder(Topology::full(2)).link_rate(16_000_000), &[]);
    let file = File::shaped(&bed, "/plain", 4 * MIB, |it| {
        it.without_header("ETag").without_header("Last-Modified")
    });
    file.comes_to(bed.node(0), "origin");
    let download = bed.node(1).spawn_curl(&file.url, &["-H", "Prefer: respond-async, wait=120"]);
    wait_until("a part has come", || download.received_bytes() >= MIB as u64);
    bed.set_link(0, 1, false);
    wait_for_neighbours(bed.node(1), 0);
    bed.set_link(0, 1, true);
    file.is_in(&download.wait());
    assert_eq!(bed.origin().requests(&file.path).len(), 1);
}

#[test]
fn the_origin_is_asked_at_the_deadline_and_nobody_else_waits_for_it() {
    let bed = mesh(Topology::full(2), &[]);
    let node = bed.node(0);
    let [soon, late, wanted, brief] =
        ["/soon", "/late", "/wanted", "/brief"].map(|path| File::at(&bed, path, 300 * KIB));
    let copy = node.dir().join("copy");
    node.json(&["get", &soon.url, "--within", "1s", "-o", copy.to_str().unwrap()]);
    assert!(fs::read(copy).unwrap() == soon.bytes);
    assert_source(&node.curl(&brief.url, &["-H", "Prefer: wait=1"]), "origin");

    [&late, &wanted]
        .into_iter()
        .for_each(|file| drop(node.json(&["get", &file.url, "--within", "1h"])));
    wanted.comes_to(node, "origin");
    wait_until("it has left the queue", || queue(node).len() == 1);
    assert_eq!(node.json(&["cancel", &late.url])[0]["url"], late.url);
    assert_fails(&node.ctl(&["cancel", &late.url]), "is not queued");
    assert_fails(&node.ctl(&["get", &late.url, "--within", "soon"]), "such as");

    node.json(&["get", &bed.origin().url("/none"), "--within", "1s"]);
    wait_until("it has failed", || queue(node)[0]["failed"] == true);
    assert!(text(&node.ctl(&["queue"]).stdout).contains("404"));
    node.json(&["cancel", "--all"]);
    restart(node, &[]);
    assert!(queue(node).is_empty() && bed.origin().requests(&late.path).is_empty());
}

#[test]
fn peers_marks_the_community_and_strangers() {
    let bed = Testbed::builder(Topology::full(6)).build().unwrap();
    (0..3).for_each(|a| (3..6).for_each(|b| bed.set_link(a, b, false)));
    let args = [
        "--set",
        "cache.policy=community",
        "--set",
        "community.delay=2s",
        "--set",
        "search.max_hops=1",
    ];
    bed.nodes().iter().for_each(|node| node.start(&args));
    bed.set_link(0, 3, true);
    let marks = || {
        let peers = bed.node(0).json(&["peers"]);
        Vec::from_iter(peers.as_array().unwrap().iter().map(|peer| peer["community"].clone()))
    };
    wait_until("the two groups are told apart", || {
        marks() == [json!(true), json!(true), json!(false)]
    });
    assert!(text(&bed.node(0).ctl(&["peers"]).stdout).contains("stranger"));
}

#[test]
fn presence_drops_copies_from_the_disk_and_energy_keeps_within_its_size() {
    let bed = lone(&["--set", "cache.policy=energy", "--cache-size", "1MiB"]);
    let files =
        Vec::from_iter((0..20).map(|number| File::at(&bed, &format!("/{number}"), 100 * KIB)));
    for file in &files {
        [&files[0], file].into_iter().for_each(|file| file.goes_to(bed.node(0)));
    }
    assert!(files[0].copies_sent(&bed) == 1.0 && listed(bed.node(0)).len() < 10);

    restart(
        bed.node(0),
        &[
            "--set",
            "cache.policy=presence",
            "--set",
            "presence.drop=true",
            "--set",
            "presence.max_time=1s",
        ],
    );
    wait_until("all are dropped", || {
        files_under(&bed.node(0).state_dir().join("objects")).is_empty()
    });
}

#[test]
fn a_node_on_a_low_battery_leaves_the_serving_to_others() {
    let bed = mesh(Topology::full(4), &[]);
    let (laptop, file) = (bed.node(0), File::at(&bed, "/file", 100 * KIB));
    let (class, battery) = (laptop.dir().join("supplies"), laptop.dir().join("supplies/BAT0"));
    fs::create_dir_all(&battery).unwrap();
    for (name, value) in [("type", "Battery"), ("status", "Discharging"), ("capacity", "15")] {
        fs::write(battery.join(name), value).unwrap();
    }
    restart(laptop, &["--set", &format!("energy.power_supply={}", class.display())]);
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 3));
    wait_until("the battery is read", || laptop.json(&["status"])["power"] == "low");

    file.comes_to(laptop, "origin");
    [1, 2].into_iter().for_each(|node| drop(file.comes_to(bed.node(node), "peer")));
    assert_eq!(figure(laptop, "/traffic/to_peers"), 100 * KIB as u64);

    fs::write(battery.join("capacity"), "3").unwrap();
    laptop.signal(Signal::SIGHUP);
    wait_until("the battery is read", || laptop.json(&["status"])["power"] == "critical");
    let other = File::at(&bed, "/other", KIB);
    [0, 3].into_iter().for_each(|node| drop(other.comes_to(bed.node(node), "origin")));
}
