//! What mirrors refuse, and whom they believe.

use netns_testbed::{Resource, Testbed, Topology, seeded_bytes, wait_until};

use crate::support::*;

#[test]
fn https_content_is_not_taken_on_a_mere_members_word() {
    let bed = mirrored(2, "plain");
    File::at(&bed, "/file", KIB);
    from_mirror(bed.node(0), "/file", &[]);
    let right = File::at(&bed, "/file", 2 * KIB);
    right.is_in(&from_mirror(bed.node(1), "/file", &[]));
    assert!(text(&bed.node(1).ctl(&["status"]).stdout).contains("it came over HTTPS"));
}

/// Node 0 is made to hold and sign wrong bytes by an origin that lies to it alone.
#[test]
fn wrong_bytes_under_a_digest_never_make_a_whole_reply() {
    let bed = mirrored(2, "oci");
    for (length, args, is_seamless) in
        [(100 * KIB, &[][..], true), (2 * MIB, &["-r", "0-99"], true), (3 * MIB, &[], false)]
    {
        let right = seeded_bytes(1, length);
        let path = format!("/v2/app/blobs/sha256:{}", hash("sha256", &right));
        bed.origin().put(&path, Resource::new(seeded_bytes(2, length)));
        // A range brings the first chunk, or all of a small file, and that is not checked.
        from_mirror(bed.node(0), &path, &["-r", "0-99"]);
        wait_until("it offers them", || {
            listed(bed.node(0))
                .iter()
                .any(|it| it["url"].as_str().unwrap().ends_with(&path) && it["bytes"] != 0)
        });

        bed.origin().put(&path, Resource::new(&right));

        let expected = if args.is_empty() { &right[..] } else { &right[..100] };
        let first = from_mirror(bed.node(1), &path, args);
        assert!(
            if is_seamless {
                first.body == expected
            } else {
                !first.exit.success() && first.body.len() < length
            },
            "{first:?}"
        );
        assert!(from_mirror(bed.node(1), &path, args).body == expected);
    }
    // The range has come from the origin, and nothing was checked for it.
    assert_eq!(figure(bed.node(1), "/declined/it does not match its digest"), 2);
}

#[test]
fn no_path_escapes_its_mirror() {
    let bed = lone(&["--set", "mirrors.m.upstream=http://203.0.113.1/public"]);
    File::at(&bed, "/secret", KIB);
    for path in [
        "/../secret",
        "/a/../../secret",
        "/%2e%2e/secret",
        "/..%2fsecret",
        "/..%5csecret",
        "/%252e%252e/secret",
        "/..;/secret",
    ] {
        assert_eq!(from_mirror(bed.node(0), path, &["--path-as-is"]).status, 400, "{path}");
    }
    for path in ["//203.0.113.1/secret", "/@203.0.113.1/secret", "x/secret"] {
        assert_eq!(from_mirror(bed.node(0), path, &["--path-as-is"]).status, 404, "{path}");
    }
    assert!(bed.origin().all_requests().iter().all(|request| request.path.starts_with("/public/")));
    assert_eq!(from_mirror(bed.node(0), "/", &["-H", "Host: \"><script>"]).status, 400);
}

#[test]
fn a_redirect_stays_in_the_mirror_and_leads_the_daemon_to_nothing_on_its_own_machine() {
    let bed = lone(&[
        "--set",
        "mirrors.m.upstream=http://origin.test/public",
        "--set",
        "uplink.proxy=203.0.113.1:80",
    ]);
    let redirect = |to: &str| Resource::new("").status(302).header("Location", to);
    bed.origin().put(
        "http://origin.test/public/folder",
        redirect("/public/folder/").header("Set-Cookie", "id=1; Path=/"),
    );
    bed.origin().put("http://origin.test/public/inside", redirect("http://127.0.0.1:81/admin"));
    let inside = bed.node(0).enter(|| std::net::TcpListener::bind("127.0.0.1:81")).unwrap();
    inside.set_nonblocking(true).unwrap();

    let reply = from_mirror(bed.node(0), "/folder", &[]);
    assert_eq!(
        (reply.header("location"), reply.header("set-cookie")),
        (Some(&*format!("{MIRROR}/folder/")), Some("id=1; Path=/; Path=/m/"))
    );
    assert_eq!(
        from_mirror(bed.node(0), "/inside", &[]).header("location"),
        Some("http://127.0.0.1:81/admin")
    );
    assert!(inside.accept().is_err());
}

