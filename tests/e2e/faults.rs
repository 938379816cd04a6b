//! Crashes, damage, failing disks and false clocks: no wrong byte, and nobody steps in.

use std::io::Read;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::{fs, thread};

use netns_testbed::{Node, Signal, Testbed, Topology, wait_until};
use serde_json::Value;

use crate::support::*;

/// Node 0 has read from node 1, and node 1 has the receipt. Returns what node 0 must never lose.
fn with_a_debt(bed: &Testbed) -> Value {
    let file = File::at(bed, "/on-credit", MIB);
    file.comes_to(bed.node(1), "origin");
    file.comes_to(bed.node(0), "peer");
    bed.node(0).json(&["pin", &file.url]);
    wait_until("the receipt has come", || bed.node(1).json(&["ledger"])["provided_bytes"] == MIB);
    treasures(bed.node(0))
}

fn treasures(node: &Node) -> Value {
    let (status, ledger) = (node.json(&["status"]), node.json(&["ledger"]));
    serde_json::json!([
        status["node"]["id"],
        status["mesh"]["key"],
        status["cache"]["pins"],
        ledger["owed"],
        ledger["received_bytes"]
    ])
}

#[test]
fn two_hundred_kills_in_mid_write_lose_nothing_that_matters() {
    let args = ["--cache-size", "12MiB"];
    let bed = mesh(Topology::full(2), &args);
    let (node, before, mut random) = (bed.node(0), with_a_debt(&bed), fastrand::Rng::with_seed(1));
    bed.node(1).stop();
    let files =
        Vec::from_iter((0..40).map(|n| File::at(&bed, &format!("/{n}"), random.usize(1..2 * MIB))));
    for round in 0..200 {
        let chosen = [(); 3].map(|()| &files[random.usize(..files.len())]);
        let mut clients = chosen.map(|file| {
            let mut client = Client::of(node);
            client.send(&format!("GET {} HTTP/1.0\r\n\r\n", file.url));
            (client, Vec::new())
        });
        // The kill falls when the first client has a random part, and the others are anywhere.
        let (first, start) = &mut clients[0];
        (&mut first.0).take(random.u64(..chosen[0].bytes.len() as u64)).read_to_end(start).unwrap();
        // A daemon that is stopping writes its index and its state database.
        if round % 4 == 0 {
            node.signal(Signal::SIGTERM);
            (0..random.u32(..2000)).for_each(|_| thread::yield_now());
        }
        node.kill();
        for (file, (mut client, mut got)) in chosen.into_iter().zip(clients) {
            let _ = client.0.read_to_end(&mut got);
            let body = position(&got, b"\r\n\r\n").map_or(&[][..], |at| &got[at + 4..]);
            assert!(file.bytes.starts_with(body), "round {round}: {}", text(&got[..100]));
        }
        node.start(&args);
    }
    files.iter().for_each(|file| file.goes_to(node));
    assert_eq!(treasures(node), before);
    assert!(figure(node, "/cache/used") <= 12 * MIB as u64);
}

fn damage(path: &std::path::Path, how: usize, random: &mut fastrand::Rng) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let (length, mut byte) = (file.metadata().unwrap().len().max(1), [0]);
    // Half of the time it hits the head.
    let reach = if random.bool() { length.min(400) } else { length };
    let at = random.u64(..reach);
    match how % 3 {
        0 => fs::remove_file(path).unwrap(),
        1 => file.set_len(at).unwrap(),
        _ => {
            file.read_at(&mut byte, at).and_then(|_| file.write_all_at(&[byte[0] ^ 4], at)).unwrap()
        }
    }
}

#[test]
fn damaged_files_and_a_ruined_index_cost_only_downloads() {
    let bed = mesh(Topology::full(2), &[]);
    let (node, before, mut random) = (bed.node(0), with_a_debt(&bed), fastrand::Rng::with_seed(2));
    bed.node(1).stop();
    let files = Vec::from_iter(
        (0..18).map(|n| File::at(&bed, &format!("/{n}"), [KIB, 50 * KIB, 700 * KIB][n % 3])),
    );
    let fetch_all = || files.iter().for_each(|file| file.goes_to(node));
    let mut damage_all = |folder: &str, first: usize| {
        let paths = files_under(&node.state_dir().join(folder));
        paths.iter().enumerate().for_each(|(n, path)| damage(path, first + n, &mut random));
    };
    for round in 0..6 {
        fetch_all();
        damage_all("objects", round);
        fetch_all();
        node.stop();
        damage_all("objects", round);
        node.start(&[]);
        fetch_all();

        // Small objects in memory hid their damage, so take a clean start before counting.
        restart(node, &[]);
        fetch_all();
        node.stop();
        damage_all("index", round);
        node.start(&[]);
        let sent = bed.origin().total_body_bytes();
        fetch_all();
        assert_eq!(bed.origin().total_body_bytes(), sent, "round {round}");
    }
    assert_eq!(treasures(node), before);
}

/// Waits until a new object is kept, and then checks that it is served.
fn caches_again(bed: &Testbed) {
    let file = File::at(bed, &format!("/again-{}", bed.origin().all_requests().len()), 300 * KIB);
    wait_until("it caches again", || {
        bed.node(0).curl(&file.url, &[]).cache_status() == "coopcached; hit"
    });
    file.comes_to(bed.node(0), "hit");
}

