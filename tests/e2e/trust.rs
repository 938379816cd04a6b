//! Trust by names: what a new mesh starts with, `coopctl trust`, and what stays untrusted.

use std::fs;

use netns_testbed::{Node, Reply, Resource, Testbed, Topology, wait_until};
use serde_json::Value;

use crate::apt::{Apt, Repository};
use crate::support::*;

/// Node 0 invites the others. All have the origin as mirror `m`, and node `i` has `args[i]` if any.
fn invited(topology: Topology, kind: &str, args: &[&[&str]]) -> Testbed {
    let bed = Testbed::builder(topology).build().unwrap();
    bed.nodes().iter().for_each(|node| {
        start_uninvited(&bed, node, kind, args.get(node.index()).unwrap_or(&&[][..]))
    });
    gather(bed.nodes());
    bed
}

fn start_uninvited(bed: &Testbed, node: &Node, kind: &str, args: &[&str]) {
    let own = [
        format!("--set=node.name={}", node.name()),
        format!("--set=mirrors.m.kind={kind}"),
        format!("--set=mirrors.m.upstream={}", bed.origin().tls_url("/")),
    ];
    node.set_env("SSL_CERT_FILE", bed.origin().ca_file());
    node.start_with(
        &[&PATIENT[..], &["--interface=mesh0"], &own.each_ref().map(String::as_str), args].concat(),
    );
}

/// The first node invites the others, and all wait until they know each other by name.
pub(crate) fn gather(nodes: &[Node]) {
    let key = nodes[0].json(&["invite"])["key"].as_str().unwrap().to_owned();
    nodes[1..].iter().for_each(|node| drop(node.json(&["join", &key])));
    wait_until("all have met", || {
        nodes.iter().all(|node| figure(node, "/mesh/members") == nodes.len() as u64)
    });
    wait_until("the admin knows all names", || {
        let members = nodes[0].json(&["rekey", "--dry-run"])["members"].clone();
        nodes
            .iter()
            .all(|node| members.as_array().unwrap().iter().any(|it| it["name"] == node.name()))
    });
}

fn trusts(node: &Node, other: &Node) -> bool {
    let trusted = node.json(&["trust"]);
    trusted["all"] == true
        || trusted["nodes"].as_array().unwrap().iter().any(|it| it["id"] == id_of(other))
}

/// A file that only `holder` has, now that the origin says something else under its name.
fn planted(bed: &Testbed, holder: &Node, path: &str) -> File {
    let file = File::at(bed, path, KIB);
    file.is_in(&from_mirror(holder, path, &[]));
    bed.origin().put(path, Resource::new("the truth"));
    file
}

fn is_taken(file: &File, node: &Node) -> bool {
    from_mirror(node, &file.path, &[]).body == file.bytes
}

#[test]
fn a_new_mesh_trusts_its_admin_and_says_so_unless_a_node_opts_out() {
    let bed = invited(
        Topology::full(4),
        "plain",
        &[&[], &[], &["--set=mesh.trust_admins=false"], &["--set=mesh.trust=strict"]],
    );
    let (admin, file) = (bed.node(0), planted(&bed, bed.node(0), "/index"));
    let key = text(&admin.ctl(&["invite"]).stdout);
    admin.json(&["trust", "--all"]);
    wait_until("the word has spread", || trusts(bed.node(1), bed.node(2)));
    for (node, follows) in [(2, false), (3, false), (1, true)] {
        let said = text(&bed.node(node).ctl(&["join", key.trim()]).stdout);
        assert_eq!(
            said.contains(&format!("trusts its admin ({:.8})", id_of(admin))),
            follows,
            "{said}"
        );
        if follows {
            admin.json(&["trust", "--all", "--lift"]);
            wait_until("it is lifted", || !trusts(bed.node(1), bed.node(2)));
        }
        assert_eq!(is_taken(&file, bed.node(node)), follows, "{node}");
    }
    assert_fails(&bed.node(1).ctl(&["trust", "--lift", "n0"]), "mesh.trust_admins");
}

