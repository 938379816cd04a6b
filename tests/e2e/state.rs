//! The state directory in every condition, and nodes that are restored or cloned from another's.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use netns_testbed::{Node, Resource, Testbed, Topology, binary, wait_until};
use serde_json::Value;

use crate::doctor::finds;
use crate::formats::{serves_all_of, unpack};
use crate::support::*;

/// Starts a daemon, and waits for nothing.
fn launch(node: &Node, args: &[&str]) -> Child {
    let mut daemon = node.command(binary("coopcached").unwrap());
    daemon
        .arg("--state-dir")
        .arg(node.state_dir())
        .args(args)
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

fn end(mut daemon: Child) {
    assert!(daemon.try_wait().unwrap().is_none(), "the daemon has ended by itself");
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}

fn copy(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    run(Command::new("cp").arg("-a").arg(from).arg(to));
}

/// Each ten kills begin with a directory of format 1, so that some fall into its migration.
fn survives_kills(count: usize) {
    let (bed, mut random) =
        (Testbed::builder(Topology::full(1)).build().unwrap(), fastrand::Rng::with_seed(3));
    let (node, file) = (
        bed.node(0),
        File::shaped(&bed, "/file", MIB, |it| it.header("Cache-Control", "max-age=0")),
    );
    let mut in_migration = 0;
    for _ in 0..count / 10 {
        let _ = fs::remove_dir_all(node.state_dir());
        let (facts, mut banned) = (unpack(1, node.dir()), Vec::new());
        for round in 0..10 {
            let daemon = launch(node, &[]);
            // The moment of the kill is what is drawn, so this waits for nothing.
            let moment = Duration::from_micros(random.u64(..2_000 << round.min(6)));
            std::thread::scope(|scope| {
                if round >= 7 {
                    wait_until("it has started", || node.ctl(&["status"]).status.success());
                    scope.spawn(|| node.curl(&file.url, &[]));
                    scope.spawn(|| {
                        let ids = (0..).map(|number| format!("{:064x}", round * 1000 + number));
                        banned.extend(ids.take_while(|id| node.ctl(&["ban", id]).status.success()));
                    });
                }
                std::thread::sleep(moment);
                end(daemon);
            });
            let has = |name: &str| node.state_dir().join(name).exists();
            in_migration += usize::from(
                has("vault")
                    && ["vault.scratch", "state.redb.new", "state.redb"].into_iter().any(has),
            );
        }
        node.start_with(&[]);
        let (status, ledger) = (node.json(&["status"]), node.json(&["ledger"]));
        assert_eq!(
            [&status["node"]["id"], &status["mesh"]["key"], &ledger["earned"]],
            [&facts["id"], &facts["key"], &facts["ledger"][0]]
        );
        let has_ban = |id: Value| status["mesh"]["banned"].as_array().unwrap().contains(&id);
        assert!(
            banned.into_iter().map(Value::from).chain([facts["banned"][0].clone()]).all(has_ban)
        );
        serves_all_of(node, &facts);
        file.goes_to(node);
        assert!(!node.log().contains("damaged"), "{}", node.log());
        node.kill();
    }
    println!("{count} kills, of which {in_migration} left a migration unfinished");
}

#[test]
fn kills_in_starts_and_in_the_migration_need_no_hand() {
    survives_kills(40);
}

mod long {
    #[test]
    #[ignore = "takes minutes"]
    fn a_thousand_kills_need_no_hand() {
        super::survives_kills(1000);
    }
}

#[test]
fn starts_on_a_full_disk_serve_what_is_there_and_leave_no_harm() {
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    let (node, old) = (bed.node(0), File::at(&bed, "/old", MIB));
    mount_small_disk(node, "16m");
    let mut fillers = vec![fill_disk(node)];
    let is_a_proxy = |path: &str| {
        let file = File::at(&bed, path, KIB);
        wait_until("it is a proxy", || node.curl(&file.url, &[]).body == file.bytes);
    };
    let daemon = launch(node, &["--cache-size", "8MiB"]);
    is_a_proxy("/first");
    fillers.clear();
    wait_until("it pins", || node.ctl(&["pin", &old.url]).status.success());
    wait_until("it has its key on the disk", || node.state_dir().join("node.key").exists());
    let id = id_of(node);
    end(daemon);
    for round in 0..3 {
        fillers.push(fill_disk(node));
        let daemon = launch(node, &["--cache-size", "8MiB"]);
        is_a_proxy(&format!("/{round}"));
        old.comes_to(node, "hit");
        end(daemon);
    }
    drop(fillers);
    node.start_with(&["--cache-size", "8MiB"]);
    assert_eq!((id_of(node), &node.json(&["status"])["cache"]["pins"][0]), (id, &old.url.into()));
}

#[test]
fn purging_small_objects_frees_a_full_disk() {
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    let node = bed.node(0);
    mount_small_disk(node, "16m");
    node.start_with(&["--cache-size", "8MiB"]);
    let small = |number: usize| File::at(&bed, &format!("/{number}"), 10 * KIB);
    (0..150).for_each(|number| small(number).goes_to(node));
    // It lies at the end of its slab, so it has to move.
    let pinned = small(150);
    assert!(node.ctl(&["pin", &pinned.url]).status.success());
    let (_filler, large) = (fill_disk(node), File::at(&bed, "/large", 100 * KIB));
    (0..2).for_each(|_| drop(large.comes_to(node, "origin")));
    assert!(node.ctl(&["purge"]).status.success());
    wait_until("it caches again", || {
        node.curl(&large.url, &[]).cache_status() == "coopcached; hit"
    });
    pinned.comes_to(node, "hit");
}

#[test]
fn the_port_works_whatever_is_ruined() {
    let bed = lone(&[]);
    let (node, sound, file) = (bed.node(0), bed.dir().join("sound"), File::at(&bed, "/file", KIB));
    node.json(&["invite"]);
    node.json(&["pin", &file.url]);
    let before = node.json(&["status"]);
    node.stop();
    copy(node.state_dir(), &sound);
    let upstream = format!("mirrors.m.upstream={}", bed.origin().url("/"));
    let is_served = |what: &str| {
        let daemon = launch(node, &["--set", &upstream]);
        wait_until(&format!("it serves with {what}"), || {
            node.curl(&file.url, &[]).body == file.bytes
        });
        file.is_in(&from_mirror(node, "/file", &[]));
        daemon
    };
    let names =
        fs::read_dir(&sound).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    for name in names {
        for ruin in ["head -c 5000 /dev/urandom >", "mkdir ", ": >"] {
            copy(&sound, node.state_dir());
            run(Command::new("sh")
                .args(["-c", &format!("rm -r {name}; {ruin}{name}")])
                .current_dir(node.state_dir()));
            let daemon = is_served(&format!("{ruin}{name}"));
            wait_until("coopctl is answered", || node.ctl(&["status"]).status.success());
            for fact in ["/node/id", "/mesh/key", "/cache/pins"] {
                assert_eq!(
                    node.json(&["status"]).pointer(fact),
                    before.pointer(fact),
                    "{ruin}{name}"
                );
            }
            end(daemon);
        }
    }
    fs::remove_dir_all(node.state_dir()).unwrap();
    fs::write(node.state_dir(), "a file").unwrap();
    end(is_served("a file for a directory"));
}

#[test]
fn damage_is_named_and_a_removed_member_stays_removed() {
    let (bed, [flag, key_file]) = crate::rekey::founded(Topology::full(2));
    let admin = bed.node(0);
    let key = admin.json(&["rekey", "n1"])["fingerprint"].clone();
    let after_ruining = |names: &[&str]| {
        admin.stop();
        names.iter().for_each(|name| fs::write(admin.state_dir().join(name), [7; 9000]).unwrap());
        admin.start(&[&flag, &key_file]);
        admin.json(&["status"])["mesh"]["key"].clone()
    };
    assert_eq!(after_ruining(&["state.redb"]), key);
    finds(admin, "state", "warning", "state.redb was damaged");
    assert_eq!(after_ruining(&["state.redb", "state.copy.redb"]), key);
    finds(admin, "state", "problem", "damaged beyond repair");
    assert_eq!(after_ruining(&["state.redb", "state.copy.redb", "mesh.keys"]), Value::Null);
    finds(admin, "state", "problem", "stays out of its mesh");
    assert!(admin.log().contains("damaged beyond repair"));
}

#[test]
fn no_other_user_reads_a_directory_that_was_open() {
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    let node = bed.node(0);
    // A directory that holds other things too is left open, and only what is ours is closed.
    for (other_file, mode) in [(false, 0o700), (true, 0o755)] {
        let _ = fs::remove_dir_all(node.state_dir());
        unpack(1, node.dir());
        if other_file {
            fs::write(node.state_dir().join("notes"), "").unwrap();
        }
        run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(node.state_dir()));
        node.start_with(&[]);
        File::at(&bed, "/file", KIB).goes_to(node);
        node.stop();
        let mode_of = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        assert_eq!(mode_of(node.state_dir()), mode);
        for path in fs::read_dir(node.state_dir()).unwrap().map(|it| it.unwrap().path()) {
            assert_eq!(mode_of(&path) & 0o077 != 0, path.ends_with("notes"), "{path:?}");
        }
    }
}

