//! Removing a member for good.

use netns_testbed::{Node, Testbed, Topology, wait_until};
use serde_json::Value;

use crate::support::*;

fn key_of(node: &Node) -> Value {
    node.json(&["status"])["mesh"]["key"].clone()
}

/// A mesh whose key node 0 made, and which all have in a key file.
pub(crate) fn founded(topology: Topology) -> (Testbed, [String; 2]) {
    let bed = Testbed::builder(topology).build().unwrap();
    let file = bed.dir().join("founded.key").to_str().unwrap().to_owned();
    bed.node(0).start_with(&[]);
    bed.node(0).json(&["keygen", &file]);
    bed.node(0).stop();
    bed.start_all(&[&PATIENT[..], &["--mesh-key-file", &file]].concat());
    (bed, ["--mesh-key-file".into(), file])
}

fn shares(bed: &Testbed, path: &str, from: usize, to: usize) -> bool {
    let file = File::at(bed, path, MIB);
    file.comes_to(bed.node(from), "origin");
    bed.node(to).curl(&file.url, &[]).cache_status().ends_with("detail=peer")
}

#[test]
fn a_removed_member_gets_nothing_under_its_old_identity_or_a_new_one() {
    let (bed, [flag, key_file]) = founded(Topology::full(3));
    let [a, b, c] = [0, 1, 2].map(|node| bed.node(node));
    let kept = File::at(&bed, "/from-before", MIB);
    kept.comes_to(a, "origin");
    assert!(shares(&bed, "/earning", 0, 1));
    assert_fails(&c.ctl(&["rekey", "n1"]), "only an admin");
    let old = key_of(a);
    assert_eq!(a.json(&["rekey", "--dry-run", "n2"])["removed"][0]["id"], id_of(c));
    assert_eq!(key_of(a), old);

    let new = a.json(&["rekey", "n2"])["fingerprint"].clone();
    wait_until("the other has the key", || key_of(b) == new);
    // The file still has the old key.
    restart(b, &[&flag, &key_file]);
    [a, b].into_iter().for_each(|node| wait_for_neighbours(node, 1));
    kept.comes_to(b, "peer");
    wait_until("the accounts go on", || a.json(&["ledger"])["provided_bytes"] == 2 * MIB);

    for attempt in ["/as-itself", "/as-another"] {
        let heard = figure(a, "/datagrams/dropped/forged");
        restart(c, &[&flag, &key_file]);
        wait_until("it has been heard a few times", || {
            figure(a, "/datagrams/dropped/forged") > heard + 3
        });
        assert!(!shares(&bed, attempt, 0, 2));
        assert_eq!((key_of(c), figure(c, "/mesh/neighbours")), (old.clone(), 0));
        std::fs::remove_file(c.state_dir().join("node.key")).unwrap();
    }
}

#[test]
fn a_far_member_that_was_away_for_two_keys_gets_the_last_from_a_neighbour() {
    let (bed, [flag, key_file]) = founded(Topology::chain(4).with_loss(0.1));
    let (admin, away) = (bed.node(0), bed.node(3));
    assert_eq!(admin.json(&["rekey", "--dry-run"])["members"].as_array().unwrap().len(), 4);
    away.stop();
    for _ in 0..2 {
        let new = admin.json(&["rekey"])["fingerprint"].clone();
        wait_until("the key has crossed the chain", || key_of(bed.node(2)) == new);
    }
    let latest = key_of(admin);
    admin.stop();
    away.start(&[&PATIENT[..], &[&flag, &key_file]].concat());
    wait_until("it has caught up", || key_of(away) == latest && figure(away, "/mesh/members") >= 3);
    // A change of key ends all links, and the count of members outlasts them for a moment.
    wait_until("the chain is whole", || {
        let knows = |a: usize, b: usize| {
            bed.node(a).json(&["peers"]).to_string().contains(&id_of(bed.node(b)))
        };
        knows(1, 2) && knows(2, 1) && knows(2, 3)
    });
    assert!(shares(&bed, "/file", 1, 3));
}

#[test]
fn admins_can_be_named_and_a_key_passes_where_no_multicast_does() {
    let bed = Testbed::builder(Topology::full(2).with_multicast_loss(1.0)).build().unwrap();
    bed.node(0).start(&[]);
    assert_fails(&bed.node(0).ctl(&["rekey"]), "set mesh.admins");
    let admins = format!("mesh.admins={}", id_of(bed.node(0)));
    bed.node(1).start(&["--set", &admins]);
    restart(
        bed.node(0),
        &["--set", &admins, "--set", &format!("mesh.peers={}%mesh0", bed.node(1).mesh_address())],
    );
    wait_for_neighbours(bed.node(0), 1);
    let new = bed.node(0).json(&["rekey"])["fingerprint"].clone();
    wait_until("the other has the key", || key_of(bed.node(1)) == new);
}

#[test]
fn two_admins_who_rekey_at_once_end_in_one_mesh_without_those_that_either_removed() {
    let bed = Testbed::builder(Topology::full(5)).build().unwrap();
    bed.start_all(&PATIENT);
    let ids = Vec::from_iter(bed.nodes().iter().map(id_of));
    let admins = format!("mesh.admins={:?}", &ids[..2]);
    bed.nodes().iter().for_each(|node| restart(node, &["--set", &admins]));
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 4));
    let old = key_of(bed.node(0));
    // Each admin makes its key while it hears nobody, and node 2 takes the first.
    let set_links = |node: usize, up: bool| {
        (0..5).filter(|&it| it != node).for_each(|other| bed.set_link(node, other, up))
    };
    [1, 3, 4].into_iter().for_each(|node| set_links(node, false));
    let first = bed.node(0).json(&["rekey", "n3"])["fingerprint"].clone();
    let second = bed.node(1).json(&["rekey", "n4"])["fingerprint"].clone();
    wait_until("a member has the first key", || key_of(bed.node(2)) == first);
    [1, 3, 4].into_iter().for_each(|node| set_links(node, true));

    wait_until("the three have one key, which neither removed node has", || {
        let keys = Vec::from_iter(bed.nodes().iter().map(key_of));
        keys[..3].iter().all(|it| *it == keys[0])
            && !keys[3..].contains(&keys[0])
            && ![&old, &first, &second].contains(&&keys[0])
    });
    wait_until("the admins have met", || {
        bed.node(1).json(&["peers"]).to_string().contains(&ids[0])
    });
    assert!(
        shares(&bed, "/kept", 0, 1)
            && !shares(&bed, "/third", 0, 3)
            && !shares(&bed, "/fourth", 1, 4)
    );
}
