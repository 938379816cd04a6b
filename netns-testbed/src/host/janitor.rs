//! Cleaning up however the owner ends: by a drop, a panic, Ctrl-C or `kill -9`.
//!
//! No handler runs on `SIGKILL`, and `PR_SET_PDEATHSIG` fires when the spawning *thread* ends.
//! What the kernel always does is close a dead process's pipes. So two shells wait on pipes:
//!
//! ```text
//! owner --pipe--> leader: kills its process group --pipe--> sweeper: removes the folder
//! ```

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::error::{Context, Result};
use crate::host::tool;

const LEADER: &str = "read -r _; kill -s KILL 0";
// A killed process may still finish the call that it is in, and so create one last file.
const SWEEPER: &str = r#"read -r _; rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }"#;

/// A scratch folder and a process group, neither of which outlives this value or this process.
pub(crate) struct Janitor {
    dir: PathBuf,
    leader: Child,
    sweeper: Child,
}

impl Janitor {
    pub(crate) fn hire() -> Result<Self> {
        let dir = tempfile::Builder::new()
            .prefix("testbed-")
            .tempdir()
            .while_trying_to("make a scratch folder")?;
        let mut leader = tool::spawn(shell(LEADER).stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let leader_alive = leader.stdout.take().expect("stdout is piped");
        let sweeper = tool::spawn(shell(SWEEPER).arg(dir.path()).stdin(leader_alive))?;
        Ok(Self { dir: dir.keep(), leader, sweeper })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// The process group that will be killed.
    pub(crate) fn group(&self) -> i32 {
        self.leader.id().cast_signed()
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // `wait` closes the child's standard input first, which is the leader's cue.
        let _ = self.leader.wait();
        let _ = self.sweeper.wait();
    }
}

/// A shell in a process group of its own, out of reach of the Ctrl-C that ends its owner.
fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script, "testbed-janitor"]).process_group(0);
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command
}
