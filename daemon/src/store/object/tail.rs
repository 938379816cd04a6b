//! The starts of chunks that are still arriving, which readers need not wait for.

use std::collections::BTreeMap;

use bytes::Bytes;
use coopcache_proto::object::CHUNK_SIZE;

use crate::sys::budget;
use crate::types::Via;

#[derive(Default)]
pub(crate) struct Tails {
    by_chunk: BTreeMap<u32, Tail>,
    /// How often bytes have turned out to differ from those that were shown in their place.
    retractions: u64,
}

#[derive(Default)]
struct Tail {
    bytes: Vec<u8>,
    /// How many of them this node has had from the origin itself. Only those are passed to members.
    own: usize,
}

impl Tails {
    /// Shows `start` as the start of a chunk. One source has given all of it, and has shown it
    /// before up to `from`. Returns how many bytes are new.
    pub(super) fn show(&mut self, chunk: u32, start: &[u8], from: usize, via: Via) -> usize {
        let tail = self.by_chunk.entry(chunk).or_default();
        let overlap = from.min(tail.bytes.len())..start.len().min(tail.bytes.len());
        if tail.bytes.get(overlap.clone()) != start.get(overlap) {
            self.retractions += 1;
            *tail = Tail::default();
        }
        let new = start.get(tail.bytes.len()..).unwrap_or_default();
        // Growing by doubling would overshoot a chunk.
        if start.len() > CHUNK_SIZE as usize / 4 {
            tail.bytes.reserve_exact((CHUNK_SIZE as usize).saturating_sub(tail.bytes.len()));
        }
        tail.bytes.extend_from_slice(new);
        if via == Via::Origin && tail.bytes.get(tail.own..start.len()) == start.get(tail.own..) {
            tail.own = tail.own.max(start.len());
        }
        new.len()
    }

    /// The whole chunk has come, and has been checked.
    pub(crate) fn settle(&mut self, chunk: u32, data: &[u8]) {
        let shown = self.by_chunk.remove(&chunk).unwrap_or_default().bytes;
        self.retractions += u64::from(!data.starts_with(&shown));
    }

    pub(crate) fn retractions(&self) -> u64 {
        self.retractions
    }

    pub(crate) fn len(&self, chunk: u32) -> usize {
        self.by_chunk.get(&chunk).map_or(0, |tail| tail.bytes.len())
    }

    /// For a client: the bytes from `offset` on, if there are any.
    pub(crate) fn read(&self, chunk: u32, offset: usize) -> Option<Bytes> {
        copy(self.by_chunk.get(&chunk)?.bytes.get(offset..)?)
    }

    /// For a member: the bytes from `offset` on that this node has had from the origin itself.
    pub(crate) fn read_own(&self, chunk: u32, offset: usize) -> Option<Bytes> {
        let tail = self.by_chunk.get(&chunk)?;
        copy(tail.bytes.get(offset..tail.own)?)
    }

    pub(super) fn retain(&mut self, is_needed: impl Fn(u32) -> bool) {
        self.by_chunk.retain(|&chunk, _| is_needed(chunk));
    }
}

fn copy(bytes: &[u8]) -> Option<Bytes> {
    (!bytes.is_empty()).then(|| budget::counted(bytes.to_vec()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_source_goes_on_where_the_first_stopped_and_only_our_own_bytes_go_to_members() {
        let mut tails = Tails::default();
        assert_eq!(tails.show(0, b"abcd", 0, Via::Peer), 4);
        assert_eq!(tails.show(0, b"ab", 0, Via::Origin), 0);
        assert_eq!(
            (tails.read(0, 1).unwrap(), tails.read_own(0, 0).unwrap()),
            ("bcd".into(), "ab".into())
        );
        assert_eq!(tails.show(0, b"abcdef", 2, Via::Origin), 2);
        tails.settle(0, b"abcdefg");
        assert_eq!((tails.retractions(), tails.read(0, 0)), (0, None));
    }

    #[test]
    fn bytes_that_differ_from_those_shown_are_a_retraction() {
        let mut tails = Tails::default();
        tails.show(0, b"evil", 0, Via::Peer);
        tails.show(0, b"go", 0, Via::Origin);
        assert_eq!((tails.retractions(), tails.read(0, 0).unwrap()), (1, "go".into()));
        tails.show(1, b"evil", 0, Via::Peer);
        tails.settle(1, b"good and whole");
        assert_eq!(tails.retractions(), 2);
    }
}
