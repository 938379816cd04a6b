//! Which file a mirror's link means.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use data_encoding::{BASE64, HEXLOWER};
use serde_json::json;

use super::*;

#[test]
fn a_locked_wheel_outlives_its_entry_by_either_form_of_link() {
    let bed = mirrored(2, "pypi");
    let wheel = File::at(&bed, "/files/a-1-py3-none-any.whl", KIB);
    bed.origin()
        .put("/a/", page(anchor(&wheel.path, &wheel.bytes)).header("Cache-Control", "no-cache"));
    let link = links_of(bed.node(0), "/a/", &[]).remove(0);
    let released = format!("{MIRROR}/a/-/a-1-py3-none-any.whl");
    wheel.is_in(&get(bed.node(0), &released));
    bed.origin().put("/a/", page("none"));
    bed.origin().put(&wheel.path, Resource::not_found());
    assert!(links_of(bed.node(0), "/a/", &[]).is_empty());
    for (node, link) in [(0, &released), (0, &link), (1, &link)] {
        wheel.is_in(&get(bed.node(node), link));
    }
}

#[test]
fn files_of_one_name_stay_apart_and_a_rebuilt_one_is_new() {
    let bed = mirrored(1, "pypi");
    let fragments: [fn(&[u8]) -> String; 3] = [
        |it| format!("#sha256={}", hash("sha256", it)),
        |it| format!("#md5={}", hash("md5", it)),
        |_| String::new(),
    ];
    for (number, fragment) in fragments.into_iter().enumerate() {
        for length in [KIB, 2 * KIB] {
            let files = ["cpu/a-1.whl", "gpu/a-1.whl", "a-1.whl?v=1", "a-1.whl?v=2"].map(|it| {
                File::shaped(&bed, &format!("/{number}/{it}"), length, |it| {
                    it.without_header("Cache-Control")
                })
            });
            let html = String::from_iter(
                files.iter().map(|it| format!("<a href=\"{}{}\">", it.path, fragment(&it.bytes))),
            );
            bed.origin().put("/a/", page(html).header("Cache-Control", "no-cache"));
            let links = links_of(bed.node(0), "/a/", &[]);
            assert_eq!(links.len(), 4);
            files.iter().zip(links).for_each(|(file, link)| file.is_in(&get(bed.node(0), &link)));
        }
    }
}

#[test]
fn a_link_that_has_expired_or_moved_gets_one_fresh_look_at_its_page() {
    let (bed, valid) = (mirrored(1, "pypi"), Arc::new(AtomicU32::new(0)));
    let files =
        ["signed", "released", "moved"].map(|name| File::at(&bed, &format!("/unused/{name}"), KIB));
    let (now, bytes) = (valid.clone(), files.each_ref().map(|it| it.bytes.clone()));
    bed.origin().handle("/", move |request| {
        let now = now.load(SeqCst);
        let urls = [
            format!("/s/a-1.whl?sig={now}"),
            format!("/s/a-2.whl?sig={now}"),
            format!("/{now}/a-3.whl"),
        ];
        match urls.iter().position(|url| *url == request.path) {
            Some(at) => Resource::new(&bytes[at]),
            None if request.path == "/a/" => {
                page(String::from_iter(urls.iter().zip(&bytes).map(|(url, it)| anchor(url, it))))
            }
            None => {
                Resource::not_found().status(if request.path.contains("sig") { 403 } else { 404 })
            }
        }
    });
    let mut links = links_of(bed.node(0), "/a/", &[]);
    links[1] = format!("{MIRROR}/a/-/a-2.whl");
    for (file, link) in files.iter().zip(&links) {
        assert!(!link.contains("sig"));
        let round = valid.fetch_add(1, SeqCst) as usize;
        file.is_in(&get(bed.node(0), link));
        assert_eq!(bed.origin().requests("/a/").len(), round + 2);
    }
}

#[test]
fn a_private_file_asks_for_credentials_and_is_kept_from_others() {
    let bed = mirrored(2, "pypi");
    let signed = File::at(&bed, "/storage/a-2.whl?sig=1", KIB);
    let html = anchor("/a/a-1.whl", b"secret") + &anchor(&signed.path, &signed.bytes);
    bed.origin().handle("/a/", move |request| match request.header("authorization") {
        Some(_) if request.path == "/a/" => page(&html),
        Some(_) => Resource::new("secret"),
        None => Resource::new("").status(401).header("WWW-Authenticate", "Basic"),
    });
    let mut links = links_of(bed.node(0), "/a/", &["-u", "u:p"]);
    links.push(format!("{MIRROR}/a/-/a-1.whl"));
    for (link, bytes) in links.iter().zip([b"secret", &signed.bytes[..], b"secret"]) {
        assert_eq!(bed.node(0).curl_direct(link, &["-u", "u:p"]).body, bytes);
        for reply in bed.nodes().iter().map(|node| get(node, link)) {
            assert_eq!(
                (reply.status, reply.header("www-authenticate")),
                (401, Some("Basic")),
                "{link}"
            );
        }
    }
}

