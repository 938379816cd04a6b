//! Fetching Debian packages without installing them.
//!
//! Installing a kernel would touch the boot loader, and installing QEMU can evict other packages.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::error::{Context, Error, Result};
use crate::host::tool;

/// The host's package sources, with lists and downloads of our own.
pub(super) struct Apt {
    dir: PathBuf,
}

impl Apt {
    pub(super) fn update(dir: PathBuf) -> Result<Self> {
        for folder in ["lists/partial", "cache/archives/partial"] {
            fs::create_dir_all(dir.join(folder)).while_trying_to("make apt's folders")?;
        }
        let apt = Self { dir };
        tool::run(apt.command("apt-get").arg("update"))?;
        Ok(apt)
    }

    /// The package that a metapackage stands for.
    pub(super) fn behind(&self, metapackage: &str) -> Result<String> {
        let listing = tool::run(self.command("apt-cache").args(["depends", metapackage]))?;
        let mut dependencies =
            listing.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
        dependencies.next().map(str::to_owned).ok_or_else(|| Error::Tool {
            command: format!("apt-cache depends {metapackage}"),
            output: "it names no package".to_owned(),
        })
    }

    /// What installing `package` would add to this host.
    pub(super) fn missing_for(&self, package: &str) -> Result<Vec<String>> {
        let simulation = ["install", "--simulate", "--no-install-recommends", package];
        let plan = tool::run(self.command("apt-get").args(simulation))?;
        let names = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
        Ok(names.map(str::to_owned).collect())
    }

    pub(super) fn unpack(&self, packages: &[String], destination: &Path) -> Result<()> {
        let downloads = tempfile::tempdir_in(&self.dir).while_trying_to("make a folder")?;
        tool::run(self.command("apt-get").arg("download").args(packages).current_dir(&downloads))?;
        for archive in fs::read_dir(&downloads).while_trying_to("list the downloads")? {
            let archive = archive.while_trying_to("list the downloads")?.path();
            tool::run(Command::new("dpkg-deb").arg("--extract").arg(archive).arg(destination))?;
        }
        Ok(())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env("LC_ALL", "C");
        for option in [
            format!("Dir::State::Lists={}", self.dir.join("lists").display()),
            format!("Dir::Cache={}", self.dir.join("cache").display()),
            "Acquire::Retries=3".to_owned(),
        ] {
            command.arg("-o").arg(option);
        }
        command
    }
}
