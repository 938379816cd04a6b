//! `coopsim`: many cores of coopcache in virtual time, with models and bounds to hold them against.

mod args;
mod baselines;
mod input;
mod model;
mod plan;
mod plot;
mod progress;
mod replay;
mod reproduce;
mod scenario;
mod workload;
mod world;

#[cfg(feature = "fuzz")]
pub use input::fuzz;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use args::{Args, Command};
use clap::Parser;
use coopcache_control::settings::ConfigError;
use coopcache_control::table::BadLine;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{path}: {1}", path = .0.display())]
    File(PathBuf, io::Error),
    #[error("{path}:{1}", path = .0.display())]
    Line(PathBuf, BadLine),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("{0}")]
    Usage(String),
}

/// What a command has found, in each form in which it can be shown.
struct Report {
    text: String,
    json: serde_json::Value,
    charts: Vec<plot::Chart>,
}

impl Report {
    fn new(found: &(impl serde::Serialize + std::fmt::Display), charts: Vec<plot::Chart>) -> Self {
        Self { text: found.to_string(), json: serde_json::json!(found), charts }
    }
}

pub fn main() -> ExitCode {
    let result = run(&Args::parse());
    progress::end();
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("coopsim: {error}");
    ExitCode::FAILURE
}

fn run(&Args { json, ref plot, seed, ref command }: &Args) -> Result<(), Error> {
    // The folder is made first, so that a failure comes before a long run.
    if let Some(folder) = plot {
        std::fs::create_dir_all(folder).map_err(|cause| Error::File(folder.clone(), cause))?;
    }
    let report = match command {
        Command::Replay(args) => replay::replay(args, seed),
        Command::Zipf(args) => replay::zipf(args, seed),
        Command::Bound(args) => replay::bound(args),
        Command::Plan(args) => plan::plan(args, seed),
        Command::Compare { data } => reproduce::compare(data, seed),
        Command::Reproduce { group, data } => reproduce::reproduce(*group, data, seed),
    }?;
    progress::end();
    let output = if json { format!("{:#}\n", report.json) } else { report.text };
    match io::stdout().write_all(output.as_bytes()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::File("standard output".into(), cause))
        }
        _ => plot
            .iter()
            .try_for_each(|folder| report.charts.iter().try_for_each(|it| it.save(folder))),
    }
}
