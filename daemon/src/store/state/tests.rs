use std::fs;
use std::path::Path;
use std::process::Command;

use coopcache_proto::{KeyHistory, MeshKey};
use tempfile::TempDir;

use super::copies::FILES;
use super::*;

fn open(path: &Path) -> StateDb {
    let state_db = StateDb::open(StateDir::open(path).unwrap().into());
    state_db.identity();
    state_db
}

/// A node that has banned some others, and changed its key once. Returns the first key.
fn lived_in(dir: &TempDir) -> (StateDb, MeshKey) {
    let state_db = open(dir.path());
    let identity = state_db.identity();
    let first = MeshKey::new([1; 32], Some(identity.id()));
    let mut history = KeyHistory::of(first.clone(), None);
    history.rekey(&identity, &[], [2; 32], BTreeSet::new()).unwrap();
    state_db.set_key_history(&history).unwrap();
    (0..5).for_each(|number| state_db.set_ban(NodeId([number; 32]), true).unwrap());
    (state_db, first)
}

fn flipped(bytes: &[u8], bit: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

#[test]
fn no_flipped_bit_in_one_file_loses_anything() {
    let (dir, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let (running, _) = lived_in(&dir);
    let (sound, expected) =
        (fs::read(dir.path().join(FILES[0])).unwrap(), running.copies.lock().pairs.clone());
    let latest = file::read(&dir.path().join(FILES[0])).unwrap().0;
    let used = Vec::from_iter((0..sound.len()).filter(|&at| sound[at] != 0));
    // The header has no checksum, so each of its bits is tried.
    let bits = (0..64 * 8)
        .chain((0..300).map(|_| used[random.usize(..used.len())] * 8 + random.usize(..8)));
    let (path, mut noticed) = (dir.path().join("trial"), 0);
    for bit in bits {
        fs::write(&path, flipped(&sound, bit)).unwrap();
        match file::read(&path) {
            Ok((generation, pairs)) if generation >= latest => {
                assert!(pairs == expected, "bit {bit}")
            }
            _ => noticed += 1,
        }
    }
    assert!(noticed > 0);
}

#[test]
fn each_file_is_restored_from_the_others_and_named() {
    for name in [FILES[0], FILES[1], "node.key", "mesh.key"] {
        let dir = TempDir::new().unwrap();
        let (state_db, first) = lived_in(&dir);
        state_db.save_mesh_key(&first).unwrap();
        let facts = |it: &StateDb| {
            let history = KeyHistory::of(it.key_to_enter_with(None).unwrap(), it.key_history());
            it.note_key_history(&history);
            (it.identity().id(), it.bans(), history)
        };
        let before = facts(&state_db);
        drop(state_db);
        let path = dir.path().join(name);
        fs::write(&path, flipped(&fs::read(&path).unwrap(), 8)).unwrap();
        for findings in [1, 0] {
            let state_db = open(dir.path());
            assert!(facts(&state_db) == before, "{name}");
            assert_eq!(state_db.checks().len(), findings, "{name}: {:?}", state_db.checks());
        }
    }
}

#[test]
fn a_replaced_key_never_comes_back() {
    for ruined in [&FILES[..], &["mesh.keys"], &[FILES[0], FILES[1], "mesh.keys"]] {
        let dir = TempDir::new().unwrap();
        let first = lived_in(&dir).1;
        ruined.iter().for_each(|name| fs::write(dir.path().join(name), "ruined").unwrap());
        for _ in 0..2 {
            let state_db = open(dir.path());
            let key = state_db.key_to_enter_with(Some(first.clone()));
            let epoch = key.map(|key| KeyHistory::of(key, state_db.key_history()).key().epoch());
            assert_eq!(epoch, (ruined.len() < 3).then_some(1), "{ruined:?}");
            assert_eq!(state_db.checks().is_empty(), ruined.len() == 1);
        }
    }
}

#[test]
fn a_damaged_database_of_format_1_gives_up_its_key_and_its_receipts() {
    let unpack = || {
        let (dir, fixture) = (
            TempDir::new().unwrap(),
            concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/state-1.tar.xz"),
        );
        assert!(
            Command::new("tar")
                .args(["-xf", fixture, "--no-same-owner", "-C"])
                .arg(dir.path())
                .status()
                .unwrap()
                .success()
        );
        (dir.path().join("state"), dir)
    };
    let facts = |it: &StateDb| (it.key_history().map(|it| it.key().clone()), it.receipts());
    let (path, _dir) = unpack();
    // This is what a start on a full disk left behind.
    fs::write(path.join("vault/snap.0000000000000BF3.generating"), "").unwrap();
    let whole = open(&path);
    assert!(whole.checks().is_empty() && whole.pins().len() == 1 && !path.join("vault").exists());
    // Byte 900 is in the only record of one receipt, which then has to come back from its reader.
    for byte in [150, 300, 600, 900] {
        let (path, _dir) = unpack();
        let log = path.join("vault/db");
        fs::write(&log, flipped(&fs::read(&log).unwrap(), byte * 8)).unwrap();
        let damaged = open(&path);
        let ((key, receipts), (right_key, all)) = (facts(&damaged), facts(&whole));
        assert!(
            key == right_key
                && (receipts == all || (byte == 900 && receipts.len() + 1 == all.len())),
            "{byte}"
        );
        assert!(damaged.checks()[0].finding.contains("damaged"), "{byte}");
    }
}
