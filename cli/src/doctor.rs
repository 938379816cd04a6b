//! `coopctl doctor`. The daemon runs the checks, but for those of the user's tools.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use coopcache_control::messages::{Check, Level, Reply, Request};
use coopcache_control::text::printable;

use crate::context::Context;
use crate::setup::{self, Scope};
use crate::{Error, accounts, show};

pub(crate) fn run(context: &Context, own_tools: bool) -> Result<(), Error> {
    if own_tools {
        return context.print(&setup::bypasses(&context.status()?, Scope::User)[..], for_people);
    }
    let mut checks = match context.ask(&Request::Doctor).and_then(|mut daemon| daemon.reply()) {
        Ok(Reply::Checks(checks)) => checks,
        Ok(_) => return Err(Error::Unexpected),
        Err(error) => without_daemon(context, &error),
    };
    if let Ok(status) = context.status() {
        checks.extend(match accounts::caller() {
            Some(caller) => accounts::run_as(
                &caller,
                context,
                &["doctor".into(), "--own-tools".into()],
                Duration::MAX,
            )
            .unwrap_or_else(|error| {
                vec![Check::new("tools", Level::Warning, error.to_string(), "Run it without sudo.")]
            }),
            None => setup::bypasses(&status, Scope::User),
        });
        checks.extend(setup::bypasses(&status, Scope::System));
    }
    context.print(&checks[..], for_people)?;
    match checks.iter().filter(|check| check.level == Level::Problem).count() {
        0 => Ok(()),
        problems => {
            Err(Error::Refused(format!("found {}", show::count(problems as u64, "problem"))))
        }
    }
}

fn without_daemon(context: &Context, error: &Error) -> Vec<Check> {
    let advice =
        "If it does not start, its log says why: `journalctl -u coopcached`, or `logread`.";
    let daemon = Check::new("daemon", Level::Problem, error.to_string(), advice);
    // A daemon on a full or read-only disk runs without its control socket.
    let written =
        tempfile::tempfile_in(context.state_dir()).and_then(|mut file| file.write_all(&[0; 4096]));
    let disk = written.err().filter(|error| {
        matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::ReadOnlyFilesystem)
    });
    let disk = disk.map(|error| {
        let finding = format!("{}: {}", context.state_dir().display(), error.kind());
        let advice = "Free some space, or mount the disk for writing.";
        Check::new("disk", Level::Problem, finding, advice)
    });
    [daemon].into_iter().chain(disk).collect()
}

fn for_people(checks: &[Check]) -> String {
    let lines = |Check { check, level, finding, advice }: &Check| {
        let level = match level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Problem => "PROBLEM",
        };
        let advice = if advice.is_empty() {
            String::new()
        } else {
            format!("\n{:22}{}", "", printable(advice))
        };
        format!("{level:9}{check:13}{}{advice}", printable(finding))
    };
    checks.iter().map(lines).collect::<Vec<_>>().join("\n")
}
