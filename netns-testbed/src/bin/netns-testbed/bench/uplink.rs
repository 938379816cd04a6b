//! The mesh behind bad lines, beside one machine that has no cache.

use std::thread;
use std::time::Duration;

use netns_testbed::{
    Builder, Crowd, Fetched, LineModel, Lines, Route, Testbed, Topology, wait_until,
};

use super::median;
use crate::{Result, size};

const KIB: usize = 1 << 10;
const OUTAGE: std::ops::Range<Duration> = Duration::from_secs(5)..Duration::from_secs(50);

/// The line, whether it has the outage, and the number and size of the files.
const ROWS: [(&str, bool, usize, usize); 5] = [
    ("256kbit,600ms", false, 1, 768 * KIB),
    ("1Mbit,600ms", false, 12, 300 * KIB),
    ("2Mbit,100ms", false, 60, 60 * KIB),
    ("4Mbit,600ms,1%", false, 1, 2048 * KIB),
    ("2Mbit,100ms", true, 1, 4096 * KIB),
];

#[derive(clap::Args)]
#[group(id = "uplink-benchmark")]
pub(super) struct Options {
    /// For `uplink`: which of its five lines to try
    #[arg(long, value_name = "N,…", value_delimiter = ',', default_value = "1,2,3,4,5", value_parser = clap::value_parser!(u8).range(1..=5))]
    rows: Vec<u8>,
    /// For `uplink`: the sizes of the meshes
    #[arg(long, value_name = "N,…", value_delimiter = ',', default_value = "1,4,20", value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: Vec<u16>,
    /// For `uplink`: how often each is tried
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=99))]
    rounds: u64,
}

fn started(builder: Builder) -> Result<Testbed> {
    let bed = builder.build()?;
    bed.nodes().iter().for_each(|node| node.set_env("SSL_CERT_FILE", bed.origin().ca_file()));
    bed.try_start_all(&Crowd::mirror_flags(bed.origin()).each_ref().map(String::as_str))?;
    Ok(bed)
}

/// Runs `work` for each item side by side. The lines leave the processor idle.
fn each<T: Send>(
    items: impl Iterator<Item = T>,
    work: impl Fn(T) -> Result<Fetched> + Sync,
) -> Result<Vec<Fetched>> {
    thread::scope(|scope| {
        let work = |item| work(item).map_err(|error| error.to_string());
        let threads = Vec::from_iter(items.map(|item| scope.spawn(move || work(item))));
        threads.into_iter().map(|thread| Ok(thread.join().or(Err("a round failed"))??)).collect()
    })
}

fn middle(rounds: &[Fetched], figure: fn(&Fetched) -> Duration) -> f64 {
    median(rounds.iter().map(|round| figure(round).as_secs_f64()).collect())
}

fn silences(rounds: &[Fetched]) -> String {
    let worst = rounds.iter().map(|round| round.silence).max().unwrap_or_default();
    format!("{:.1} s ({:.1} at worst)", middle(rounds, |it| it.silence), worst.as_secs_f64())
}

pub(super) fn crowds(options: &Options) -> Result<()> {
    for &row in &options.rows {
        let (line, has_outage, count, length) = ROWS[usize::from(row) - 1];
        let line =
            LineModel { outages: Vec::from_iter(has_outage.then_some(OUTAGE)), ..line.parse()? };
        println!("{line}: {count} of {}", size::show(length as u64));
        // Each round has a testbed to itself, so the daemons know nothing of the line.
        let rounds = |nodes: u16, route| {
            each(0..options.rounds, |seed| {
                // Rounds that began together would fight over the processor.
                thread::sleep(Duration::from_millis(200) * u32::from(nodes) * seed as u32);
                let topology = Topology::full(nodes.into());
                let bed = started(Testbed::builder(topology).uplink(line.clone()).seed(seed))?;
                let crowd = Crowd::new(bed.origin(), seed, count, length);
                bed.start_outages();
                Ok(crowd.fetch(bed.nodes(), route))
            })
        };
        for (name, direct, cached) in
            [("http", Route::Direct, Route::Proxy), ("https", Route::DirectTls, Route::Mirror)]
        {
            let direct = rounds(1, direct)?;
            let time = middle(&direct, |it| it.time);
            println!("  {name:5}  no cache: {time:.1} s, longest silence {}", silences(&direct));
            for &nodes in &options.nodes {
                let mesh = rounds(nodes, cached)?;
                println!(
                    "  {name:5}  {nodes:2} node(s): {} of {} whole, {:.3} copies at worst, {:.2} times the time, longest silence {}",
                    mesh.iter().map(|it| it.whole).sum::<usize>(),
                    mesh.iter().map(|it| it.downloads).sum::<usize>(),
                    mesh.iter().map(|it| it.copies).fold(0.0, f64::max),
                    middle(&mesh, |it| it.time) / time,
                    silences(&mesh),
                );
            }
        }
    }
    Ok(())
}

