//! Making sure that the daemon and its client are built.

use std::env;
use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use crate::Result;

const PROGRAMS: [&str; 2] = ["coopcached", "coopctl"];

/// Under `cargo run`, which builds only this program, builds the others with the same profile.
pub(crate) fn ensure_built() -> Result<()> {
    if let (Some(cargo), Some(package)) = (env::var_os("CARGO"), env::var_os("CARGO_MANIFEST_DIR"))
    {
        // `cargo test` sets those variables too, for the package whose test started us.
        if env::var("CARGO_PKG_NAME").is_ok_and(|name| name == env!("CARGO_PKG_NAME")) {
            build(&cargo, Path::new(&package))?;
        }
    }
    for program in PROGRAMS {
        netns_testbed::binary(program)?;
    }
    Ok(())
}

fn build(cargo: &OsStr, package: &Path) -> Result<()> {
    let this = env::current_exe()?;
    let folder = this.parent().ok_or("this program is in no folder")?;
    let profile = folder.file_name().filter(|&name| name != "debug").unwrap_or("dev".as_ref());

    let mut build = Command::new(cargo);
    build.args(["build", "--workspace", "--profile"]).arg(profile);
    build.arg("--manifest-path").arg(package.join("Cargo.toml"));
    build.arg("--target-dir").arg(folder.parent().unwrap_or(folder));
    build.args(PROGRAMS.iter().flat_map(|program| ["--bin", program]));
    // Build scripts that watch these would be run again, now and at the next plain `cargo build`.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            build.env_remove(&name);
        }
    }
    if !build.status()?.success() {
        return Err(format!("cargo could not build {}", PROGRAMS.join(" and ")).into());
    }
    Ok(())
}
