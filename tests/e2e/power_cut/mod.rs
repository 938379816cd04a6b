//! Each write, sync and rename of a daemon's life goes wrong in turn, and then the power is cut.

mod disk;
mod mounted;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use disk::{Disk, Fault};
use netns_testbed::{Node, Resource, Testbed, Topology, seeded_bytes};
use serde_json::Value;

use crate::formats::{serves_all_of, unpack};
use crate::support::*;

/// What the daemon has said that it has, and so must never lose.
#[derive(Debug, Default)]
struct Acknowledged {
    pin: bool,
    received_bytes: u64,
    ban: bool,
    key: Option<Value>,
}

struct Rig {
    bed: Testbed,
    /// The state directory that each life begins with. It is of format 1, and so is migrated.
    first_state: PathBuf,
    facts: Value,
    provider: String,
    shared: File,
    versions: [Vec<u8>; 2],
}

/// Shows a copy of `folder` at `mount_point`, until the result is dropped.
pub(crate) fn mount_with_bad_sector(
    folder: &Path,
    mount_point: &Path,
    offset: usize,
) -> impl Sized + use<> {
    let mut disk = Disk::of(folder, usize::MAX, Fault::Fails);
    disk.unreadable = Some(offset as u64);
    fuser::spawn_mount(
        mounted::Mounted(Arc::new(Mutex::new(disk))),
        mount_point,
        &Default::default(),
    )
    .unwrap()
}

fn succeeds(node: &Node, args: &[&str]) -> Option<Value> {
    let output = node.ctl(&[&["--json"], args].concat());
    output.status.success().then(|| serde_json::from_slice(&output.stdout).unwrap())
}

impl Rig {
    fn new() -> Self {
        let bed = Testbed::builder(Topology::full(2)).build().unwrap();
        let (node, provider, first_state) = (bed.node(0), bed.node(1), bed.dir().join("state"));
        let facts = unpack(1, bed.dir());
        unpack(1, node.dir());
        [node, provider].into_iter().for_each(|node| node.start_with(&PATIENT));
        provider.json(&["join", node.json(&["invite"])["key"].as_str().unwrap()]);
        node.stop();
        let shared = File::at(&bed, "/shared", 300 * KIB);
        shared.comes_to(provider, "origin");
        own_the_mounts();
        let (provider, versions) =
            (id_of(provider), [1, 2].map(|seed| seeded_bytes(seed, 300 * KIB)));
        Self { bed, first_state, facts, provider, shared, versions }
    }

    fn live(&self) -> Acknowledged {
        let (node, url, mut acknowledged) =
            (self.bed.node(0), self.bed.origin().url("/pinned"), Acknowledged::default());
        let publish = |version: usize, note: usize| {
            let file = Resource::new(&self.versions[version]).header("Cache-Control", "max-age=0");
            self.bed.origin().put("/pinned", file.header("X-Note", "n".repeat(note)));
        };
        node.start_with(&PATIENT);
        publish(0, 1);
        acknowledged.pin = succeeds(node, &["pin", &url]).is_some();
        for (version, note) in [(0, 900), (1, 1)] {
            publish(version, note);
            assert!(node.curl(&url, &[]).body == self.versions[version]);
        }
        wait_for_neighbours(node, 1);
        self.shared.is_in(&node.curl(&self.shared.url, &[]));
        let received_bytes = node.json(&["ledger"])["received_bytes"].as_u64().unwrap();
        // Receipts that wait in memory are written with whatever is written next.
        acknowledged.ban = succeeds(node, &["ban", &self.provider]).is_some();
        if acknowledged.ban {
            acknowledged.received_bytes = received_bytes;
            acknowledged.key = succeeds(node, &["rekey"]).map(|it| it["fingerprint"].clone());
        }
        assert!(node.stop().success());
        acknowledged
    }

