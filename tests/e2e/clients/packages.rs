//! apt, pip, uv, npm and cargo, each set up by `coopctl setup`.

use data_encoding::{BASE64, HEXLOWER};
use netns_testbed::Resource;
use serde_json::json;

use super::*;
use crate::apt::{Apt, Repository};

/// As registries send an index: packed, and not to be used without asking.
fn index(text: impl AsRef<[u8]>, kind: &str) -> Resource {
    let packed = pack(&[("index", text.as_ref())], "gzip -n <index >../archive");
    Resource::new(packed)
        .header("Content-Encoding", "gzip")
        .header("Content-Type", kind)
        .header("Cache-Control", "no-cache")
}

fn set_up(bed: &Testbed, node: &Node, tool: &str, path: &str) {
    run(&mut setup(node, &[tool, "--apply", "--upstream", &bed.origin().tls_url(path)]));
}

#[test]
fn apt_installs() {
    let bed = three_nodes();
    let repository = Repository(bed.dir().join("repository"));
    let package = repository.add("libalpha++", 1);
    let certificate = repository.publish_as_suite().sign();
    bed.origin().serve_dir("/debian/", &repository.0);
    let upstream = bed.origin().tls_url("/debian");
    bed.origin().handle("/debian/pool/", |_| {
        Resource::new("").status(302).header("Location", "/files/alpha?signature=1")
    });
    bed.origin().put("/files/alpha", Resource::new(&package));

    installs_three_ways(&bed, |node| {
        let apt = Apt::new(node, &format!("{upstream} stable main"), None).trusting(&certificate);
        run(setup(node, &["apt", "--apply", "--upstream", &upstream])
            .env("APT_CONFIG", apt.root().join("apt.conf")));
        apt.get(&["update"]);
        assert!(apt.download("libalpha++") == package);
    });
}

fn python_index(bed: &Testbed, has_json: bool) {
    let metadata = b"Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n";
    let wheel = pack(
        &[
            ("demo/data", &payload()),
            ("demo-1.0.dist-info/METADATA", metadata),
            (
                "demo-1.0.dist-info/WHEEL",
                b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            ),
            ("demo-1.0.dist-info/RECORD", b"demo/data,,\n"),
        ],
        &format!("{} -m zipfile -c ../archive *", installed("python/bin/python").display()),
    );
    let (name, sha256, of_metadata) =
        ("demo-1.0-py3-none-any.whl", hash("sha256", &wheel), hash("sha256", metadata));
    bed.origin().put(&format!("/files/{name}"), Resource::new(&wheel));
    bed.origin().put(&format!("/files/{name}.metadata"), Resource::new(metadata));
    let file = json!({"filename": name, "url": bed.origin().url(&format!("/files/{name}")), "hashes": {"sha256": sha256}, "core-metadata": {"sha256": of_metadata}});
    let json = json!({"meta": {"api-version": "1.0"}, "name": "demo", "files": [file]}).to_string();
    let html = format!(
        "<!DOCTYPE html><html><body><a href=\"../../files/{name}#sha256={sha256}\">{name}</a></body></html>"
    );
    bed.origin().put(
        "/simple/demo/",
        if has_json {
            index(json, "application/vnd.pypi.simple.v1+json")
        } else {
            index(html, "text/html")
        },
    );
}

#[test]
fn pip_installs_from_either_form_of_index() {
    for has_json in [false, true] {
        let bed = three_nodes();
        python_index(&bed, has_json);
        installs_three_ways(&bed, |node| {
            set_up(&bed, node, "pip", "/simple");
            run(as_new_user(node, installed("python/bin/pip")).args([
                "install",
                "--disable-pip-version-check",
                "--retries=0",
                "--target=site",
                "demo",
            ]));
            assert_installed(node, "site/demo/data");
        });
    }
}

#[test]
fn uv_installs_from_either_form_of_index() {
    for has_json in [false, true] {
        let bed = three_nodes();
        python_index(&bed, has_json);
        installs_three_ways(&bed, |node| {
            set_up(&bed, node, "pip", "/simple");
            let mut uv = as_new_user(node, installed("python/bin/uv"));
            uv.args([
                "pip",
                "install",
                "--no-config",
                "--default-index=http://127.0.0.1:3142/pypi/",
                "--target=site",
                "demo",
                "--python",
            ]);
            run(uv.arg(installed("python/bin/python")));
            assert_installed(node, "site/demo/data");
        });
    }
}

#[test]
fn npm_installs() {
    let bed = three_nodes();
    let manifest = json!({"name": "@scope/demo", "version": "1.0.0"}).to_string();
    let tarball = pack(
        &[("package/package.json", manifest.as_bytes()), ("package/data", &payload())],
        "tar czf ../archive package",
    );
    let integrity = format!(
        "sha512-{}",
        BASE64.encode(&HEXLOWER.decode(hash("sha512", &tarball).as_bytes()).unwrap())
    );
    let version = json!({"name": "@scope/demo", "version": "1.0.0", "dist": {"tarball": bed.origin().tls_url("/files/demo-1.0.0.tgz"), "integrity": integrity}});
    let document = json!({"name": "@scope/demo", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}});
    bed.origin().put("/@scope%2fdemo", index(document.to_string(), "application/json"));
    bed.origin().put("/files/demo-1.0.0.tgz", Resource::new(&tarball));

    installs_three_ways(&bed, |node| {
        set_up(&bed, node, "npm", "/");
        write(&node.dir().join("home/project/package.json"), "{}");
        run(as_new_user(node, "npm").args([
            "install",
            "--prefix=project",
            "--no-audit",
            "--no-update-notifier",
            "--fetch-retries=0",
            "@scope/demo",
        ]));
        assert_installed(node, "project/node_modules/@scope/demo/data");
        assert!(
            !fs::read_to_string(node.dir().join("home/project/package-lock.json"))
                .unwrap()
                .contains("3142")
        );
    });
}

#[test]
fn cargo_installs() {
    let bed = three_nodes();
    let files: [(_, &[u8]); 3] = [
        (
            "demo-1.0.0/Cargo.toml",
            b"[package]\nname = 'demo'\nversion = '1.0.0'\nedition = '2021'\n",
        ),
        (
            "demo-1.0.0/src/main.rs",
            b"fn main() { std::fs::write(\"data\", include_bytes!(\"data\")).unwrap() }",
        ),
        ("demo-1.0.0/src/data", &payload()),
    ];
    let package = pack(&files, "tar czf ../archive *");
    let entry = json!({"name": "demo", "vers": "1.0.0", "deps": [], "cksum": hash("sha256", &package), "features": {}, "yanked": false});
    bed.origin().put(
        "/index/config.json",
        index(json!({"dl": bed.origin().tls_url("/files")}).to_string(), "application/json"),
    );
    bed.origin().put("/index/de/mo/demo", index(format!("{entry}\n"), "text/plain"));
    bed.origin().put("/files/demo/1.0.0/download", Resource::new(&package));

    installs_three_ways(&bed, |node| {
        set_up(&bed, node, "cargo", "/index/");
        let cargo = Path::new(env!("CARGO"));
        run(as_new_user(node, cargo)
            .env("RUSTC", cargo.with_file_name("rustc"))
            .args(["install", "--debug", "demo"]));
        run(&mut as_new_user(node, node.dir().join("home/.cargo/bin/demo")));
        assert_installed(node, "data");
    });
}
