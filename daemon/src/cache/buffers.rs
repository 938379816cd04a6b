//! What each stage of a download draws on the budgets before it begins.

use coopcache_proto::object::CHUNK_SIZE;
use http::Version;

use crate::origin::most_buffered;
use crate::sys::{DESCRIPTORS, Lease, MEMORY, Shortage};

/// Until a reply's head has come: a socket and a file, and the state of the search and the request.
pub(crate) async fn for_request() -> Result<[Lease; 2], Shortage> {
    Ok([DESCRIPTORS.draw(2).await?, MEMORY.draw(16 * 1024).await?])
}

fn at_most(length: Option<u64>, bound: usize) -> usize {
    length.map_or(bound, |length| length.min(bound as u64) as usize)
}

/// The memory for a body that only passes through.
pub(super) fn for_relay(length: Option<u64>, version: Version) -> usize {
    at_most(length, most_buffered(version))
}

/// The memory for a body that is cut into chunks: the one that is coming, and its tail. Whole chunks
/// that wait for a reader are counted as they come. `version` is `None` for a member.
pub(super) fn for_download(length: Option<u64>, version: Option<Version>) -> usize {
    2 * at_most(length, CHUNK_SIZE as usize)
        + version.map_or(0, |version| for_relay(length, version))
}

/// The chunks of an object that is not stored which a client that has paused holds.
pub(super) fn for_waiting_chunks(length: Option<u64>) -> usize {
    at_most(length, 3 * CHUNK_SIZE as usize)
}
