//! `coopctl doctor`, in each of the usual troubles.

use std::net::UdpSocket;

use netns_testbed::{Node, Testbed, Topology, wait_until};
use serde_json::Value;

use crate::support::*;

fn checks(node: &Node) -> Vec<Value> {
    serde_json::from_slice(&node.ctl(&["--json", "doctor"]).stdout).unwrap()
}

/// Waits for a finding of this level that has these words, and advice.
#[track_caller]
pub(crate) fn finds(node: &Node, check: &str, level: &str, words: &str) {
    let is_it = |it: &Value| {
        it["check"] == check
            && it["level"] == level
            && it["finding"].as_str().unwrap().contains(words)
            && it["advice"] != ""
    };
    wait_until(&format!("the doctor finds {words:?}"), || checks(node).iter().any(is_it));
}

#[test]
fn a_healthy_mesh_has_no_findings_until_a_port_is_closed() {
    let bed = mesh(Topology::full(2), &[]);
    File::at(&bed, "/file", KIB).comes_to(bed.node(0), "origin");
    wait_until("all is well", || {
        checks(bed.node(0)).iter().all(|it| it["level"] == "ok" || it["check"] == "tools")
    });
    assert!(bed.node(0).ctl(&["doctor"]).status.success());

    drop_incoming(bed.node(1), "tcp dport 3143");
    finds(bed.node(0), "port", "problem", "closed on n1");
    finds(bed.node(1), "port", "problem", "closed on this machine");
    assert_fails(&bed.node(0).ctl(&["doctor"]), "1 problem");
}

#[test]
fn it_tells_a_lonely_node_from_a_stopped_one() {
    let bed = mesh(Topology::full(1), &[]);
    finds(bed.node(0), "members", "problem", "no members are heard");
    bed.node(0).set_uplink(false);
    finds(bed.node(0), "uplink", "warning", "no default route");
    bed.node(0).curl(&bed.origin().url("/file"), &[]);
    finds(bed.node(0), "uplink", "problem", "no uplink");
    bed.node(0).stop();
    finds(bed.node(0), "daemon", "problem", "no coopcached is running");
}

#[test]
fn it_names_a_daemon_whose_multicast_is_blocked() {
    let bed = Testbed::builder(Topology::full(2).with_multicast_loss(1.0)).build().unwrap();
    bed.nodes().iter().for_each(|node| node.start(&[]));
    let peer = format!("{}%mesh0", bed.node(1).mesh_address());
    finds(bed.node(0), "multicast", "problem", &peer);
    restart(bed.node(0), &["--set", &format!("mesh.peers={peer}")]);
    finds(bed.node(0), "multicast", "warning", "only unicast arrives from n1");
}

#[test]
fn it_suspects_isolation_where_only_multicast_gets_through() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    for node in bed.nodes() {
        drop_incoming(node, "iifname mesh0 meta pkttype host");
        node.start(&[]);
    }
    finds(bed.node(0), "isolation", "problem", "may isolate its clients");
}

#[test]
fn it_names_another_key_and_another_wire_version() {
    let bed = Testbed::builder(Topology::full(3)).build().unwrap();
    bed.node(0).start(&[]);
    bed.node(1).start_with(&[]);
    bed.node(1).json(&["invite"]);
    finds(bed.node(0), "key", "problem", &bed.node(1).mesh_address().to_string());

    let later = bed.node(2).enter(|| UdpSocket::bind("[::]:3143")).unwrap();
    later.send_to(b"cc\x02 and who knows what", bed.node(2).address_of(bed.node(0), 3143)).unwrap();
    finds(bed.node(0), "version", "problem", &bed.node(2).mesh_address().to_string());
    assert_eq!(bed.node(0).json(&["peers"])[0]["other_wire_version"], 2);
    let table = text(&bed.node(0).ctl(&["peers"]).stdout);
    assert!(
        table.contains("wire version 2") && table.contains(&bed.node(2).mesh_address().to_string()),
        "{table}"
    );
}

#[test]
fn it_blames_the_clock_when_that_breaks_tls() {
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    let (node, set_clock) = (bed.node(0), with_false_clock(bed.node(0), "@1970-01-01 00:01:00"));
    start_with_mirror(&bed, 0, "plain", &[]);
    let file = File::at(&bed, "/file", KIB);
    assert!(text(&from_mirror(node, "/file", &[]).body).contains("clock is not set"));
    finds(node, "clock", "problem", "not set");
    set_clock("+30d");
    file.comes_to(node, "origin");
    finds(node, "clock", "problem", "days ahead");
}

#[test]
fn it_sees_that_the_daemon_may_not_overhear() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let mut command = bed.node(0).command("setpriv");
    command.arg("--bounding-set=-net_raw").arg(netns_testbed::binary("coopcached").unwrap());
    let mut daemon = command
        .arg("--state-dir")
        .arg(bed.node(0).state_dir())
        .arg("--mesh-key-file")
        .arg(bed.key_file())
        .spawn()
        .unwrap();
    finds(bed.node(0), "overhearing", "warning", "CAP_NET_RAW");
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}
