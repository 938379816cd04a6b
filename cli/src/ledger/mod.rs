//! `coopctl ledger`. The daemon only hands over its export; all else is computed from exports.

mod audit;
mod csv;
mod settle;
mod summary;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use coopcache_control::files;
use coopcache_control::messages::{Reply, Request};
use coopcache_proto::NodeId;
use coopcache_proto::ledger::{Book, Export, Report};

use crate::Error;
use crate::context::Context;
use crate::download::Sink;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Option<Action>,
    /// Only the receipts of this month
    #[arg(long, global = true, value_name = "YYYY-MM", value_parser = month)]
    period: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write this node's receipts, for whoever settles
    Export {
        /// [default: standard output]
        file: Option<PathBuf>,
        /// Write a table for a spreadsheet instead, as a FILE that ends in .csv does
        #[arg(long)]
        csv: bool,
    },
    /// Check exports, and print who pays whom for what is not settled yet; no daemon is needed
    Settle(settle::Options),
    /// Have the daemon drop its receipts of past months that a settlement has covered
    Prune {
        /// The record of whoever settles [default: settled.json in the caller's state directory]
        record: Option<PathBuf>,
    },
    /// Name the members whose receipts stand out, with the evidence
    Audit {
        /// The members' exports [default: this node's ledger, which shows little]
        files: Vec<PathBuf>,
    },
}

fn month(text: &str) -> Result<String, &'static str> {
    let is_month = text.split_once('-').is_some_and(|(year, month)| {
        year.len() == 4
            && month.len() == 2
            && year.parse::<u16>().is_ok()
            && month.parse().is_ok_and(|month: u8| month <= 12)
    });
    if is_month { Ok(text.into()) } else { Err("write a month as 2026-01") }
}

/// Any number of exports, with each receipt once.
struct Gathered {
    book: Book,
    reports: BTreeMap<NodeId, Report>,
}

impl Gathered {
    fn of(exports: Vec<Export>, period: Option<&str>) -> Self {
        let mut all = Self { book: Book::default(), reports: BTreeMap::new() };
        for Export { node, report, book } in exports {
            all.book.extend(book.entries().cloned());
            // Of two exports from one node, the later has served more.
            if all.reports.get(&node).is_none_or(|known| known.served <= report.served) {
                all.reports.insert(node, report);
            }
        }
        all.book.retain(|account| period.is_none_or(|period| account.period == period));
        all
    }

    fn from_files(paths: &[PathBuf], period: Option<&str>) -> Result<Self, Error> {
        let read = |path: &PathBuf| {
            Export::read(&files::read_text(path)?)
                .map_err(|bad| Error::Refused(format!("{}:{bad}", path.display())))
        };
        Ok(Self::of(paths.iter().map(read).collect::<Result<_, _>>()?, period))
    }

    /// A member's own word for its name comes before another's. Neither proves anything.
    fn name(&self, member: &NodeId) -> &str {
        let reports = self.reports.get(member).into_iter().chain(self.reports.values());
        let mut names = reports.filter_map(|report| report.names.get(member));
        names.find(|name| !name.is_empty()).map_or("", String::as_str)
    }

    fn label(&self, member: &NodeId) -> String {
        format!("{member:.8} {}", self.name(member)).trim_end().into()
    }
}

pub(crate) fn run(context: &Context, Options { action, period }: Options) -> Result<(), Error> {
    let period = period.as_deref();
    let own_text = || match context.ask(&Request::Ledger)?.reply()? {
        Reply::Ledger(text) => Ok(text),
        _ => Err(Error::Unexpected),
    };
    let own = || {
        let export = Export::read(&own_text()?).map_err(|_| Error::Unexpected)?;
        Ok::<_, Error>((export.node, Gathered::of(vec![export], period)))
    };
    match action {
        None => own().and_then(|(node, all)| summary::run(context, node, &all)),
        Some(Action::Settle(options)) => {
            settle::run(context, &options, &Gathered::from_files(&options.files, period)?)
        }
        Some(Action::Prune { record }) => settle::prune(context, record),
        Some(Action::Audit { files }) if files.is_empty() => audit::run(context, &own()?.1),
        Some(Action::Audit { files }) => {
            audit::run(context, &Gathered::from_files(&files, period)?)
        }
        Some(Action::Export { file, csv }) => {
            let file = file.as_deref().unwrap_or(Path::new("-"));
            let is_csv = csv || file.extension().is_some_and(|end| end.eq_ignore_ascii_case("csv"));
            let text = match is_csv {
                true => csv::table(&own()?.1),
                false if period.is_some() => {
                    return Err(Error::Refused(
                        "an export is signed as a whole; give --period to `settle` instead".into(),
                    ));
                }
                false => own_text()?,
            };
            let mut sink = Sink::open(file)?;
            sink.write(text.as_bytes())?;
            sink.finish()?;
            match file.to_string_lossy() {
                name if name == "-" => Ok(()),
                name => context
                    .print(&serde_json::json!({ "file": name }), |_| format!("Wrote {name}.")),
            }
        }
    }
}