fn whole(fetched: Fetched) -> Result<Fetched> {
    if fetched.whole == fetched.downloads { Ok(fetched) } else { Err("a download failed".into()) }
}

/// Node 0 fetches. All but the last node share its line, and follow it too.
pub(super) fn overtake() -> Result<()> {
    let slow: LineModel = "256kbit,600ms".parse()?;
    for (nodes, fast, length) in [
        (2, "20Mbit,30ms", 2048 * KIB),
        (2, "20Mbit,600ms", 768 * KIB),
        (4, "20Mbit,600ms", 2048 * KIB),
        (20, "20Mbit,100ms", 2048 * KIB),
    ] {
        let fast: LineModel = fast.parse()?;
        for (name, direct, cached) in
            [("http", Route::Direct, Route::Proxy), ("https", Route::DirectTls, Route::Mirror)]
        {
            let lines = Lines::shared(slow.clone(), nodes).with_own(nodes - 1, fast.clone());
            let bed = started(Testbed::builder(Topology::full(nodes)).uplinks(lines))?;
            let (fetcher, followers) = bed.nodes().split_at(1);
            let (others, last) = followers.split_at(nodes - 2);
            let crowd = Crowd::new(bed.origin(), 0, 1, length);
            let alone = whole(crowd.fetch(last, direct))?.time.as_secs_f64();
            let before = bed.line_bytes();
            let times = each([fetcher, others, last].into_iter(), |group| {
                if !std::ptr::eq(group, fetcher) {
                    wait_until("node 0 has begun", || bed.line_bytes() > before + 100);
                }
                whole(crowd.fetch(group, cached))
            })?;
            println!(
                "overtake among {nodes}, {name}, {}: the node with {fast} takes {:.1} s, and {alone:.1} s with no cache; the fetcher {:.1} s",
                size::show(length as u64),
                times[2].time.as_secs_f64(),
                times[0].time.as_secs_f64(),
            );
        }
    }
    Ok(())
}

pub(super) fn radios() -> Result<()> {
    // Node 0 holds the file, and the radio is gone for 2 s in every 5.
    let line = "1Mbit,600ms".parse()?;
    let bed = started(Testbed::builder(Topology::full(2)).link_rate(2_000_000).uplink(line))?;
    let crowd = Crowd::new(bed.origin(), 0, 1, 3072 * KIB);
    whole(crowd.fetch(&bed.nodes()[..1], Route::Proxy))?;
    let read = thread::scope(|scope| {
        let reading = scope.spawn(|| crowd.fetch(&bed.nodes()[1..], Route::Proxy));
        for (is_up, seconds) in [(true, 3), (false, 2)].into_iter().cycle() {
            if reading.is_finished() {
                break;
            }
            bed.set_link(0, 1, is_up);
            thread::sleep(Duration::from_secs(seconds));
        }
        reading.join().unwrap_or_default()
    });
    println!("radio that flaps: {:.3} copies", 1.0 + whole(read)?.copies);

    let lines = Lines::separate(vec!["20Mbit,30ms".parse()?, "64kbit,600ms".parse()?]);
    let bed = started(Testbed::builder(Topology::full(2)).link_rate(300_000).uplinks(lines))?;
    let crowd = Crowd::new(bed.origin(), 0, 4, 256 * KIB);
    whole(crowd.fetch(&bed.nodes()[..1], Route::Proxy))?;
    let read = whole(crowd.fetch(&bed.nodes()[1..], Route::Proxy))?;
    println!(
        "radio of 300 kbit/s beside an uplink of 64: {:.3} copies, longest silence {:.1} s",
        1.0 + read.copies,
        read.silence.as_secs_f64()
    );
    Ok(())
}
