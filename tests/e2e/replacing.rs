//! A good copy is given up only for a whole and checked one, whatever answers for the origin.

use std::fs;

use netns_testbed::{Node, PROXY, Resource, Testbed, Topology, seeded_bytes, wait_until};

use crate::apt::{Apt, Repository};
use crate::doctor::finds;
use crate::support::*;

const LOGIN: &str = "<!DOCTYPE html>\n<html><head><title>Hotspot</title></head><body><form>Log in</form></body></html>";

fn stale(resource: Resource) -> Resource {
    resource.header("Cache-Control", "max-age=0")
}

fn page(cache_control: &str) -> Resource {
    Resource::new(LOGIN).header("Content-Type", "text/html").header("Cache-Control", cache_control)
}

#[track_caller]
fn is_served_offline(node: &Node, file: &File) {
    node.set_uplink(false);
    file.is_in(&node.curl(&file.url, &[]));
    node.set_uplink(true);
}

/// Has the origin send half of a new version, and then nothing more.
fn break_off(bed: &Testbed, node: &Node, file: &File, new: Resource) {
    bed.origin().put(&file.path, new);
    let gate = bed.origin().hold(&file.path, file.bytes.len() as u64 / 2);
    let client = node.spawn_curl(&file.url, &[]);
    wait_until("some has come", || client.received_bytes() > 0);
    gate.wait_reached();
    bed.origin().put(&file.path, Resource::hang_up());
    gate.cut();
    assert!(!client.wait().exit.success());
}

#[test]
fn a_new_version_that_breaks_off_costs_neither_this_node_nor_the_mesh_the_old_one() {
    let bed = mesh(Topology::full(2), &[]);
    let node = bed.node(0);
    let shapes: [fn(Resource) -> Resource; 3] =
        [|it| it, |it| it.without_header("ETag").chunked(), |it| it.header("Vary", "Accept")];
    let mut files = Vec::new();
    for (number, shape) in shapes.into_iter().enumerate() {
        for name in ["pinned", "InRelease"] {
            let file = File::shaped(&bed, &format!("/{number}/{name}"), 2 * MIB, stale);
            node.json(&[if name == "pinned" { "pin" } else { "get" }, &file.url]);
            break_off(&bed, node, &file, shape(Resource::new(seeded_bytes(9, 2 * MIB))));
            bed.nodes().iter().for_each(|node| is_served_offline(node, &file));
            files.push(file);
        }
    }
    bed.node(1).stop();
    node.kill();
    fs::remove_dir_all(node.state_dir().join("index")).unwrap();
    node.start(&[]);
    files.iter().for_each(|file| is_served_offline(node, file));
}

#[test]
fn a_new_version_resumes_beside_the_old_one_and_then_takes_its_place() {
    let bed = lone(&[]);
    let (node, old) = (bed.node(0), File::shaped(&bed, "/file", 2 * MIB, stale));
    node.json(&["pin", &old.url]);
    let new = File::at(&bed, "/file", 4 * MIB);
    assert_eq!(node.curl(&new.url, &["--range", "0-99"]).body, new.bytes[..100]);
    is_served_offline(node, &old);
    new.is_in(&node.curl(&new.url, &[]));
    assert_eq!(bed.origin().body_bytes("/file") as usize, 6 * MIB);
    wait_until("the old file has gone", || {
        files_under(&node.state_dir().join("objects")).len() == 1
    });
    restart(node, &[]);
    new.comes_to(node, "hit");
}

#[test]
fn a_second_client_does_not_wait_for_a_refresh_that_is_stuck() {
    let bed = lone(&[]);
    let (node, old) = (bed.node(0), File::shaped(&bed, "/InRelease", MIB, stale));
    old.comes_to(node, "origin");
    let _new = File::at(&bed, "/InRelease", 2 * MIB);
    let (gate, first) = (bed.origin().hold(&old.path, MIB as u64), node.spawn_curl(&old.url, &[]));
    wait_until("half has come", || first.received_bytes() >= MIB as u64 / 2);
    gate.wait_reached();
    bed.origin().stop();
    gate.cut();
    old.is_in(&node.curl(&old.url, &[]));
}

#[test]
fn a_pinned_file_outlasts_whatever_else_the_origin_says() {
    let bed = lone(&["--cache-size", "8MiB"]);
    let (node, file) = (bed.node(0), File::shaped(&bed, "/lesson", MIB, stale));
    node.json(&["pin", &file.url]);
    let same = || stale(Resource::new(&file.bytes));
    let other = |status| Resource::new("other").status(status);
    for (answer, args) in [
        (page("no-store"), &[][..]),
        (page("max-age=600"), &[]),
        (same().header("X-More", "m".repeat(700)), &[]),
        (same().header("X-More", "m".repeat(20_000)), &[]),
        (same().header("Cache-Control", "private"), &[]),
        (other(404), &[]),
        (other(410).header("Vary", "Accept"), &[]),
        (other(503), &[]),
        (other(301).header("Location", "/elsewhere"), &[]),
        (other(200), &["--head"]),
        (other(200), &["--data", "change"]),
        (other(200), &["--cookie", "id=1"]),
        (Resource::new(seeded_bytes(1, 20 * MIB)), &[]),
    ] {
        // Over a connection that is kept, each outage would take seconds to show.
        bed.origin().put(&file.path, answer.header("Connection", "close"));
        node.curl(&file.url, args);
        is_served_offline(node, &file);
    }
    bed.origin().put(
        &file.path,
        same().header("X-More", "m".repeat(3000)).header("Cache-Control", "max-age=600"),
    );
    file.comes_to(node, "origin");
    node.stop();
    node.start_with(&[]);
    assert_eq!(file.comes_to(node, "hit").header("x-more").map(str::len), Some(3000));
}