#[test]
fn on_a_full_disk_it_is_a_plain_proxy_that_keeps_its_receipts() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let (node, args) = (bed.node(0), [&PATIENT[..], &["--cache-size", "64MiB"]].concat());
    mount_small_disk(node, "16m");
    bed.start_all(&args);
    let (old, new) = (File::at(&bed, "/old", MIB), File::at(&bed, "/new", 3 * MIB));
    old.comes_to(node, "origin");

    // The disk fills up in mid-download.
    let gate = bed.origin().hold("/new", MIB as u64);
    let download = node.spawn_curl(&new.url, &[]);
    gate.wait_reached();
    let (first_filler, ()) = (fill_disk(node), drop(gate));
    new.is_in(&download.wait());
    let filler = fill_disk(node);
    new.comes_to(node, "origin");
    old.comes_to(node, "hit");
    assert!(node.json(&["status"])["cache"]["trouble"].is_string());
    assert_fails(&node.ctl(&["doctor"]), "problem");

    let on_credit = File::at(&bed, "/on-credit", MIB);
    on_credit.comes_to(bed.node(1), "origin");
    on_credit.comes_to(node, "peer");
    wait_until("the receipt has come", || bed.node(1).json(&["ledger"])["provided_bytes"] == MIB);

    node.kill();
    let last_filler = fill_disk(node);
    node.start(&args);
    new.comes_to(node, "origin");
    drop((first_filler, filler, last_filler));
    caches_again(&bed);
    old.comes_to(node, "hit");
    assert_eq!(node.json(&["ledger"])["received_bytes"], MIB);
}

#[test]
fn it_starts_on_a_read_only_disk_and_caches_once_that_is_writable() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let node = bed.node(0);
    mount_small_disk(node, "64m");
    bed.start_all(&PATIENT);
    let (before, old) = (with_a_debt(&bed), File::at(&bed, "/old", MIB));
    old.comes_to(node, "origin");
    node.stop();

    run(Command::new("mount").args(["-o", "remount,ro"]).arg(node.state_dir()));
    let mut command = node.command(netns_testbed::binary("coopcached").unwrap());
    let mut daemon = command
        .arg("--state-dir")
        .arg(node.state_dir())
        .arg("--mesh-key-file")
        .arg(bed.key_file())
        .spawn()
        .unwrap();
    let new = File::at(&bed, "/new", 3 * MIB);
    wait_until("it is a proxy", || node.curl(&new.url, &[]).body == new.bytes);
    new.comes_to(node, "origin");
    assert!(text(&node.ctl(&["doctor"]).stdout).contains("Read-only"));

    let remount = ["-m", "-t", &daemon.id().to_string(), "mount", "-o", "remount,rw"];
    run(Command::new("nsenter").args(remount).arg(node.state_dir()));
    caches_again(&bed);
    old.comes_to(node, "hit");
    wait_until("coopctl is answered", || node.ctl(&["status"]).status.success());
    assert_eq!(treasures(node), before);
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}

#[test]
fn writes_that_fail_under_a_running_daemon_only_pause_the_caching() {
    let bed = lone(&[]);
    let (node, old) = (bed.node(0), File::at(&bed, "/old", MIB));
    old.comes_to(node, "origin");
    let limit_files_to = |size: &str| {
        run(Command::new("prlimit")
            .args([format!("--pid={}", node.pid()), format!("--fsize={size}:")]))
    };
    limit_files_to("0");
    File::at(&bed, "/new", 3 * MIB).comes_to(node, "origin");
    old.comes_to(node, "hit");
    limit_files_to("unlimited");
    caches_again(&bed);
    node.kill();
    node.start_with(&[]);
    assert_eq!(listed(node).len(), 2);
}

#[test]
fn a_clock_that_starts_in_1970_and_jumps_changes_no_age() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let (node, set_clock) = (bed.node(0), with_false_clock(bed.node(0), "@1970-01-01 00:01:00"));
    bed.start_all(&PATIENT);
    assert!(node.log().starts_with("1970"), "{}", node.log());
    let for_an_hour =
        |path| File::shaped(&bed, path, KIB, |it| it.header("cache-control", "max-age=3600"));
    let (own, theirs) = (for_an_hour("/own"), for_an_hour("/theirs"));
    let brief = File::shaped(&bed, "/brief", KIB, |it| it.header("cache-control", "max-age=1"));
    own.comes_to(node, "origin");
    theirs.comes_to(bed.node(1), "origin");
    theirs.comes_to(node, "peer");
    for time in ["+0", "+9h", "-9h", "@1970-01-01 00:01:00"] {
        set_clock(time);
        own.comes_to(node, "hit");
        let asked = bed.origin().requests("/brief").len();
        wait_until("what is brief goes stale", || {
            brief.goes_to(node);
            bed.origin().requests("/brief").len() > asked + 1
        });
    }
    own.comes_to(bed.node(1), "peer");
}

#[test]
fn after_a_suspend_it_finds_the_mesh_again() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let (node, set_clock) = (bed.node(0), with_false_clock(bed.node(0), "+0"));
    bed.start_all(&PATIENT);
    let (own, theirs) = (File::at(&bed, "/own", MIB), File::at(&bed, "/theirs", MIB));
    own.comes_to(node, "origin");
    node.signal(Signal::SIGSTOP);
    bed.set_link(0, 1, false);
    restart(bed.node(1), &[]);
    theirs.comes_to(bed.node(1), "origin");
    set_clock("+8h");
    bed.set_link(0, 1, true);
    node.signal(Signal::SIGCONT);
    wait_for_neighbours(bed.node(1), 1);
    own.comes_to(bed.node(1), "peer");
    theirs.comes_to(node, "peer");
}
