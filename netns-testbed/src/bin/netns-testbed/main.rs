//! Builds a mesh of real coopcache daemons on this machine.

mod bench;
mod demo;
mod network;
mod programs;
mod size;
mod up;

use std::process::ExitCode;

use clap::Parser;

type Result<T, E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

/// Runs real coopcache daemons in network namespaces, and leaves nothing behind. Needs root.
#[derive(Parser)]
#[command(version)]
enum Action {
    /// Build a mesh, and keep it until Ctrl-C or until a command ends
    Up(up::Options),
    /// Watch one node download a file, and the others get it from the mesh
    Demo(demo::Options),
    /// Measure the mesh beside plain HTTP and TCP
    Bench(bench::Options),
}

fn main() -> ExitCode {
    let result = match Action::parse() {
        Action::Up(options) => up::run(&options),
        Action::Demo(options) => demo::run(&options),
        Action::Bench(options) => bench::run(&options),
    };
    result.unwrap_or_else(|error| {
        eprintln!("netns-testbed: {error}");
        ExitCode::FAILURE
    })
}