#[test]
fn links_of_other_schemes_stay_and_the_server_sees_pips_spelling() {
    let bed = mirrored(1, "pypi");
    let files = ["/f/a-1%2Bcpu.whl", "/f/b%20c/%C3%A9-1.whl"].map(|path| File::at(&bed, path, KIB));
    let others = ["git+http://h/a.git@v1.0", "mailto:a@h.test", "https://u:p@h/a-1.whl"];
    let html = String::from_iter(
        ["/f/a-1+cpu.whl", "/f/b c/é-1.whl"]
            .iter()
            .chain(&others)
            .map(|it| format!("<a href=\"{it}\">")),
    );
    for path in ["/a/", "/bare", "/wheels.html"] {
        bed.origin().put(path, page(&html));
        let links = links_of(bed.node(0), path, &[]);
        assert!(
            links[2..] == others && links[..2].iter().all(|it| it.starts_with(MIRROR)),
            "{links:?}"
        );
        files.iter().zip(&links).for_each(|(file, link)| file.is_in(&get(bed.node(0), link)));
        files[0].is_in(&get(bed.node(0), &links[0].replace("%2B", "+")));
    }
}

#[test]
fn a_locked_tarball_needs_no_large_document_and_is_shared() {
    let bed = mirrored(2, "npm");
    for (name, has_versions, readme, copies) in
        [("a", true, 8 * MIB, 1.0), ("b", false, KIB, 1.0), ("c", false, 8 * MIB, 2.0)]
    {
        let tarball = File::at(&bed, &format!("/{name}/-/{name}-1.0.0.tgz"), 20 * KIB);
        let version = json!({"dist": {"tarball": bed.origin().tls_url(&tarball.path), "shasum": hash("sha1", &tarball.bytes)}});
        bed.origin().put(
            &format!("/{name}"),
            document(json!({"readme": "r".repeat(readme), "versions": {"1.0.0": version}})),
        );
        if has_versions {
            bed.origin().put(&format!("/{name}/1.0.0"), document(version));
        }
        bed.nodes().iter().for_each(|node| tarball.is_in(&from_mirror(node, &tarball.path, &[])));
        assert!(
            tarball.copies_sent(&bed) == copies
                && bed.origin().body_bytes(&format!("/{name}")) < 9 * KIB as u64,
            "{name}"
        );
    }
    assert_eq!(figure(bed.node(1), "/bypassed/no_digest"), 1);
}

#[test]
fn offline_either_form_of_an_index_stands_in_for_the_other() {
    for (kind, path, held, wanted) in [
        ("npm", "/a", "application/json", "application/vnd.npm.install-v1+json"),
        ("npm", "/a", "application/vnd.npm.install-v1+json", "application/json"),
        ("pypi", "/a/", "text/html", "application/vnd.pypi.simple.v1+json, text/html;q=0.1"),
    ] {
        let bed = mirrored(1, kind);
        bed.origin().put(path, document(json!({"name": "a"})).header("Cache-Control", "no-cache"));
        let ask = |accept| from_mirror(bed.node(0), path, &["-H", &format!("Accept: {accept}")]);
        let first = ask(held);
        bed.origin().stop();
        let offline = ask(wanted);
        assert_eq!((offline.status, offline.body), (200, first.body));
    }
}

#[test]
fn a_crate_follows_a_download_place_that_has_moved_and_takes_its_token_there() {
    let bed = mirrored(1, "cargo");
    let config = |place: String| document(json!({"dl": place, "auth-required": true}));
    bed.origin().put("/config.json", config(bed.origin().url("/old")));
    from_mirror(bed.node(0), "/config.json", &[]);
    bed.origin().put("/config.json", config(bed.origin().url("/new")));
    bed.origin().handle("/new/", |request| {
        Resource::new("crate").status(if request.header("authorization").is_some() {
            200
        } else {
            401
        })
    });
    let path = format!("/-/crates/a/1.0.0/{}", hash("sha256", b"crate"));
    assert_eq!(from_mirror(bed.node(0), &path, &[]).status, 401);
    assert_eq!(from_mirror(bed.node(0), &path, &["-H", "Authorization: token"]).body, b"crate");
}