#[test]
fn a_clone_is_named_and_takes_a_new_identity() {
    let bed = Testbed::builder(Topology::chain(3)).build().unwrap();
    let [original, between, far] = [0, 1, 2].map(|node| bed.node(node));
    original.start(&PATIENT);
    original.stop();
    for clone in [between, far] {
        copy(original.state_dir(), clone.state_dir());
    }
    [original, between].into_iter().for_each(|node| node.start(&PATIENT));
    finds(between, "identity", "problem", "as this node");
    let new = between.json(&["new-identity"])["id"].clone();
    wait_until("they have met", || original.json(&["peers"])[0]["id"] == new);
    wait_for_neighbours(between, 1);
    let file = File::at(&bed, "/file", KIB);
    file.comes_to(original, "origin");
    file.comes_to(between, "peer");
    far.start(&PATIENT);
    finds(between, "identity", "problem", "as another member");
}

/// The default limit for unsigned bytes would make each download last for minutes.
fn provider_and_reader() -> Testbed {
    mesh(Topology::full(2), &["--cache-size", "200MiB"])
}

/// Has node 1 read far more from node 0 than is given ahead of receipts.
fn read_much(bed: &Testbed, path: &str) {
    let file = File::at(bed, path, 24 * MIB);
    file.comes_to(bed.node(0), "origin");
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 1));
    let reply = bed.node(1).curl(&file.url, &["--max-time", "80"]);
    file.is_in(&reply);
    assert_source(&reply, "peer");
}

