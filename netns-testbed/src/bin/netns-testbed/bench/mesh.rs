//! The mesh, beside plain HTTP and TCP.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use netns_testbed::{
    Builder, Reply, Resource, Signal, Testbed, Topology, seeded_bytes, wait_until,
};

use super::median;
use crate::Result;

const MIB: usize = 1 << 20;
const UPLINK_RATE: u64 = 4 * MIB as u64;

fn started(builder: Builder) -> Result<Testbed> {
    let bed = builder.build()?;
    bed.try_start_all(&[])?;
    Ok(bed)
}

/// Puts a file at the origin, and returns its URL and its bytes.
fn file(bed: &Testbed, path: &str, length: usize) -> (String, Vec<u8>) {
    let bytes = seeded_bytes(0, length);
    bed.origin().put(path, Resource::new(&bytes));
    (bed.origin().url(path), bytes)
}

/// The seconds that a reply took, if it is right.
fn seconds(reply: &Reply, expected: &[u8]) -> Result<f64> {
    if reply.body == expected {
        Ok(reply.time.as_secs_f64())
    } else {
        Err(format!("a download failed: {reply:?}").into())
    }
}

pub(super) fn crowd(nodes: usize) -> Result<()> {
    let bed = started(
        Testbed::builder(Topology::full(nodes).with_multicast_loss(0.2)).uplink_rate(UPLINK_RATE),
    )?;
    let (url, bytes) = file(&bed, "/alone", 16 * MIB);
    let alone = seconds(&bed.node(0).curl_direct(&url, &[]), &bytes)?;
    let (mut copies, mut slowest) = (0.0f64, 0.0f64);
    for round in 0..5 {
        let path = format!("/{round}");
        let (url, _) = file(&bed, &path, bytes.len());
        let downloads: Vec<_> = bed.nodes().iter().map(|node| node.spawn_curl(&url, &[])).collect();
        for download in downloads {
            slowest = slowest.max(seconds(&download.wait(), &bytes)?);
        }
        copies = copies.max(bed.origin().body_bytes(&path) as f64 / bytes.len() as f64);
    }
    println!(
        "crowd of {nodes}, worst of 5: {copies:.3} copies, and the slowest client takes {:.2} times a lone download",
        slowest / alone
    );
    Ok(())
}

pub(super) fn search() -> Result<()> {
    const OBJECTS: usize = 500;
    let bed = started(Testbed::builder(Topology::full(2).with_multicast_loss(0.1)))?;
    let (mut direct, mut missed, mut found) = (Vec::new(), Vec::new(), 0);
    for number in 0..OBJECTS {
        let (url, bytes) = file(&bed, &format!("/{number}"), 1024);
        direct.push(seconds(&bed.node(0).curl_direct(&url, &[]), &bytes)?);
        missed.push(seconds(&bed.node(0).curl(&url, &[]), &bytes)?);
        let reply = bed.node(1).curl(&url, &[]);
        if reply.cache_status().ends_with("detail=peer") {
            seconds(&reply, &bytes)?;
            found += 1;
        }
    }
    let delay = (median(missed) - median(direct)) * 1e3;
    println!(
        "search: a miss takes {delay:.1} ms more than with no proxy; {found} of {OBJECTS} copies are found"
    );
    Ok(())
}

pub(super) fn transfer(nodes: usize) -> Result<()> {
    let bed = started(Testbed::builder(Topology::chain(nodes)).link_rate(100_000_000))?;
    let (url, bytes) = file(&bed, "/file", 64 * MIB);
    seconds(&bed.node(0).curl(&url, &[]), &bytes)?;

    let listener = bed.node(0).enter(|| TcpListener::bind("[::]:5001"))?;
    let (began, address) = (Instant::now(), bed.node(1).address_of(bed.node(0), 5001));
    let mut receiver = bed.node(1).enter(|| TcpStream::connect(address))?;
    thread::scope(|scope| {
        scope.spawn(|| listener.accept()?.0.write_all(&bytes));
        io::copy(&mut receiver, &mut io::sink())
    })?;
    let plain = began.elapsed().as_secs_f64();

    let peer = seconds(&bed.node(nodes - 1).curl(&url, &[]), &bytes)?;
    println!(
        "transfer over {} hop(s) of 100 Mbit/s: {:.1}% of plain TCP's rate over one",
        nodes - 1,
        100.0 * plain / peer
    );
    Ok(())
}

pub(super) fn stall(freezes: bool) -> Result<()> {
    let bed = started(Testbed::builder(Topology::full(2)))?;
    let (url, bytes) = file(&bed, "/file", 4 * MIB);
    let alone = seconds(&bed.node(1).curl_direct(&url, &[]), &bytes)?;
    let gate = bed.origin().hold("/file", 2 * MIB as u64);
    let _fetcher = bed.node(0).spawn_curl(&url, &[]);
    gate.wait_reached();
    let follower = bed.node(1).spawn_curl(&url, &[]);
    wait_until("the follower has begun", || follower.received_bytes() > MIB as u64);
    if freezes {
        bed.node(0).signal(Signal::SIGSTOP);
    }
    let delay = seconds(&follower.wait(), &bytes)? - alone;
    println!(
        "stall: a fetcher {} costs a follower {delay:.1} s",
        if freezes { "that freezes" } else { "whose uplink stops" }
    );
    Ok(())
}

pub(super) fn idle(nodes: usize) -> Result<()> {
    const SETTLING: Duration = Duration::from_secs(60);
    const WATCHED: Duration = Duration::from_secs(120);
    let bed = started(Testbed::builder(Topology::full(nodes).with_multicast_loss(0.1)))?;
    thread::sleep(SETTLING);
    let before: Vec<_> = bed.nodes().iter().map(|node| node.mesh_tx_bytes()).collect();
    thread::sleep(WATCHED);
    let most =
        bed.nodes().iter().zip(before).map(|(node, before)| node.mesh_tx_bytes() - before).max();
    println!(
        "idle among {nodes}: the busiest node sends {} bytes a second",
        most.unwrap_or(0) / WATCHED.as_secs()
    );
    Ok(())
}
