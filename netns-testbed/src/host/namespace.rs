//! Anonymous network namespaces.
//!
//! They have no name under `/run/netns`, so the kernel frees each one, with its interfaces and
//! rules, when the last descriptor and process in it are gone.

use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{io, panic, thread};

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

use crate::error::{Context, Error, Result};
use crate::host::janitor::Janitor;
use crate::host::tool;

const PROXY_VARIABLES: [&str; 5] =
    ["http_proxy", "https_proxy", "ftp_proxy", "all_proxy", "no_proxy"];

/// A handle on a network namespace.
#[derive(Clone)]
pub(crate) struct Namespace {
    handle: Arc<File>,
    process_group: i32,
}

impl Namespace {
    /// Makes a namespace whose processes `janitor` will end. New interfaces in it have no IPv6.
    pub(crate) fn new(janitor: &Janitor) -> Result<Self> {
        let handle = on_new_thread(|| {
            match unshare(CloneFlags::CLONE_NEWNET) {
                Err(Errno::EPERM) => return Err(Error::NotRoot),
                result => result.while_trying_to("make a network namespace")?,
            }
            File::open("/proc/thread-self/ns/net").while_trying_to("open the new namespace")
        })?;
        let namespace = Self { handle: Arc::new(handle), process_group: janitor.group() };
        namespace.sysctl(&[
            ("ipv6/conf/default/disable_ipv6", "1"),
            // IPv4 settings are inherited from the host, which may well be a router.
            ("ipv4/ip_forward", "0"),
        ])?;
        Ok(namespace)
    }

    /// A path that `ip`, `iw` and `nsenter` take in place of a name.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.handle.as_raw_fd())
    }

    /// A number that no other living namespace has. The kernel hands them out in sequence.
    pub(crate) fn id(&self) -> Result<u32> {
        let inode = self.handle.metadata().while_trying_to("identify a namespace")?.ino();
        Ok(inode as u32)
    }

    /// Runs `work` on a thread inside. Sockets that it opens stay inside for good.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            setns(&self.handle, CloneFlags::CLONE_NEWNET).expect("its maker may enter a namespace");
            work()
        })
    }

    /// A command that runs inside, and ends with the testbed at the latest.
    #[allow(unsafe_code)]
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        // Outside the terminal's foreground group, reading the terminal would stop the child.
        command.process_group(self.process_group).stdin(Stdio::null());
        for variable in PROXY_VARIABLES {
            command.env_remove(variable).env_remove(variable.to_uppercase());
        }
        let handle = Arc::clone(&self.handle);
        // SAFETY: `move_into` makes only system calls, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(move || move_into(&handle)) };
        command
    }

    /// Runs a tool, given as words with spaces between them.
    pub(crate) fn run(&self, line: &str) -> Result<String> {
        self.feed(line, "")
    }

    /// Like [`Self::run`], with `input` on standard input.
    pub(crate) fn feed(&self, line: &str, input: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let program = words.next().expect("a command line starts with a program");
        tool::feed(self.command(program).args(words), input)
    }

    /// Runs `ip` commands, one on each line, in one process.
    pub(crate) fn ip(&self, script: &str) -> Result<()> {
        self.feed("ip -batch -", script).map(drop)
    }

    /// Writes settings under `/proc/sys/net`.
    pub(crate) fn sysctl(&self, settings: &[(impl AsRef<str> + Sync, &str)]) -> Result<()> {
        self.enter(|| {
            settings.iter().try_for_each(|(key, value)| {
                let path = format!("/proc/sys/net/{}", key.as_ref());
                fs::write(&path, value).while_trying_to(format!("set {path}"))
            })
        })
    }
}

/// Moves a freshly forked child into a namespace, and makes its `/sys/class/net` agree.
fn move_into(namespace: &File) -> io::Result<()> {
    const NONE: Option<&CStr> = None;
    setns(namespace, CloneFlags::CLONE_NEWNET)?;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, c"/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    mount(Some(c"sysfs"), c"/sys", Some(c"sysfs"), MsFlags::empty(), NONE)?;
    Ok(())
}

/// A namespace belongs to a thread, so a throwaway thread leaves the caller where it was.
fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|p| panic::resume_unwind(p))
}