fn wait_for_totals(bed: &Testbed, mebibytes: usize) {
    wait_until("both have the whole total", || {
        [(0, "provided_bytes"), (1, "received_bytes")]
            .iter()
            .all(|&(node, total)| bed.node(node).json(&["ledger"])[total] == mebibytes * MIB)
    });
}

#[test]
fn either_side_catches_up_after_it_is_restored_from_a_backup() {
    let bed = provider_and_reader();
    let backup = |node: &Node| node.dir().join("backup");
    let while_stopped = |node: &Node, work: &dyn Fn()| {
        node.stop();
        work();
        node.start(&PATIENT);
    };
    for node in bed.nodes() {
        while_stopped(node, &|| copy(node.state_dir(), &backup(node)));
    }
    read_much(&bed, "/first");
    wait_for_totals(&bed, 24);
    let restore = |node: &Node| while_stopped(node, &|| copy(&backup(node), node.state_dir()));
    restore(bed.node(1));
    read_much(&bed, "/second");
    wait_for_totals(&bed, 48);
    restore(bed.node(0));
    wait_for_totals(&bed, 48);
}

#[test]
fn a_disk_that_takes_no_writes_slows_no_reader() {
    let bed = provider_and_reader();
    let limit_files_to = |node: usize, size: &str| {
        run(Command::new("prlimit")
            .args([format!("--pid={}", bed.node(node).pid()), format!("--fsize={size}:")]));
    };
    let file = File::at(&bed, "/held", 24 * MIB);
    file.comes_to(bed.node(0), "origin");
    (0..2).for_each(|node| limit_files_to(node, "0"));
    file.is_in(&bed.node(1).curl(&file.url, &["--max-time", "80"]));
    finds(bed.node(0), "state", "problem", "cannot be written");
    assert_fails(&bed.node(0).ctl(&["ban", &id_of(bed.node(1))]), "too large");
    (0..2).for_each(|node| limit_files_to(node, "unlimited"));
    wait_for_totals(&bed, 24);
    for node in bed.nodes() {
        wait_until("all is written", || {
            !text(&node.ctl(&["doctor"]).stdout).contains("cannot be written")
        });
        node.kill();
        node.start(&["--interface", "none"]);
    }
    wait_for_totals(&bed, 24);
    assert_eq!(bed.node(0).json(&["status"])["mesh"]["banned"], serde_json::json!([]));
}

#[test]
fn a_settlement_prunes_the_months_that_are_over() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let set_clock = with_false_clock(bed.node(1), "-70d");
    bed.start_all(&PATIENT);
    for (time, path) in [("-70d", "/then"), ("+0", "/now")] {
        set_clock(time);
        bed.origin().put(path, Resource::new(vec![7; MIB]));
        bed.nodes().iter().for_each(|node| drop(node.curl(&bed.origin().url(path), &[])));
        bed.node(1).json(&["ledger"]);
    }
    wait_for_totals(&bed, 2);
    let [export, record] = [bed.dir().join("export"), bed.node(0).state_dir().join("settled.json")]
        .map(|it| it.to_str().unwrap().to_owned());
    bed.node(1).json(&["ledger", "export", &export]);
    bed.node(0).json(&["ledger", "settle", &export]);
    assert_eq!(bed.node(1).json(&["ledger", "prune", &record])["pruned"], 1);
    wait_for_totals(&bed, 1);
}