#[test]
fn what_a_redirect_or_a_name_with_no_version_leads_to_is_confirmed() {
    let bed = lone(&[]);
    let dated = |bytes: &str, year: u32| {
        let date = ["Fri, 01 Jan 2021", "Wed, 01 Jan 2020"][year as usize];
        Resource::new(bytes)
            .without_header("Cache-Control")
            .without_header("ETag")
            .header("Last-Modified", format!("{date} 00:00:00 GMT"))
    };
    let body = |path: &str| text(&bed.node(0).curl(&bed.origin().url(path), &["--location"]).body);
    // The second release is dated before the first, as after a roll-back.
    for (number, release) in ["one", "two"].into_iter().enumerate() {
        bed.origin().put(&format!("/{release}"), dated(release, number as u32));
        for (path, status) in [
            ("/latest/download/tool.deb", 302),
            ("/latest/tool_1.deb", 307),
            ("/moved/tool_1.deb", 301),
        ] {
            bed.origin().put(
                path,
                redirect(status, &format!("/{release}")).header("Cache-Control", "no-cache"),
            );
            assert_eq!(body(path), release, "{path}");
        }
        for path in [
            "/core/os/x86_64/core.files",
            "/aarch64/core/core.db",
            "/tool_amd64.deb",
            "/SHA256SUMS",
        ] {
            bed.origin().put(path, dated(release, 1 - number as u32));
            assert_eq!(body(path), release, "{path}");
        }
    }
    bed.origin().stop();
    assert_eq!([body("/latest/download/tool.deb"), body("/tool_amd64.deb")], ["two"; 2]);
}

#[test]
fn a_cookie_that_a_redirect_sets_goes_back_to_its_server_alone() {
    let bed = mirrored(1, "plain");
    let file = File::at(&bed, "/storage", KIB);
    let storage = bed.origin().tls_url(&file.path);
    bed.origin().handle("/tool_1.deb", move |request| match request.header("cookie") {
        Some("pass=1") => redirect(302, &storage),
        _ => redirect(302, "/tool_1.deb?again").header("Set-Cookie", "pass=1; Path=/"),
    });
    file.is_in(&bed.node(0).curl(&bed.origin().url("/tool_1.deb"), &[]));
    assert_eq!(bed.origin().requests("/storage")[0].header("cookie"), None);
}

#[test]
fn no_other_file_stands_in_for_one_that_is_gone() {
    let bed = mirrored(1, "pypi");
    let (node, kept) = (bed.node(0), File::at(&bed, "/cpu/a-1.whl", KIB));
    bed.origin().put("/a/", page("<a href=\"/cpu/a-1.whl\"><a href=\"/gpu/a-1.whl\">"));
    let gone = links_of(node, "/a/", &[]).remove(1);
    bed.origin().put("/gpu/a-1.whl", Resource::not_found().status(403));
    bed.origin().put("/a/", page(anchor(&kept.path, &kept.bytes)));
    assert_eq!(get(node, &gone).status, 403);
    kept.is_in(&from_mirror(node, "/a/-/a-1.whl", &[]));
    assert_eq!(from_mirror(node, "/other/-/a-1.whl", &[]).status, 404);
}

#[test]
fn a_republished_tarball_is_found_by_what_npm_expects_or_by_its_version() {
    let bed = mirrored(1, "npm");
    let (node, path) = (bed.node(0), "/a/-/a-1.0.0.tgz");
    let publish = |length| {
        let tarball = File::at(&bed, path, length);
        let version = json!({"dist": {"tarball": bed.origin().tls_url(path), "shasum": hash("sha1", &tarball.bytes)}});
        bed.origin()
            .put("/a", document(json!({"versions": {"1.0.0": version}})).header("Age", "900"));
        bed.origin().put(
            "/a/1.0.0",
            document(version).header("Cache-Control", "max-age=0").header("Age", "900"),
        );
        tarball
    };
    publish(MIB);
    from_mirror(node, "/a", &[]);
    for length in [MIB, 2 * MIB] {
        publish(length).is_in(&from_mirror(node, path, &[]));
    }
    let (last, asked) = (publish(3 * MIB), bed.origin().all_requests().len());
    let integrity =
        BASE64.encode(&HEXLOWER.decode(hash("sha512", &last.bytes).as_bytes()).unwrap());
    last.is_in(&from_mirror(node, path, &["-H", &format!("pacote-integrity: sha512-{integrity}")]));
    assert_eq!(bed.origin().all_requests().len(), asked + 1);
}
