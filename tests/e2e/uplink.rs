//! Lines that are slow, far, shared and sometimes gone.

use netns_testbed::{
    Crowd, LineModel, Lines, Node, Resource, Route, Testbed, Topology, wait_until,
};
use serde_json::Value;

use crate::support::*;

pub(crate) fn line(text: &str) -> LineModel {
    text.parse().unwrap()
}

/// With the default configuration, and the mirror that a [`Crowd`] uses.
pub(crate) fn behind(lines: Lines) -> Testbed {
    started(Testbed::builder(Topology::full(lines.of_node.len())).uplinks(lines))
}

fn started(builder: netns_testbed::Builder) -> Testbed {
    let bed = builder.build().unwrap();
    bed.nodes().iter().for_each(|node| node.set_env("SSL_CERT_FILE", bed.origin().ca_file()));
    bed.start_all(&Crowd::mirror_flags(bed.origin()).each_ref().map(String::as_str));
    bed
}

pub(crate) fn wait_for_line(nodes: &[Node], is_up: bool) {
    wait_until("the nodes know how the line is", || {
        nodes.iter().all(|node| node.json(&["status"])["uplink"]["down"] != is_up)
    });
}

fn stale_page(bed: &Testbed, path: &str, text: &str) -> String {
    bed.origin().put(path, Resource::new(text).header("Cache-Control", "max-age=0"));
    bed.origin().url(path)
}

#[test]
fn four_nodes_behind_one_slow_line_pay_once() {
    let bed = behind(Lines::shared(line("1Mbit,600ms"), 4));
    for (seed, route) in [(1, Route::Proxy), (2, Route::Mirror)] {
        let fetched = Crowd::new(bed.origin(), seed, 4, 300 * KIB).fetch(bed.nodes(), route);
        assert!(fetched.whole == 16 && fetched.copies <= 1.1, "{route:?}: {fetched:?}");
    }
    let uplink = &bed.node(0).json(&["status"])["uplink"];
    assert!(
        uplink["down"] == false && uplink["rtt_ms"].as_u64().is_none_or(|it| it >= 600),
        "{uplink}"
    );
}

#[test]
fn followers_pass_bytes_on_before_their_chunk_is_whole() {
    let bed = mirrored(3, "oci");
    let bytes = netns_testbed::seeded_bytes(1, 200 * KIB);
    let blob = format!("/v2/app/blobs/sha256:{}", hash("sha256", &bytes));
    for (path, url, resource) in [
        ("/plain", bed.origin().url("/plain"), Resource::new(&bytes)),
        (
            "/endless",
            bed.origin().url("/endless"),
            Resource::new(&bytes).without_header("ETag").chunked(),
        ),
        (&blob, format!("{MIRROR}{blob}"), Resource::new(&bytes)),
    ] {
        bed.origin().put(path, resource);
        // Whoever asks again gets no further.
        let mut gates = vec![bed.origin().hold(path, 50_000)];
        gates.extend((0..16).map(|_| bed.origin().hold(path, 0)));
        let mut clients = vec![bed.node(0).spawn_curl(&url, &[])];
        gates[0].wait_reached();
        clients.extend(bed.nodes()[1..].iter().map(|node| node.spawn_curl(&url, &[])));
        wait_until("all have what has come", || {
            clients.iter().all(|it| it.received_bytes() == 50_000)
        });
        assert_eq!(bed.origin().body_bytes(path), 50_000);
        drop(gates);
        assert!(clients.into_iter().all(|client| client.wait().body == bytes));
    }
}

/// The origin lies to the fetcher alone, which makes that pass on what a forger would.
#[test]
fn a_client_that_has_had_wrong_early_bytes_never_gets_a_whole_reply() {
    let bed = mesh(Topology::full(2), &[]);
    let tagged = |resource: Resource| resource.header("ETag", "\"1\"");
    bed.origin().put("/file", tagged(Resource::new(vec![b'x'; 200 * KIB])));
    let gate = bed.origin().hold("/file", 50_000);
    let _fetcher = bed.node(0).spawn_curl(&bed.origin().url("/file"), &[]);
    gate.wait_reached();
    let (right, again) =
        (File::shaped(&bed, "/file", 200 * KIB, tagged), bed.origin().hold("/file", 0));
    let follower = bed.node(1).spawn_curl(&right.url, &[]);
    wait_until("the wrong bytes have come", || follower.received_bytes() == 50_000);
    bed.node(0).kill();
    drop(again);
    let cut = follower.wait();
    assert!(!cut.exit.success() && cut.body.len() == 50_000, "{cut:?}");
    right.is_in(&bed.node(1).curl(&right.url, &[]));
}

