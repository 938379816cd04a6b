//! The search and replication schemes, on a community's mesh.

use std::io::Write;
use std::net::TcpListener;
use std::path::Path;

use netns_testbed::{Node, Signal, Testbed, Topology, wait_until};
use serde_json::{Value, json};

use crate::support::*;

/// The 27 routers of Bremen's mesh, or without the recorded data a chain of five.
fn town() -> Topology {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/topology-bremen.csv");
    if file.exists() {
        return Topology::from_file(file).unwrap();
    }
    eprintln!("the recorded topology is not here, so a chain stands in");
    Topology::chain(5)
}

fn hops(topology: &Topology, from: usize, to: usize) -> usize {
    let (mut reached, mut hops) = (vec![from], 0);
    while !reached.contains(&to) {
        let is_near = |&node: &usize| {
            reached.iter().any(|&it| it == node || topology.quality(it, node) > 0.1)
        };
        (reached, hops) = ((0..topology.nodes()).filter(is_near).collect(), hops + 1);
    }
    hops
}

/// A miss on the widest ring takes seconds.
fn on_all(nodes: &[Node], work: impl Fn(&Node) + Sync) {
    std::thread::scope(|scope| nodes.iter().for_each(|node| _ = scope.spawn(|| work(node))));
}

fn status(node: &Node, pointer: &str) -> Value {
    node.json(&["status"]).pointer(pointer).unwrap().clone()
}

fn search_check(node: &Node) -> Value {
    let checks: Value = serde_json::from_slice(&node.ctl(&["--json", "doctor"]).stdout).unwrap();
    checks.as_array().unwrap().iter().find(|check| check["check"] == "search").unwrap().clone()
}

/// Makes node 0 the admin of all, and stands each node where `place` says.
fn with_regions(bed: &Testbed, place: impl Fn(usize) -> String) {
    let admins = format!("mesh.admins=[\"{}\"]", id_of(bed.node(0)));
    for node in bed.nodes() {
        let position = format!("region.position={}", place(node.index()));
        restart(node, &["--set", "search.scheme=region", "--set", &admins, "--set", &position]);
    }
}

/// Each node's three objects are at one far corner, and it keeps none of them by itself.
fn replicas_lower_the_hops(scheme: &str, kills_the_manager: bool) {
    let (topology, setting) = (town(), format!("replication.scheme={scheme}"));
    let count = topology.nodes();
    let bed = mesh(
        topology.clone(),
        &["--set", &setting, "--set", "replication.period=40s", "--set", "search.min_wait=100ms"],
    );
    let files =
        Vec::from_iter((0..6).map(|number| File::at(&bed, &format!("/{number}"), 10 * KIB)));
    let wants = |node: usize| files.iter().skip(node % 4).take(3);
    files.iter().for_each(|file| file.goes_to(bed.node(count - 1)));
    on_all(&bed.nodes()[..count - 1], |node| {
        wants(node.index()).for_each(|file| (0..4).for_each(|_| file.goes_to(node)));
        node.json(&["purge"]);
    });

    let mut alive = Vec::from_iter(bed.nodes());
    if kills_the_manager {
        let mut manager = None;
        wait_until("a round is under way", || {
            let replication = status(bed.node(0), "/replication");
            manager = replication["manager"]
                .as_str()
                .filter(|_| replication["under_way"] == true)
                .map(str::to_owned);
            manager.is_some()
        });
        let victim =
            alive.iter().position(|node| id_of(node).starts_with(manager.as_ref().unwrap()));
        alive.remove(victim.unwrap()).kill();
    }
    let mean_hops = || {
        let held = Vec::from_iter(alive.iter().map(|node| (node.index(), listed(node))));
        let nearest = |node: usize, file: &File| {
            let holders =
                held.iter().filter(|(_, objects)| objects.iter().any(|it| it["url"] == file.url));
            holders.map(|(holder, _)| hops(&topology, node, *holder)).min().unwrap_or(count)
        };
        let all = alive
            .iter()
            .flat_map(|node| wants(node.index()).map(|file| nearest(node.index(), file)));
        all.sum::<usize>() as f64 / (3 * alive.len()) as f64
    };
    let before = (0..count).map(|node| hops(&topology, node, count - 1)).sum::<usize>() as f64
        / count as f64;
    wait_until("replicas have halved the hops", || mean_hops() <= before / 2.0);
    println!("{scheme}: {before:.2} hops, then {:.2}", mean_hops());
    let roles = Vec::from_iter(alive.iter().map(|node| status(node, "/replication/role")));
    assert!(roles.contains(&json!("manager")) && roles.contains(&json!("delegate")), "{roles:?}");
    let keeper =
        alive.iter().find(|node| figure(node, "/replication/replicas/objects") > 0).unwrap();
    assert!(listed(keeper).iter().any(|it| it["replica"] == true));
    assert!(text(&keeper.ctl(&["status"]).stdout).contains("replicas"));
}