#[test]
fn a_mesh_that_exists_trusts_nobody_until_its_admin_says() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    bed.nodes().iter().for_each(|node| start_uninvited(&bed, node, "plain", &[]));
    let key = coopcache_proto::MeshKey::new([7; 32], Some(id_of(bed.node(0)).parse().unwrap()))
        .to_string();
    bed.nodes()
        .iter()
        .for_each(|node| assert!(!text(&node.ctl(&["join", &key]).stdout).contains("trusts")));
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 1));
    assert!(!is_taken(&planted(&bed, bed.node(0), "/before"), bed.node(1)));
    bed.node(0).json(&["trust", "n0"]);
    wait_until("the word has spread", || trusts(bed.node(1), bed.node(0)));
    assert!(is_taken(&planted(&bed, bed.node(0), "/after"), bed.node(1)));
}

#[test]
fn an_admins_word_reaches_all_and_outlasts_restarts_and_a_new_key_until_it_is_lifted() {
    let bed = invited(Topology::chain(4), "plain", &[]);
    let [admin, _, friend, far] = [0, 1, 2, 3].map(|node| bed.node(node));
    assert!(!is_taken(&planted(&bed, friend, "/before"), far));
    assert!(text(&far.ctl(&["status"]).stdout).contains("`coopctl trust n2`"));
    crate::doctor::finds(far, "trust", "warning", "n2");

    // A member's word holds for itself alone.
    friend.json(&["trust", &id_of(far)]);
    far.stop();
    assert!(text(&admin.ctl(&["trust", "n2"]).stdout).contains("the other members follow"));
    start_uninvited(&bed, far, "plain", &[]);
    wait_until("the one that was away has heard", || trusts(far, friend));
    assert!(trusts(friend, far) && !trusts(bed.node(1), far));
    far.kill();
    start_uninvited(&bed, far, "plain", &[]);
    assert!(trusts(far, friend));

    // One who joins under the new key has never had the old.
    let new = admin.json(&["rekey", "n3"])["fingerprint"].clone();
    wait_until("the new key has spread", || friend.json(&["status"])["mesh"]["key"] == new);
    far.stop();
    fs::remove_dir_all(far.state_dir()).unwrap();
    start_uninvited(&bed, far, "plain", &[]);
    far.json(&["join", admin.json(&["invite"])["key"].as_str().unwrap()]);
    wait_until("the newcomer has heard", || trusts(far, friend) && trusts(far, admin));
    let file = planted(&bed, friend, "/after");
    assert!(is_taken(&file, far));

    admin.json(&["trust", "--lift", "n2"]);
    wait_until("the copy has gone with the trust", || listed(far).is_empty());
    assert!(!is_taken(&file, far));
    assert_fails(&admin.ctl(&["trust", "nobody"]), "no known node");
}

fn page(node: &Node, project: &str) -> Reply {
    from_mirror(node, &format!("/{project}/"), &["-H", "Cache-Control: max-age=0"])
}

fn put_page(bed: &Testbed, project: &str, words: &str) -> u64 {
    let html = format!("<!DOCTYPE html><a href=\"/{project}-1.whl\">{}</a>", words.repeat(50_000));
    let page = Resource::new(&html)
        .header("Content-Type", "text/html")
        .header("Cache-Control", "max-age=0");
    bed.origin().put(&format!("/{project}/"), page);
    html.len() as u64
}

#[test]
fn the_mesh_pays_for_an_index_once_whoever_asks_first() {
    let bed = invited(Topology::chain(3), "pypi", &[]);
    let mut paid = 0;
    for (words, order) in [("first ", [2, 1, 0]), ("second ", [1, 2, 0])] {
        paid += put_page(&bed, "demo", words);
        order
            .into_iter()
            .for_each(|node| assert!(text(&page(bed.node(node), "demo").body).contains(words)));
        assert_eq!(bed.origin().body_bytes("/demo/"), paid);
    }
    assert_eq!(bed.origin().requests("/demo/").len(), 6);
    let sums = |node: &Node| node.json(&["status"])["mesh"]["served"].clone();
    let saved = |sums: &Value| sums["local"].as_u64().unwrap() + sums["peer"].as_u64().unwrap();
    wait_until("all know the mesh's saving", || {
        bed.nodes().iter().map(sums).all(|it| it["origin"] == paid && saved(&it) == 2 * paid)
    });
    assert!(text(&bed.node(0).ctl(&["status"]).stdout).starts_with("Uplink saved: 66%"));

    // The admin lends its line for nothing else, and its loss stops nobody.
    let file = File::at(&bed, "/demo-1.whl", MIB);
    file.is_in(&from_mirror(bed.node(1), &file.path, &[]));
    assert!(figure(bed.node(0), "/traffic/from_origin") < paid + 100 * KIB as u64);
    bed.node(0).set_uplink(false);
    put_page(&bed, "demo", "third ");
    assert!(text(&page(bed.node(1), "demo").body).contains("third"));
    bed.node(0).kill();
    put_page(&bed, "other", "fourth ");
    assert!(text(&page(bed.node(1), "other").body).contains("fourth"));
}

