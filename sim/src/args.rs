//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;
use coopcache_control::line::LineFlags;
use coopcache_control::settings::{Override, values};
use coopcache_proto::MAX_HOPS;
use serde::Serialize;

const MAX_NODES: u64 = 100_000;
const MAX_OBJECTS: u64 = 50_000_000;

/// Runs many nodes of coopcache in virtual time, with the daemon's own core and messages.
#[derive(clap::Parser)]
#[command(version)]
pub(crate) struct Args {
    /// Prints JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Draws SVG charts into this folder
    #[arg(long, global = true, value_name = "DIR")]
    pub plot: Option<PathBuf>,
    /// The same seed gives the same result
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Replays recorded requests, in order
    Replay(Replay),
    /// Simulates requests that follow Zipf's law
    Zipf(Zipf),
    /// Computes the cost of the best fixed placement for a trace's request counts
    Bound(Bound),
    /// Tells what a mesh would save, and how to set it up
    Plan(Plan),
    /// Runs every policy on five kinds of network
    Compare {
        /// The folder of the traces. Without one, demand is made up
        #[arg(long, value_name = "DIR", default_value = "../shared/data")]
        data: PathBuf,
    },
    /// Tests the claims of the papers behind the schemes
    Reproduce {
        /// [default: all]
        group: Option<Group>,
        /// The folder of the traces. Without one, claims are tested on made-up demand
        #[arg(long, value_name = "DIR", default_value = "../shared/data")]
        data: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct Replay {
    /// A table of time_s, client, object and bytes, or an access log; gzipped or not
    #[arg(long, value_name = "FILE")]
    pub requests: PathBuf,
    /// Draws so many requests from the trace's counts instead, and tells the nodes the true rates
    #[arg(long, value_name = "COUNT", value_parser = count(u32::MAX.into()))]
    pub draw: Option<usize>,
    #[command(flatten)]
    pub mesh: Mesh,
}

#[derive(clap::Args)]
pub(crate) struct Zipf {
    /// How many requests there are
    #[arg(long, default_value_t = 100_000, value_parser = count(u32::MAX.into()))]
    pub count: usize,
    /// The origin tells each object's popularity
    #[arg(long)]
    pub tagged: bool,
    #[command(flatten)]
    pub law: Law,
    #[command(flatten)]
    pub mesh: Mesh,
}

#[derive(clap::Args)]
pub(crate) struct Law {
    /// How many objects are asked for
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = count(MAX_OBJECTS))]
    pub objects: usize,
    /// The exponent of Zipf's law
    #[arg(long, default_value_t = 0.8, value_parser = amount)]
    pub alpha: f64,
    /// The size of each, where the cache's is in bytes
    #[arg(long, value_name = "SIZE", default_value = "1MB", value_parser = size)]
    pub object_size: u64,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Capacity {
    /// Each node's cache, such as 512MiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    cache_size: Option<u64>,
    /// Each node's cache, with every object counted as size 1
    #[arg(long, value_name = "N", value_parser = count(u32::MAX.into()))]
    cache_objects: Option<usize>,
}

impl Capacity {
    pub(crate) fn amount(&self) -> u64 {
        self.cache_size.or(self.cache_objects.map(|count| count as u64)).unwrap_or(0)
    }

    pub(crate) fn counts_objects(&self) -> bool {
        self.cache_size.is_none()
    }

