//! Downloads that neighbours keep, whole or in parts.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use netns_testbed::{Node, Testbed, Topology, wait_until};

use crate::support::*;

fn bytes_of(node: &Node, file: &File) -> u64 {
    let copies = listed(node).into_iter().filter(|object| object["url"] == file.url);
    copies.map(|object| object["bytes"].as_u64().unwrap()).sum()
}

fn wait_until_kept(bed: &Testbed, file: &File) {
    wait_until("the mesh has all of it", || {
        bed.nodes().iter().map(|node| bytes_of(node, file)).sum::<u64>() >= file.bytes.len() as u64
    });
}

fn with_caches(nodes: usize, args: &[&str]) -> Testbed {
    acquainted(mesh(Topology::full(nodes), args))
}

/// Every node has heard of each neighbour's room by the time that it knows their names.
fn acquainted(bed: Testbed) -> Testbed {
    let knows_all = |node: &Node| {
        node.json(&["peers"]).as_array().unwrap().iter().all(|peer| peer["name"] != "")
    };
    wait_until("all beacons have come", || bed.nodes().iter().all(knows_all));
    bed
}

#[test]
fn a_file_larger_than_any_cache_is_held_by_the_mesh_and_read_by_every_keeper() {
    let bed = with_caches(4, &["--cache-size", "12MiB"]);
    let file = File::at(&bed, "/image", 24 * MIB + 5);
    file.comes_to(bed.node(0), "origin");
    wait_until_kept(&bed, &file);
    let parts = || Vec::from_iter(bed.nodes().iter().map(|node| bytes_of(node, &file)));
    let before = parts();
    for node in bed.nodes().iter().rev() {
        file.is_in(&node.curl(&file.url, &[]));
    }
    assert_eq!((file.copies_sent(&bed), parts()), (1.0, before));
}

#[test]
fn only_the_part_that_is_lost_crosses_the_line_again() {
    let builder = Testbed::builder(Topology::full(5)).uplink_rate(8 * MIB as u64);
    let bed = acquainted(start(builder, &["--cache-size", "8MiB"]));
    let file = File::at(&bed, "/image", 16 * MIB);
    file.comes_to(bed.node(0), "origin");
    wait_until_kept(&bed, &file);
    let lost = bytes_of(bed.node(0), &file) as f64 / file.bytes.len() as f64;
    bed.node(0).json(&["purge", &file.url]);
    let reader = bed.nodes()[1..].iter().min_by_key(|node| bytes_of(node, &file)).unwrap();
    file.is_in(&reader.curl(&file.url, &[]));
    // The reply is for all of the file, and some more of it is under way when it is left.
    let again = file.copies_sent(&bed) - 1.0;
    assert!(
        (0.1..0.5).contains(&lost) && (lost..lost + 0.1).contains(&again),
        "{lost} lost, {again} again"
    );
}

#[test]
fn a_download_goes_to_a_neighbour_with_room_and_spares_the_last_copies_here() {
    for (budget, is_handed_on) in [("auto", true), ("0", false)] {
        let bed = with_caches(
            2,
            &["--cache-size", "12MiB", "--set", &format!("cache.move_budget={budget}")],
        );
        let files = [0, 1, 2].map(|number| File::at(&bed, &format!("/{number}"), 4 * MIB));
        for file in &files {
            file.comes_to(bed.node(0), "origin");
            wait_until_kept(&bed, file);
        }
        assert_eq!(figure(bed.node(1), "/traffic/moved_in") > 0, is_handed_on);
        assert_eq!(bed.node(0).json(&["ledger"])["earned"], 0);
        files.iter().for_each(|file| file.goes_to(bed.node(0)));
        assert_eq!(bed.origin().total_body_bytes() == 12 * MIB as u64, is_handed_on);
    }
}

#[test]
fn a_class_that_follows_one_download_keeps_it_too() {
    let bed = with_caches(4, &["--cache-size", "12MiB"]);
    let file = File::at(&bed, "/image", 16 * MIB);
    let gate = bed.origin().hold(&file.path, MIB as u64);
    let clients = Vec::from_iter(bed.nodes().iter().map(|node| node.spawn_curl(&file.url, &[])));
    wait_until("all follow", || clients.iter().all(|it| it.received_bytes() >= MIB as u64));
    drop(gate);
    clients.into_iter().for_each(|client| file.is_in(&client.wait()));
    wait_until_kept(&bed, &file);
    assert!(file.copies_sent(&bed) <= 1.2, "{}", file.copies_sent(&bed));
}

