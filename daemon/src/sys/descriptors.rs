//! Sharing out the file descriptors, so that neither clients nor open objects can use them all.

use std::num::NonZeroUsize;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// These are reserved for the mesh's sockets, the databases and the control socket.
const KEPT_BACK: usize = 32;
/// A client needs its own socket, the origin's and a file.
const PER_CLIENT: usize = 3;
const MAX_CLIENTS: usize = 4096;
const MAX_OPEN_OBJECTS: usize = 256;
const MAX_GREETING: usize = 128;
/// Each follower has a connection for each object, and a class may want dozens from one fetcher.
const MEMBERS: (usize, usize) = (128, 2048);

/// Raises the soft limit, which is usually 1,024, to the hard limit.
pub(crate) fn raise_limit() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}

/// An eighth of the descriptors. The limit is read each time, since others can change it.
fn eighth() -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
    usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(KEPT_BACK) / 8
}

pub(crate) fn for_clients() -> usize {
    (eighth() * 6 / PER_CLIENT).clamp(2, MAX_CLIENTS)
}

/// Connections to the mesh's port that have proved nothing yet.
pub(crate) fn for_greetings() -> usize {
    eighth().clamp(2, MAX_GREETING)
}

pub(crate) fn for_members() -> usize {
    eighth().clamp(MEMBERS.0, MEMBERS.1)
}

pub(crate) fn for_open_objects() -> NonZeroUsize {
    NonZeroUsize::new(eighth().min(MAX_OPEN_OBJECTS)).unwrap_or(NonZeroUsize::MIN)
}

/// Whether the daemon is short of descriptors or memory, which says nothing of a disk or a peer.
pub(crate) fn is_shortage(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}
