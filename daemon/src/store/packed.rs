//! A small object, *packed* into one slot of a slab. A file of its own would take several times
//! the disk and the time.
//!
//! ```text
//! check | head length (u32) | rewrites (u32) | seal | head | body
//! ```
//!
//! It is written once it is whole, and never changed: with a new head it goes into another slot.

use bytes::Bytes;
use coopcache_proto::Seal;

use super::body_file::{CHECK_LEN, check};
use super::slabs::{Slot, TAKEN_PER_SPARE};
use super::{Chunk, Damage, Kept, Meta};

/// The sizes of the slots. They are part of the format.
pub(super) const SIZES: [usize; 12] =
    [512, 768, 1024, 1408, 1792, 2304, 3072, 4096, 5376, 7168, 9216, 12288];
const SEAL_AT: usize = CHECK_LEN + 8;
const HEAD_AT: usize = SEAL_AT + Seal::ENCODED_LEN;
/// Lets a head gain a few fields, and still fit into the largest slot.
const HEAD_SLACK: usize = 512;

#[derive(Clone)]
pub(crate) struct Packed {
    pub(super) slot: Slot,
    /// `None` if the body is empty. Its hash has been checked.
    pub(super) chunk: Option<Chunk>,
    /// Tells the later of two slots that a crash has left.
    pub(super) rewrites: u32,
}

/// The size of the slot for a head and a body of these lengths, unless they need a file.
pub(super) fn size_for(head: usize, body: u64) -> Option<usize> {
    slot_for(head + HEAD_SLACK, body).and(slot_for(head, body))
}

/// The same for an object that is packed already, whose head may take up the slack.
pub(super) fn slot_for(head: usize, body: u64) -> Option<usize> {
    let length = usize::try_from(body).ok()?.checked_add(HEAD_AT + head)?;
    SIZES.into_iter().find(|&size| length <= size)
}

/// The disk space of a slot, with its share of the free ones.
pub(super) fn space(size: usize) -> u64 {
    size as u64 + size as u64 / TAKEN_PER_SPARE
}

pub(super) fn encode(kept: &Kept, chunk: Option<&Chunk>, rewrites: u32) -> Vec<u8> {
    let (head, body) = (kept.encode(), chunk.map_or(&[][..], |chunk| &chunk.data));
    let mut bytes = Vec::with_capacity(size_for(head.len(), body.len() as u64).unwrap_or(0));
    bytes.resize(CHECK_LEN, 0);
    bytes.extend([head.len() as u32, rewrites].map(u32::to_le_bytes).as_flattened());
    bytes.extend(chunk.map_or([0; Seal::ENCODED_LEN], |chunk| chunk.seal.to_bytes()));
    bytes.extend(head);
    let check = check(&[&bytes[CHECK_LEN..]]);
    bytes[..CHECK_LEN].copy_from_slice(&check);
    bytes.extend(body);
    bytes
}

pub(super) fn decode(slot: Slot, bytes: Bytes) -> Result<(Meta, Packed), Damage> {
    let start: &[u8; HEAD_AT] = bytes.first_chunk().ok_or(Damage::Short)?;
    let number = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| start[at + i]));
    let (body_at, rewrites) =
        (HEAD_AT.saturating_add(number(CHECK_LEN) as usize), number(CHECK_LEN + 4));
    if body_at == HEAD_AT {
        return Err(Damage::Erased);
    }
    let checked = bytes.get(CHECK_LEN..body_at).filter(|it| check(&[it]) == start[..CHECK_LEN]);
    let meta = checked.and_then(|_| Meta::read(Kept::decode(&bytes.slice(HEAD_AT..body_at))?));
    let (meta, seal) = meta.zip(start.last_chunk().map(Seal::from_bytes)).ok_or(Damage::Altered)?;
    let length = meta.head.length.filter(|&length| length <= (bytes.len() - body_at) as u64);
    let data = bytes.slice(body_at..body_at + length.ok_or(Damage::Altered)? as usize);
    let chunk = (!data.is_empty()).then_some(Chunk { seal, data });
    if chunk.as_ref().is_some_and(|chunk| blake3::hash(&chunk.data) != seal.hash) {
        return Err(Damage::Altered);
    }
    Ok((meta, Packed { slot, chunk, rewrites }))
}
