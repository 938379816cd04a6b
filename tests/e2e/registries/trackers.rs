//! Requests that have failed through other caches. Each comment names the report.

use serde_json::{Value, json};

use super::*;

fn json_at(node: &Node, path: &str) -> Value {
    serde_json::from_slice(&from_mirror(node, path, &[]).body).unwrap()
}

#[test]
fn python_indexes() {
    let bed = mirrored(1, "pypi");
    let (node, origin) = (bed.node(0), bed.origin());
    // devpi 895: a reason for yanking. pytorch 101798: a link from the root, with no hash.
    let (torch, yanked) = (
        File::at(&bed, "/whl/cu117/t-2.0%2Bcu117.whl", KIB),
        "data-yanked=\"see (https://h.test/a.html)\"",
    );
    origin.put("/t/", page(format!("<a {yanked} href=\"{}\">", torch.path)));
    assert!(text(&from_mirror(node, "/t/", &[]).body).contains(yanked));
    let link = links_of(node, "/t/", &[]).remove(0);
    torch.is_in(&get(node, &link));
    // proxpi 23: metadata that the page does not list.
    File::at(&bed, &format!("{}.metadata", torch.path), 99)
        .is_in(&get(node, &format!("{link}.metadata")));
    // artifact-keeper 3114: a base on another server.
    let based = File::at(&bed, "/other/f-1.tar.gz", KIB);
    origin.put(
        "/f/",
        page(format!("<base href=\"{}\"><a href=\"f-1.tar.gz\">", origin.url("/other/"))),
    );
    let [link] = &links_of(node, "/f/", &[])[..] else { panic!() };
    based.is_in(&get(node, link));
    // ray 65593: two forms and no Vary.
    origin.handle("/p/", |request| {
        if request.header("accept").unwrap().contains("json") {
            document(json!({}))
        } else {
            page("<p>")
        }
    });
    for (accept, body) in [("application/vnd.pypi.simple.v1+json", "{}"), ("text/html", "<p>")] {
        assert_eq!(
            text(&from_mirror(node, "/p/", &["-H", &format!("Accept: {accept}")]).body),
            body
        );
    }
}

#[test]
fn npm_registries() {
    let bed = mirrored(1, "npm");
    let (node, origin) = (bed.node(0), bed.origin());
    // Verdaccio 1263: an escaped slash and no ending. 1429: a leading dash. 1310: a plain slash for yarn.
    for (package, place) in [
        ("@p%2fa", "/get/%40p%2Fa-1.0.0"),
        ("@p%2f-b", "/@p/-b/-/-b-1.0.0.tgz"),
        ("@p%2fc", "/@p/c/-/c-1.0.0.tgz"),
    ] {
        let tarball = File::at(&bed, place, KIB);
        let dist =
            json!({"tarball": origin.tls_url(place), "shasum": hash("sha1", &tarball.bytes)});
        origin
            .put(&format!("/{package}"), document(json!({"versions": {"1.0.0": {"dist": dist}}})));
        let link = json_at(node, &format!("/{package}"))["versions"]["1.0.0"]["dist"]["tarball"]
            .as_str()
            .unwrap()
            .to_owned();
        assert!(link.starts_with(MIRROR) && link.ends_with(place), "{link}");
        tarball.is_in(&get(node, &link));
    }
    // corepack 725: one version's document, with signatures.
    let tarball = File::at(&bed, "/pm/-/pm-1.0.0.tgz", KIB);
    origin.put("/pm/1.0.0", document(json!({"dist": {"tarball": origin.tls_url(&tarball.path), "signatures": [{"sig": "s"}]}})));
    let dist = &json_at(node, "/pm/1.0.0")["dist"];
    assert_eq!(dist["signatures"], json!([{"sig": "s"}]));
    tarball.is_in(&get(node, dist["tarball"].as_str().unwrap()));
    // nora 597: an audit with a coded body.
    let audit = "/-/npm/v1/security/advisories/bulk";
    from_mirror(node, audit, &["--data", "coded", "-H", "Content-Encoding: gzip"]);
    let sent = &origin.requests(audit)[0];
    assert_eq!((sent.header("content-encoding"), &sent.body[..]), (Some("gzip"), &b"coded"[..]));
}

#[test]
fn cargo_registries() {
    let bed = mirrored(1, "cargo");
    let (node, origin) = (bed.node(0), bed.origin());
    // artifact-keeper 611: downloads on another server. meuse 33: a `+` in a version.
    origin.put("/config.json", document(json!({"dl": origin.url("/crates")})));
    let package = File::at(&bed, "/crates/flatc/0.1.0+1.12.0/download", KIB);
    package.is_in(&from_mirror(
        node,
        &format!("/-/crates/flatc/0.1.0+1.12.0/{}", hash("sha256", &package.bytes)),
        &[],
    ));
    // kellnr 1362: a field that the cache does not know. nora 640: a 304 after a change.
    let mut tag = String::new();
    for lines in
        ["{\"rust_version\":\"1.60\"}\n", "{\"rust_version\":\"1.60\"}\n{\"yanked\":true}\n"]
    {
        origin.put("/an/yh/anyhow", Resource::new(lines).header("Cache-Control", "no-cache"));
        let ask = |tag: &str| {
            from_mirror(node, "/an/yh/anyhow", &["-H", &format!("If-None-Match: {tag}")])
        };
        let reply = ask(&tag);
        tag = reply.header("etag").unwrap().into();
        assert_eq!((&*text(&reply.body), ask(&tag).status), (lines, 304));
    }
}

