//! Sharing that must not be lost, and the count of what is.

use netns_testbed::Topology;
use serde_json::json;

use super::*;
use crate::doctor::finds;

#[test]
fn a_public_file_is_shared_whatever_credentials_come_with_the_request() {
    let bed = mirrored(2, "pypi");
    for (name, args) in [("a", ["-b", "lb=1"]), ("b", ["-b", "other=1"]), ("c", ["-u", "u:p"])] {
        let wheel = File::at(&bed, &format!("/{name}-1.whl"), MIB);
        bed.origin().put(
            &format!("/{name}/"),
            page(anchor(&wheel.path, &wheel.bytes)).header("Set-Cookie", "lb=1; Path=/"),
        );
        bed.origin().put("/first/", page("").header("Set-Cookie", "lb=1; Path=/"));
        for node in bed.nodes() {
            from_mirror(node, "/first/", &[]);
            wheel.is_in(&node.curl_direct(&links_of(node, &format!("/{name}/"), &args)[0], &args));
        }
        assert_eq!(wheel.copies_sent(&bed), 1.0);
    }
    // A page that only the balancer's cookie came with is everyone's.
    bed.origin().stop();
    assert_eq!(
        ["/a/", "/b/", "/c/"].map(|path| from_mirror(bed.node(0), path, &[]).status),
        [200, 502, 502]
    );
}

#[test]
fn a_public_model_is_shared_despite_a_token_and_no_listing_leads_to_xet() {
    let bed = mirrored(2, "huggingface");
    let weights = File::at(&bed, "/storage", MIB);
    let pointer = redirect(302, "/storage?sig=1")
        .header("X-Linked-Etag", format!("\"{}\"", hash("sha256", &weights.bytes)))
        .header("X-Xet-Hash", "e".repeat(64));
    bed.origin().put("/o/public/resolve/main/w", pointer);
    bed.origin().handle("/o/gated/", |request| {
        Resource::new("gated").status(if request.header("authorization").is_some() {
            200
        } else {
            401
        })
    });
    let token = ["-H", "Authorization: Bearer t"];
    for node in bed.nodes() {
        assert_eq!(
            from_mirror(node, "/o/public/resolve/main/w", &[&token[..], &["--head"]].concat())
                .header("x-xet-hash"),
            None
        );
        weights.is_in(&from_mirror(node, "/o/public/resolve/main/w", &token));
        assert_eq!(
            [&token[..], &[]].map(|args| from_mirror(node, "/o/gated/resolve/main/w", args).status),
            [200, 401]
        );
    }
    assert_eq!(weights.copies_sent(&bed), 1.0);

    let huge = json!({"path": "huge", "size": 60_000_000_000u64, "xetHash": "e"});
    bed.origin().put(
        "/api/models/o/public/tree/main",
        document(json!([{"path": "w", "size": 1, "xetHash": "e"}, huge])),
    );
    let tree = from_mirror(bed.node(0), "/api/models/o/public/tree/main", &[]);
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&tree.body).unwrap(),
        json!([{"path": "w", "size": 1}, huge])
    );
    from_mirror(bed.node(0), "/api/models/o/public/xet-read-token/main", &[]);
    finds(bed.node(0), "bypass", "warning", "Xet");
}

#[test]
fn an_upstream_may_lead_to_its_own_network_and_what_still_escapes_is_counted() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let hosts = bed.dir().join("hosts");
    std::fs::write(&hosts, format!("{} index.test files.test\n", bed.origin().address().ip()))
        .unwrap();
    own_the_mounts();
    run(Command::new("mount").arg("--bind").arg(&hosts).arg("/etc/hosts"));
    bed.start_all(
        &[
            &PATIENT[..],
            &["--set", "mirrors.m.kind=pypi", "--set", "mirrors.m.upstream=http://index.test/"],
        ]
        .concat(),
    );
    for (name, host) in [("a", "files.test".into()), ("b", bed.origin().address().ip().to_string())]
    {
        let wheel = File::at(&bed, &format!("/{name}-1.whl"), MIB);
        bed.origin().put(
            &format!("/{name}/"),
            page(anchor(&format!("http://{host}{}", wheel.path), &wheel.bytes)),
        );
        bed.nodes().iter().for_each(|node| {
            wheel.is_in(&get(node, &links_of(node, &format!("/{name}/"), &[])[0]))
        });
        assert_eq!(wheel.copies_sent(&bed), 1.0);
    }
    bed.origin().put("/c/", page(anchor("http://127.0.0.1:81/c-1.whl", b"")));
    assert_eq!(get(bed.node(0), &links_of(bed.node(0), "/c/", &[])[0]).status, 307);
    assert_eq!(bed.node(0).json(&["status"])["bypassed"], json!({"private_address": 1}));
    finds(bed.node(0), "bypass", "warning", "private address");
}

#[test]
fn a_login_costs_npm_no_offline_use_and_a_login_page_is_no_private_file() {
    let (bed, token) = (mirrored(1, "npm"), ["-H", "Authorization: Bearer t"]);
    let node = bed.node(0);
    bed.origin().put("/public", document(json!({})).header("Cache-Control", "no-cache"));
    bed.origin().put("/login", page(format!("<html>{}", " ".repeat(MIB))).chunked());
    let private = json!({"dist": {"tarball": bed.origin().tls_url("/private/download"), "shasum": hash("sha1", b"secret")}});
    bed.origin().put("/private", document(private));
    bed.origin().handle("/private/", |request| {
        request.header("authorization").map_or(redirect(302, "/login"), |_| Resource::new("secret"))
    });
    let listed: serde_json::Value =
        serde_json::from_slice(&from_mirror(node, "/private", &token).body).unwrap();
    assert_eq!(
        node.curl_direct(listed["dist"]["tarball"].as_str().unwrap(), &token).body,
        b"secret"
    );
    for _ in 0..2 {
        assert_eq!(from_mirror(node, "/public", &token).status, 200);
        bed.origin().stop();
    }
}
