//! Tags, tokens and blobs.

use serde_json::json;

use super::*;

const TAG: &str = "/v2/app/manifests/v1";
const TYPE: &str = "application/vnd.oci.image.manifest.v1+json";

fn manifest(version: u32) -> (String, Resource) {
    let bytes =
        json!({"schemaVersion": 2, "layers": [], "annotations": {"v": version.to_string()}})
            .to_string();
    let digest = format!("sha256:{}", hash("sha256", bytes.as_bytes()));
    let resource = Resource::new(bytes)
        .header("Content-Type", TYPE)
        .without_header("ETag")
        .without_header("Cache-Control");
    (digest.clone(), resource.header("Docker-Content-Digest", digest))
}

#[test]
fn a_known_tag_costs_no_pull_and_stands_in_for_whatever_else_comes() {
    let bed = mirrored(1, "oci");
    let pulls = || bed.origin().requests(TAG).iter().filter(|it| it.method == "GET").count();
    let has = |path: &str, digest: &str| {
        let [head, whole] = [&["--head"][..], &[]].map(|args| from_mirror(bed.node(0), path, args));
        assert_eq!(format!("sha256:{}", hash("sha256", &whole.body)), digest, "{whole:?}");
        assert_eq!(
            (head.header("docker-content-digest"), head.header("content-type")),
            (Some(digest), Some(TYPE))
        );
    };
    for version in [1, 2] {
        let (digest, resource) = manifest(version);
        bed.origin().put(TAG, resource);
        (0..2).for_each(|_| has(TAG, &digest));
        assert_eq!(pulls(), version as usize);
    }
    let login = page("<html><body>Down for maintenance");
    for answer in [429, 500, 503, 520]
        .map(|it| Resource::not_found().status(it))
        .into_iter()
        .chain([login.clone(), document(json!({"errors": []}))])
    {
        bed.origin().put(TAG, answer);
        has(TAG, &manifest(2).0);
    }
    bed.origin().put("/v2/app/manifests/new", login);
    assert_eq!(from_mirror(bed.node(0), "/v2/app/manifests/new", &[]).status, 502);
    bed.origin().stop();
    for (digest, _) in [manifest(1), manifest(2)] {
        has(&format!("/v2/app/manifests/{digest}"), &digest);
    }
}

#[test]
fn each_registry_on_the_way_gets_a_token_of_its_own() {
    let bed = mirrored(2, "oci");
    let (origin, layer) = (bed.origin(), blob(&bed, MIB, |it| it));
    let digest = layer.path.rsplit('/').next().unwrap();
    let challenge = |realm: String, rest: &str| {
        Resource::new("").status(401).header(
            "WWW-Authenticate",
            format!("Basic realm=\"b\", Bearer Realm=\"{realm}\"{rest}"),
        )
    };
    origin.handle("/token", |request| match request.path.split_once("scope=") {
        Some((_, "repository%3Afirst%3Apull")) => document(json!({"token": "one"})),
        Some((_, "a%3Apull&scope=repository%3Asecond%3Apull")) => {
            document(json!({"token": "", "access_token": "two"}))
        }
        _ => Resource::not_found(),
    });
    let stored = Resource::new(&layer.bytes).header("Cache-Control", "private, max-age=0");
    for (name, token, refusal, granted) in [
        (
            "first",
            "Bearer one",
            challenge(origin.tls_url("/token"), ""),
            redirect(307, &origin.url(&format!("/v2/second/blobs/{digest}"))),
        ),
        (
            "second",
            "Bearer two",
            challenge(origin.url("/token"), ",scope=\"a:pull repository:second:pull\""),
            stored,
        ),
    ] {
        origin.handle(&format!("/v2/{name}/"), move |request| {
            if request.header("authorization") == Some(token) {
                granted.clone()
            } else {
                refusal.clone()
            }
        });
    }
    for (node, source) in [(0, "origin"), (0, "hit"), (1, "peer")] {
        let reply = from_mirror(bed.node(node), &format!("/v2/first/blobs/{digest}"), &[]);
        layer.is_in(&reply);
        assert_source(&reply, source);
    }
}

#[test]
fn no_registry_stands_in_for_another() {
    let mirrors = ["corp", "docker"].map(|name| {
        [
            format!("--set=mirrors.{name}.kind=oci"),
            format!("--set=mirrors.{name}.upstream=http://203.0.113.1/{name}"),
        ]
    });
    let bed = lone(&Vec::from_iter(mirrors.iter().flatten().map(String::as_str)));
    bed.origin().put("/docker/v2/corp/app/manifests/v1", manifest(1).1);
    assert_eq!(
        bed.node(0)
            .curl_direct("http://127.0.0.1:3142/v2/corp/app/manifests/v1", &["-u", "u:p"])
            .status,
        404
    );
    assert!(bed.origin().all_requests().iter().all(|request| request.path.starts_with("/corp/")));
}
