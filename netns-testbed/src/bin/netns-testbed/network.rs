//! The options that describe a testbed, which every subcommand shares.

use std::process::ExitCode;

use coopcache_control::line::LineFlags;
use netns_testbed::{
    LineModel, Lines, Medium, Testbed, Topology, in_guest, radios_available, rerun_in_guest,
};

use crate::{Result, size};

const DEFAULT_NODES: u16 = 4;
const DEFAULT_UPLINK_RATE: u64 = 4 << 20;

#[derive(Clone, clap::Args)]
pub(crate) struct Network {
    /// Run in the QEMU guest, whatever this kernel has
    #[arg(long)]
    in_guest: bool,

    /// Who hears whom: chain, full, or a CSV file with the columns a, b, quality_ab and quality_ba
    #[arg(long, default_value = "chain", value_name = "chain|full|FILE")]
    topology: String,

    /// How many nodes a chain or a full mesh has [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..1024))]
    nodes: Option<u16>,

    /// The chance that a frame is lost on a link, from 0 to 1; unicast is tried seven times
    #[arg(long, default_value = "0", value_name = "P", value_parser = probability)]
    loss: f64,

    /// What carries the mesh
    #[arg(long, value_enum, default_value_t)]
    medium: Medium,

    #[command(flatten)]
    line: LineFlags,

    /// In place of a line: what the origin sends in a second, to all nodes together, with no delay
    #[arg(long, value_name = "SIZE", value_parser = size::parse, conflicts_with = "uplink")]
    uplink_rate: Option<u64>,
}

impl Network {
    /// The same network, behind `line` unless the options choose an uplink.
    pub(crate) fn or_behind(&self, line: LineModel) -> Self {
        let mut network = self.clone();
        if network.uplink_rate.is_none() {
            network.line.uplink.get_or_insert(line);
        }
        network
    }

    /// Runs `scenario` on this network: here, or in the guest if this kernel has no radios for it.
    pub(crate) fn run(
        &self,
        scenario: impl FnOnce(&Testbed) -> Result<ExitCode>,
    ) -> Result<ExitCode> {
        let topology = self.topology()?;
        let lines = self.line.lines(topology.nodes())?;
        if self.in_guest && !in_guest() {
            return Ok(rerun_in_guest()?.into());
        }
        if self.medium != Medium::Veth && !radios_available() {
            eprintln!("This kernel has no simulated radios, so the mesh runs in a QEMU guest.");
            return Ok(rerun_in_guest()?.into());
        }
        let builder = Testbed::builder(topology).medium(self.medium);
        let rate = self.uplink_rate.unwrap_or(DEFAULT_UPLINK_RATE);
        let (builder, uplink) = match lines {
            Some(lines) => (builder.uplinks(lines.clone()), describe(&lines)),
            None => {
                (builder.uplink_rate(rate), format!("share an uplink of {}/s", size::show(rate)))
            }
        };
        let bed = builder.build()?;
        println!("{} {uplink}.", self.describe(bed.nodes().len()));
        scenario(&bed)
    }

    fn topology(&self) -> Result<Topology> {
        let nodes = usize::from(self.nodes.unwrap_or(DEFAULT_NODES));
        let topology = match self.topology.as_str() {
            "chain" => Topology::chain(nodes),
            "full" => Topology::full(nodes),
            file => Topology::from_file(file)?,
        };
        if self.nodes.is_some() && topology.nodes() != nodes {
            let (file, found) = (&self.topology, topology.nodes());
            return Err(format!("{file} has {found} nodes, not {nodes}: leave out --nodes").into());
        }
        Ok(topology.with_loss(self.loss))
    }

    fn describe(&self, nodes: usize) -> String {
        let medium = match self.medium {
            Medium::Veth => "veth",
            Medium::Ibss => "802.11 ad hoc",
            Medium::Mesh80211s => "802.11s",
        };
        format!("{nodes} nodes ({}, {medium}, {:.0}% loss)", self.topology, self.loss * 100.0)
    }
}

fn describe(lines: &Lines) -> String {
    match &lines.models[..] {
        [line] => format!("share one line of {line}"),
        all => {
            let mut kinds = Vec::from_iter(all.iter().map(ToString::to_string));
            kinds.dedup();
            format!("are behind {} lines of {}", all.len(), kinds.join("; "))
        }
    }
}

fn probability(text: &str) -> Result<f64, &'static str> {
    let probability = text.parse().ok().filter(|p| (0.0..=1.0).contains(p));
    probability.ok_or("expected a number from 0 to 1, such as 0.2")
}
