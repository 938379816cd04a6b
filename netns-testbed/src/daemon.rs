//! Starting, asking and stopping one `coopcached`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::binaries::binary;
use crate::error::{Context, Error, Result};
use crate::host::namespace::Namespace;
use crate::host::tool;
use crate::wait::poll;

const TAIL_LINES: usize = 40;

/// The key that a testbed's daemons share. It is made late, so that a network needs no `coopctl`.
pub(crate) struct MeshKey {
    file: PathBuf,
    making: Mutex<()>,
}

impl MeshKey {
    pub(crate) fn new(dir: &Path) -> Self {
        Self { file: dir.join("mesh.key"), making: Mutex::default() }
    }

    pub(crate) fn file(&self) -> Result<&Path> {
        let _alone = self.making.lock().unwrap();
        if !self.file.exists() {
            // With a state directory of its own, it finds no daemon of this machine's to make the admin.
            let nowhere = self.file.with_extension("state");
            tool::run(
                Command::new(binary("coopctl")?)
                    .arg("--state-dir")
                    .arg(nowhere)
                    .arg("keygen")
                    .arg(&self.file),
            )?;
        }
        Ok(&self.file)
    }
}

pub(crate) struct Daemon {
    node: String,
    namespace: Namespace,
    state_dir: PathBuf,
    log_file: PathBuf,
    process: Mutex<Option<Child>>,
    /// In place of this workspace's.
    pub program: Mutex<Option<PathBuf>>,
    pub environment: Mutex<Vec<(String, OsString)>>,
}

impl Daemon {
    pub(crate) fn new(node: &str, namespace: Namespace, dir: &Path) -> Self {
        Self {
            node: node.to_owned(),
            namespace,
            state_dir: dir.join("state"),
            log_file: dir.join("coopcached.log"),
            process: Mutex::default(),
            program: Mutex::default(),
            environment: Mutex::default(),
        }
    }

    pub(crate) fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    pub(crate) fn launch(&self, args: &[&str]) -> Result<()> {
        let running = self.process().is_some() && self.exit_status()?.is_none();
        assert!(!running, "the daemon of {} is already running", self.node);

        let open_log = || {
            let log = File::options().create(true).append(true).open(&self.log_file);
            log.while_trying_to("open the daemon's log")
        };
        let program = self.program.lock().unwrap().clone();
        let mut command = self.namespace.command(program.map_or_else(|| binary("coopcached"), Ok)?);
        command.arg("--state-dir").arg(&self.state_dir).args(args);
        command.envs(self.environment.lock().unwrap().clone());
        command.stdout(open_log()?).stderr(open_log()?);
        *self.process() = Some(tool::spawn(&mut command)?);
        Ok(())
    }

    pub(crate) fn wait_ready(&self) -> Result<()> {
        poll(&format!("the daemon of {} answers", self.node), || {
            if let Some(status) = self.exit_status()? {
                let (node, cause) = (self.node.clone(), status.to_string());
                return Err(Error::Daemon { node, cause, log: self.log_tail() });
            }
            Ok(self.json(&["status"]).is_ok())
        })
    }

    pub(crate) fn end(&self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        let mut status = None;
        poll(&format!("the daemon of {} exits on {signal}", self.node), || {
            status = self.exit_status()?;
            Ok(status.is_some())
        })?;
        Ok(status.expect("the wait ended"))
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        self.with_child(|child| match child.try_wait()? {
            // Once reaped, the id may belong to a stranger.
            Some(_) => Ok(()),
            None => kill(Pid::from_raw(child.id().cast_signed()), signal).map_err(Into::into),
        })
        .map_err(|source| Error::Io { action: format!("send {signal}"), source })
    }

    pub(crate) fn pid(&self) -> u32 {
        self.with_child(|child| child.id())
    }

    pub(crate) fn ctl(&self) -> Result<Command> {
        let mut command = self.namespace.command(binary("coopctl")?);
        command.arg("--state-dir").arg(&self.state_dir);
        Ok(command)
    }

    pub(crate) fn json(&self, args: &[&str]) -> Result<serde_json::Value> {
        let text = tool::run(self.ctl()?.arg("--json").args(args))?;
        serde_json::from_str(&text).while_trying_to(format!("read {text:?} as JSON"))
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log_file).unwrap_or_default()).into_owned()
    }

    fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
    }

    fn exit_status(&self) -> Result<Option<ExitStatus>> {
        self.with_child(Child::try_wait).while_trying_to("check on the daemon")
    }

    fn with_child<T>(&self, action: impl FnOnce(&mut Child) -> T) -> T {
        match self.process().as_mut() {
            Some(child) => action(child),
            None => panic!("the daemon of {} was never started", self.node),
        }
    }

    fn process(&self) -> MutexGuard<'_, Option<Child>> {
        self.process.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let Some(mut child) = self.process().take() else {
            return;
        };
        if thread::panicking() {
            let state = match child.try_wait() {
                Ok(Some(status)) => status.to_string(),
                _ => "running".to_owned(),
            };
            eprintln!("--- the log of {} ({state}) ends:\n{}", self.node, self.log_tail());
        }
        let _ = child.kill();
        let _ = child.wait();
    }
}
