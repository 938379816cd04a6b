//! Running nft, and reading the counters that it lists.

use std::io::{self, Seek, Write};
use std::net::IpAddr;
use std::process::{Command, Stdio};

use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::Deserialize;

use super::script::{FORWARDED, IMPORTED, OWN, TABLE};

#[derive(Debug, thiserror::Error)]
pub(super) enum NftError {
    #[error("cannot run nft: {0}")]
    Run(#[from] io::Error),
    #[error("nft says: {0}")]
    Refused(String),
    #[error("cannot read what nft lists: {0}")]
    NftListing(#[from] serde_json::Error),
}

/// Packets since each element was made, by its place in its list.
#[derive(Default)]
pub(super) struct Reading {
    pub own: Vec<(usize, u64)>,
    pub imported: Vec<(usize, u64)>,
    pub forwarded: Vec<IpAddr>,
}

#[derive(Deserialize)]
struct NftListing {
    nftables: Vec<NftObject>,
}

#[derive(Deserialize)]
struct NftObject {
    set: Option<Set>,
}

#[derive(Deserialize)]
struct Set {
    name: String,
    #[serde(default)]
    elem: Vec<Wrapped>,
}

#[derive(Deserialize)]
struct Wrapped {
    elem: Element,
}

#[derive(Deserialize)]
struct Element {
    val: serde_json::Value,
    comment: Option<String>,
    counter: Option<Counter>,
}

#[derive(Deserialize)]
struct Counter {
    packets: u64,
}

/// Runs a script atomically: all of it takes effect, or none.
pub(super) fn apply(script: &str) -> Result<(), NftError> {
    // With a pipe, nft and this thread could each wait for the other to read.
    let mut file =
        std::fs::File::from(memfd_create(c"nft", MFdFlags::MFD_CLOEXEC).map_err(io::Error::from)?);
    file.write_all(script.as_bytes()).and_then(|()| file.rewind())?;
    run(&["--file", "-"], file.into()).map(drop)
}

/// The script that takes a table away, whether it is there or not.
pub(super) fn removal(table: &str) -> String {
    format!("table {table}\ndelete table {table}\n")
}

pub(super) fn read() -> Result<Reading, NftError> {
    let listing: NftListing =
        serde_json::from_slice(&run(&["--json", "list", "table", TABLE], Stdio::null())?)?;
    let mut reading = Reading::default();
    for set in listing.nftables.into_iter().filter_map(|item| item.set) {
        let elements = set.elem.iter().map(|wrapped| &wrapped.elem);
        let count =
            |it: &Element| Some((it.comment.as_ref()?.parse().ok()?, it.counter.as_ref()?.packets));
        let address = |it: &Element| it.val.as_str()?.parse::<IpAddr>().ok();
        match set.name.split('_').next().unwrap_or_default() {
            OWN => reading.own.extend(elements.filter_map(count)),
            IMPORTED => reading.imported.extend(elements.filter_map(count)),
            FORWARDED => reading.forwarded.extend(elements.filter_map(address)),
            _ => {}
        }
    }
    Ok(reading)
}

fn run(args: &[&str], input: Stdio) -> Result<Vec<u8>, NftError> {
    // A user's PATH often lacks the folders that nft is in.
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let path = path.trim_start_matches(':');
    let output = Command::new("nft").env("PATH", path).args(args).stdin(input).output()?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(NftError::Refused(complaint.lines().next().unwrap_or("nothing, but has failed").to_owned()))
}