    /// Returns how many steps there were.
    fn try_out(&self, step: usize, fault: Fault) -> usize {
        let (node, disk) =
            (self.bed.node(0), Arc::new(Mutex::new(Disk::of(&self.first_state, step, fault))));
        let mount = fuser::spawn_mount(
            mounted::Mounted(disk.clone()),
            node.state_dir(),
            &Default::default(),
        )
        .unwrap();
        let acknowledged = self.live();
        mount.umount_and_join().unwrap();
        fs::remove_dir_all(node.state_dir()).unwrap();
        let mut disk = disk.lock().unwrap();
        for (path, bytes) in disk.cut_power() {
            let path = node.state_dir().join(path);
            bytes.map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes)).unwrap();
        }
        eprintln!("step {step}, {fault:?}: {acknowledged:?}");
        self.check(&acknowledged, fault);
        disk.steps
    }

    /// The node is cut off, so that it can have nothing but from its disk.
    fn check(&self, acknowledged: &Acknowledged, fault: Fault) {
        let (node, url, facts) = (self.bed.node(0), self.bed.origin().url("/pinned"), &self.facts);
        node.start_with(&["--interface", "none"]);
        let (status, ledger) = (node.json(&["status"]), node.json(&["ledger"]));
        let has = |list: &Value, item: &Value| list.as_array().unwrap().contains(item);
        assert_eq!(status["node"]["id"], facts["id"]);
        assert!(
            has(&status["mesh"]["banned"], &facts["banned"][0])
                && status["mirrors"].as_array().unwrap().len() == 1
        );
        assert!(!acknowledged.ban || has(&status["mesh"]["banned"], &self.provider.clone().into()));
        assert!(status["cache"]["pins"].as_array().unwrap().len() > usize::from(acknowledged.pin));
        match &acknowledged.key {
            Some(key) => assert_eq!(status["mesh"]["key"], *key),
            None => assert!(acknowledged.ban || status["mesh"]["key"] == facts["key"]),
        }
        assert_eq!(ledger["provided_bytes"], facts["ledger"][2]);
        assert!(
            ledger["received_bytes"].as_u64()
                >= facts["ledger"][3].as_u64().max(Some(acknowledged.received_bytes))
        );

        serves_all_of(node, facts);
        let stored = |url: &str| {
            let reply = node.curl(url, &["-H", "Cache-Control: only-if-cached, max-stale"]);
            (reply.status == 200 && reply.exit.success()).then_some(reply.body)
        };
        assert!(stored(&self.shared.url).is_none_or(|body| body == self.shared.bytes));
        match stored(&url) {
            Some(body) => assert!(self.versions.contains(&body)),
            // After a sync has failed, the kernel reports the next one as a success.
            None => assert!(!acknowledged.pin || fault == Fault::Fails),
        }
        node.kill();
    }
}

/// Tries every `stride`th step, for as long as a life has that many.
fn try_steps(fault: Fault, first: usize, stride: usize) {
    let rig = Rig::new();
    let tried =
        (first..).step_by(stride).take_while(|&step| rig.try_out(step, fault) >= step).count();
    println!("{fault:?}: {tried} steps");
    assert!(tried * stride > 100);
}

#[test]
fn some_steps_of_each_kind_of_fault() {
    for (first, fault) in [(10, Fault::Fails), (37, Fault::CutShort), (64, Fault::PowerCut)] {
        try_steps(fault, first, 89);
    }
}

mod long {
    use super::*;

    #[test]
    #[ignore = "takes minutes"]
    fn each_step_fails() {
        try_steps(Fault::Fails, 1, 1);
    }

    #[test]
    #[ignore = "takes minutes"]
    fn each_step_is_cut_short() {
        try_steps(Fault::CutShort, 1, 1);
    }

    #[test]
    #[ignore = "takes minutes"]
    fn the_power_goes_at_each_step() {
        try_steps(Fault::PowerCut, 1, 1);
    }
}
