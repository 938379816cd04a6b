//! The status page and the metrics.

use netns_testbed::{Node, Testbed, Topology, wait_until};

use crate::support::*;

const PAGE: &str = "http://127.0.0.1:3142/.coopcache/";
const MARKUP: &str = "<img src=x id=planted>";

/// The document as Chromium has it, on a phone's screen. The node has no way to anything else.
fn in_chromium(node: &Node, url: &str) -> String {
    let mut chromium = as_new_user(node, "chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--no-sandbox",
        "--no-proxy-server",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    run(chromium.args(["--user-data-dir=profile", "--window-size=360,800", "--dump-dom", url]))
}

#[test]
fn the_page_shows_the_mesh_offline_and_keeps_names_and_urls_text() {
    let bed = Testbed::builder(Topology::chain(3)).build().unwrap();
    bed.node(1).start(&[&PATIENT[..], &["--set", &format!("node.name={MARKUP}")]].concat());
    [0, 2].into_iter().for_each(|node| bed.node(node).start(&PATIENT));
    wait_until("all have met", || figure(bed.node(0), "/mesh/members") == 3);
    let (node, file) = (bed.node(0), File::at(&bed, "/a&lt;b'c", MIB));
    file.comes_to(bed.node(1), "origin");
    file.comes_to(node, "peer");
    node.set_uplink(false);
    wait_until("the far member has a name", || {
        text(&node.curl_direct(PAGE, &[]).body).contains(">n2<")
    });

    let page = in_chromium(node, PAGE);
    for part in [
        "100%",
        "<polygon",
        "&lt;img src=x id=planted&gt;",
        "/a&amp;lt;b'c",
        "Unique",
        "Duplicate",
        "Owed, for",
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    assert_eq!((page.matches("<circle").count(), page.matches("<line ").count()), (3, 2));
    assert!(!page.contains("<img") && !page.contains("<script"), "{page}");
    assert_eq!(node.curl_direct(PAGE, &["-X", "POST"]).status, 405);
}

#[test]
fn a_node_that_only_gives_leads_with_what_the_whole_mesh_has_saved() {
    let bed = mesh(Topology::chain(4), &["--set=ledger.price=250.0", "--set=ledger.currency=KES"]);
    let (giver, file) = (bed.node(0), File::at(&bed, "/file", MIB));
    file.comes_to(giver, "origin");
    bed.nodes()[1..].iter().for_each(|node| drop(file.comes_to(node, "peer")));
    wait_until("all counts have come", || figure(giver, "/mesh/served/peer") == 3 * MIB as u64);

    let status = text(&giver.ctl(&["status"]).stdout);
    let first = status.lines().next().unwrap();
    assert!(first.starts_with("Uplink saved: 75%"), "{status}");
    assert!(first.ends_with("3.0 MiB of 4.0 MiB in the whole mesh, worth 0.79 KES"), "{status}");

    // A browser that is given the port alone finds the page.
    let page = in_chromium(giver, "http://127.0.0.1:3142/");
    let places = ["whole mesh", ">75%<", "0.79 KES", "Gave to others", "Link quality", ">ETX<"]
        .map(|part| page.find(part).unwrap_or_else(|| panic!("{part} is not in {page}")));
    assert!(places.is_sorted(), "{page}");
}

#[test]
fn only_this_machine_is_shown_urls() {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    bed.node(0).start_with(&["--listen", "0.0.0.0:3142", "--set", "http.allow=10.77.0.2"]);
    File::at(&bed, "/private-matter", KIB).comes_to(bed.node(0), "origin");
    let shows_url = |node: usize, url: &str, args: &[&str]| {
        let reply = bed.node(node).curl_direct(url, args);
        assert_eq!(reply.status, 200);
        text(&reply.body).contains("private-matter")
    };
    let on_the_lan = "http://10.77.0.1:3142/.coopcache/";
    assert!(shows_url(0, PAGE, &[]));
    assert!(!shows_url(0, PAGE, &["-H", "Host: rebound.test:3142"]));
    assert!(!shows_url(1, on_the_lan, &["-H", "Host: 127.0.0.1:3142"]));
    assert!(!shows_url(0, &format!("{PAGE}metrics"), &[]));
    let through_a_tunnel =
        bed.node(1).curl_direct(on_the_lan, &["--proxytunnel", "--proxy", "10.77.0.1:3142"]);
    assert!(!through_a_tunnel.exit.success(), "{through_a_tunnel:?}");
}

#[test]
fn the_metrics_agree_with_the_status() {
    let bed = mesh(Topology::full(2), &[]);
    let (node, file) = (bed.node(0), File::at(&bed, "/file", MIB));
    file.comes_to(bed.node(1), "origin");
    file.comes_to(node, "peer");
    let metrics = text(&node.curl_direct(&format!("{PAGE}metrics"), &[]).body);
    for line in [
        "# TYPE coopcache_served_bytes counter",
        "coopcache_served_bytes_total{source=\"peer\"} 1048576",
        &format!("coopcache_cache_used_bytes {}", figure(node, "/cache/used")),
        "coopcache_members 2",
        &format!("coopcache_link_etx{{member=\"{}\"}}", id_of(bed.node(1))),
        "# EOF",
    ] {
        assert!(metrics.lines().any(|it| it.starts_with(line)), "{line} is not in {metrics}");
    }
}
