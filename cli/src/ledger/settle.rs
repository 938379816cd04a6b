//! `coopctl ledger settle`, and its record of what has been settled.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use coopcache_control::files::{self, FileError};
use coopcache_control::messages::{Reply, Request};
use coopcache_proto::ledger::{self, Party, Settled};
use serde::{Deserialize, Serialize};

use super::Gathered;
use crate::Error;
use crate::context::Context;
use crate::show::{count, headed_table};

const FORMAT: u32 = 1;
const ACCOUNTS_IN_A_REQUEST: usize = 1000;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The members' exports; any may be given twice, or overlap
    #[arg(required = true)]
    pub files: Vec<PathBuf>,
    /// Where what is settled is remembered [default: settled.json in the caller's state directory]
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Print the payments, but do not remember them as settled
    #[arg(long)]
    dry_run: bool,
}

#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    settled: Settled,
    /// The payments of each settlement, the oldest first, so that losing a printout loses nothing.
    settlements: Vec<Vec<Payment>>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Payment {
    from: Who,
    to: Who,
    amount: u128,
}

#[derive(Clone, Serialize, Deserialize)]
struct Who {
    /// `None` for a sponsor.
    id: Option<String>,
    name: String,
}

#[derive(Serialize)]
struct Outcome<'a> {
    payments: &'a [Payment],
    /// The payments of the last settlement before this one.
    previous: &'a [Payment],
    recorded: bool,
}

fn read(path: &Path) -> Result<Record, Error> {
    let unreadable = |cause: &dyn std::fmt::Display| {
        let path = path.display();
        Error::Refused(format!("{path}: {cause}; restore it, or all would be settled again"))
    };
    let record: Record = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Record { format: FORMAT, settled: Settled::default(), settlements: Vec::new() }
        }
        // The treasurer may have mailed it.
        bytes => serde_json::from_str(
            files::decode_lossily(&bytes.map_err(FileError::at(path))?)
                .trim_matches(['\u{feff}', '\u{1a}']),
        )
        .map_err(|error| unreadable(&error))?,
    };
    if record.format == FORMAT { Ok(record) } else { Err(unreadable(&"a newer coopctl wrote it")) }
}

/// Locks the record, because two settlements at once would both pay.
fn lock(record: &Path) -> std::io::Result<File> {
    if let Some(folder) = record.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    }
    let lock = File::create(record.with_added_extension("lock"))?;
    lock.lock().map(|()| lock)
}

pub(super) fn run(context: &Context, options: &Options, all: &Gathered) -> Result<(), Error> {
    let path = record_at(context, options.record.clone())?;
    let _guard =
        (!options.dry_run).then(|| lock(&path)).transpose().map_err(FileError::at(&path))?;
    let mut record = read(&path)?;
    let who = |party: Party| match party {
        Party::Member(id) => Who { id: Some(id.to_string()), name: all.name(&id).into() },
        Party::Sponsor(name) => Who { id: None, name },
    };
    let before = record.settled.clone();
    let payments = ledger::Payment::clearing(&record.settled.settle(&all.book)).into_iter();
    let payments: Vec<_> = payments
        .map(|it| Payment { from: who(it.from), to: who(it.to), amount: it.amount })
        .collect();
    let previous = record.settlements.last().cloned().unwrap_or_default();
    let recorded = !options.dry_run && record.settled != before;
    if recorded {
        record.settlements.extend((!payments.is_empty()).then(|| payments.clone()));
        let text = serde_json::to_string_pretty(&record).map_err(std::io::Error::from)?;
        files::replace_secret(&path, &text)?;
        // Settling needs no daemon, and one that is not told only keeps its receipts longer.
        let _ = tell_daemon(context, &record.settled);
    }
    let (new, last) = (list(&payments), list(&previous));
    let text = match (&payments[..], &previous[..]) {
        ([], []) => "There is nothing to settle.".into(),
        ([], _) => format!("There is nothing new to settle. The last settlement was:\n\n{last}"),
        _ if recorded => {
            format!("{new}\n\nThis is now recorded as settled, in {}.", path.display())
        }
        _ => format!("{new}\n\nNothing has been recorded."),
    };
    context.print(&Outcome { payments: &payments, previous: &previous, recorded }, |_| text)
}

fn record_at(context: &Context, named: Option<PathBuf>) -> std::io::Result<PathBuf> {
    std::path::absolute(named.unwrap_or_else(|| context.state_dir().join("settled.json")))
}

pub(super) fn prune(context: &Context, record: Option<PathBuf>) -> Result<(), Error> {
    let path = record_at(context, record)?;
    fs::metadata(&path).map_err(FileError::at(&path))?;
    let pruned = tell_daemon(context, &read(&path)?.settled)?;
    context.print(&serde_json::json!({ "pruned": pruned }), |_| {
        format!("Dropped {} of past months.", count(pruned, "settled receipt"))
    })
}

/// Returns how many receipts the daemon has dropped.
fn tell_daemon(context: &Context, settled: &Settled) -> Result<u64, Error> {
    let tell = |settled| match context.ask(&Request::Prune { settled })?.reply()? {
        Reply::Pruned(count) => Ok(count),
        _ => Err(Error::Unexpected),
    };
    settled.parts(ACCOUNTS_IN_A_REQUEST).into_iter().map(tell).sum()
}

fn list(payments: &[Payment]) -> String {
    let label = |who: &Who| format!("{:.8} {}", who.id.as_deref().unwrap_or("sponsor"), who.name);
    let rows = payments.iter().map(|it| [label(&it.from), label(&it.to), it.amount.to_string()]);
    headed_table(["WHO", "PAYS TO", "AMOUNT"], rows)
}