#[test]
fn replicas_lower_the_hops_under_either_scheme() {
    std::thread::scope(|scope| {
        ["tree", "flat"]
            .map(|scheme| _ = scope.spawn(move || replicas_lower_the_hops(scheme, false)))
    });
}

#[test]
fn replicas_wait_for_their_hours_and_only_what_its_own_clients_asked_for_takes_a_node_to_the_origin()
 {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let (node, config) = (bed.node(0), bed.dir().join("hours.toml"));
    let args = ["--set", "replication.scheme=tree", "--set", "replication.period=6s"];
    let _set_clock = with_false_clock(node, "@2027-01-01 12:00:00");
    std::fs::write(&config, "[replication]\nhours = \"22:00-06:00\"").unwrap();
    node.start(&[&args[..], &["--config", config.to_str().unwrap()]].concat());
    bed.node(1).start(&args);
    let file =
        File::shaped(&bed, "/daily", 10 * KIB, |it| it.header("Cache-Control", "max-age=99999999"));
    wait_until("it is placed", || {
        (0..3).for_each(|_| file.goes_to(node));
        node.json(&["purge"]);
        figure(node, "/replication/awaited") == 1
    });
    assert!(listed(node).is_empty());
    std::fs::write(&config, "[replication]\nhours = \"11:00-13:00\"").unwrap();
    node.signal(Signal::SIGHUP);
    wait_until("it has come", || listed(node).first().is_some_and(|it| it["replica"] == true));
    assert_eq!(figure(bed.node(1), "/traffic/from_origin"), 0);
}

#[test]
fn a_position_comes_from_gpsd_and_without_one_the_ring_still_shares() {
    let bed = mesh(Topology::full(2), &[]);
    with_regions(&bed, |_| "-33.9,18.4".into());
    let (admin, walker) = (bed.node(0), bed.node(1));
    admin.json(&["region", "add", "cape", "-34,18", "-33,19"]);
    admin.json(&["region", "add", "bremen", "53,8", "54,9"]);
    assert_fails(&admin.ctl(&["region", "add", "again", "53.5,8.5", "55,9"]), "overlap");
    assert_fails(&walker.ctl(&["region", "delete", "cape"]), "mesh.admins");
    assert_eq!(admin.json(&["region", "split", "bremen", "half"]).as_array().unwrap().len(), 3);
    admin.json(&["region", "merge", "bremen", "half"]);
    wait_until("the last table has come", || {
        walker.json(&["region"]).as_array().unwrap().len() == 2
    });
    wait_until("the table has come", || status(walker, "/search/region") == "cape");

    let admins = format!("mesh.admins=[\"{}\"]", id_of(admin));
    restart(
        walker,
        &["--set", "search.scheme=region", "--set", &admins, "--set", "region.gpsd=127.0.0.1"],
    );
    assert_eq!(walker.json(&["region"]).as_array().unwrap().len(), 2);
    wait_until("doctor says why", || {
        search_check(admin)["finding"].as_str().unwrap().contains("no position")
    });
    assert!(search_check(walker)["finding"].as_str().unwrap().contains("ring search"));
    let file = File::at(&bed, "/file", KIB);
    file.comes_to(walker, "origin");
    file.comes_to(admin, "peer");

    let receiver = walker.enter(|| TcpListener::bind("127.0.0.1:5000")).unwrap();
    let mut gpsd = walker
        .command("gpsd")
        .args(["--foreground", "--nowait", "tcp://127.0.0.1:5000"])
        .spawn()
        .unwrap();
    let (mut line, mut second) = (receiver.accept().unwrap().0, 0);
    wait_until("gpsd's fix is used", || {
        second += 1;
        let fix = format!(
            "GPRMC,12{:02}{:02},A,5304.800,N,00848.000,E,0.0,0.0,231226,,",
            second / 60 % 60,
            second % 60
        );
        write!(line, "${fix}*{:02X}\r\n", fix.bytes().fold(0, |sum, byte| sum ^ byte)).unwrap();
        status(walker, "/search/position") == json!([53.08, 8.8])
    });
    assert_eq!(status(walker, "/search/region"), "bremen");
    wait_until("all is well", || search_check(walker)["level"] == "ok");
    gpsd.kill().and_then(|()| gpsd.wait()).unwrap();
    wait_until("the fix is gone", || status(walker, "/search/position").is_null());
}

