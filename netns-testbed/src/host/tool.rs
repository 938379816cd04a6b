//! Running the system's tools.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread;

use nix::sys::prctl;
use nix::sys::signal::Signal;

use crate::error::{Context, Error, Result};

/// Starts `command`, and names the package to install if its program is missing.
pub(crate) fn spawn(command: &mut Command) -> Result<Child> {
    let program = command.get_program().to_string_lossy().into_owned();
    match command.spawn() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(Error::MissingTool { package: package_of(&program).to_owned(), program })
        }
        result => result.while_trying_to(format!("start {program}")),
    }
}

/// Runs `command` to a successful end and returns what it printed.
pub(crate) fn run(command: &mut Command) -> Result<String> {
    feed(command, "")
}

/// Like [`run`], with `input` on standard input.
pub(crate) fn feed(command: &mut Command, input: &str) -> Result<String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    die_with_this_thread(command, Signal::SIGKILL);
    let mut child = spawn(command)?;
    let mut stdin = child.stdin.take().expect("stdin is piped");
    let output = thread::scope(|scope| {
        // A tool that stops reading has failed, and its exit status says so better.
        scope.spawn(move || stdin.write_all(input.as_bytes()));
        child.wait_with_output()
    })
    .while_trying_to(format!("wait for {}", describe(command)))?;

    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(Error::Tool {
            command: describe(command),
            output: format!("{} ({})", complaint.trim(), output.status),
        });
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Has the child get `signal` when the calling thread ends, which must therefore wait for it.
#[allow(unsafe_code)]
pub fn die_with_this_thread(command: &mut Command, signal: Signal) {
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || Ok(prctl::set_pdeathsig(signal)?)) };
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

fn package_of(program: &str) -> &str {
    match program {
        "ip" | "tc" => "iproute2",
        "nft" => "nftables",
        "depmod" | "modprobe" => "kmod",
        "apt-get" | "apt-cache" => "apt",
        "dpkg-deb" => "dpkg",
        same => same,
    }
}
