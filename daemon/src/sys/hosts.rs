//! The names that this machine has for itself.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::sync::LazyLock;

/// Some people block thousands of sites by naming them here.
const MAX_NAMES: usize = 64;

static OWN: LazyLock<Vec<String>> = LazyLock::new(|| {
    let lines = File::open("/etc/hosts").into_iter().flat_map(|file| BufReader::new(file).lines());
    lines.map_while(Result::ok).flat_map(|line| loopback_names_in(&line)).take(MAX_NAMES).collect()
});

fn loopback_names_in(line: &str) -> Vec<String> {
    let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
    let is_loopback =
        words.next().and_then(|it| it.parse().ok()).is_some_and(|it: IpAddr| it.is_loopback());
    words.filter(|_| is_loopback).map(str::to_ascii_lowercase).collect()
}

/// Whether a name is known to lead to loopback, with no look-up.
pub(crate) fn is_loopback(name: &str) -> bool {
    coopcache_proto::http::host::is_under(name, "localhost")
        || OWN.iter().any(|own| own.eq_ignore_ascii_case(name))
}
