//! What users of other caches have reported. Two more of the kind are in `proxy.rs`: a download
//! that outlives its first client, and an origin that breaks off.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use netns_testbed::{PROXY, Resource, Topology, seeded_bytes, wait_until};
use serde_json::json;

use crate::apt::{Apt, Repository};
use crate::support::*;

#[test]
fn a_range_at_the_end_of_a_cold_file_fetches_only_itself() {
    let bed = lone(&[]);
    for (path, range) in [("/from", "66060288-"), ("/suffix", "-1048576")] {
        let file = File::at(&bed, path, 64 * MIB);
        let reply = bed.node(0).curl(&file.url, &["-r", range]);
        assert!(reply.status == 206 && reply.body == file.bytes[63 * MIB..], "{reply:?}");
        assert!(bed.origin().body_bytes(path) as usize <= MIB + CHUNK);
    }
}

#[test]
fn overlapping_ranges_are_fetched_and_stored_once() {
    let bed = lone(&[]);
    let file = File::at(&bed, "/file", 32 * MIB);
    for (start, end) in [(0, 8 * MIB), (4 * MIB, 12 * MIB), (2 * MIB, 10 * MIB)] {
        assert!(
            bed.node(0).curl(&file.url, &["-r", &format!("{start}-{}", end - 1)]).body
                == file.bytes[start..end]
        );
    }
    assert_eq!(bed.origin().body_bytes("/file"), 12 * MIB as u64);
    assert_eq!(listed(bed.node(0))[0]["bytes"], 12 * MIB);
}

#[test]
fn several_ranges_conditions_and_ranges_outside_are_answered() {
    let bed = lone(&[]);
    for (path, shape) in
        [("/ranged", (|it| it) as fn(Resource) -> Resource), ("/unranged", Resource::ignore_ranges)]
    {
        let file = File::shaped(&bed, path, 8 * MIB, shape);
        let get = |args: &[&str]| bed.node(0).curl(&file.url, args);
        let tag = get(&["-r", "0-0"]).header("etag").unwrap().to_owned();
        let parts = get(&["-r", "7000000-7000099,10-109,-100", "-H", &format!("If-Range: {tag}")]);
        for start in [7_000_000, 10, 8 * MIB - 100] {
            let part = [
                format!("Content-Range: bytes {start}-{}/{}\r\n\r\n", start + 99, 8 * MIB)
                    .as_bytes(),
                &file.bytes[start..][..100],
            ]
            .concat();
            assert!(
                parts.status == 206 && position(&parts.body, &part).is_some()
                    || path == "/unranged" && parts.body == file.bytes,
                "{parts:?}"
            );
        }
        assert_eq!(get(&["-r", "9000000-"]).status, 416);
        file.is_in(&get(&["-r", "0-9", "-H", "If-Range: \"another\""]));
        assert_eq!(get(&["-r", &["0-0"; 600].join(",")]).status, 416);
    }
}

#[test]
fn a_partial_object_is_validated_before_its_first_byte_goes_out() {
    let bed = mesh(Topology::full(2), &[]);
    let old = File::at(&bed, "/file", 4 * MIB);
    bed.node(0).curl(&old.url, &["-r", &format!("0-{}", MIB - 1)]);
    let new = seeded_bytes(9, 4 * MIB);
    bed.origin().put("/file", Resource::new(&new));
    // The same holds for a part that a peer has.
    for node in [1, 0] {
        let reply = bed.node(node).curl(&old.url, &[]);
        assert!(reply.exit.success() && reply.body == new, "{reply:?}");
    }
}

#[test]
fn a_chunked_reply_is_cached_and_shared() {
    let bed = mesh(Topology::full(2), &[]);
    let file = File::shaped(&bed, "/stream", MIB + 7, |it| it.chunked().without_header("ETag"));
    file.comes_to(bed.node(0), "origin");
    assert_eq!(file.comes_to(bed.node(0), "hit").header("content-length"), Some("1048583"));
    file.comes_to(bed.node(1), "peer");
}

#[test]
fn a_file_by_hash_is_fetched_once_for_any_mirror_and_checked() {
    let bed = mirrored(2, "apt");
    let bytes = seeded_bytes(1, MIB);
    let name = format!("by-hash/SHA256/{}", hash("sha256", &bytes));
    let served = bytes.clone();
    bed.origin().handle("/", move |_| Resource::new(&served).without_header("Cache-Control"));
    assert!(bed.node(0).curl(&bed.origin().url(&format!("/one/{name}")), &[]).body == bytes);
    assert_source(&bed.node(0).curl(&bed.origin().url(&format!("/two/{name}")), &[]), "hit");
    assert_source(&from_mirror(bed.node(1), &format!("/three/{name}"), &[]), "peer");
    assert_eq!(bed.origin().total_body_bytes(), MIB as u64);

    let wrong =
        bed.node(0).curl(&bed.origin().url(&format!("/by-hash/SHA256/{}", "0".repeat(64))), &[]);
    assert!(wrong.body.len() < MIB && (!wrong.exit.success() || wrong.status == 502), "{wrong:?}");
    assert_eq!(listed(bed.node(0)).len(), 1);
}