#[test]
fn nobody_waits_for_a_fetcher_whose_word_would_not_be_taken() {
    let bed = mirrored(2, "plain");
    let file = File::at(&bed, "/file", KIB);
    let (reached, is_reached) = std::sync::mpsc::channel();
    let (release, released) = std::sync::mpsc::channel::<()>();
    let (first, released) = (bed.node(0).uplink_address(), std::sync::Mutex::new(released));
    let resource = Resource::new(&file.bytes);
    bed.origin().handle("/slow", move |request| {
        if request.client == first {
            let _ = (reached.send(()), released.lock().unwrap().recv());
        }
        resource.clone()
    });
    let fetcher = bed.node(0).spawn_curl(&format!("{MIRROR}/slow"), &[]);
    is_reached.recv().unwrap();
    file.is_in(&from_mirror(bed.node(1), "/slow", &[]));
    assert!(bed.origin().requests("/slow").iter().all(|it| it.header("range").is_none()));
    drop(release);
    file.is_in(&fetcher.wait());
}

#[test]
fn an_outage_is_bridged_by_one_node_from_the_very_byte() {
    let bed = behind(Lines::shared(line("2Mbit,100ms"), 4));
    let (file, late) = (File::at(&bed, "/file", 2 * MIB), File::at(&bed, "/late", KIB));
    let clients = Vec::from_iter(bed.nodes().iter().map(|node| node.spawn_curl(&file.url, &[])));
    wait_until("all have begun", || clients.iter().all(|it| it.received_bytes() > 600_000));
    bed.set_line(0, false);
    wait_for_line(bed.nodes(), false);
    let latecomer = bed.node(1).spawn_curl(&late.url, &[]);
    assert_fails(&bed.node(2).ctl(&["doctor"]), "problem");
    let received = clients[0].received_bytes();

    bed.set_line(0, true);
    clients.into_iter().for_each(|client| file.is_in(&client.wait()));
    late.is_in(&latecomer.wait());
    let resumed = format!("bytes={received}-");
    let requests = bed.origin().requests("/file");
    let mut open_ended =
        requests.iter().filter(|it| it.header("range").is_none_or(|it| it.ends_with('-')));
    assert!(
        open_ended.all(|it| it.client == requests[0].client
            && it.header("range").is_none_or(|it| it == resumed))
    );
    assert!(file.copies_sent(&bed) <= 1.2, "{}", file.copies_sent(&bed));
    wait_for_line(bed.nodes(), true);
}

#[test]
fn a_download_outlasts_an_interface_that_goes_down() {
    let bed = lone(&[]);
    let (node, file) = (bed.node(0), File::at(&bed, "/file", 2 * MIB));
    let gate = bed.origin().hold("/file", MIB as u64);
    let client = node.spawn_curl(&file.url, &[]);
    wait_until("half has come", || client.received_bytes() == MIB as u64);
    node.set_uplink(false);
    // As a network manager would.
    run(node.command("ss").args(["--kill", "dst", "203.0.113.1"]));
    wait_until("it has noticed", || text(&node.ctl(&["doctor"]).stdout).contains("no uplink"));
    node.set_uplink(true);
    drop(gate);
    file.is_in(&client.wait());
}

#[test]
fn one_node_finds_the_line_dead_and_all_answer_from_what_they_have_until_it_is_back() {
    let bed = Testbed::builder(Topology::chain(3)).uplink(line("2Mbit,100ms")).build().unwrap();
    // Nothing below would end if it waited for a time-out.
    bed.start_all(&[&PATIENT[..], &["--set", "uplink.timeout=1h"]].concat());
    let pages = ["/a", "/b"].map(|path| stale_page(&bed, path, "old"));
    pages.iter().for_each(|page| drop(bed.node(0).curl(page, &[])));
    bed.set_line(0, false);
    let is_stale = |node: usize, page: &str, args: &[&str]| {
        let reply = bed.node(node).curl(page, args);
        reply.status == 200 && reply.cache_status().contains("ttl=-")
    };
    assert!(is_stale(0, &pages[0], &[]));
    wait_for_line(bed.nodes(), false);
    assert!(
        is_stale(2, &pages[1], &[])
            && is_stale(1, &pages[0], &[])
            && is_stale(0, &pages[1], &["--head"])
    );

    stale_page(&bed, "/a", "new");
    bed.set_line(0, true);
    wait_for_line(bed.nodes(), true);
    bed.nodes().iter().for_each(|node| assert_eq!(text(&node.curl(&pages[0], &[]).body), "new"));
}

fn shares_line(node: &Node) -> Value {
    node.json(&["peers"])[0]["shares_line"].clone()
}