#[test]
fn doctor_names_a_neighbour_with_other_schemes() {
    let bed = mesh(Topology::full(2), &[]);
    restart(bed.node(1), &["--set", "search.scheme=ring", "--set", "replication.scheme=flat"]);
    wait_until("doctor says so", || {
        let said = text(&bed.node(0).ctl(&["doctor"]).stdout);
        said.contains("same search.scheme") && said.contains("same replication.scheme")
    });
    let file = File::at(&bed, "/file", KIB);
    file.comes_to(bed.node(1), "origin");
    file.comes_to(bed.node(0), "peer");
}

mod long {
    use super::*;

    #[test]
    #[ignore = "takes minutes"]
    fn each_search_scheme_finds_what_is_held() {
        let topology = town();
        let last = topology.nodes() - 1;
        // 27 daemons need both cores of a small machine.
        let bed =
            start(Testbed::builder(topology.clone()).alone(), &["--set", "search.scheme=ring"]);
        for scheme in ["ring", "index", "region"] {
            if scheme == "index" {
                bed.nodes().iter().for_each(|node| restart(node, &[]));
            } else if scheme == "region" {
                // The map gives no places, so they follow the hops from a router in each half of the town.
                with_regions(&bed, |node| {
                    format!(
                        "53.0{}{node:02},8.5",
                        5 + hops(&topology, 0, node) - hops(&topology, last, node)
                    )
                });
                bed.node(0).json(&["region", "add", "south", "53,8", "53.035,9"]);
                bed.node(0).json(&["region", "add", "north", "53.035,8", "53.1,9"]);
            }
            for node in bed.nodes().iter().filter(|_| scheme != "ring") {
                wait_until(&format!("{} trusts the {scheme}", node.name()), || {
                    status(node, "/search/complete") == true
                });
            }
            let file = |number| File::at(&bed, &format!("/{scheme}/{number}"), 20 * KIB);
            let files = Vec::from_iter((0..3 * topology.nodes()).map(file));
            for shift in [0, 3] {
                let of = |node: &Node| files.chunks(3).cycle().nth(node.index() + shift).unwrap();
                on_all(bed.nodes(), |node| of(node).iter().for_each(|file| file.goes_to(node)));
            }
            // Some links lose most frames, and a transfer over one may fail.
            let found = files.iter().filter(|file| file.copies_sent(&bed) == 1.0).count();
            println!("{scheme}: {found} of {} found", files.len());
            assert!(found * 100 >= files.len() * 80, "{scheme}: {found} of {}", files.len());
        }
    }

    #[test]
    #[ignore = "takes minutes"]
    fn a_cache_that_is_too_large_for_the_index_is_found_without_the_ring() {
        const OBJECTS: u64 = 40_000;
        let bed = mesh(Topology::chain(4), &[]);
        let (holder, asker) = (bed.node(0), bed.node(3));
        bed.origin().handle("/small/", |_| netns_testbed::Resource::new("small"));
        let url = |numbers: &str| bed.origin().url(&format!("/small/{numbers}"));
        let curl = ["--silent", "--fail", "--parallel", "--proxy", netns_testbed::PROXY];
        run(holder.command("curl").args(curl).arg(url(&format!("[1-{OBJECTS}]"))));
        let knows_all = || {
            figure(asker, "/search/entries") > OBJECTS - 10
                && status(asker, "/search/complete") == true
        };
        wait_until("the summary has spread", knows_all);
        assert_source(&asker.curl(&url("1"), &[]), "peer");
        assert_source(&asker.curl(&url("new"), &[]), "origin");

        // After a restart, no registrar remembers who fetched what.
        bed.nodes().iter().for_each(|node| restart(node, &[]));
        wait_until("the summary has been read", knows_all);
        for number in (2..OBJECTS).step_by(2000) {
            assert_source(&asker.curl(&url(&number.to_string()), &[]), "peer");
        }
        assert_eq!(search_check(asker)["finding"], "objects are found by index");
    }

    #[test]
    #[ignore = "takes minutes"]
    fn replicas_lower_the_hops_when_the_manager_is_killed_in_mid_round() {
        std::thread::scope(|scope| {
            ["tree", "flat"]
                .map(|scheme| _ = scope.spawn(move || replicas_lower_the_hops(scheme, true)))
        });
    }
}
