//! Finding the project's own programs.

use std::env;
use std::path::PathBuf;

use crate::error::{Context, Error, Result};

/// The path of a program of this workspace: beside the running one, or one folder up, since Cargo
/// keeps tests in `deps/`.
pub fn binary(name: &str) -> Result<PathBuf> {
    let this = env::current_exe().while_trying_to("find the running program")?;
    let mut candidates = this.ancestors().skip(1).take(2).map(|dir| dir.join(name));
    candidates.find(|path| path.is_file()).ok_or(Error::MissingBinary { name: name.to_owned() })
}