#[test]
fn a_signed_url_that_has_expired_is_never_used_again() {
    let bed = mirrored(1, "plain");
    let (bytes, valid) = (seeded_bytes(1, 2 * MIB), Arc::new(AtomicU32::new(0)));
    let (signature, served) = (valid.clone(), bytes.clone());
    bed.origin().handle("/get/", move |_| {
        Resource::new("")
            .status(302)
            .header("Location", format!("/storage?signature={}", signature.load(SeqCst)))
    });
    let signature = valid.clone();
    bed.origin().handle("/storage", move |request| {
        match request.path.ends_with(&format!("={}", signature.load(SeqCst))) {
            true => Resource::new(&served),
            false => Resource::new("expired").status(403),
        }
    });
    for path in ["/get/file", "/get/tool_1.deb"] {
        let before = bed.origin().body_bytes("/storage");
        assert!(
            from_mirror(bed.node(0), path, &["-r", &format!("0-{}", MIB - 1)]).body == bytes[..MIB]
        );
        for _ in 0..2 {
            valid.fetch_add(1, SeqCst);
            assert!(from_mirror(bed.node(0), path, &[]).body == bytes);
        }
        assert_eq!(bed.origin().body_bytes("/storage") - before, 2 * MIB as u64);
    }
}

#[test]
fn each_form_of_an_index_is_its_own_answer_and_leads_through_the_cache() {
    let bed = mirrored(1, "pypi");
    let file = File::at(&bed, "/files/demo-1.tar.gz", KIB);
    let (url, sha256) = (file.url.clone(), hash("sha256", &file.bytes));
    bed.origin().handle("/simple/demo/", move |request| {
        match request.header("accept").unwrap().contains("json") {
            true => Resource::new(
                json!({"files": [{"url": url, "hashes": {"sha256": sha256}}]}).to_string(),
            )
            .header("Content-Type", "application/vnd.pypi.simple.v1+json"),
            false => Resource::new(format!("<a href=\"{url}#sha256={sha256}\">demo</a>"))
                .header("Content-Type", "text/html"),
        }
    });
    let link = format!("{MIRROR}/simple/demo/-/demo-1.tar.gz");
    for source in ["origin", "hit"] {
        for (accept, start) in [("application/vnd.pypi.simple.v1+json", "{"), ("text/html", "<a")] {
            let reply =
                from_mirror(bed.node(0), "/simple/demo/", &["-H", &format!("Accept: {accept}")]);
            assert!(
                text(&reply.body).starts_with(start)
                    && text(&reply.body).contains(&format!("{MIRROR}/simple/demo/-/sha256-")),
                "{reply:?}"
            );
            assert_source(&reply, source);
        }
    }
    file.is_in(&bed.node(0).curl_direct(&link, &[]));
    assert_source(&bed.node(0).curl(&link, &[]), "hit");
    assert_eq!(from_mirror(bed.node(0), "/simple/demo/-/unlisted.tar.gz", &[]).status, 404);
}

#[test]
fn a_package_republished_under_its_old_name_causes_no_hash_mismatch() {
    for (source, proxy) in [
        ("http://203.0.113.1/debian", Some(PROXY)),
        (&format!("{MIRROR}/debian"), None),
        ("http://HTTPS///203.0.113.1/debian", Some(PROXY)),
    ] {
        let bed = mirrored(2, "apt");
        let repository = Repository(bed.dir().join("repository"));
        bed.origin().serve_dir("/debian/", &repository.0);
        for (seed, when) in [(1, "last month"), (2, "last week")] {
            let package = repository.add("alpha", seed);
            repository.publish(when);
            for node in bed.nodes() {
                let apt = Apt::new(node, source, proxy);
                apt.get(&["update"]);
                restart_mirror(&bed, node.index());
                assert!(apt.download("alpha") == package, "{source}");
            }
            assert_eq!(
                bed.origin().body_bytes("/debian/pool/alpha_1_all.deb"),
                seed * package.len() as u64,
                "{source}"
            );
        }
    }
}

fn restart_mirror(bed: &netns_testbed::Testbed, node: usize) {
    bed.node(node).stop();
    start_with_mirror(bed, node, "apt", &[]);
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 1));
}

#[test]
fn packages_are_cached_though_their_server_says_nothing_of_freshness() {
    let bed = mesh(Topology::full(2), &[]);
    for name in ["a_1.deb", "a-1.rpm", "a-1-r0.apk", "a_1.ipk", "a-1.pkg.tar.zst"] {
        let file = File::shaped(&bed, &format!("/{name}"), KIB, |it| {
            it.without_header("Cache-Control").without_header("ETag")
        });
        file.comes_to(bed.node(0), "origin");
        file.comes_to(bed.node(0), "hit");
        file.comes_to(bed.node(1), "peer");
    }
}

#[test]
fn a_stale_reply_is_refreshed_behind_the_client_and_stands_in_for_errors() {
    let bed = mesh(Topology::full(2), &[]);
    let stale = |it: Resource| {
        it.header("Cache-Control", "max-age=1, stale-while-revalidate=999, stale-if-error=999")
            .header("Age", "50")
    };
    let old = File::shaped(&bed, "/page", MIB, stale);
    old.comes_to(bed.node(0), "origin");
    let new = File::shaped(&bed, "/page", 2 * MIB, stale);
    let reply = bed.node(0).curl(&old.url, &[]);
    old.is_in(&reply);
    assert!(reply.cache_status().starts_with("coopcached; hit; ttl=-"), "{reply:?}");
    wait_until("the new version is stored", || {
        listed(bed.node(0)).first().is_some_and(|object| object["bytes"] == 2 * MIB)
    });

    bed.origin().put("/page", Resource::not_found().status(503));
    let reply = bed.node(1).curl(&new.url, &[]);
    new.is_in(&reply);
    assert!(reply.cache_status().contains("detail=peer; ttl=-"), "{reply:?}");
}
