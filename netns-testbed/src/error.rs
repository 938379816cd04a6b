//! What can go wrong, and what to do about it.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

/// The result of setting something up.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a testbed could not be built or run.
#[derive(thiserror::Error)]
#[allow(missing_docs, reason = "each message is its variant's description")]
pub enum Error {
    #[error("making network namespaces needs root: run this with sudo")]
    NotRoot,

    #[error("`{program}` is not installed: install the package {package}")]
    MissingTool { program: String, package: String },

    #[error("`{name}` is not beside this program: run `cargo build --workspace` first")]
    MissingBinary { name: String },

    #[error("the kernel has no {0} module: run this inside `with_radios`, whose guest has it")]
    MissingModule(&'static str),

    #[error("{0}")]
    Unsupported(&'static str),

    #[error("`{command}` failed: {output}")]
    Tool { command: String, output: String },

    #[error("{}, line {line}: {problem}", path.display())]
    Topology { path: PathBuf, line: usize, problem: String },

    #[error("the daemon of {node} did not start ({cause}); its log ends:\n{log}")]
    Daemon { node: String, cause: String, log: String },

    #[error("the QEMU guest stopped before its job ended: see its output above")]
    GuestStopped,

    #[error("{test} failed in the QEMU guest: see its output above")]
    FailedInGuest { test: String },

    #[error("gave up after {} s of waiting until {what}", after.as_secs())]
    Timeout { what: String, after: Duration },

    #[error("cannot {action}: {source}")]
    Io { action: String, source: io::Error },
}

// Tests unwrap, and the advice in a message is worth more there than the variant's fields.
impl std::fmt::Debug for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

/// Names the action that a system error interrupted.
pub(crate) trait Context<T> {
    fn while_trying_to(self, action: impl Into<String>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn while_trying_to(self, action: impl Into<String>) -> Result<T> {
        self.map_err(|source| Error::Io { action: action.into(), source: source.into() })
    }
}

/// Fails the calling test, for the steps of a scenario.
#[track_caller]
pub(crate) fn must<T>(result: Result<T>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}
