//! What is kept on disk, through restarts, crashes and damage.

use netns_testbed::{Topology, wait_until};

use crate::support::*;

#[test]
fn a_fresh_object_is_served_after_a_restart_with_no_network() {
    let bed = mesh(Topology::full(2), &[]);
    let (node, file) = (bed.node(0), File::at(&bed, "/file", 3 * MIB));
    file.comes_to(node, "origin");
    assert!(node.stop().success());
    node.set_uplink(false);
    run(node.command("ip").args(["link", "set", "mesh0", "down"]));
    node.start(&[]);
    file.comes_to(node, "hit");
    assert_eq!(figure(node, "/served/origin"), 3 * MIB as u64);
}

#[test]
fn a_crash_loses_neither_whole_objects_nor_the_start_of_a_download() {
    let bed = lone(&[]);
    let (node, whole, half) =
        (bed.node(0), File::at(&bed, "/whole", MIB), File::at(&bed, "/half", 4 * MIB));
    whole.comes_to(node, "origin");
    let _gate = bed.origin().hold("/half", 2 * MIB as u64 + 50_000);
    let client = node.spawn_curl(&half.url, &[]);
    wait_until("half has come", || client.received_bytes() > 2 * MIB as u64);
    node.kill();
    node.start_with(&[]);
    whole.comes_to(node, "hit");
    half.comes_to(node, "origin");
    assert!(half.copies_sent(&bed) < 1.02);
}

#[test]
fn a_lost_index_is_rebuilt_and_a_damaged_chunk_is_fetched_again() {
    let bed = lone(&[]);
    let (node, file) = (bed.node(0), File::at(&bed, "/file", 2 * MIB));
    file.comes_to(node, "origin");
    node.stop();
    std::fs::remove_dir_all(node.state_dir().join("index")).unwrap();
    node.start_with(&[]);
    file.comes_to(node, "hit");

    node.stop();
    corrupt(node, &file.bytes[MIB..]);
    node.start_with(&[]);
    file.is_in(&node.curl(&file.url, &[]));
    assert_eq!(bed.origin().body_bytes("/file") as usize, 2 * MIB + CHUNK);
}

#[test]
fn the_cache_keeps_to_its_size_and_serves_what_is_larger() {
    let bed = lone(&["--cache-size", "8MiB"]);
    let node = bed.node(0);
    for number in 0..20 {
        File::at(&bed, &format!("/{number}"), MIB).comes_to(node, "origin");
    }
    assert_eq!(listed(node).len(), 7);
    File::at(&bed, "/larger", 20 * MIB).comes_to(node, "origin");
    assert_eq!(listed(node).len(), 7);
    File::shaped(&bed, "/of-unknown-length", 20 * MIB, |it| it.chunked()).comes_to(node, "origin");
    assert!(figure(node, "/cache/used") <= 8 * MIB as u64);

    node.stop();
    node.start_with(&["--cache-size", "3MiB"]);
    let on_disk =
        run(std::process::Command::new("du").arg("-sk").arg(node.state_dir().join("objects")));
    assert!(
        on_disk.split('\t').next().unwrap().parse::<usize>().unwrap() <= 3 * KIB + 200,
        "{on_disk}"
    );
}
