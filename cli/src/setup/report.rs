//! What `setup` tells of each tool.

use std::collections::BTreeSet;

use coopcache_control::messages::MirrorStatus;
use coopcache_control::text::printable;
use serde::{Deserialize, Serialize};

use super::Options;
use crate::Error;
use crate::context::Context;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Report {
    pub tool: String,
    pub mirror: Option<MirrorStatus>,
    pub changes: Vec<Shown>,
    pub applied: bool,
    pub proofs: Vec<Proof>,
    pub needs_root: bool,
    /// What the user has still to do or to know.
    pub notes: Vec<String>,
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Shown {
    pub file: String,
    pub diff: String,
}

/// A request to an upstream through the daemon.
#[derive(Serialize, Deserialize)]
pub(super) struct Proof {
    pub upstream: String,
    /// Why it has proved nothing; `None` if it has.
    pub doubt: Option<String>,
}

impl Report {
    pub(super) fn failed(tool: &str, error: &Error) -> Self {
        Self { tool: tool.into(), error: Some(error.to_string()), ..Self::default() }
    }

    /// Tools that share a file have its change `shown` once.
    fn for_people<'a>(&'a self, shown: &mut BTreeSet<(&'a str, &'a str)>) -> String {
        let mut lines =
            Vec::from_iter(self.proofs.iter().map(|Proof { upstream, doubt }| match doubt {
                None => {
                    format!("The cache mirrors {upstream}, and a request through it has worked.")
                }
                Some(doubt) => {
                    format!("The cache mirrors {upstream}, but that is NOT PROVED: {doubt}.")
                }
            }));
        for Shown { file, diff } in
            self.changes.iter().filter(|it| shown.insert((&it.file, &it.diff)))
        {
            lines.extend([file.as_str()].into_iter().chain(diff.lines()).map(Into::into));
        }
        lines.extend(self.notes.iter().cloned());
        lines.extend(self.error.iter().map(|error| format!("FAILED: {error}")));
        lines
            .iter()
            .fold(printable(&self.tool), |text, line| format!("{text}\n  {}", printable(line)))
    }
}

fn for_people(reports: &[Report], options: &Options) -> String {
    let names = |is_meant: fn(&Report) -> bool| {
        Vec::from_iter(reports.iter().filter(|it| is_meant(it)).map(|it| it.tool.as_str()))
            .join(", ")
    };
    let (left, mut shown) = (names(|it| !it.applied), BTreeSet::new());
    let end = match options {
        _ if reports
            .iter()
            .all(|it| it.changes.is_empty() && it.error.is_none() && !it.needs_root) =>
        {
            "There is nothing to change.".into()
        }
        Options { apply: false, undo: false, .. } => {
            "Run it again with --apply to make this change; --undo takes it back.".into()
        }
        _ if left.is_empty() => "Done.".into(),
        _ => format!("Not done for {}.", printable(&left)),
    };
    Vec::from_iter(reports.iter().map(|it| it.for_people(&mut shown)).chain([end])).join("\n\n")
}

pub(super) fn print(
    context: &Context,
    options: &Options,
    mut reports: Vec<Report>,
) -> Result<(), Error> {
    let failure = reports.iter().find_map(|it| Some((it.tool.clone(), it.error.clone()?)));
    if options.all || options.for_root {
        context.print(&reports[..], |reports| for_people(reports, options))?;
        return failure
            .map_or(Ok(()), |(tool, error)| Err(Error::Refused(format!("{tool}: {error}"))));
    }
    if let Some((_, error)) = failure {
        return Err(Error::Refused(error));
    }
    // One tool has one report, though an undo may have found it in several places.
    let mut report = reports.pop().unwrap_or_default();
    report.changes.splice(..0, reports.into_iter().flat_map(|it| it.changes));
    context.print(&report, |report| for_people(std::slice::from_ref(report), options))
}
