//! Sharing out the file descriptors, so that no one use can have them all.

use std::num::NonZeroUsize;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{DESCRIPTORS, MEMORY};

/// These are outside the budget: for the mesh's sockets, the databases and the control socket.
const KEPT_BACK: usize = 40;
/// About what a connection takes in buffers and state.
pub(crate) const MEMORY_PER_CONNECTION: usize = 24 * 1024;
const MAX_CLIENTS: usize = 4096;
const MAX_OPEN_OBJECTS: usize = 256;
const MAX_GREETING: usize = 128;
/// Each follower has a connection for each object, and a class may want dozens from one fetcher.
const MEMBERS: (usize, usize) = (128, 2048);

/// Raises the soft limit, which is usually 1,024, to the hard limit.
pub(crate) fn raise_limit() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    review_limit();
}

/// Others can change the limit while the daemon runs.
fn review_limit() {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
    DESCRIPTORS.resize(usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(KEPT_BACK));
}

fn eighth() -> usize {
    DESCRIPTORS.size() / 8
}

/// Connections alone may take at most half of the memory.
fn connections_in_memory() -> usize {
    MEMORY.size() / 2 / MEMORY_PER_CONNECTION
}

pub(crate) fn has_room_for_client(clients: usize) -> bool {
    review_limit();
    clients < 2
        || (clients < MAX_CLIENTS.min(connections_in_memory())
            && DESCRIPTORS.used() < DESCRIPTORS.size())
}

/// Connections to the mesh's port that have proved nothing yet.
pub(crate) fn has_room_for_greeting(greeting: usize) -> bool {
    review_limit();
    greeting < eighth().clamp(2, MAX_GREETING)
}

pub(crate) fn for_members() -> usize {
    eighth().min(connections_in_memory() / 4).clamp(MEMBERS.0, MEMBERS.1)
}

pub(crate) fn for_open_objects() -> NonZeroUsize {
    NonZeroUsize::new(eighth().min(MAX_OPEN_OBJECTS)).unwrap_or(NonZeroUsize::MIN)
}

/// Whether the daemon is short of descriptors or memory, which says nothing of a disk or a peer.
pub(crate) fn is_shortage(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}
