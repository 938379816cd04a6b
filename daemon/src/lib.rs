//! `coopcached`: the driver that gives the core its sockets, its disk and its clock.
//!
//! A request goes from [`front`] through [`cache`] to the [`store`], and on a miss to a [`flight`],
//! which asks [`peer`]s and then the [`uplink`]. Replies are read from an [`object`] as it fills.

mod actions;
mod args;
mod ask;
mod body;
mod cache;
mod cache_status;
mod clock;
mod config;
mod control;
mod daemon;
mod descriptors;
mod doubts;
mod failure;
mod fetch;
mod fill;
mod firewall;
mod flight;
mod front;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod history;
mod ingest;
mod ledger;
mod limiter;
mod membership;
mod memory;
mod mesh;
mod mirror;
mod multicast;
mod object;
mod peer;
mod proof;
mod queue;
mod reader;
mod reload;
mod replicas;
mod report;
mod run;
mod splice;
mod state_dir;
mod stats;
mod store;
mod target;
mod uplink;
mod upstream;

use std::process::ExitCode;

/// The command line, for the manual page and the shells' completions.
pub fn command() -> clap::Command {
    <args::Args as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    match run::run(&clap::Parser::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("coopcached: {error}");
            ExitCode::FAILURE
        }
    }
}