#[test]
fn container_registries() {
    let bed = mirrored(1, "oci");
    let (node, origin) = (bed.node(0), bed.origin());
    // Harbor 15837: an index's type on a hit. open-build-service 16186: a server that refuses `ns`.
    let (index, kind) =
        (r#"{"schemaVersion":2,"manifests":[]}"#, "application/vnd.oci.image.index.v1+json");
    origin.handle("/v2/r/manifests/", move |request| {
        Resource::new(index).header("Content-Type", kind).status(if request.path.contains("ns=") {
            400
        } else {
            200
        })
    });
    for reference in ["v1?ns=h.test", "v1", &format!("sha256:{}", hash("sha256", index.as_bytes()))]
    {
        assert_eq!(
            from_mirror(node, &format!("/v2/r/manifests/{reference}"), &[]).header("content-type"),
            Some(kind)
        );
    }
    // distribution 4383: a blob that answers no HEAD.
    origin.handle("/v2/r/blobs/", |request| {
        Resource::new("blob").status(if request.method == "HEAD" { 401 } else { 200 })
    });
    for args in [&["--head"][..], &[]] {
        assert_eq!(
            from_mirror(node, &format!("/v2/r/blobs/sha256:{}", hash("sha256", b"blob")), args)
                .status,
            200
        );
    }
    // Harbor 15513: pages of tags. 23753: a token with no lifetime, fetched for each.
    let realm = origin.tls_url("/token");
    origin.put("/token", document(json!({"token": "t"})));
    origin.handle("/v2/r/tags/", move |request| match request.header("authorization") {
        Some(_) => document(json!({})).header("Link", "</v2/r/tags/list?last=b&n=2>; rel=\"next\""),
        None => Resource::new("")
            .status(401)
            .header("WWW-Authenticate", format!("Bearer realm=\"{realm}\"")),
    });
    for query in ["n=2", "last=b&n=2", "n=2"] {
        let reply = from_mirror(node, &format!("/v2/r/tags/list?{query}"), &[]);
        assert_eq!(
            reply.header("link"),
            Some(&*format!("<{MIRROR}/v2/r/tags/list?last=b&n=2>; rel=\"next\""))
        );
    }
    assert_eq!(origin.requests("/token").len(), 1);
}

#[test]
fn model_hubs() {
    let bed = mirrored(1, "huggingface");
    let (node, origin, commit) = (bed.node(0), bed.origin(), "c".repeat(40));
    // hf-mirror-site 65: the next page of a listing.
    let tree = "/api/datasets/o/r/tree/main";
    origin.put(
        tree,
        document(json!([]))
            .header("Link", format!("<{}?cursor=a%3D>; rel=\"next\"", origin.tls_url(tree))),
    );
    assert_eq!(
        from_mirror(node, tree, &[]).header("link"),
        Some(&*format!("<{MIRROR}{tree}?cursor=a%3D>; rel=\"next\""))
    );
    // hf-hub 132: a size learnt from a range.
    let path = format!("/o/r/resolve/{commit}/f.py");
    origin.put(&path, redirect(307, "/api/resolve-cache/f.py").header("X-Repo-Commit", &commit));
    origin.put(
        "/api/resolve-cache/f.py",
        Resource::new("print()")
            .header("ETag", format!("\"{}\"", hash("sha1", b"blob 7\0print()"))),
    );
    assert_eq!(
        from_mirror(node, &path, &["-r", "0-0"]).header("content-range"),
        Some("bytes 0-0/7")
    );
    // hf-mirror-site 31: a length behind a redirect. huggingface_hub 1796: a commit and a tag, offline too.
    for _ in 0..2 {
        let head = from_mirror(node, &path, &["--head"]);
        assert_eq!(
            (
                head.header("content-length"),
                head.header("x-repo-commit"),
                head.header("etag").is_some()
            ),
            (Some("7"), Some(&*commit), true)
        );
        origin.stop();
    }
}

#[test]
fn apt_repositories() {
    let bed = mirrored(1, "apt");
    let (node, origin) = (bed.node(0), bed.origin());
    // teams-for-linux 898: new bytes under a name with no version.
    for length in [KIB, 2 * KIB] {
        let package =
            File::shaped(&bed, "/tool_amd64.deb", length, |it| it.without_header("Cache-Control"));
        package.is_in(&node.curl(&package.url, &[]));
    }
    // mina 19144: a redirect to TLS, where the file is absent.
    origin.put("/dists/f/InRelease", redirect(301, &origin.tls_url("/absent")));
    assert_eq!(node.curl(&origin.url("/dists/f/InRelease"), &[]).status, 404);
    // apt-cacher-rs 86: a dot in a component.
    let list = File::at(&bed, "/dists/b/mysql-8.0/binary-amd64/Packages", KIB);
    list.is_in(&from_mirror(node, &list.path, &[]));
}
