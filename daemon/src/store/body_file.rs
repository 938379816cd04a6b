//! The file of one object. It says all about itself, so the index can be rebuilt from it.
//!
//! ```text
//! magic | room for the head (u32) | head length (u32) | check | head ... | slot 0 | slot 1 | ...
//! slot: seal | check | chunk
//! ```
//!
//! Slots have a fixed stride, so chunks can arrive in any order; missing ones are holes.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use coopcache_proto::codec;
use coopcache_proto::content::{CHUNK_SIZE, Seal};

use crate::object::{Chunk, Kept};

const MAGIC: &[u8; 8] = b"coopobj1";
const CHECK_LEN: usize = 8;
const PREAMBLE_LEN: usize = 16 + CHECK_LEN;
/// Lets a 304 add a few fields without moving the body.
const HEAD_SLACK: usize = 512;
const MAX_HEAD_ROOM: usize = 128 * 1024;
const SLOT_PREFIX_LEN: usize = Seal::ENCODED_LEN + CHECK_LEN;
const BLOCK: u64 = 4096;
/// About what an object takes in the index and in its folder.
const INDEX_SHARE: u64 = 512;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Damage {
    #[error("its file is cut short")]
    Short,
    #[error("its file does not match its hash")]
    Altered,
    #[error("the disk failed: {0}")]
    Disk(io::Error),
}

impl From<io::Error> for Damage {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Short } else { Self::Disk(error) }
    }
}

#[derive(Clone)]
pub(crate) struct BodyFile {
    pub id: u64,
    file: Arc<File>,
    head_room: usize,
}

fn check(parts: &[&[u8]]) -> [u8; CHECK_LEN] {
    let hash = blake3::hash(&parts.concat());
    std::array::from_fn(|i| hash.as_bytes()[i])
}

impl BodyFile {
    pub(super) fn head_room_for(kept: &Kept) -> usize {
        codec::encode(kept).len() + HEAD_SLACK
    }

    /// The disk space that an object takes with so many bytes of its body.
    pub(super) fn footprint(head_room: usize, body: u64) -> u64 {
        let seals = body.div_ceil(CHUNK_SIZE) * SLOT_PREFIX_LEN as u64;
        ((PREAMBLE_LEN + head_room) as u64 + seals + body).next_multiple_of(BLOCK) + INDEX_SHARE
    }

    pub(super) fn head_room(&self) -> usize {
        self.head_room
    }

    pub(super) fn create(path: &Path, id: u64, kept: &Kept) -> io::Result<Self> {
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        let created = Self { id, file: Arc::new(file), head_room: Self::head_room_for(kept) };
        created.write_head(kept).map(|()| created)
    }

    pub(super) fn open(path: &Path, id: u64) -> Result<(Self, Kept), Damage> {
        // On a disk that has gone read-only, what is there can still be served.
        let file =
            File::options().read(true).write(true).open(path).or_else(|_| File::open(path))?;
        let mut preamble = [0; PREAMBLE_LEN];
        file.read_exact_at(&mut preamble, 0)?;
        let number =
            |at: usize| u32::from_le_bytes(std::array::from_fn(|i| preamble[at + i])) as usize;
        let (head_room, length) = (number(8), number(12));
        if !preamble.starts_with(MAGIC) || head_room > MAX_HEAD_ROOM || length > head_room {
            return Err(Damage::Altered);
        }
        let mut head = vec![0; length];
        file.read_exact_at(&mut head, PREAMBLE_LEN as u64)?;
        let kept = codec::decode(&head)
            .ok()
            .filter(|_| preamble.ends_with(&check(&[&preamble[..16], &head])));
        Ok((Self { id, file: Arc::new(file), head_room }, kept.ok_or(Damage::Altered)?))
    }

    pub(super) fn write_head(&self, kept: &Kept) -> io::Result<()> {
        let head = codec::encode(kept);
        if head.len() > self.head_room {
            return Err(io::Error::other("its headers have outgrown their room"));
        }
        let sizes = [self.head_room, head.len()].map(|size| (size as u32).to_le_bytes());
        let start = [MAGIC, sizes.as_flattened()].concat();
        self.file.write_all_at(&[&start[..], &check(&[&start, &head]), &head].concat(), 0)
    }

    pub(super) fn write_chunk(&self, index: u32, chunk: &Chunk) -> io::Result<()> {
        let mut prefix = codec::encode(&chunk.seal);
        prefix.extend(self.slot_check(index, &prefix));
        self.file.write_all_at(&prefix, self.slot(index))?;
        self.file.write_all_at(&chunk.data, self.slot(index) + SLOT_PREFIX_LEN as u64)
    }

    pub(super) fn read_chunk(
        &self,
        index: u32,
        length: usize,
        verify: bool,
    ) -> Result<Chunk, Damage> {
        let mut slot = vec![0; SLOT_PREFIX_LEN + length];
        self.file.read_exact_at(&mut slot, self.slot(index))?;
        let (sealed, checked) = slot[..SLOT_PREFIX_LEN].split_at(Seal::ENCODED_LEN);
        let seal: Seal = codec::decode(sealed).map_err(|_| Damage::Altered)?;
        if verify
            && (checked != self.slot_check(index, sealed)
                || blake3::hash(&slot[SLOT_PREFIX_LEN..]) != seal.hash)
        {
            return Err(Damage::Altered);
        }
        Ok(Chunk { seal, data: Bytes::from(slot).slice(SLOT_PREFIX_LEN..) })
    }

    /// How many slots the file reaches into.
    pub(super) fn slots(&self) -> io::Result<u32> {
        let body = self.file.metadata()?.len().saturating_sub(self.slot(0));
        Ok(u32::try_from(body.div_ceil(SLOT_PREFIX_LEN as u64 + CHUNK_SIZE)).unwrap_or(u32::MAX))
    }

    /// Ties a seal to its place, which is cheaper to verify than its signature.
    fn slot_check(&self, index: u32, seal: &[u8]) -> [u8; CHECK_LEN] {
        check(&[&self.id.to_le_bytes(), &index.to_le_bytes(), seal])
    }

    fn slot(&self, index: u32) -> u64 {
        (PREAMBLE_LEN + self.head_room) as u64
            + u64::from(index) * (SLOT_PREFIX_LEN as u64 + CHUNK_SIZE)
    }
}
