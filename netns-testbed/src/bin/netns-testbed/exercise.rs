//! `exercise`: a mix of everyday work, from which `packaging/tune` learns what code is hot.

use std::process::ExitCode;

use netns_testbed::{Crowd, Node, PROXY, Resource, Route, Testbed, Topology, seeded_bytes};

use crate::{Result, programs};

/// A folder at the origin, how many files it has, and the size of the largest.
const FOLDERS: [(&str, usize, usize); 3] =
    [("pages", 3000, 8 << 10), ("packages", 200, 512 << 10), ("images", 4, 16 << 20)];
/// How often each node asks for each file, by each way.
const ROUNDS: usize = 6;
const REPEATS_OF_ONE: usize = 5000;

pub(crate) fn run() -> Result<ExitCode> {
    programs::ensure_built()?;
    let bed = Testbed::builder(Topology::full(2)).build()?;
    let origin = bed.origin();
    let site = format!("--set=mirrors.site.upstream={}", origin.tls_url("/"));
    let [kind, upstream] = Crowd::mirror_flags(origin);
    bed.nodes().iter().for_each(|node| node.set_env("SSL_CERT_FILE", origin.ca_file()));
    bed.try_start_all(&[&site, &kind, &upstream, "--cache-size=1GiB"])?;

    let mut random = fastrand::Rng::with_seed(1);
    for (folder, count, largest) in FOLDERS {
        for number in 1..=count {
            let file = Resource::new(seeded_bytes(random.u64(..), random.usize(1..=largest)));
            origin.put(&format!("/{folder}/{number}"), file);
        }
        let files = format!("/{folder}/[1-{count}]");
        for node in bed.nodes().iter().cycle().take(ROUNDS * bed.nodes().len()) {
            get(node, &["--proxy", PROXY, &origin.url(&files)])?;
            get(node, &[&format!("{PROXY}/site{files}")])?;
        }
    }
    let one = origin.url(&format!("/pages/1#[1-{REPEATS_OF_ONE}]"));
    get(bed.node(0), &["--proxy", PROXY, &one])?;
    let together = Crowd::new(origin, 1, 20, 1 << 20).fetch(bed.nodes(), Route::Mirror);
    if together.whole < together.downloads {
        return Err(format!("not all downloads were whole: {together:?}").into());
    }

    // A daemon writes its profile as it exits.
    match bed.nodes().iter().all(|node| node.stop().success()) {
        true => Ok(ExitCode::SUCCESS),
        false => Err("a daemon did not stop cleanly".into()),
    }
}

/// curl counts through the ranges in a URL, and keeps its connections. It sends no fragment.
fn get(node: &Node, args: &[&str]) -> Result<()> {
    let mut curl = node.command("curl");
    curl.args(["--disable", "--no-progress-meter", "--fail", "--fail-early"]);
    curl.args(["--parallel", "--parallel-max", "8", "--output", "/dev/null"]).args(args);
    match curl.status()?.success() {
        true => Ok(()),
        false => Err(format!("{} failed: {curl:?}", node.name()).into()),
    }
}
