//! What real registries do and real clients ask, one situation at a time.

mod codings;
mod containers;
mod deltas;
mod links;
mod patches;
mod ranges;
mod repositories;
mod sharing;
mod trackers;

use std::io::Write;
use std::process::{Command, Stdio};

use netns_testbed::{Node, Reply, Resource, Testbed};

use crate::support::*;

fn page(html: impl AsRef<[u8]>) -> Resource {
    Resource::new(html).header("Content-Type", "text/html")
}

fn document(json: serde_json::Value) -> Resource {
    Resource::new(json.to_string()).header("Content-Type", "application/json")
}

fn redirect(status: u16, to: &str) -> Resource {
    Resource::new("").status(status).header("Location", to).without_header("Cache-Control")
}

fn anchor(url: &str, bytes: &[u8]) -> String {
    format!("<a href=\"{url}#sha256={}\">file</a>", hash("sha256", bytes))
}

/// The links of a page as the mirror gives it, without their fragments.
fn links_of(node: &Node, path: &str, args: &[&str]) -> Vec<String> {
    let html = text(&from_mirror(node, path, args).body);
    html.split("href=\"")
        .skip(1)
        .map(|rest| rest.split(['"', '#']).next().unwrap().to_owned())
        .collect()
}

fn get(node: &Node, url: &str) -> Reply {
    node.curl_direct(url, &[])
}

/// Publishes a blob at a container registry.
fn blob(bed: &Testbed, length: usize, shape: impl FnOnce(Resource) -> Resource) -> File {
    let bytes = netns_testbed::seeded_bytes(length as u64, length);
    let path = format!("/v2/app/blobs/sha256:{}", hash("sha256", &bytes));
    bed.origin().put(&path, shape(Resource::new(&bytes)));
    File { url: format!("{MIRROR}{path}"), path, bytes }
}

pub(crate) fn packed(program: &str, bytes: &[u8]) -> Vec<u8> {
    let mut packer = Command::new(program)
        .arg("-c")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = packer.stdin.take().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || input.write_all(bytes).unwrap());
        packer.wait_with_output().unwrap().stdout
    })
}
