//! Real package managers, through mirrors of a TLS origin.

mod containers;
mod differential;
mod first_day;
mod lock_files;
mod machines;
mod models;
mod origins;
mod packages;
mod slow_line;
mod systems;

use std::fs;
use std::path::Path;
use std::process::Command;

use netns_testbed::{Node, Testbed, Topology};

use crate::support::*;

fn path_with_clients() -> std::ffi::OsString {
    let (tools, cargo) =
        (installed("python").with_file_name(""), Path::new(env!("CARGO")).with_file_name(""));
    let own = ["python/bin", "poetry/bin", "more/node_modules/.bin", "systems/bin"]
        .map(|folder| tools.join(folder));
    let path = std::env::var_os("PATH").unwrap();
    std::env::join_paths(own.into_iter().chain([cargo]).chain(std::env::split_paths(&path)))
        .unwrap()
}

fn three_nodes() -> Testbed {
    let bed = Testbed::builder(Topology::full(3)).build().unwrap();
    for node in bed.nodes() {
        node.set_env("SSL_CERT_FILE", bed.origin().ca_file());
        node.start(
            &[&PATIENT[..], if node.index() == 2 { &["--set", "mesh.trust=members"] } else { &[] }]
                .concat(),
        );
    }
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 2));
    bed
}

/// Node 0 pays for the packages, which are all under `/files/`. Node 1 trusts nobody and yet pays
/// nothing for them, and node 2 installs with the origin gone.
fn installs_three_ways(bed: &Testbed, install: impl Fn(&Node)) {
    let paid = || {
        let mut paths: Vec<_> = bed
            .origin()
            .all_requests()
            .iter()
            .map(|request| request.path.split('?').next().unwrap().to_owned())
            .collect();
        paths.sort();
        paths.dedup();
        paths
            .iter()
            .filter(|path| path.contains("/files/"))
            .map(|path| bed.origin().body_bytes(path))
            .sum::<u64>()
    };
    install(bed.node(0));
    let once = paid();
    assert!(once > 500 * KIB as u64, "{once}");
    install(bed.node(1));
    assert_eq!(paid(), once);
    bed.origin().stop();
    install(bed.node(2));
    assert!(figure(bed.node(2), "/served/peer") > 500 * KIB as u64);
}

/// Packs files with a shell command that writes to `../archive`.
fn pack(files: &[(&str, &[u8])], command: &str) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    let tree = dir.path().join("tree");
    files.iter().for_each(|(name, bytes)| write(&tree.join(name), bytes));
    run(Command::new("sh").args(["-c", command]).current_dir(tree));
    fs::read(dir.path().join("archive")).unwrap()
}

fn write(path: &Path, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

fn payload() -> Vec<u8> {
    netns_testbed::seeded_bytes(1, 600 * KIB)
}

#[track_caller]
fn assert_installed(node: &Node, path: &str) {
    assert!(fs::read(node.dir().join("home").join(path)).unwrap() == payload());
}
