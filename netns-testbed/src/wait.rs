//! Waiting on conditions.

use std::thread;
use std::time::{Duration, Instant};

use crate::error::{Error, Result, must};

/// Only a failing test waits this long, so it is sized for an emulated guest on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Polls `condition` until it holds, and panics with `what` if it has not after 90 seconds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    must(poll(what, || Ok(condition())));
}

/// Like [`wait_until`], for a condition that can fail.
pub(crate) fn poll(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    let mut pause = FIRST_PAUSE;
    while !condition()? {
        if start.elapsed() > PATIENCE {
            return Err(Error::Timeout { what: what.to_owned(), after: PATIENCE });
        }
        thread::sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    Ok(())
}
