//! `bench`: times, each beside a peer in the same run. `docs/benchmarks.md` has the methods.

mod caches;
mod footprint;
mod mesh;
mod speed;
mod uplink;

use std::process::ExitCode;

use clap::ValueEnum;
use mesh::{crowd, idle, search, stall, transfer};

use crate::{Result, programs};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Which to run [default: all]
    benchmarks: Vec<Benchmark>,

    #[command(flatten)]
    uplink: uplink::Options,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// All nodes ask at once behind one bad line, beside one machine with no cache
    Uplink,
    /// A node with a fast line follows a fetcher with a slow one
    Overtake,
    /// A radio that comes and goes, and a slow radio beside a slower uplink
    Radio,
    /// Hits and misses, beside nginx, Varnish and Squid
    Speed,
    /// Memory, time to start, time to evict and bytes written
    Footprint,
    /// The same with a million objects, which takes 2 GB of disk; not run unless named
    Million,
    /// 8 nodes, and then 30, ask for one file at once
    Crowd,
    /// What a search adds to a miss, and how often it finds a neighbour's copy
    Search,
    /// A peer transfer beside plain TCP
    Transfer,
    /// How long a fetcher that freezes, or whose uplink stops, holds up a follower
    Stall,
    /// What a node sends while nothing happens
    Idle,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    programs::ensure_built()?;
    let mut chosen = options.benchmarks.clone();
    if chosen.is_empty() {
        chosen.extend(
            Benchmark::value_variants().iter().filter(|it| !matches!(it, Benchmark::Million)),
        );
    }
    for benchmark in chosen {
        match benchmark {
            Benchmark::Uplink => uplink::crowds(&options.uplink)?,
            Benchmark::Overtake => uplink::overtake()?,
            Benchmark::Radio => uplink::radios()?,
            Benchmark::Speed => speed::run()?,
            Benchmark::Footprint => footprint::run()?,
            Benchmark::Million => footprint::many_objects(1_000_000)?,
            Benchmark::Crowd => [8, 30].into_iter().try_for_each(crowd)?,
            Benchmark::Search => search()?,
            Benchmark::Transfer => [2, 3].into_iter().try_for_each(transfer)?,
            Benchmark::Stall => [true, false].into_iter().try_for_each(stall)?,
            Benchmark::Idle => [2, 8, 30].into_iter().try_for_each(idle)?,
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
