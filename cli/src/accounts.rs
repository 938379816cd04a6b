//! Acting for another user: the one who has called sudo, or each in turn.
//!
//! Root never touches a user's files or runs a user's tools itself. It runs `coopctl` again as that
//! user, so that all stays theirs, and no link of theirs can lead root anywhere.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs, io};

use nix::unistd::{Uid, User, initgroups, setgid, setuid};
use serde::de::DeserializeOwned;

use crate::context::Context;
use crate::{Error, child};

const USUAL_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// The user who has become root by sudo or doas.
pub(crate) fn caller() -> Option<User> {
    let by_number =
        || User::from_uid(Uid::from_raw(env::var("SUDO_UID").ok()?.parse().ok()?)).ok()?;
    let by_name = |variable| User::from_name(&env::var(variable).ok()?).ok()?;
    let user = by_number().or_else(|| ["SUDO_USER", "DOAS_USER"].into_iter().find_map(by_name));
    user.filter(|user| Uid::effective().is_root() && !user.uid.is_root())
}

/// The home of the user whose rights this process has. sudo may have left the caller's in `HOME`.
pub(crate) fn home() -> PathBuf {
    let of_root = caller().and_then(|_| User::from_uid(Uid::effective()).ok()?);
    of_root.map(|root| root.dir).or_else(env::home_dir).unwrap_or_default()
}

/// Every user but root who has a home. A directory service may not list its own, so `/home` is read too.
pub(crate) fn with_homes() -> Vec<User> {
    let accounts = fs::read_to_string("/etc/passwd").unwrap_or_default();
    let local = accounts.lines().filter_map(|line| line.split(':').nth(2)?.parse().ok());
    let homes = fs::read_dir("/home").into_iter().flatten().flatten();
    let owners = homes.filter_map(|home| Some(fs::metadata(home.path()).ok()?.uid()));
    let users = BTreeSet::from_iter(local.chain(owners));
    let has_home =
        |user: &User| fs::metadata(&user.dir).is_ok_and(|it| it.uid() == user.uid.as_raw());
    let others = users.into_iter().filter(|uid| *uid != 0);
    others.filter_map(|uid| User::from_uid(Uid::from_raw(uid)).ok()?).filter(has_home).collect()
}

/// The caller's variables, which tell where their tools and files are. sudo has dropped them for
/// this process, and still has them itself.
fn callers_environment(caller: &User) -> Option<BTreeMap<OsString, OsString>> {
    let parent_of = |process: &u32| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
    };
    let is_sudo = |process: &u32| {
        let name = fs::read_to_string(format!("/proc/{process}/comm")).unwrap_or_default();
        ["sudo", "sudo-rs"].contains(&name.trim())
    };
    let sudo = std::iter::successors(Some(parent_id()), parent_of).find(is_sudo)?;
    let pair = |entry: &[u8]| {
        let (name, value) = entry.split_at(entry.iter().position(|&byte| byte == b'=')?);
        Some((OsStr::from_bytes(name).into(), OsStr::from_bytes(&value[1..]).into()))
    };
    let bytes = fs::read(format!("/proc/{sudo}/environ")).ok()?;
    let variables: BTreeMap<OsString, OsString> =
        bytes.split(|&byte| byte == 0).filter_map(pair).collect();
    let home = fs::metadata(variables.get(OsStr::new("HOME"))?).ok()?;
    (home.uid() == caller.uid.as_raw()).then_some(variables)
}

/// Runs `coopctl --json ARGS` as `user`, and returns what it prints even if it has then failed.
pub(crate) fn run_as<T: DeserializeOwned>(
    user: &User,
    context: &Context,
    args: &[OsString],
    time_limit: Duration,
) -> Result<T, Error> {
    // The user may not be able to enter the folder that the program is in.
    let mut command = Command::new("/proc/self/exe");
    command
        .arg0("coopctl")
        .uid(user.uid.as_raw())
        .gid(user.gid.as_raw())
        .current_dir("/")
        .env_clear();
    let is_caller = caller().is_some_and(|caller| caller.uid == user.uid);
    match is_caller.then(|| callers_environment(user)).flatten() {
        Some(variables) => command.envs(variables),
        None => {
            let path = env::var_os("PATH").filter(|_| is_caller).unwrap_or(USUAL_PATH.into());
            command.env("PATH", path).env("HOME", &user.dir).env("SHELL", &user.shell)
        }
    };
    if let Some(dir) = &context.state_dir {
        command.arg("--state-dir").arg(std::path::absolute(dir)?);
    }
    let (_, [output, errors]) =
        child::outcome(command.arg("--json").args(args), time_limit).unwrap_or_default();
    serde_json::from_str(&output).map_err(|_| {
        let problem = Some(errors.trim_start_matches("coopctl: ")).filter(|it| !it.is_empty());
        Error::Refused(problem.unwrap_or("coopctl did not finish as that user").into())
    })
}

/// Whether the user could make a path lead anywhere, by owning it or a folder above it.
pub(crate) fn is_in_hands_of(user: &User, path: &Path) -> bool {
    let is_theirs = |place: &Path| {
        let facts = [fs::symlink_metadata(place), fs::metadata(place)];
        facts.into_iter().flatten().any(|it| it.uid() == user.uid.as_raw())
    };
    std::path::absolute(path).is_ok_and(|path| path.ancestors().any(is_theirs))
}

/// Gives root's rights up for the user's.
pub(crate) fn become_user(user: &User) -> io::Result<()> {
    initgroups(&CString::new(user.name.as_str())?, user.gid)?;
    setgid(user.gid)?;
    Ok(setuid(user.uid)?)
}