#[test]
fn a_members_outage_is_not_taken_for_ones_own() {
    let bed = behind(Lines::separate(vec![line("2Mbit,100ms"); 2]));
    let page = stale_page(&bed, "/page", "old");
    bed.nodes().iter().for_each(|node| drop(node.curl(&page, &[])));
    bed.set_line(0, false);
    assert_eq!(text(&bed.node(0).curl(&page, &[]).body), "old");
    wait_until("the other has tried its own line", || shares_line(bed.node(1)) == false);
    stale_page(&bed, "/page", "new");
    assert_eq!(text(&bed.node(1).curl(&page, &[]).body), "new");
}

#[test]
fn a_node_with_a_better_line_overtakes_the_fetcher_which_then_reads_from_it() {
    let bed = behind(Lines::separate(vec![line("256kbit,300ms"), line("20Mbit,30ms")]));
    let file = File::at(&bed, "/file", 4 * MIB);
    let slow = bed.node(0).spawn_curl(&file.url, &[]);
    wait_until("the slow node has begun", || slow.received_bytes() > 0);
    file.is_in(&bed.node(1).curl(&file.url, &[]));
    file.is_in(&slow.wait());
    assert!(figure(bed.node(0), "/traffic/from_origin") < 2 * MIB as u64);
    assert_eq!(Vec::from_iter(bed.nodes().iter().map(shares_line)), [false; 2]);
}

#[test]
fn the_queue_leaves_the_line_to_a_person_on_another_node() {
    let bed = behind(Lines::shared(line("2Mbit,100ms"), 2));
    let (queued, wanted) = (File::at(&bed, "/queued", 3 * MIB), File::at(&bed, "/wanted", 2 * MIB));
    bed.node(0).json(&["get", &queued.url, "--within", "1ms"]);
    let taken = || figure(bed.node(0), "/traffic/from_origin");
    wait_until("the queue is at work", || taken() > 300_000);
    let before = taken();
    wanted.is_in(&bed.node(1).curl(&wanted.url, &[]));
    // With equal shares it would have had as much as the person.
    assert!(taken() - before < MIB as u64 * 3 / 4, "{}", taken() - before);
    wait_until("the queue has gone on", || figure(bed.node(0), "/queued") == 0);
    queued.comes_to(bed.node(0), "hit");
    assert!(queued.copies_sent(&bed) <= 1.15, "{}", queued.copies_sent(&bed));
}

/// The rows of the benchmark, in full. `tests/run --long` has them.
mod long {
    use std::thread;
    use std::time::Duration;

    use super::*;

    #[test]
    #[ignore = "takes half a minute"]
    fn a_fast_line_that_is_far_takes_over_a_small_file() {
        for route in [Route::Proxy, Route::Mirror] {
            // The emulated line must space a train's packets to the millisecond.
            let lines = Lines::separate(vec![line("256kbit,600ms"), line("20Mbit,600ms")]);
            let bed = started(Testbed::builder(Topology::full(2)).uplinks(lines).alone());
            let crowd = Crowd::new(bed.origin(), 1, 1, 768 * KIB);
            thread::scope(|scope| {
                scope.spawn(|| assert_eq!(crowd.fetch(&bed.nodes()[..1], route).whole, 1));
                wait_until("the slow node has begun", || bed.line_bytes() > 100);
                assert_eq!(crowd.fetch(&bed.nodes()[1..], route).whole, 1);
            });
            assert!(figure(bed.node(0), "/traffic/from_origin") < 512 * KIB as u64, "{route:?}");
        }
    }

    #[test]
    #[ignore = "takes five minutes"]
    fn every_download_is_whole_and_crosses_each_bad_line_once() {
        let outages = vec![Duration::from_secs(5)..Duration::from_secs(50)];
        let rows = [
            (line("256kbit,600ms"), 1, 768),
            (line("1Mbit,600ms"), 12, 300),
            (line("2Mbit,100ms"), 60, 60),
            (line("4Mbit,600ms,1%"), 1, 2048),
            (LineModel { outages, ..line("2Mbit,100ms") }, 1, 4096),
        ];
        for (line, count, kibibytes) in rows {
            for route in [Route::Proxy, Route::Mirror] {
                let try_with = |nodes| {
                    let bed = behind(Lines::shared(line.clone(), nodes));
                    let crowd = Crowd::new(bed.origin(), 1, count, kibibytes * KIB);
                    bed.start_outages();
                    let fetched = crowd.fetch(bed.nodes(), route);
                    assert!(
                        fetched.whole == nodes * count && fetched.copies <= 1.1,
                        "{line}, {route:?}: {fetched:?}"
                    );
                };
                thread::scope(|scope| {
                    _ = [4, 20].map(|nodes| scope.spawn(move || try_with(nodes)))
                });
            }
        }
    }
}
