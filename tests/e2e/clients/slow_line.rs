//! Real clients and real packages over a bad line, as an ordinary user with the default time-outs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::thread;
use std::time::Instant;

use data_encoding::{BASE64, HEXLOWER};
use netns_testbed::{PROXY, Resource};
use serde_json::{Value, json};

use super::*;
use crate::apt::Repository;
use crate::uplink::{line, wait_for_line};

const NOBODY: &str = "65534";

fn name_of(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

/// Puts the packages of one kind at the origin. Returns each file with its path there.
fn publish(bed: &Testbed, kind: &str, folder: &str) -> Vec<(PathBuf, String)> {
    let put = |file: PathBuf| {
        let path = format!("{folder}/{}", name_of(&file));
        bed.origin().put(&path, Resource::new(fs::read(&file).unwrap()));
        (file, path)
    };
    files_under(&installed(&format!("packages/{kind}"))).into_iter().map(put).collect()
}

fn put_index(bed: &Testbed, path: &str, kind: &str, text: String) {
    bed.origin().put(
        path,
        Resource::new(text).header("Content-Type", kind).header("Cache-Control", "max-age=0"),
    );
}

fn python_index(bed: &Testbed) -> Vec<(PathBuf, String)> {
    let wheels = publish(bed, "pip", "/wheels");
    for (file, path) in &wheels {
        let (name, sha256) = (name_of(file), hash("sha256", &fs::read(file).unwrap()));
        let project = name.split('-').next().unwrap().replace('_', "-");
        let page = format!("<!DOCTYPE html><a href=\"{path}#sha256={sha256}\">{name}</a>");
        put_index(bed, &format!("/simple/{project}/"), "text/html", page);
    }
    wheels
}

fn npm_registry(bed: &Testbed) -> Vec<(PathBuf, String)> {
    let (tarballs, mut documents) = (publish(bed, "npm", "/tarballs"), BTreeMap::new());
    for (file, path) in &tarballs {
        let manifest = run(Command::new("tar").arg("-xzOf").arg(file).arg("package/package.json"));
        let mut manifest: Value = serde_json::from_str(&manifest).unwrap();
        let sha512 = HEXLOWER.decode(hash("sha512", &fs::read(file).unwrap()).as_bytes()).unwrap();
        let integrity = format!("sha512-{}", BASE64.encode(&sha512));
        manifest["dist"] = json!({"tarball": bed.origin().tls_url(path), "integrity": integrity});
        let [name, version] =
            ["name", "version"].map(|it| manifest[it].as_str().unwrap().to_owned());
        let document = documents.entry(name.clone()).or_insert(json!({"name": name}));
        document["dist-tags"]["latest"] = json!(version);
        document["versions"][version] = manifest;
    }
    for (name, document) in documents {
        put_index(bed, &format!("/npm/{name}"), "application/json", document.to_string());
    }
    tarballs
}

fn apt_repository(bed: &Testbed) -> Vec<(PathBuf, String)> {
    let repository = Repository(bed.dir().join("repository"));
    let copy = |file: PathBuf| {
        let path = format!("pool/{}", name_of(&file).replace(['+', '~', '%'], "."));
        write(&repository.0.join(&path), fs::read(&file).unwrap());
        (file, format!("/debian/{path}"))
    };
    let debs = files_under(&installed("packages/apt")).into_iter().map(copy).collect();
    repository.publish("last week");
    bed.origin().serve_dir("/debian/", &repository.0);
    debs
}

/// Runs a script as a user who has nothing but a new home.
fn as_nobody(node: &Node, home: &str, script: &str) {
    let (home, mut command) = (node.dir().join(home), node.command("setpriv"));
    fs::create_dir(&home).unwrap();
    run(Command::new("chown").arg(NOBODY).arg(&home));
    command
        .env_clear()
        .env("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin")
        .env("HOME", &home)
        .current_dir(&home);
    run(command.args([
        "--reuid",
        NOBODY,
        "--regid",
        NOBODY,
        "--clear-groups",
        "sh",
        "-ec",
        script,
    ]));
}

fn pip(node: &Node, home: &str) {
    let script = format!(
        "pip=$(echo /usr/share/python-wheels/pip-*.whl)/pip
         /usr/bin/python3 $pip install --index-url {PROXY}/pip/ --target site requests
         PYTHONPATH=site /usr/bin/python3 -S -c 'import requests'"
    );
    as_nobody(node, home, &script);
}

fn npm(node: &Node, home: &str) {
    let script = format!(
        "echo '{{}}' >package.json; npm install --registry {PROXY}/npm/ express; node -e 'require(\"express\")'"
    );
    as_nobody(node, home, &script);
}

/// Into a root of its own, which has the machine's C library.
fn apt(node: &Node, home: &str, source: &str) {
    let script = format!(
        r#"mkdir -p etc/apt/apt.conf.d etc/apt/preferences.d var/lib/apt/lists var/cache/apt/archives var/log/apt var/lib/dpkg/info var/lib/dpkg/updates
         dpkg-query --show --showformat 'Package: libc6\nStatus: install ok installed\nVersion: ${{Version}}\nArchitecture: ${{Architecture}}\nMaintainer: none\nDescription: none\n' "libc6:$(dpkg --print-architecture)" >var/lib/dpkg/status
         echo 'deb [trusted=yes] {source} ./' >etc/apt/sources.list
         echo "Dir \"$HOME\"; Dir::State::status \"$HOME/var/lib/dpkg/status\"; Dir::Bin::dpkg \"/usr/bin/dpkg\"; Acquire::http::Proxy \"{PROXY}\";
               APT::Update::Error-Mode any; DPkg::Options {{ \"--root=$HOME\"; \"--force-not-root\"; \"--log=/dev/null\"; }};" >apt.conf
         export APT_CONFIG=$HOME/apt.conf
         apt-get update; apt-get install --yes jq tree; usr/bin/tree --version"#
    );
    as_nobody(node, home, &script);
}

#[test]
fn pip_npm_and_apt_install_on_four_nodes_at_once_and_again_with_the_line_dead() {
    let bed = Testbed::builder(Topology::full(4)).uplink(line("1Mbit,600ms")).build().unwrap();
    run(Command::new("chmod").arg("a+x").arg(bed.dir()));
    let packages = [python_index(&bed), npm_registry(&bed), apt_repository(&bed)].concat();
    let mirrors = [("pip", "pypi", "/simple"), ("npm", "npm", "/npm")].map(|(name, kind, path)| {
        let upstream = format!("--set=mirrors.{name}.upstream={}", bed.origin().tls_url(path));
        [format!("--set=mirrors.{name}.kind={kind}"), upstream]
    });
    bed.nodes().iter().for_each(|node| node.set_env("SSL_CERT_FILE", bed.origin().ca_file()));
    bed.start_all(&Vec::from_iter(mirrors.iter().flatten().map(String::as_str)));

    let source = &bed.origin().url("/debian");
    let install_on = |nodes: &[Node], round: &str| {
        let began = Instant::now();
        thread::scope(|scope| {
            for node in nodes {
                scope.spawn(move || pip(node, &format!("pip-{round}")));
                scope.spawn(move || npm(node, &format!("npm-{round}")));
                scope.spawn(move || apt(node, &format!("apt-{round}"), source));
            }
        });
        println!("{round}: {:.1?}", began.elapsed());
    };
    install_on(bed.nodes(), "online");
    let size: u64 = packages.iter().map(|(file, _)| fs::metadata(file).unwrap().len()).sum();
    let sent: u64 = packages.iter().map(|(_, path)| bed.origin().body_bytes(path)).sum();
    println!(
        "{} packages of {size} bytes: {:.3} copies",
        packages.len(),
        sent as f64 / size as f64
    );
    assert!(sent >= size && sent <= size * 11 / 10, "{sent} bytes for {size}");

    bed.set_line(0, false);
    install_on(&bed.nodes()[..1], "offline");
    wait_for_line(bed.nodes(), false);
    install_on(&bed.nodes()[1..2], "known-offline");
}
