//! A new configuration on `SIGHUP`, and what systemd is told.

use std::fs;
use std::os::unix::net::UnixDatagram;

use netns_testbed::{Node, Signal, Testbed, Topology, wait_until};

use crate::support::*;

fn reload(node: &Node, config: &str) {
    let outcomes = || node.log().matches("the configuration").count();
    let before = outcomes();
    fs::write(node.dir().join("config"), config).unwrap();
    node.signal(Signal::SIGHUP);
    wait_until("it has read the file", || outcomes() > before);
}

fn start_from_file(node: &Node) {
    fs::write(node.dir().join("config"), "").unwrap();
    node.start(
        &[&PATIENT[..], &["--config", node.dir().join("config").to_str().unwrap()]].concat(),
    );
}

#[test]
fn a_reload_takes_effect_under_a_download_and_a_bad_file_changes_nothing() {
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    let node = bed.node(0);
    start_from_file(node);
    (0..6).for_each(|number| File::at(&bed, &format!("/{number}"), MIB).goes_to(node));
    let file = File::at(&bed, "/file", MIB);
    let gate = bed.origin().hold("/file", 1000);
    let download = node.spawn_curl(&file.url, &[]);
    gate.wait_reached();

    let mirror = format!("[mirrors.m]\nupstream = {:?}\n", bed.origin().url("/"));
    reload(node, &format!("[cache]\nsize = \"4MiB\"\n[mesh]\nport = 4000\n{mirror}"));
    drop(gate);
    file.is_in(&download.wait());
    file.is_in(&from_mirror(node, "/file", &[]));
    assert!(figure(node, "/cache/used") <= 4 * MIB as u64);
    assert!(node.log().contains("a restart is needed to change mesh.port"), "{}", node.log());

    reload(node, "[cache]\nsise = 1\n");
    assert!(node.log().contains("config:2: unknown key `sise`"), "{}", node.log());
    file.is_in(&from_mirror(node, "/file", &[]));
}

#[test]
fn peers_and_secrets_can_be_named_without_a_restart() {
    let bed = Testbed::builder(Topology::full(2).with_multicast_loss(1.0)).build().unwrap();
    bed.nodes().iter().for_each(start_from_file);
    let [shared, secret] = ["/shared", "/secret"].map(|path| File::at(&bed, path, KIB));
    [&shared, &secret].into_iter().for_each(|file| file.goes_to(bed.node(0)));

    let peers = format!("[mesh]\npeers = [\"{}%mesh0\"]\n", bed.node(1).mesh_address());
    reload(bed.node(0), &peers);
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 1));
    shared.comes_to(bed.node(1), "peer");
    reload(bed.node(0), &format!("{peers}never_share = [\"{}\"]\n", bed.origin().address().ip()));
    secret.comes_to(bed.node(1), "origin");
}

#[test]
fn the_service_manager_hears_of_readiness_life_and_the_end() {
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    let (node, path) = (bed.node(0), bed.dir().join("notify"));
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(std::time::Duration::from_secs(90))).unwrap();
    let mut command = node.command("sh");
    command
        .args(["-c", "WATCHDOG_PID=$$ exec \"$0\" --state-dir \"$1\""])
        .arg(netns_testbed::binary("coopcached").unwrap())
        .arg(node.state_dir());
    let mut daemon =
        command.env("NOTIFY_SOCKET", path).env("WATCHDOG_USEC", "300000").spawn().unwrap();
    let hear = |words: &str| {
        let mut message = [0; 64];
        while !manager
            .recv(&mut message)
            .map(|length| text(&message[..length]))
            .unwrap()
            .contains(words)
        {}
    };
    let signal = |name: &str| {
        run(std::process::Command::new("sh").args(["-c", &format!("kill -{name} {}", daemon.id())]))
    };
    hear("READY=1");
    File::at(&bed, "/file", KIB).comes_to(node, "origin");
    (0..2).for_each(|_| hear("WATCHDOG=1"));
    signal("HUP");
    ["RELOADING=1", "READY=1"].into_iter().for_each(hear);
    signal("TERM");
    hear("STOPPING=1");
    assert!(daemon.wait().unwrap().success());
}
