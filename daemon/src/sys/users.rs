//! The users of this machine.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

/// Root and the daemon's own user can read the state directory, so nothing is kept from them.
pub(crate) fn is_owner(user: u32) -> bool {
    user == 0 || user == nix::unistd::geteuid().as_raw()
}

/// The user who has the TCP socket at `client` that is connected to `port`, both on this machine.
/// The daemon's own sockets are nobody's, since any user can have it connect to itself.
pub(crate) fn of_connection(client: SocketAddr, port: u16) -> Option<u32> {
    const ESTABLISHED: &str = "01";
    let mut lines = ["tcp", "tcp6"]
        .into_iter()
        .flat_map(|table| File::open(format!("/proc/net/{table}")))
        .flat_map(|file| BufReader::new(file).lines().map_while(Result::ok));
    let user_in = |line: String| {
        let [_, local, remote, ESTABLISHED, _, _, _, user, _, inode, ..] =
            Vec::from_iter(line.split_whitespace())[..]
        else {
            return None;
        };
        let is_it = address(local)? == client && address(remote)?.port() == port;
        (is_it && !is_own_socket(inode)).then(|| user.parse().ok())?
    };
    lines.find_map(user_in)
}

fn is_own_socket(inode: &str) -> bool {
    let socket = PathBuf::from(format!("socket:[{inode}]"));
    let Ok(descriptors) = fs::read_dir("/proc/self/fd") else { return true };
    descriptors.flatten().any(|entry| fs::read_link(entry.path()).is_ok_and(|it| it == socket))
}

/// The kernel prints an address as words of 32 bits, each in the machine's own order of bytes.
fn address(text: &str) -> Option<SocketAddr> {
    let (words, port) = text.split_once(':')?;
    let word =
        |at: usize| Some(u32::from_str_radix(words.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let bytes = (0..words.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ip = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some((ip.ok()?.to_canonical(), u16::from_str_radix(port, 16).ok()?).into())
}