#[test]
fn a_damaged_import_leaves_the_copy_that_it_was_to_replace() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    bed.nodes().iter().for_each(|node| node.start_with(&[]));
    let old = File::shaped(&bed, "/file", MIB, |it| stale(it).header("Age", "500"));
    old.comes_to(bed.node(0), "origin");
    File::at(&bed, "/file", 2 * MIB).comes_to(bed.node(1), "origin");
    let export = bed.dir().join("export");
    bed.node(1).json(&["export", export.to_str().unwrap()]);
    fs::write(&export, &fs::read(&export).unwrap()[..MIB]).unwrap();
    assert_fails(&bed.node(0).ctl(&["import", export.to_str().unwrap()]), "damaged");
    is_served_offline(bed.node(0), &old);
}

#[test]
fn behind_a_portal_apt_installs_from_the_mesh_and_a_person_can_log_in() {
    let bed = mesh(Topology::full(2), &[]);
    let repository = Repository(bed.dir().join("repository"));
    let [held, absent] =
        [("held", 1), ("absent", 2)].map(|(name, seed)| repository.add(name, seed));
    repository.publish("last week");
    let open = || bed.origin().serve_dir("/debian/", &repository.0);
    let apts = Vec::from_iter(
        bed.nodes().iter().map(|node| Apt::new(node, &bed.origin().url("/debian"), Some(PROXY))),
    );
    open();
    apts[0].get(&["update"]);
    apts[0].download("held");
    let check = File::at(&bed, "/hotspot-detect.html", 80);
    check.comes_to(bed.node(0), "origin");

    let login = bed.origin().url("/login?next=it");
    bed.origin().put("/login", page("no-store"));
    let redirect = |to: &str| Resource::new("").status(302).header("Location", to);
    let portals = [
        page("max-age=600"),
        Resource::new(LOGIN).without_header("Cache-Control"),
        page("max-age=600").status(511),
        redirect(&login),
        redirect("http://192.168.77.1/"),
    ];
    for (round, portal) in portals.into_iter().enumerate() {
        bed.origin().put(&check.path, portal.clone());
        bed.origin().handle("/debian/", move |_| portal.clone());
        for (apt, node) in apts.iter().zip(bed.nodes()).rev() {
            apt.get(&["update"]);
            assert!(apt.download("held") == held, "{round}");
            let reloaded = node.curl(
                &bed.origin().url("/debian/pool/held_1_all.deb"),
                &["-H", "Cache-Control: no-cache"],
            );
            assert!(reloaded.body == held, "{round}: {reloaded:?}");
            let missing = node.curl(&bed.origin().url("/debian/pool/absent_1_all.deb"), &[]);
            assert!(
                missing.body == LOGIN.as_bytes() || missing.status / 100 == 3,
                "{round}: {missing:?}"
            );
            assert!(node.curl(&check.url, &[]).body != check.bytes);
            finds(node, "uplink", "problem", "captive portal");
        }
    }
    open();
    apts.iter().for_each(|apt| assert!(apt.download("absent") == absent));
    assert_eq!(bed.node(0).json(&["status"])["uplink"]["down"], false);
}

#[test]
fn a_page_that_trails_its_head_is_not_kept_and_a_package_that_is_called_a_page_is() {
    let bed = lone(&[]);
    let (node, url) = (bed.node(0), bed.origin().url("/a_1_all.deb"));
    for (asked_before, padding) in [0, 20 * KIB].into_iter().enumerate() {
        let page = format!("{LOGIN}{}", " ".repeat(padding));
        bed.origin().put("/a_1_all.deb", Resource::new(&page));
        let gate = bed.origin().hold("/a_1_all.deb", 0);
        let mut client = Client::of(node);
        client.send(&request_for(&url));
        wait_until("it is asked for", || {
            bed.origin().requests("/a_1_all.deb").len() > asked_before
        });
        // A small object is stored only with its body.
        wait_until("the head is stored", || padding == 0 || !listed(node).is_empty());
        drop(gate);
        assert_eq!((client.reply().1, listed(node).len()), (page.into(), 0));
    }

    let package = [b"!<arch>\n", &seeded_bytes(1, KIB)[..]].concat();
    bed.origin().put("/a_1_all.deb", Resource::new(&package).header("Content-Type", "text/html"));
    node.curl(&url, &[]);
    assert_source(&node.curl(&url, &[]), "hit");
}

#[test]
fn a_package_that_was_absent_is_found_as_soon_as_it_is_there() {
    let bed = mesh(Topology::full(2), &[]);
    for path in ["/pool/a_1_all.deb", "/a-1-py3-none-any.whl"] {
        bed.origin().put(
            path,
            Resource::not_found().header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT"),
        );
        assert_eq!(bed.node(0).curl(&bed.origin().url(path), &[]).status, 404);
        let file = File::at(&bed, path, KIB);
        file.comes_to(bed.node(1), "origin");
        file.comes_to(bed.node(0), "peer");
    }
}
