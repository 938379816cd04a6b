//! What the daemon takes of a small machine.

use std::io::{self, Read, Write};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use netns_testbed::{Node, binary, wait_until};

use super::caches::{OURS, Rig, url};
use crate::Result;

const MIB: f64 = 1_048_576.0;
/// The daemon saves its counters once a minute.
const UNTIL_SAVED: Duration = Duration::from_secs(65);
const EVICTIONS: u32 = 30_000;

pub(super) fn run() -> Result<()> {
    println!(
        "the daemon's file: {:.1} MiB",
        fs::metadata(binary("coopcached")?)?.len() as f64 / MIB
    );
    large_objects()?;
    many_objects(50_000)
}

/// A number from a file under `/proc/PID`.
fn kernels(node: &Node, file: &str, name: &str) -> Result<f64> {
    let text = fs::read_to_string(format!("/proc/{}/{file}", node.pid()))?;
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Ok(rest
        .and_then(|rest| rest.split_whitespace().next())
        .ok_or("the kernel does not tell")?
        .parse()?)
}

/// In MiB: now, and at its peak.
fn memory(node: &Node) -> Result<(f64, f64)> {
    Ok((kernels(node, "status", "VmRSS")? / 1024.0, kernels(node, "status", "VmHWM")? / 1024.0))
}

/// In MiB: what the kernel cannot drop and read again, as it can the program's code.
fn own_memory(node: &Node) -> Result<f64> {
    Ok(kernels(node, "status", "RssAnon")? / 1024.0)
}

fn written(node: &Node) -> Result<f64> {
    kernels(node, "io", "write_bytes")
}

fn figure(node: &Node, pointer: &str) -> f64 {
    node.json(&["status"]).pointer(pointer).and_then(|it| it.as_f64()).unwrap_or(f64::NAN)
}

/// The whole state directory, beside the cache's size.
fn share_of_size(node: &Node) -> Result<f64> {
    let du = Command::new("du").args(["-s", "-B1"]).arg(node.state_dir()).output()?.stdout;
    let bytes: f64 = String::from_utf8(du)?.split('\t').next().unwrap_or_default().parse()?;
    Ok(bytes / figure(node, "/cache/size"))
}

fn large_objects() -> Result<()> {
    let rig = Rig::new()?;
    let node = rig.node();
    rig.start_ours("5GiB");
    let idle = memory(node)?.0;
    println!("idle: {idle:.1} MiB, of which {:.1} are its own", own_memory(node)?);

    let mut reader = rig.connect(OURS)?;
    reader.write_all(b"GET /4GiB/file HTTP/1.0\r\n\r\n")?;
    io::copy(&mut (&reader).take(1 << 20), &mut io::sink())?;
    thread::sleep(Duration::from_secs(5));
    let read = io::copy(&mut reader, &mut io::sink())? + (1 << 20);
    thread::sleep(UNTIL_SAVED);
    println!(
        "a download of {:.1} GiB whose reader stalls: {:.1} MiB more at the peak; {:.3} bytes written for each",
        read as f64 / MIB / 1024.0,
        memory(node)?.1 - idle,
        written(node)? / read as f64
    );
    let before = written(node)?;
    thread::sleep(UNTIL_SAVED);
    println!("written in {UNTIL_SAVED:?} of idling: {} bytes", written(node)? - before);
    Ok(())
}

/// The time until the daemon serves again, and its memory then.
fn restart(rig: &Rig, size: &str) -> Result<String> {
    let node = rig.node();
    node.stop();
    let began = Instant::now();
    rig.start_ours(size);
    let (time, reply) =
        (began.elapsed().as_secs_f64(), node.curl_direct(&url(OURS, "/1KiB/7"), &[]));
    if reply.cache_status() != "coopcached; hit" {
        return Err(format!("an object did not outlive the restart: {reply:?}").into());
    }
    let (now, peak) = memory(node)?;
    Ok(format!("{time:.2} s and {now:.1} MiB (peak {peak:.1})"))
}

pub(super) fn many_objects(count: u32) -> Result<()> {
    let rig = Rig::new()?;
    let node = rig.node();
    rig.start_ours("100GiB");
    let storing = rig.ask_for_each(OURS, "/1KiB/", count)? / f64::from(count);
    wait_until("all are stored", || figure(node, "/segments/unique/objects") == f64::from(count));
    rig.ask_among(OURS, "/1KiB/", count, 3)?;
    let (size, (filled, peak)) = (figure(node, "/cache/used").to_string(), memory(node)?);
    let own = own_memory(node)?;
    println!(
        "{count} objects: {filled:.1} MiB when stored and asked for again (peak {peak:.1}), of which {own:.1} are its own"
    );
    println!("{count} objects: a start takes {}", restart(&rig, "100GiB")?);
    // A part of the size is set aside, so what the objects use now is too little for them.
    let shrinking = restart(&rig, &size)?;
    let evicted = f64::from(count) - figure(node, "/segments/unique/objects");
    println!("{count} objects: a start that must evict {evicted} of them takes {shrinking}");

    let replacing = rig.ask_for_each(OURS, "/1KiB/new-", EVICTIONS)? / f64::from(EVICTIONS);
    node.stop();
    rig.start_ours(&size);
    println!(
        "{count} objects: a miss takes {:.0} µs, and {:.0} µs with an eviction; the state directory is {:.3} times the cache's size",
        storing * 1e6,
        replacing * 1e6,
        share_of_size(node)?
    );
    Ok(())
}
