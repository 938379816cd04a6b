//! Running this program again, in QEMU.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use nix::sys::signal::Signal;

use super::image::Image;
use crate::error::{Context, Error, Result};
use crate::host::janitor::Janitor;
use crate::host::tool;

/// Set in the guest, to the folder that it shares with the host. `init.sh` mounts it.
pub(super) const MARKER: &str = "NETNS_TESTBED_GUEST";
const SHARED_FOLDER: &str = "/guest/job";
const TEMPORARY_FOLDER: &str = "/guest/tmp";

/// Prefixes of the variables that the guest inherits. The job is a file, so secrets stay out of it.
const INHERITED: [&str; 8] =
    ["PATH", "HOME", "TERM", "NO_COLOR", "RUST_", "COOP", "CARGO_MANIFEST_", "CARGO_BIN_EXE_"];

const KERNEL_ARGUMENTS: &str =
    "console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off cryptomgr.notests no_timer_check";

/// One boot of the guest, which has no network card and sees the host's files read-only.
pub(super) struct Job {
    janitor: Janitor,
}

impl Job {
    /// Returns the job, and the QEMU command that does it. The guest's console is its stdio.
    pub(super) fn prepare(args: &[OsString]) -> Result<(Self, Command)> {
        let image = Image::obtain()?;
        let job = Self { janitor: Janitor::hire()? };
        let script = script(args).while_trying_to("find the running program")?;
        fs::write(job.dir().join("run"), script).while_trying_to("write the guest's job")?;

        let mut qemu = image.qemu();
        // Emulation is slower than KVM but works everywhere, inside other virtual machines too.
        qemu.args(["-accel", "tcg", "-cpu", "qemu64", "-smp", "1", "-m", "2G", "-no-reboot"]);
        qemu.args(["-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio"]);
        qemu.arg("-kernel").arg(image.dir.join("vmlinuz")).args(["-append", KERNEL_ARGUMENTS]);
        qemu.arg("-initrd").arg(image.pack_initrd(job.dir())?);
        share(&mut qemu, "host", Path::new("/"), "readonly=on,multidevs=remap");
        share(&mut qemu, "image", &image.dir, "readonly=on,multidevs=remap");
        share(&mut qemu, "job", job.dir(), "multidevs=remap");
        // SIGTERM lets QEMU put the terminal back as it was.
        tool::die_with_this_thread(&mut qemu, Signal::SIGTERM);
        Ok((job, qemu))
    }

    /// The host's side of the shared folder.
    pub(super) fn dir(&self) -> &Path {
        self.janitor.dir()
    }

    /// The program's exit code, once QEMU has ended.
    pub(super) fn exit_code(&self) -> Result<u8> {
        let status = fs::read_to_string(self.dir().join("status")).unwrap_or_default();
        status.trim().parse().map_err(|_| Error::GuestStopped)
    }
}

fn share(qemu: &mut Command, tag: &str, dir: &Path, options: &str) {
    let path = dir.to_string_lossy().replace(',', ",,");
    qemu.arg("-virtfs");
    qemu.arg(format!("local,mount_tag={tag},path={path},security_model=none,{options}"));
}

/// A shell script that starts this program with `args`, in the current folder.
fn script(args: &[OsString]) -> std::io::Result<Vec<u8>> {
    let mut words: Vec<OsString> =
        vec!["/usr/bin/env".into(), "-C".into(), env::current_dir()?.into()];
    let ours = [(MARKER, SHARED_FOLDER), ("TMPDIR", TEMPORARY_FOLDER)];
    let inherited = env::vars_os().filter(|(name, _)| {
        INHERITED.iter().any(|prefix| name.as_bytes().starts_with(prefix.as_bytes()))
    });
    for (name, value) in inherited.chain(ours.map(|(name, value)| (name.into(), value.into()))) {
        words.push([name, value].join(OsStr::new("=")));
    }
    words.push(env::current_exe()?.into());
    words.extend_from_slice(args);

    let mut script = b"exec".to_vec();
    for word in words {
        let pieces: Vec<_> = word.as_bytes().split(|&byte| byte == b'\'').collect();
        script.extend([b" '", pieces.join(&br"'\''"[..]).as_slice(), b"'"].concat());
    }
    Ok(script)
}