    /// What an object of so many bytes counts as.
    pub(crate) fn size_of(&self, bytes: u64) -> u64 {
        if self.cache_size.is_some() { bytes } else { 1 }
    }
}

#[derive(clap::Args)]
pub(crate) struct Mesh {
    #[command(flatten)]
    pub capacity: Capacity,
    /// A value of cache.policy, or a baseline: lfu, random, coop, hybrid, fixed-time, path, gd-size [default: the daemon's]
    #[arg(long, value_name = "NAME")]
    pub policy: Option<String>,
    /// What a byte from a peer costs, where one from the origin costs 1 [default: 0.1]
    #[arg(long, value_name = "B", value_parser = share, allow_negative_numbers = true)]
    pub beta: Option<f64>,
    /// Sets one of the daemon's keys that steer its decisions; repeat for more
    #[arg(long, value_name = "KEY=VALUE", value_parser = Override::parse)]
    pub set: Vec<Override>,
    /// A table of links: a, b, quality_ab, quality_ba [default: all nodes hear each other]
    #[arg(long, value_name = "FILE")]
    pub topology: Option<PathBuf>,
    /// A table of links that come and go: start_s, end_s, a, b
    #[arg(long, value_name = "FILE")]
    pub contacts: Option<PathBuf>,
    /// So many nodes, over which the clients are spread [default: one for each, or 40]
    #[arg(long, value_name = "N", value_parser = count(MAX_NODES), conflicts_with_all = ["topology", "contacts"])]
    pub nodes: Option<usize>,
    /// Puts the nodes at random on a square with this side; radios reach 250 m
    #[arg(long, value_name = "METRES", value_parser = amount, conflicts_with_all = ["topology", "contacts"])]
    pub area: Option<f64>,
    /// They walk between random waypoints, at so many metres a second
    #[arg(long, value_parser = amount, requires = "area")]
    pub speed: Option<f64>,
    /// The rest at each waypoint
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = humantime::parse_duration)]
    pub pause: Duration,
    /// The share of frames that every link loses
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    pub loss: f64,
    #[command(flatten)]
    pub line: LineFlags,
    /// Requests wait so long for a member, as with `coopctl get --within`
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub within: Option<Duration>,
    /// Idle gaps are cut to this [default: 250ms, or 1m if links change or there is an uplink]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub max_gap: Option<Duration>,
    /// So many requests at the start are not counted
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    pub warm_up: usize,
}

#[derive(clap::Args)]
pub(crate) struct Bound {
    /// As for replay
    #[arg(long, value_name = "FILE")]
    pub requests: PathBuf,
    /// Each node's cache
    #[arg(long, value_name = "N", value_parser = count(u32::MAX.into()))]
    pub cache_objects: usize,
    /// What a byte from a peer costs, where one from the origin costs 1
    #[arg(long, value_name = "B", default_value_t = 0.1, value_parser = share)]
    pub beta: f64,
}

#[derive(clap::Args)]
pub(crate) struct Plan {
    /// How many nodes there are [default: the topology's, or one for each client in the log]
    #[arg(long, value_name = "N", value_parser = count(MAX_NODES), required_unless_present_any = ["log", "topology"])]
    pub nodes: Option<usize>,
    #[command(flatten)]
    pub capacity: Capacity,
    /// Takes the demand from a Squid or common-format access log, or a table of requests
    #[arg(long, visible_alias = "requests", value_name = "FILE", conflicts_with_all = ["objects", "alpha", "object_size"])]
    pub log: Option<PathBuf>,
    #[command(flatten)]
    pub law: Law,
    /// What all nodes download in a period, such as a month [default: the log's bytes, or 100GB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub traffic: Option<u64>,
    /// What a GB over the uplink costs
    #[arg(long, default_value_t = 1.0, value_parser = amount)]
    pub price: f64,
    /// What a byte from a peer costs and earns, where one over the uplink costs 1
    #[arg(long, value_name = "B", default_value_t = 0.1, value_parser = share)]
    pub beta: f64,
    /// How many others a node hears directly [default: all]
    #[arg(long, value_name = "N", value_parser = count(MAX_NODES))]
    pub neighbours: Option<usize>,
    /// A table of links: a, b, quality_ab, quality_ba
    #[arg(long, value_name = "FILE", conflicts_with_all = ["nodes", "neighbours"])]
    pub topology: Option<PathBuf>,
    /// The farthest that a search may go
    #[arg(long, value_name = "N", default_value_t = MAX_HOPS, value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_HOPS)))]
    pub max_hops: u8,
    /// The share of the bytes that should be served while the uplink is down
    #[arg(long, value_name = "SHARE", value_parser = share)]
    pub availability: Option<f64>,
    /// The share that a node should have even when it is alone
    #[arg(long, value_name = "SHARE", value_parser = share)]
    pub local_availability: Option<f64>,
    /// What a node should earn in the period
    #[arg(long, value_name = "MONEY", value_parser = amount)]
    pub rebate: Option<f64>,
}

fn count(most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most)
}

fn size(text: &str) -> Result<u64, &'static str> {
    values::size(text)
        .filter(|&size| (1..1 << 56).contains(&size))
        .ok_or("write a size such as 512MiB or 2GB")
}

fn share(text: &str) -> Result<f64, &'static str> {
    values::share(text).ok_or("write a number from 0 to 1")
}

fn amount(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|number| (0.0..1e15).contains(number))
        .ok_or("write a number from 0 up")
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Group {
    Split,
    Benefit,
    Availability,
    Selfishness,
    Community,
    Presence,
    Energy,
    Index,
    Region,
    Replication,
    Firewall,
}
