//! `coopctl`: shows and steers a running `coopcached`.

mod accounts;
mod archive;
mod args;
mod child;
mod commands;
mod context;
mod daemon;
mod doctor;
mod download;
mod firewall;
mod get;
mod ledger;
mod region;
mod relink;
mod setup;
mod show;
mod status;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use coopcache_control::files::FileError;
use coopcache_control::text;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("no coopcached is running on {}; start it, or name its directory with --state-dir", .0.display())]
    NotRunning(PathBuf),
    #[error("the daemon stopped before it had answered")]
    Hangup,
    #[error("cannot understand the daemon's answer; are coopctl and coopcached the same version?")]
    Unexpected,
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Terminal(#[from] io::Error),
}

/// The command line, for the manual pages and the shells' completions.
pub fn command() -> clap::Command {
    <args::Args as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    match commands::run(clap::Parser::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // A reader such as `head` has closed the pipe, which is no failure.
        Err(Error::Terminal(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("coopctl: {}", text::printable(&error.to_string()));
            ExitCode::FAILURE
        }
    }
}

/// Feeds any text to the parsers of the files that `coopctl` reads.
#[cfg(feature = "fuzz")]
pub fn fuzz(text: &str) {
    setup::fuzz(text);
    let _ = (relink::relinked(text, &[]), get::url_on(text));
}
