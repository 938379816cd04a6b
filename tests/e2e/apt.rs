//! The real apt, with a repository that the test builds.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use netns_testbed::{Node, PROXY, Topology, seeded_bytes};

use crate::support::*;

pub(crate) struct Repository(pub PathBuf);

impl Repository {
    /// Returns the package's file.
    pub(crate) fn add(&self, name: &str, seed: u64) -> Vec<u8> {
        let tree = tempfile::tempdir().unwrap();
        fs::create_dir(tree.path().join("DEBIAN")).unwrap();
        let control = format!(
            "Package: {name}\nVersion: 1\nArchitecture: all\nMaintainer: coopcache\nDescription: test\n"
        );
        fs::write(tree.path().join("DEBIAN/control"), control).unwrap();
        fs::write(tree.path().join(name), seeded_bytes(seed, 600 * KIB)).unwrap();
        let package = self.0.join(format!("pool/{name}_1_all.deb"));
        fs::create_dir_all(package.parent().unwrap()).unwrap();
        run(Command::new("dpkg-deb").args(["-Znone", "--build"]).arg(tree.path()).arg(&package));
        fs::read(package).unwrap()
    }

    /// Writes the indexes, and dates every file as `when` says to touch(1).
    pub(crate) fn publish(&self, when: &str) {
        let script = "rm -f Release; apt-ftparchive packages pool >Packages; gzip -kf Packages; xz -kf Packages
            release=$(apt-ftparchive release .); echo \"$release\" >Release; find . -type f -exec touch -d \"$0\" {} +";
        run(Command::new("sh").args(["-ec", script, when]).current_dir(&self.0));
    }

    /// Lays the indexes out as a distribution does, with copies by hash. Returns the suite's folder.
    pub(crate) fn publish_as_suite(&self) -> Self {
        let script = "lists=dists/stable/main/binary-all; mkdir -p $lists/by-hash/SHA256 $lists/by-hash/SHA512
            apt-ftparchive packages pool >$lists/Packages; xz -k $lists/Packages; o='-o APT::FTPArchive::Release:'
            release=$(apt-ftparchive $o:Acquire-By-Hash=yes $o:Suite=stable $o:Components=main $o:Architectures=all release dists/stable)
            echo \"$release\" >dists/stable/Release; cd $lists; rm Packages
            for bits in 256 512; do cp Packages.xz by-hash/SHA$bits/$(sha${bits}sum <Packages.xz | cut -d' ' -f1); done; rm Packages.xz";
        run(Command::new("sh").args(["-ec", script]).current_dir(&self.0));
        Self(self.0.join("dists/stable"))
    }

    /// Adds an `InRelease`, and returns the certificate that apt needs for it.
    pub(crate) fn sign(&self) -> String {
        let script = "key=$(mktemp); sqop generate-key test >$key; sqop inline-sign --as=clearsigned $key <Release >InRelease; sqop extract-cert <$key; rm $key";
        run(Command::new("sh").args(["-ec", script]).current_dir(&self.0))
    }
}

/// An apt that uses nothing of the machine's own state.
pub(crate) struct Apt<'a>(&'a Node);

impl<'a> Apt<'a> {
    pub(crate) fn new(node: &'a Node, source: &str, proxy: Option<&str>) -> Self {
        let root = node.dir().join("apt");
        for dir in [
            "etc/apt/apt.conf.d",
            "etc/apt/preferences.d",
            "var/lib/apt/lists/partial",
            "var/cache/apt/archives/partial",
            "var/lib/dpkg",
        ] {
            fs::create_dir_all(root.join(dir)).unwrap();
        }
        fs::write(root.join("var/lib/dpkg/status"), "").unwrap();
        let suite = if source.contains(' ') { "" } else { "./" };
        fs::write(
            root.join("etc/apt/sources.list"),
            format!("deb [trusted=yes] {source} {suite}\n"),
        )
        .unwrap();
        let proxy =
            proxy.map(|proxy| format!("Acquire::http::Proxy {proxy:?};")).unwrap_or_default();
        fs::write(root.join("apt.conf"), format!("Dir {root:?}; APT::Sandbox::User root; APT::Update::Error-Mode any; Acquire::Retries 0; {proxy}\n")).unwrap();
        Self(node)
    }

    pub(crate) fn trusting(self, certificate: &str) -> Self {
        let keys = self.root().join("etc/apt/trusted.gpg.d");
        fs::create_dir_all(&keys).unwrap();
        fs::write(keys.join("test.asc"), certificate).unwrap();
        self
    }

    pub(crate) fn root(&self) -> PathBuf {
        self.0.dir().join("apt")
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = self.0.command("apt-get");
        command.args(args).env("APT_CONFIG", self.root().join("apt.conf")).current_dir(self.root());
        command
    }

    #[track_caller]
    pub(crate) fn get(&self, args: &[&str]) {
        run(&mut self.command(args));
    }

    pub(crate) fn try_get(&self, args: &[&str]) -> Output {
        self.command(args).output().unwrap()
    }

    #[track_caller]
    pub(crate) fn download(&self, name: &str) -> Vec<u8> {
        self.get(&["download", name]);
        take(&self.root().join(format!("{name}_1_all.deb")))
    }
}

fn take(path: &Path) -> Vec<u8> {
    let bytes = fs::read(path).unwrap();
    fs::remove_file(path).unwrap();
    bytes
}

#[test]
fn the_second_node_takes_the_packages_from_the_first() {
    let bed = mesh(Topology::full(2), &[]);
    let repository = Repository(bed.dir().join("repository"));
    let packages = [("alpha", repository.add("alpha", 1)), ("beta", repository.add("beta", 2))];
    repository.publish("last week");
    bed.origin().serve_dir("/debian/", &repository.0);

    for node in bed.nodes() {
        let apt = Apt::new(node, &bed.origin().url("/debian"), Some(PROXY));
        apt.get(&["update"]);
        for (name, bytes) in &packages {
            assert!(apt.download(name) == *bytes);
            assert_eq!(
                bed.origin().body_bytes(&format!("/debian/pool/{name}_1_all.deb")),
                bytes.len() as u64
            );
        }
    }
    assert!(figure(bed.node(1), "/served/peer") > 1200 * KIB as u64);
}
