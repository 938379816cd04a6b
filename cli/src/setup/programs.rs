//! Finding the user's tools and asking them things. No registry's address is written here: each
//! tool knows its own.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use nix::unistd::{AccessFlags, access};

use crate::accounts;

/// A small machine takes a good part of this to start Python.
const TIME_TO_ANSWER: Duration = Duration::from_secs(120);

pub(super) fn in_home(path: &str) -> PathBuf {
    accounts::home().join(path)
}

pub(super) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// What the variable `own` names, or else `path` in the folder that XDG's variable does.
fn place(own: &str, (xdg, usual): (&str, &str), path: &str) -> PathBuf {
    let folder = || variable(xdg).map_or_else(|| in_home(usual), PathBuf::from);
    variable(own).map_or_else(|| folder().join(path), PathBuf::from)
}

pub(super) fn config_file(own: &str, path: &str) -> PathBuf {
    place(own, ("XDG_CONFIG_HOME", ".config"), path)
}

pub(super) fn cache_folder(own: &str, path: &str) -> PathBuf {
    place(own, ("XDG_CACHE_HOME", ".cache"), path)
}

pub(super) fn data_folder(own: &str, path: &str) -> PathBuf {
    place(own, ("XDG_DATA_HOME", ".local/share"), path)
}

/// Installers put programs in places that a user's PATH has only after the next login.
pub(super) fn find(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain([".local/bin", ".cargo/bin"].map(in_home));
    let is_program = |file: &PathBuf| file.is_file() && access(file, AccessFlags::X_OK).is_ok();
    folders
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join(program))
        .find(is_program)
}

pub(super) fn has(program: &str) -> bool {
    find(program).is_some()
}

/// A command that no project's settings affect, and that downloads nothing.
pub(super) fn command(program: &str, args: &[impl AsRef<OsStr>]) -> Command {
    let mut command = Command::new(find(program).unwrap_or(program.into()));
    // A wide terminal keeps a URL in a help text on one line.
    command.args(args).current_dir("/").env("COLUMNS", "500").envs([
        ("COREPACK_ENABLE_NETWORK", "0"),
        ("HF_HUB_OFFLINE", "1"),
        ("RUSTUP_AUTO_INSTALL", "0"),
        ("UV_OFFLINE", "1"),
        ("npm_config_update_notifier", "false"),
    ]);
    command
}

pub(super) fn outcome(command: &mut Command) -> Option<(bool, [String; 2])> {
    crate::child::outcome(command, TIME_TO_ANSWER)
}

pub(super) fn output_of(command: &mut Command) -> Option<String> {
    outcome(command).and_then(|(has_succeeded, [output, _])| has_succeeded.then_some(output))
}

pub(super) fn output(program: &str, args: &[&str]) -> Option<String> {
    output_of(&mut command(program, args))
}

/// The first URL in a text.
pub(super) fn url_in(text: &str) -> Option<String> {
    let start = ["https://", "http://"].into_iter().filter_map(|scheme| text.find(scheme)).min()?;
    text[start..].split(|c: char| c.is_whitespace() || "\"'`<>)".contains(c)).next().map(Into::into)
}

/// What `read` makes of the first text in a program's own bytes that begins with `start` and suits it.
pub(super) fn built_into(
    program: &str,
    start: &str,
    read: impl Fn(&str) -> Option<String>,
) -> Option<String> {
    let bytes = fs::read(find(program)?).ok()?;
    let places = bytes.windows(start.len()).enumerate().filter(|(_, it)| *it == start.as_bytes());
    places
        .map(|(at, _)| &bytes[at..bytes.len().min(at + 128)])
        .find_map(|it| read(it.utf8_chunks().next()?.valid()))
}

/// Whether this user could make or replace the file.
pub(super) fn may_write(path: &Path) -> bool {
    let folder = path.ancestors().skip(1).find(|folder| folder.exists());
    folder.is_some_and(|folder| access(folder, AccessFlags::W_OK).is_ok())
}
