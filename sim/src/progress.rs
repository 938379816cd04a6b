//! How far a long run has come: a bar on a terminal, and elsewhere a line now and then.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use indicatif::{ProgressBar, ProgressStyle};

const SECONDS_BETWEEN_LINES: u64 = 10;

static BAR: LazyLock<ProgressBar> = LazyLock::new(|| {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {human_pos} of {human_len} requests");
    ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
});
static LINES_DUE: AtomicU64 = AtomicU64::new(0);

pub(crate) fn begin(what: &str) {
    BAR.set_message(what.to_owned());
    BAR.set_length(0);
    BAR.set_position(0);
}

pub(crate) fn expect(requests: usize) {
    BAR.inc_length(requests as u64);
}

/// Counts one request.
pub(crate) fn advance() {
    BAR.inc(1);
    let due = BAR.elapsed().as_secs() / SECONDS_BETWEEN_LINES;
    if LINES_DUE.fetch_max(due, Relaxed) < due && BAR.is_hidden() && !cfg!(test) {
        let (done, all) = (BAR.position(), BAR.length().unwrap_or(0));
        eprintln!("{}: {done} of {all} requests", BAR.message());
    }
}

pub(crate) fn end() {
    BAR.finish_and_clear();
}