#[test]
fn credentials_go_only_to_the_upstream_and_what_they_fetch_to_nobody_else() {
    let bed = mirrored(2, "oci");
    // The storage is on another port, and so another origin.
    for node in 0..2 {
        bed.node(node).stop();
        start_with_mirror(
            &bed,
            node,
            "oci",
            &["--set", &format!("mirrors.m.upstream={}", bed.origin().url("/"))],
        );
    }
    wait_for_neighbours(bed.node(0), 1);
    let blob = File::at(&bed, "/storage", KIB);
    let (path, storage) = (
        format!("/v2/private/blobs/sha256:{}", hash("sha256", &blob.bytes)),
        bed.origin().tls_url("/storage"),
    );
    bed.origin().handle("/v2/", move |request| match request.header("authorization") {
        Some("Basic dTpw") => Resource::new("").status(307).header("Location", &storage),
        _ => Resource::new("").status(401),
    });
    blob.is_in(&from_mirror(bed.node(0), &path, &["-u", "u:p", "-b", "id=1"]));
    let at_storage = &bed.origin().requests("/storage")[0];
    assert_eq!((at_storage.header("authorization"), at_storage.header("cookie")), (None, None));
    bed.nodes().iter().for_each(|node| assert_eq!(from_mirror(node, &path, &[]).status, 401));
}

#[test]
fn a_loop_is_detected() {
    let bed = lone(&["--set", "mirrors.m.upstream=http://127.0.0.1:3142/m/"]);
    assert_eq!(from_mirror(bed.node(0), "/file", &[]).status, 508);
    bed.node(0).stop();
    bed.node(0).start_with(&["--set", "uplink.proxy=http://127.0.0.1:3142"]);
    assert_eq!(bed.node(0).curl(&bed.origin().url("/"), &[]).status, 508);
    assert!(bed.node(0).curl(&bed.origin().tls_url("/"), &[]).error.contains("502"));
}

#[test]
fn a_parent_proxy_carries_plain_and_tls_requests() {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    bed.node(0).start_with(&["--listen", "0.0.0.0:3142", "--set", "http.allow=10.77.0.0/16"]);
    bed.node(1).set_uplink(false);
    start_with_mirror(
        &bed,
        1,
        "plain",
        &["--set", &format!("uplink.proxy=http://user:secret@{}:3142", bed.node(0).mesh_address())],
    );
    let file = File::at(&bed, "/file", MIB);
    file.is_in(&bed.node(1).curl(&file.url, &[]));
    file.is_in(&from_mirror(bed.node(1), "/file", &[]));
    assert!(
        bed.origin()
            .all_requests()
            .iter()
            .all(|request| request.header("proxy-authorization").is_none())
    );
}

#[test]
fn an_upstream_with_an_unknown_certificate_or_a_monstrous_index_is_refused() {
    let bed =
        lone(&["--set", "mirrors.m.kind=npm", "--set", "mirrors.m.upstream=http://203.0.113.1"]);
    let reply =
        bed.node(0).curl(&bed.origin().tls_url("/").replace("https://", "http://HTTPS///"), &[]);
    assert!(reply.status == 502 && text(&reply.body).contains("certificate"), "{reply:?}");

    bed.origin().put(
        "/endless-entry",
        Resource::new(format!("{{\"dist\":{{\"a\":\"{}\"}}}}", "x".repeat(2 * MIB))),
    );
    assert!(!from_mirror(bed.node(0), "/endless-entry", &["--fail"]).exit.success());
    let megabyte = std::process::Command::new("sh")
        .args(["-c", "head -c 1048576 /dev/zero | gzip"])
        .output()
        .unwrap()
        .stdout;
    bed.origin()
        .put("/bomb", Resource::new(megabyte.repeat(600)).header("Content-Encoding", "gzip"));
    assert_eq!(from_mirror(bed.node(0), "/bomb/-/bomb-1.tgz", &[]).status, 404);
}
