//! `demo`: the project in one screen.

use std::io::{self, Write};
use std::process::ExitCode;

use netns_testbed::{Node, Reply, Resource, Testbed, seeded_bytes};

use crate::network::Network;
use crate::{Result, programs, size};

const PATH: &str = "/update.img";
/// Like a geostationary satellite's.
const SATELLITE: &str = "4Mbit,600ms";

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    network: Network,

    /// The size of the file that every node wants
    #[arg(long, default_value = "4MiB", value_parser = size::parse)]
    size: u64,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    programs::ensure_built()?;
    options.network.or_behind(SATELLITE.parse()?).run(|bed| {
        println!("Starting coopcached on each, and waiting until they have found each other.");
        bed.try_start_all(&[])?;
        bed.start_outages();

        let file = seeded_bytes(0, usize::try_from(options.size)?);
        bed.origin().put(PATH, Resource::new(&file));
        println!("Each in turn now runs curl for the same file of {}.\n", size::show(options.size));
        println!("  node  source      time  over the uplink");
        for node in bed.nodes() {
            download(bed, node, &file)?;
        }

        let wanted = options.size * bed.nodes().len() as u64;
        let paid = bed.origin().total_body_bytes();
        println!(
            "\nThe nodes received {} and the origin sent {}: the mesh saved {:.0}% of the uplink.",
            size::show(wanted),
            size::show(paid),
            100.0 * (1.0 - paid as f64 / wanted as f64),
        );
        Ok(ExitCode::SUCCESS)
    })
}

/// Prints one row of the table, its start first, so that a watcher sees who is downloading.
fn download(bed: &Testbed, node: &Node, file: &[u8]) -> Result<()> {
    print!("  {:<4}  ", node.name());
    io::stdout().flush()?;

    let before = bed.origin().total_body_bytes();
    let reply = node.curl(&bed.origin().url(PATH), &["--max-time", "0"]);
    if reply.body != file {
        return Err(format!("{} did not get the file: {reply:?}", node.name()).into());
    }
    let paid = size::show(bed.origin().total_body_bytes() - before);
    println!("{:<6}  {:>6.2} s  {paid:>15}", source(&reply), reply.time.as_secs_f64());
    Ok(())
}

fn source(reply: &Reply) -> &'static str {
    match reply.cache_status() {
        status if status.contains("detail=peer") => "mesh",
        status if status.contains("detail=origin") => "origin",
        _ => "store",
    }
}
