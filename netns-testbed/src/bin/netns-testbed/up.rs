//! `up`: a mesh to play with, or to run a script against.

use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs, iter, thread};

use netns_testbed::{
    PROXY, Resource, Signal, Testbed, binary, die_with_this_thread, in_guest, seeded_bytes,
};

use crate::network::Network;
use crate::{Result, programs};

const SAMPLE_PATH: &str = "/sample";
const SAMPLE_BYTES: usize = 8 << 20;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    network: Network,

    /// Build only the network, and start no daemon
    #[arg(long)]
    no_daemons: bool,

    /// Run this with the nodes' commands on its PATH and with SAMPLE_URL set, and exit as it does
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let daemons = !options.no_daemons;
    if daemons {
        programs::ensure_built()?;
    }
    options.network.run(|bed| {
        bed.origin().put(SAMPLE_PATH, Resource::new(seeded_bytes(0, SAMPLE_BYTES)));
        if daemons {
            bed.try_start_all(&[])?;
        }
        bed.start_outages();
        let commands = write_node_commands(bed, daemons)?;
        let url = bed.origin().url(SAMPLE_PATH);
        match options.command.as_slice() {
            [program, args @ ..] => run_command(Command::new(program).args(args), &commands, &url),
            // No other terminal can reach into the guest, so it gets a shell of its own.
            [] if in_guest() => {
                println!("\nIn this shell, try:\n");
                print_examples(&url, daemons);
                println!("\n`exit` or Ctrl-C removes everything.");
                run_command(&mut Command::new("sh"), &commands, &url)
            }
            [] => {
                println!(
                    "\nAs root in another terminal, try:\n\n  PATH={}:$PATH",
                    commands.display()
                );
                print_examples(&url, daemons);
                println!("\nCtrl-C removes everything.");
                loop {
                    thread::park();
                }
            }
        }
    })
}

fn print_examples(url: &str, daemons: bool) {
    println!("  n0 ip address");
    println!("  n0 curl -sS -D - -o /dev/null {url}");
    if daemons {
        println!("  n0-ctl status");
    }
}

/// Writes `nI`, which runs a command in a node, and `nI-ctl`. Returns their folder.
fn write_node_commands(bed: &Testbed, daemons: bool) -> Result<PathBuf> {
    let folder = bed.dir().join("bin");
    fs::create_dir(&folder)?;
    let proxy = if daemons { PROXY } else { "" };
    for node in bed.nodes() {
        // A command that outlived its shell would keep the node's namespace alive.
        let enter = format!("setpriv --pdeathsig KILL nsenter --net={}", node.namespace_path());
        let environment = format!("env -u no_proxy -u NO_PROXY http_proxy={proxy}");
        write_script(&folder.join(node.name()), &format!("{enter} {environment}"))?;
        if daemons {
            let ctl =
                format!("{} --state-dir {}", quoted(&binary("coopctl")?), quoted(node.state_dir()));
            write_script(&folder.join(format!("{}-ctl", node.name())), &format!("{enter} {ctl}"))?;
        }
    }
    Ok(folder)
}

fn write_script(path: &Path, command: &str) -> Result<()> {
    fs::write(path, format!("#!/bin/sh\nexec {command} \"$@\"\n"))?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(0o755))?)
}

fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}

fn run_command(command: &mut Command, node_commands: &Path, url: &str) -> Result<ExitCode> {
    let inherited = env::var_os("PATH").unwrap_or_default();
    let path = iter::once(node_commands.to_owned()).chain(env::split_paths(&inherited));
    command.env("PATH", env::join_paths(path)?).env("SAMPLE_URL", url);
    die_with_this_thread(command, Signal::SIGKILL);

    let status = command
        .status()
        .map_err(|error| format!("cannot run {}: {error}", command.get_program().display()))?;
    // As a shell reports it.
    let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default());
    Ok(ExitCode::from(code as u8))
}
