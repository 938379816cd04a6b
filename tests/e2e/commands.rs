//! `coopctl`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use netns_testbed::{Resource, Testbed, Topology, binary, wait_until};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn invite_and_join_make_a_mesh_at_once_and_for_good() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let (host, guest) = (bed.node(0), bed.node(1));
    bed.nodes().iter().for_each(|node| node.start_with(&PATIENT));
    let file = File::at(&bed, "/from-before", MIB);
    file.comes_to(host, "origin");

    let key = text(&host.ctl(&["invite"]).stdout);
    assert_eq!(text(&host.ctl(&["invite"]).stdout), key);
    assert_fails(&guest.ctl(&["join", &key[..key.len() - 3]]), "mistyped or cut short");
    assert!(guest.ctl(&["join", &key]).status.success());
    wait_for_neighbours(guest, 1);
    file.comes_to(guest, "peer");
    wait_until("the host's download is counted too", || {
        text(&guest.ctl(&["status"]).stdout).starts_with("Uplink saved: 50%")
    });

    guest.stop();
    guest.start_with(&[]);
    wait_for_neighbours(guest, 1);
}

#[test]
fn get_follows_redirects_and_leaves_no_half_file() {
    let bed = lone(&[]);
    let (node, file) = (bed.node(0), File::at(&bed, "/file", MIB));
    bed.origin().put("/moved", Resource::new("").status(302).header("Location", "file"));
    let done = node.json(&["get", &bed.origin().url("/moved")]);
    assert_eq!(
        done,
        json!({"url": file.url, "status": 200, "bytes": MIB, "source": "origin", "cached": true})
    );
    assert!(node.ctl(&["get", &file.url, "-o", "-"]).stdout == file.bytes);

    let saved = node.dir().join("saved");
    assert_eq!(node.json(&["get", &file.url, "-o", saved.to_str().unwrap()])["source"], "local");
    assert_fails(
        &node.ctl(&["get", &bed.origin().url("/absent"), "-o", saved.to_str().unwrap()]),
        "404",
    );
    assert!(std::fs::read(saved).unwrap() == file.bytes);
    assert_fails(&node.ctl(&["get", "example"]), "must start with http");
}

#[test]
fn a_pin_outlasts_pressure_purges_and_restarts() {
    let bed = lone(&["--cache-size", "4MiB"]);
    let (node, pinned) = (bed.node(0), File::at(&bed, "/pinned", 2 * MIB));
    node.json(&["pin", &pinned.url]);
    node.stop();
    node.start_with(&["--cache-size", "4MiB"]);
    for number in 0..20 {
        node.curl(&File::at(&bed, &format!("/{}", number / 4), MIB).url, &[]);
    }
    assert_fails(&node.ctl(&["purge", &pinned.url]), "is pinned");
    assert_eq!(node.json(&["purge"]), json!({"objects": 1, "bytes": MIB}));
    pinned.comes_to(node, "hit");

    assert_fails(&node.ctl(&["pin", &File::at(&bed, "/too-big", 3 * MIB).url]), "cannot be kept");
    assert_eq!(node.json(&["status"])["cache"]["pins"], json!([pinned.url]));
    node.json(&["unpin", &pinned.url]);
    assert_eq!(node.json(&["purge", &pinned.url])["objects"], 1);
    pinned.comes_to(node, "origin");
}

#[test]
fn a_banned_node_neither_gives_nor_gets_until_the_ban_is_lifted() {
    let bed = mesh(Topology::full(2), &[]);
    assert_fails(&bed.node(0).ctl(&["ban", "nobody"]), "no known node");
    let id = id_of(bed.node(1));
    wait_until("its name is known", || bed.node(0).json(&["peers"])[0]["name"] == "n1");
    assert_eq!(bed.node(0).json(&["ban", "n1"])["node"], id);
    restart(bed.node(0), &[]);
    for (first, second) in [(0, 1), (1, 0)] {
        let file = File::at(&bed, &format!("/{first}"), KIB);
        file.comes_to(bed.node(first), "origin");
        file.comes_to(bed.node(second), "origin");
    }
    bed.node(0).json(&["ban", "--lift", &id[..8]]);
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 1));
    crate::links::ends_share(&bed, "/again");
    wait_until("its beacon has come", || bed.node(0).json(&["peers"])[0]["name"] != "");
    let peer = &bed.node(0).json(&["peers"])[0];
    assert_eq!(
        (&peer["name"], &peer["interface"], &peer["hops"]),
        (&json!("n1"), &json!("mesh0"), &json!(1))
    );
    assert!(peer["etx"].as_f64().unwrap() >= 1.0 && peer["ett_ms"].as_f64().unwrap() > 0.0);
}

#[test]
fn watch_shows_what_happens() {
    let bed = lone(&[]);
    let (node, file) = (bed.node(0), File::at(&bed, "/file", KIB));
    let mut command = node.command(binary("coopctl").unwrap());
    let mut watcher = command
        .arg("--state-dir")
        .arg(node.state_dir())
        .args(["--json", "watch"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let lines = BufReader::new(watcher.stdout.take().unwrap()).lines();
    let mut events = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(events.next(), Some(json!({"event": "watching"})));
    file.comes_to(node, "origin");
    node.stop();
    let events: Vec<_> = events.collect();
    assert!(
        events.contains(&json!({"event": "stored", "url": file.url, "bytes": KIB})),
        "{events:?}"
    );
    assert!(events.iter().any(|event| event["event"] == "request" && event["status"] == 200));
    assert!(!watcher.wait().unwrap().success());
    assert_fails(&node.ctl(&["status"]), "no coopcached is running");
}
