//! A kernel with radios, for hosts whose own has none.

mod apt;
mod image;
mod job;

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{env, fs, thread};

use job::{Job, MARKER};

use crate::error::{Context, Error, Result, must};
use crate::host::kernel::Module;
use crate::host::tool;
use crate::host::turn::Turn;

const TIME_LIMIT: Duration = Duration::from_secs(600);

/// The file by which a test in the guest proves that it ran: a filter that matches no test passes.
const PROOF: &str = "ran";

/// Whether this process runs in the testbed's QEMU guest.
pub fn in_guest() -> bool {
    env::var_os(MARKER).is_some()
}

/// Whether the running kernel has `mac80211_hwsim` and `batman_adv`, which this loads.
pub fn radios_available() -> bool {
    in_guest() || (Module::HWSIM.load().is_ok() && Module::BATMAN.load().is_ok())
}

/// Runs the body of a `#[test]` on a kernel with radios and batman-adv.
///
/// If the host's kernel is not one, this boots a guest and runs the whole test again in it, for ten
/// minutes at most. So call it once, from the test's own thread, around all that the test does.
#[track_caller]
pub fn with_radios(test: impl FnOnce()) {
    on_radios(false, test);
}

/// Like [`with_radios`], but a guest waits until this process has no other, and no testbed.
#[track_caller]
pub fn with_radios_alone(test: impl FnOnce()) {
    on_radios(true, test);
}

/// Runs the body of a `#[test]` in the guest whatever the host's kernel has, alone and for `time_limit`
/// at most. It is for tests that must change the machine.
#[track_caller]
pub fn with_guest(time_limit: Duration, test: impl FnOnce()) {
    here_or_in_guest(in_guest(), true, time_limit, test);
}

#[track_caller]
fn on_radios(alone: bool, test: impl FnOnce()) {
    here_or_in_guest(radios_available(), alone, TIME_LIMIT, test);
}

#[track_caller]
fn here_or_in_guest(is_here: bool, alone: bool, time_limit: Duration, test: impl FnOnce()) {
    if !is_here {
        let _turn = Turn::wait(alone);
        return must(run_current_test_in_guest(time_limit));
    }
    if let Some(shared) = env::var_os(MARKER) {
        must(fs::write(Path::new(&shared).join(PROOF), "").while_trying_to("report to the host"));
    }
    test();
}

/// Runs this program with the same arguments in the guest, on this terminal, for its exit code.
pub fn rerun_in_guest() -> Result<u8> {
    let (job, mut qemu) = Job::prepare(&env::args_os().skip(1).collect::<Vec<_>>())?;
    tool::spawn(&mut qemu)?.wait().while_trying_to("wait for QEMU")?;
    job.exit_code()
}

fn run_current_test_in_guest(time_limit: Duration) -> Result<()> {
    let name = thread::current().name().unwrap_or_default().to_owned();
    let args = [&name, "--exact", "--include-ignored", "--nocapture", "--color=never"];
    let (job, mut qemu) = Job::prepare(&args.map(OsString::from))?;

    let (console, writer) = io::pipe().while_trying_to("make a pipe")?;
    let errors = writer.try_clone().while_trying_to("share a pipe")?;
    let mut child = tool::spawn(qemu.stdin(Stdio::null()).stdout(writer).stderr(errors))?;
    // It holds the pipe's writing ends, which would keep the console from ever ending.
    drop(qemu);

    let (running, ended) = mpsc::channel::<()>();
    let timed_out = thread::scope(|scope| {
        scope.spawn(move || {
            relay(console);
            drop(running);
        });
        let timed_out = ended.recv_timeout(time_limit) == Err(RecvTimeoutError::Timeout);
        let _ = child.kill();
        let _ = child.wait();
        timed_out
    });

    if timed_out {
        return Err(Error::Timeout { what: "the guest ends".to_owned(), after: time_limit });
    }
    if job.exit_code()? != 0 {
        return Err(Error::FailedInGuest { test: name });
    }
    if !job.dir().join(PROOF).exists() {
        return Err(Error::Unsupported("call `with_radios` from the thread of a #[test]"));
    }
    Ok(())
}

/// Goes through `println!`, which the test harness captures.
fn relay(console: io::PipeReader) {
    for line in BufReader::new(console).split(b'\n').map_while(Result::ok) {
        println!("guest | {}", String::from_utf8_lossy(&line).trim_end());
    }
}
