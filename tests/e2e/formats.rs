//! State directories of other versions. Each in `data/` must open whole, for ever.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use netns_testbed::{Node, Resource, Testbed, Topology, binary, wait_until};
use serde_json::{Value, json};

use crate::support::*;

const DATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/data");
const BANNED: &str = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";

/// It packs well, so that the fixture is small.
fn body(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

fn facts(bed: &Testbed) -> Value {
    let (status, ledger) = (bed.node(0).json(&["status"]), bed.node(0).json(&["ledger"]));
    let object =
        |it: Value| json!([it["url"], it["bytes"], it["complete"], it["segment"], it["pinned"]]);
    json!({
        "id": status["node"]["id"],
        "key": status["mesh"]["key"],
        "banned": status["mesh"]["banned"],
        "mirrors": Vec::from_iter(status["mirrors"].as_array().unwrap().iter().map(|it| &it["upstream"])),
        "served": [status["served"]["local"], status["served"]["peer"], status["served"]["origin"]],
        "ledger": [ledger["earned"], ledger["owed"], ledger["provided_bytes"], ledger["received_bytes"]],
        "objects": Vec::from_iter(listed(bed.node(0)).into_iter().map(object)),
    })
}

/// Unpacks a fixture as `state` and `export` in `folder`, and returns the facts that it must show.
pub(crate) fn unpack(format: u32, folder: &Path) -> Value {
    run(Command::new("tar")
        .args(["-xf", &format!("{DATA}/state-{format}.tar.xz"), "-C"])
        .arg(folder));
    serde_json::from_slice(&fs::read(folder.join("facts.json")).unwrap()).unwrap()
}

pub(crate) fn serves_all_of(node: &Node, facts: &Value) {
    for object in facts["objects"].as_array().unwrap().iter().filter(|it| it[2] == true) {
        let reply = node
            .curl(object[0].as_str().unwrap(), &["-H", "Cache-Control: only-if-cached, max-stale"]);
        assert!(reply.body == body(object[1].as_u64().unwrap() as usize), "{reply:?}");
    }
}

#[test]
fn the_state_and_the_export_of_each_format_open_whole() {
    for format in [1, 2, 3] {
        let bed = Testbed::builder(Topology::full(1)).build().unwrap();
        let node = bed.node(0);
        let expected = unpack(format, node.dir());
        node.set_uplink(false);
        // The second start reads what a migration has written.
        for _ in 0..2 {
            node.start_with(&[]);
            assert_eq!(facts(&bed), expected);
            assert!(!node.log().contains("WARN"), "{}", node.log());
            node.stop();
        }
        node.start_with(&[]);
        serves_all_of(node, &expected);
        node.json(&["purge"]);
        node.json(&["import", node.dir().join("export").to_str().unwrap()]);
        serves_all_of(node, &expected);
    }
}

/// Run it with `--ignored`, once for each new format, and never change what it has made before.
#[test]
#[ignore = "makes a fixture"]
fn write_a_fixture_of_the_present_format() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let (node, other) = (bed.node(0), bed.node(1));
    [(node, "node.name=first"), (other, "node.name=second")]
        .into_iter()
        .for_each(|(node, name)| node.start_with(&[&PATIENT[..], &["--set", name]].concat()));
    other.json(&["join", node.json(&["invite"])["key"].as_str().unwrap()]);
    [node, other].into_iter().for_each(|node| wait_for_neighbours(node, 1));
    let put = |path: &str, resource: Resource| {
        bed.origin().put(path, resource);
        bed.origin().url(path)
    };
    let (given, taken) =
        (put("/given", Resource::new(body(600 * KIB))), put("/taken", Resource::new(body(KIB))));
    let varied = put("/varied", Resource::new(body(99)).header("vary", "accept"));
    for (node, url) in [
        (node, &given),
        (other, &given),
        (other, &taken),
        (node, &taken),
        (node, &varied),
        (node, &varied),
    ] {
        node.curl(url, &[]);
    }
    node.curl(&put("/part", Resource::new(body(MIB))), &["--range", "0-99"]);
    wait_until("the receipt has come", || node.json(&["ledger"])["provided_bytes"] == 600 * KIB);
    node.json(&["pin", &given]);
    node.json(&["rekey"]);
    node.json(&["ban", BANNED]);
    run(&mut setup(node, &["npm", "--upstream", "https://registry.example.test/", "--apply"]));
    node.json(&["export", node.dir().join("export").to_str().unwrap()]);
    fs::write(node.dir().join("facts.json"), facts(&bed).to_string()).unwrap();
    node.stop();

    let format = fs::read_to_string(node.state_dir().join("format")).unwrap();
    let fixture = format!("{DATA}/state-{}.tar.xz", format.trim());
    assert!(!fs::exists(&fixture).unwrap(), "{fixture} exists");
    run(Command::new("tar")
        .args(["-cJf", &fixture, "--exclude=state.reserve", "-C"])
        .arg(node.dir())
        .args(["state", "export", "facts.json"]));
}

#[test]
fn a_newer_format_is_left_untouched_by_a_plain_proxy() {
    let bed = lone(&[]);
    let node = bed.node(0);
    File::at(&bed, "/file", KIB).comes_to(node, "origin");
    node.stop();
    fs::write(node.state_dir().join("format"), "99\n").unwrap();
    let contents = || {
        Vec::from_iter(
            files_under(node.state_dir()).into_iter().map(|path| (fs::read(&path).unwrap(), path)),
        )
    };
    let before = contents();
    let mut daemon = node.command(binary("coopcached").unwrap());
    let mut daemon =
        daemon.arg("--state-dir").arg(node.state_dir()).stderr(Stdio::piped()).spawn().unwrap();
    let file = File::at(&bed, "/later", KIB);
    wait_until("it is a proxy", || node.curl(&file.url, &[]).body == file.bytes);
    daemon.kill().unwrap();
    assert_fails(&daemon.wait_with_output().unwrap(), "Upgrade");
    assert!(contents() == before);
}