#[test]
fn a_keeper_whose_client_has_fallen_behind_reads_the_part_that_it_was_handed() {
    let bed = with_caches(4, &["--cache-size", "12MiB"]);
    let file = File::at(&bed, "/image", 16 * MIB);
    let (gate, first) =
        (bed.origin().hold(&file.path, MIB as u64), bed.node(0).spawn_curl(&file.url, &[]));
    gate.wait_reached();
    let follow_and_stall = |node: &Node| {
        let mut client = node.enter(|| TcpStream::connect("127.0.0.1:3142")).unwrap();
        write!(client, "GET {} HTTP/1.0\r\n\r\n", file.url).unwrap();
        client.peek(&mut [0]).unwrap();
        client
    };
    let stalled = Vec::from_iter(bed.nodes()[1..].iter().map(follow_and_stall));
    drop(gate);
    file.is_in(&first.wait());
    wait_until_kept(&bed, &file);
    for mut client in stalled {
        let mut reply = Vec::new();
        client.read_to_end(&mut reply).unwrap();
        assert!(reply.ends_with(&file.bytes));
    }
    assert_eq!(file.copies_sent(&bed), 1.0);
}

#[test]
fn a_keeper_that_freezes_or_declines_costs_the_client_nothing() {
    let bed = with_caches(3, &["--cache-size", "8MiB"]);
    restart(bed.node(1), &["--cache-size", "64MiB", "--set", "mesh.trust=strict"]);
    let file = File::at(&bed, "/image", 24 * MIB);
    let (gate, client) =
        (bed.origin().hold(&file.path, 8 * MIB as u64), bed.node(0).spawn_curl(&file.url, &[]));
    gate.wait_reached();
    bed.node(2).signal(netns_testbed::Signal::SIGSTOP);
    drop(gate);
    file.is_in(&client.wait());
    assert_eq!((file.copies_sent(&bed), bytes_of(bed.node(1), &file)), (1.0, 0));
}

mod long {
    use super::*;

    /// Ten machines keep packages of very different sizes up to date. Each request is a machine, a
    /// file and its length.
    fn upgrades() -> Vec<(usize, String, usize)> {
        let mut random = fastrand::Rng::with_seed(1);
        let sizes =
            Vec::from_iter((0..300).map(|_| (16e3 * 400f64.powf(random.f64().powi(2))) as usize));
        let (mut newest, mut requests) = (vec![0; sizes.len()], Vec::new());
        let keeps = |_| {
            Vec::from_iter(
                (0..sizes.len()).filter(|&rank| random.f64() < 3.0 / (rank as f64 + 3.0).powf(0.6)),
            )
        };
        let (kept, mut installed) = (Vec::from_iter((0..10).map(keeps)), HashMap::new());
        for _ in 0..70 {
            (0..12).for_each(|_| newest[random.usize(..sizes.len())] += 1);
            let machine = random.usize(..10);
            for &package in &kept[machine] {
                if installed.insert((machine, package), newest[package]) != Some(newest[package]) {
                    requests.push((
                        machine,
                        format!("/{package}-{}", newest[package]),
                        sizes[package],
                    ));
                }
            }
        }
        requests
    }

    #[test]
    #[ignore = "takes minutes"]
    fn ten_daemons_fetch_what_the_simulator_says() {
        let requests = upgrades();
        let bed = with_caches(10, &["--cache-size", "18MiB", "--set", "search.min_wait=100ms"]);
        let mut files = HashMap::new();
        for (machine, path, length) in &requests {
            files
                .entry(path)
                .or_insert_with(|| File::at(&bed, path, *length))
                .goes_to(bed.node(*machine));
        }
        let asked: usize = requests.iter().map(|(.., length)| length).sum();
        let real = bed.origin().total_body_bytes() as f64 / asked as f64;

        // The simulator's caches hold nothing but bodies.
        let held =
            bed.nodes().iter().flat_map(listed).map(|object| object["bytes"].as_u64().unwrap());
        let (used, bodies): (u64, u64) =
            (bed.nodes().iter().map(|it| figure(it, "/cache/used")).sum(), held.sum());
        let room = (18 * MIB as u64 - (used - bodies) / 10) * 25 / 26;
        let rows = requests
            .iter()
            .enumerate()
            .map(|(time, (machine, path, length))| format!("{time},{machine},{path},{length}\n"));
        let trace = bed.dir().join("trace.csv");
        std::fs::write(&trace, format!("time_s,client,object,bytes\n{}", String::from_iter(rows)))
            .unwrap();
        let simulate = |policy: &str| {
            let mut coopsim = Command::new(netns_testbed::binary("coopsim").unwrap());
            let flags = [
                "replay",
                "--json",
                "--policy",
                policy,
                "--cache-size",
                &room.to_string(),
                "--requests",
            ];
            serde_json::from_str::<serde_json::Value>(&run(coopsim.args(flags).arg(&trace)))
                .unwrap()["origin"]
                .as_f64()
                .unwrap()
        };
        let (simulated, lru) = (simulate("benefit"), simulate("lru"));
        println!(
            "{} requests: {real:.4} from the origin on daemons, {simulated:.4} in the simulator, {lru:.4} with lru",
            requests.len()
        );
        assert!((real / simulated - 1.0).abs() <= 0.05 && real < 0.85 * lru);
    }
}