#[test]
fn a_forged_index_is_never_served_and_the_error_names_the_cure() {
    let bed = invited(Topology::full(3), "pypi", &[&["--set=uplink.fetch_indexes=false"]]);
    for project in ["online", "offline"] {
        put_page(&bed, project, "forged ");
        page(bed.node(1), project);
        put_page(&bed, project, "honest ");
    }
    assert!(!text(&page(bed.node(2), "online").body).contains("forged"));
    bed.origin().stop();
    for node in [0, 2] {
        let reply = page(bed.node(node), "offline");
        assert!(
            reply.status == 502 && text(&reply.body).ends_with("run: sudo coopctl trust n1\n"),
            "{reply:?}"
        );
    }
    bed.node(2).json(&["trust", "n1"]);
    assert!(text(&page(bed.node(2), "offline").body).contains("forged"));
}

fn apt_on<'a>(node: &'a Node, mirror: &str, certificate: &str) -> Apt<'a> {
    let apt = Apt::new(node, &format!("{mirror} stable main"), None).trusting(certificate);
    fs::write(apt.root().join("etc/apt/sources.list"), format!("deb {mirror} stable main\n"))
        .unwrap();
    apt
}

fn spelt_out(bed: &Testbed, kind: &str) -> String {
    format!("http://127.0.0.1:3142/{kind}/~/{}~", bed.origin().tls_url("/").replace("://", "/"))
}

#[test]
fn apt_takes_a_signed_index_from_anyone_and_no_other_client_does() {
    let bed = mirrored(5, "apt");
    let repository = Repository(bed.dir().join("repository"));
    let package = repository.add("alpha", 1);
    let certificate = repository.publish_as_suite().sign();
    bed.origin().serve_dir("/", &repository.0);
    let install = |node: usize| {
        let apt = apt_on(bed.node(node), &spelt_out(&bed, "apt"), &certificate);
        apt.get(&["update"]);
        assert!(apt.download("alpha") == package);
    };
    install(0);
    let paid = bed.origin().total_body_bytes();
    install(1);
    assert_eq!(bed.origin().total_body_bytes(), paid);
    bed.origin().stop();
    install(2);

    let release = format!("{}/dists/stable/InRelease", spelt_out(&bed, "apt"));
    assert_eq!(bed.node(2).curl_direct(&release, &[]).status, 502);
    // Either of these may be for a source whose signature apt does not check.
    for (node, mirror) in [(3, &*spelt_out(&bed, "apt-unsigned")), (4, MIRROR)] {
        let apt = apt_on(bed.node(node), mirror, &certificate);
        assert_fails(&apt.try_get(&["update"]), "coopctl trust n0");
    }
}

#[test]
fn a_forged_signed_index_costs_apt_one_update() {
    let bed = mirrored(2, "apt");
    let repository = Repository(bed.dir().join("repository"));
    repository.add("alpha", 1);
    let suite = repository.publish_as_suite();
    bed.origin().serve_dir("/", &repository.0);
    // The forgery has the true one's tag, so the origin confirms it.
    let publish = || {
        let certificate = suite.sign();
        let release = Resource::new(fs::read(suite.0.join("InRelease")).unwrap());
        bed.origin().put("/dists/stable/InRelease", release.header("ETag", "\"same\""));
        certificate
    };
    publish();
    from_mirror(bed.node(0), "/dists/stable/InRelease", &[]);
    let apt = apt_on(bed.node(1), &spelt_out(&bed, "apt"), &publish());
    assert!(!apt.try_get(&["update"]).status.success());
    apt.get(&["update"]);
}
