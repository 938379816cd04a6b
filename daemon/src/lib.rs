//! `coopcached`: the driver that gives the core its sockets, its disk and its clock.
//!
//! `docs/architecture.md` is the map, and `server/request.rs` the place to start reading.

// The layers, from the top. A module imports only from its own group and the later ones.
mod app;
#[cfg(feature = "fuzz")]
pub mod fuzz;

mod admin;

mod server;

mod mirror;

mod background;
mod share;

mod cache;

mod origin;
mod peer;

mod firewall;
mod ledger;

mod mesh;
mod store;

mod config;
mod metrics;
mod sys;
mod types;

use std::process::ExitCode;

/// The command line, for the manual page and the shells' completions.
pub fn command() -> clap::Command {
    <app::Args as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    if store::is_trial_of_database() {
        return ExitCode::SUCCESS;
    }
    match app::run(&clap::Parser::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("coopcached: {error}");
            ExitCode::FAILURE
        }
    }
}
