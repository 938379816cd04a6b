//! Where the state directory, the configuration and the control socket are.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use coopcache_proto::ObjectKey;

pub const CONTROL_SOCKET: &str = "control.sock";
const SYSTEM_STATE: &str = "/var/lib/coopcache";
const SYSTEM_CONFIG: &str = "/etc/coopcache/coopcached.toml";

fn user_dir(variable: &str, in_home: &str) -> Option<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|dir| dir.is_absolute());
    Some(set.or_else(|| Some(std::env::home_dir()?.join(in_home)))?.join("coopcache"))
}

/// This user's default state directory, and then the other place where a daemon may be running.
pub fn state_dirs() -> Vec<PathBuf> {
    let mut dirs = Vec::from_iter(user_dir("XDG_STATE_HOME", ".local/state"));
    dirs.insert(if nix::unistd::geteuid().is_root() { 0 } else { dirs.len() }, SYSTEM_STATE.into());
    dirs
}

/// The configuration that is read when none is named, if there is one.
pub fn default_config() -> Option<PathBuf> {
    let own = user_dir("XDG_CONFIG_HOME", ".config").map(|dir| dir.join("coopcached.toml"));
    own.into_iter().chain([SYSTEM_CONFIG.into()]).find(|file| file.exists())
}

/// Binds or connects to the control socket. A socket's address holds only 107 bytes, so a deep
/// directory is reached through a descriptor.
pub fn at_control_socket<T>(
    state_dir: &Path,
    open: impl FnOnce(PathBuf) -> io::Result<T>,
) -> io::Result<T> {
    let path = state_dir.join(CONTROL_SOCKET);
    if path.as_os_str().len() < 108 {
        return open(path);
    }
    let dir = File::open(state_dir)?;
    open(format!("/proc/self/fd/{}/{CONTROL_SOCKET}", dir.as_raw_fd()).into())
}

/// Where users who cannot enter the state directory find its daemon. The address is abstract, so it
/// needs no place on a disk, and anyone could take it: clients must check whom they have reached.
pub fn public_socket(state_dir: &Path) -> io::Result<SocketAddr> {
    let dir = state_dir.canonicalize().or_else(|_| std::path::absolute(state_dir))?;
    let hash = format!("{:?}", ObjectKey::of(dir.to_string_lossy().trim_end_matches('/')));
    SocketAddr::from_abstract_name(format!("coopcache-{hash:.32}"))
}
