//! Repositories of plain files, between members that do not trust each other. `clients/systems.rs`
//! has their real clients.

use super::*;

fn at(bed: &Testbed, kind: &str, path: &str) -> String {
    format!("http://127.0.0.1:3142/{kind}/~/https/{}/~{path}", bed.origin().address().ip())
}

#[test]
fn a_package_is_shared_by_the_digest_in_an_index_that_no_client_has_asked_for() {
    let bed = mirrored(2, "plain");
    for (kind, index, package, entry) in [
        (
            "conda",
            "/c/noarch/repodata.json",
            "/c/noarch/a-1-0.conda",
            r#"{"packages.conda": {"a-1-0.conda": {"sha256": "HASH"}}}"#,
        ),
        (
            "pacman",
            "/core/os/any/core.db",
            "/core/os/any/a-1-1-any.pkg.tar.zst",
            "%FILENAME%\na-1-1-any.pkg.tar.zst\n\n%SHA256SUM%\nHASH\n",
        ),
    ] {
        let file = File::at(&bed, package, 100 * KIB);
        bed.origin().put(index, Resource::new(entry.replace("HASH", &hash("sha256", &file.bytes))));
        for (node, source) in [(0, "origin"), (1, "peer")] {
            let reply = bed.node(node).curl_direct(&at(&bed, kind, package), &[]);
            file.is_in(&reply);
            assert_source(&reply, source);
        }
    }
}

#[test]
fn a_strangers_copy_goes_only_to_a_client_that_checks_it() {
    let bed = mirrored(2, "go");
    let file = File::at(&bed, "/a.test/m/@v/v1.0.0.zip", 100 * KIB);
    let comes = |node: usize, url: &str, agent: &str, source: &str| {
        let reply = bed.node(node).curl_direct(url, &["--user-agent", agent]);
        file.is_in(&reply);
        assert_source(&reply, source);
    };
    let (checked, go) = (at(&bed, "go", &file.path), "Go-http-client/1.1");
    comes(0, &checked, go, "origin");
    for (url, agent) in [
        (checked.clone(), "curl/8"),
        (at(&bed, "go-unsigned", &file.path), go),
        (format!("{MIRROR}{}", file.path), go),
    ] {
        comes(1, &checked, go, "peer");
        comes(1, &url, agent, "origin");
        bed.node(1).json(&["purge", &bed.origin().tls_url(&file.path)]);
    }
}

#[test]
fn a_small_range_of_a_model_comes_from_a_strangers_copy_once_that_is_proved() {
    let bed = mirrored(2, "ollama");
    let bytes = netns_testbed::seeded_bytes(1, 8 * MIB);
    let path = format!("/v2/library/m/blobs/sha256:{}", hash("sha256", &bytes));
    bed.origin().put(&path, Resource::new(&bytes));
    assert_eq!(
        from_mirror(bed.node(0), &path, &[]).header("location"),
        Some(&*[MIRROR, &path].concat())
    );
    let range = from_mirror(bed.node(1), &path, &["--range", "1048576-1572863"]);
    assert!(range.body == bytes[MIB..][..MIB / 2] && bed.origin().requests(&path).len() == 1);
}
