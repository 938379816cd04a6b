//! The file of an object that is too large to be packed. It says all about itself, so the index
//! can be rebuilt from it.
//!
//! ```text
//! preamble | head ... | slot 0 | slot 1 | ... | preamble | later head
//! preamble: magic | room for the head (u32) | head length (u32) | check
//! slot: seal | check | chunk
//! ```
//!
//! Slots have a fixed stride, so chunks can arrive in any order; missing ones are holes.
//! Once the body is whole the first head is not written again. A later one follows the body, where
//! it has any room that it needs, and where a power cut that tears it costs only a revalidation.

use std::fs::File;
use std::io::{self, IoSliceMut, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use coopcache_proto::Seal;
use coopcache_proto::object::CHUNK_SIZE;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::{ReadWriteFlags, preadv2};

use super::{Chunk, Kept, Meta};
use crate::sys::{DESCRIPTORS, Lease, budget, descriptors};
use crate::types::FileSpan;

const MAGIC: &[u8; 8] = b"coopobj1";
pub(super) const CHECK_LEN: usize = 8;
const PREAMBLE_LEN: usize = 16 + CHECK_LEN;
/// Lets a head gain its length and a few fields while the body is still coming.
const HEAD_SLACK: usize = 512;
const MAX_HEAD_ROOM: usize = 128 * 1024;
const SLOT_PREFIX_LEN: usize = Seal::ENCODED_LEN + CHECK_LEN;
/// This much is read when a file is opened, which covers a usual head.
const START: usize = 4096;
const HASHED_AT_ONCE: usize = 32 * 1024;
pub(super) const BLOCK: u64 = 4096;
/// About what an object takes in the index and in its folder.
const INDEX_SHARE: u64 = 768;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Damage {
    #[error("it has been erased")]
    Erased,
    #[error("its file is cut short")]
    Short,
    #[error("its file does not match its hash")]
    Altered,
    #[error("the disk failed: {0}")]
    Disk(io::Error),
}

impl Damage {
    /// Whether the trouble is the daemon's, and nothing need be wrong with the object.
    pub(super) fn is_passing(&self) -> bool {
        matches!(self, Self::Disk(error) if descriptors::is_shortage(error))
    }
}

impl From<io::Error> for Damage {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Short } else { Self::Disk(error) }
    }
}

/// Differs after any change to a file, whoever made it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Revision([i128; 3]);

pub(crate) struct BodyFile {
    pub id: u64,
    file: Arc<File>,
    head_room: usize,
    /// The bytes that follow the body.
    later_head: AtomicUsize,
    _descriptor: Lease,
}

pub(super) fn check(parts: &[&[u8]]) -> [u8; CHECK_LEN] {
    let hash = if let [all] = parts { blake3::hash(all) } else { blake3::hash(&parts.concat()) };
    std::array::from_fn(|i| hash.as_bytes()[i])
}

impl BodyFile {
    pub(super) fn head_room_for(head: usize) -> usize {
        head + HEAD_SLACK
    }

    /// The disk space that an object takes with so many bytes of its body.
    pub(super) fn footprint(head_room: usize, body: u64) -> u64 {
        let seals = body.div_ceil(CHUNK_SIZE) * SLOT_PREFIX_LEN as u64;
        ((PREAMBLE_LEN + head_room) as u64 + seals + body).next_multiple_of(BLOCK) + INDEX_SHARE
    }

    /// What the file takes for heads.
    pub(super) fn head_room(&self) -> usize {
        self.head_room + self.later_head.load(Relaxed)
    }

    pub(super) fn create(path: &Path, id: u64, kept: &Kept) -> io::Result<Self> {
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        let created = Self::new(file, id, Self::head_room_for(kept.encode().len()));
        created.write_first_head(kept).map(|()| created)
    }

    fn new(file: File, id: u64, head_room: usize) -> Self {
        Self {
            id,
            file: Arc::new(file),
            head_room,
            later_head: 0.into(),
            _descriptor: DESCRIPTORS.take(1),
        }
    }

    pub(super) fn open(path: &Path, id: u64) -> Result<(Meta, Self), Damage> {
        // On a disk that has gone read-only, what is there can still be served.
        let file =
            File::options().read(true).write(true).open(path).or_else(|_| File::open(path))?;
        let mut start = Vec::new();
        (&file).take(START as u64).read_to_end(&mut start)?;
        let rest_of_head = (PREAMBLE_LEN + Self::sizes_in(&start)?.1).saturating_sub(start.len());
        (&file).take(rest_of_head as u64).read_to_end(&mut start)?;
        Self::from_start(file, id, &start, ReadWriteFlags::empty())
    }

    /// Opens a file only if the kernel can do so from memory, which is quicker than another thread.
    pub(super) fn open_at_once(path: &Path, id: u64) -> Option<(Meta, Self)> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC;
        let file = File::from(openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok()?);
        let mut start = [0; START];
        let count =
            preadv2(&file, &mut [IoSliceMut::new(&mut start)], 0, ReadWriteFlags::NOWAIT).ok()?;
        // A short read may also mean that the rest is not in memory.
        let is_all_there = count == START || file.metadata().ok()?.len() == count as u64;
        is_all_there
            .then(|| Self::from_start(file, id, &start[..count], ReadWriteFlags::NOWAIT).ok())?
    }

    /// The room for the head, and its length.
    fn sizes_in(start: &[u8]) -> Result<(usize, usize), Damage> {
        let preamble: &[u8; PREAMBLE_LEN] = start.first_chunk().ok_or(Damage::Short)?;
        let number =
            |at: usize| u32::from_le_bytes(std::array::from_fn(|i| preamble[at + i])) as usize;
        let (head_room, length) = (number(8), number(12));
        let is_sound =
            preamble.starts_with(MAGIC) && head_room <= MAX_HEAD_ROOM && length <= head_room;
        is_sound.then_some((head_room, length)).ok_or(Damage::Altered)
    }

    /// The head that `bytes` start with, and the room for it.
    fn head_in(bytes: &[u8]) -> Result<(Meta, usize), Damage> {
        let (head_room, length) = Self::sizes_in(bytes)?;
        let head = bytes.get(PREAMBLE_LEN..PREAMBLE_LEN + length).ok_or(Damage::Short)?;
        let kept = Kept::decode(&head.to_vec().into())
            .filter(|_| bytes[16..PREAMBLE_LEN] == check(&[&bytes[..16], head]));
        Ok((kept.and_then(Meta::read).ok_or(Damage::Altered)?, head_room))
    }

    fn from_start(
        file: File,
        id: u64,
        start: &[u8],
        flags: ReadWriteFlags,
    ) -> Result<(Meta, Self), Damage> {
        let (mut meta, head_room) = Self::head_in(start)?;
        let file = Self::new(file, id, head_room);
        if let Some(length) = meta.head.length {
            let after = file.after_body(length, start, flags)?;
            file.later_head.store(after.len(), Relaxed);
            meta = match Self::head_in(&after) {
                Ok((later, _))
                    if later.has_same_bytes(&meta.head) && later.head.length.is_some() =>
                {
                    later
                }
                _ if after.is_empty() => meta,
                _ => meta.expired(),
            };
        }
        Ok((meta, file))
    }

    fn end_of_body(&self, length: u64) -> u64 {
        self.slot(0) + length.div_ceil(CHUNK_SIZE) * SLOT_PREFIX_LEN as u64 + length
    }

    fn after_body(&self, length: u64, start: &[u8], flags: ReadWriteFlags) -> io::Result<Vec<u8>> {
        let end = self.end_of_body(length);
        if start.len() < START {
            return Ok(start.get(end.min(START as u64) as usize..).unwrap_or_default().into());
        }
        let count = self
            .file
            .metadata()?
            .len()
            .saturating_sub(end)
            .min((PREAMBLE_LEN + MAX_HEAD_ROOM) as u64);
        let mut after = vec![0; count as usize];
        if flags.is_empty() {
            self.file.read_exact_at(&mut after, end)?;
        } else if count > 0
            && preadv2(&*self.file, &mut [IoSliceMut::new(&mut after)], end, flags)? < after.len()
        {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(after)
    }

    fn framed(head: &[u8], room: usize) -> Vec<u8> {
        let sizes = [room, head.len()].map(|size| (size as u32).to_le_bytes());
        let start = [MAGIC, sizes.as_flattened()].concat();
        [&start[..], &check(&[&start, head]), head].concat()
    }

    fn write_first_head(&self, kept: &Kept) -> io::Result<()> {
        let head = kept.encode();
        if head.len() > self.head_room {
            return Err(io::Error::other("its headers have outgrown their room"));
        }
        self.file.write_all_at(&Self::framed(&head, self.head_room), 0)
    }

    /// `before` is the head that the file has so far.
    pub(super) fn write_head(&self, before: &Meta, kept: &Kept, is_whole: bool) -> io::Result<()> {
        let head = kept.encode();
        let goes_last =
            is_whole || head.len() > self.head_room || self.later_head.load(Relaxed) > 0;
        let Some(length) = before.head.length.filter(|_| goes_last && head.len() <= MAX_HEAD_ROOM)
        else {
            return self.write_first_head(kept);
        };
        // Should the later head be torn, the first must not admit more clients than it did.
        if kept.privacy != before.kept.privacy {
            self.write_first_head(kept)?;
        }
        let framed = Self::framed(&head, head.len());
        self.later_head.fetch_max(framed.len(), Relaxed);
        self.file.write_all_at(&framed, self.end_of_body(length))
    }

    pub(super) fn write_chunk(&self, index: u32, chunk: &Chunk) -> io::Result<()> {
        let mut prefix = chunk.seal.to_bytes().to_vec();
        prefix.extend(self.slot_check(index, &prefix));
        // The prefix goes last, so that a chunk cut off by a crash shows without being hashed.
        self.file.write_all_at(&chunk.data, self.data(index))?;
        self.file.write_all_at(&prefix, self.slot(index))
    }

    pub(super) fn read_chunk(&self, index: u32, length: usize) -> Result<Chunk, Damage> {
        let mut slot = vec![0; SLOT_PREFIX_LEN + length];
        self.file.read_exact_at(&mut slot, self.slot(index))?;
        let mut data = budget::counted(slot);
        let seal = self.seal_in(index, &data.split_to(SLOT_PREFIX_LEN))?;
        let is_intact = blake3::hash(&data) == seal.hash;
        if is_intact { Ok(Chunk { seal, data }) } else { Err(Damage::Altered) }
    }

    /// Checks a chunk without keeping it in memory.
    pub(super) fn check_chunk(&self, index: u32, length: usize) -> Result<(), Damage> {
        let (seal, mut hasher, mut buffer) =
            (self.seal(index)?, blake3::Hasher::new(), [0; HASHED_AT_ONCE]);
        for done in (0..length).step_by(HASHED_AT_ONCE) {
            let part = &mut buffer[..HASHED_AT_ONCE.min(length - done)];
            self.file.read_exact_at(part, self.data(index) + done as u64)?;
            hasher.update(part);
        }
        if hasher.finalize() == seal.hash { Ok(()) } else { Err(Damage::Altered) }
    }

    pub(super) fn has_chunk(&self, index: u32, length: usize) -> bool {
        let reaches_its_end =
            || self.file.metadata().is_ok_and(|it| it.len() >= self.data(index) + length as u64);
        self.seal(index).is_ok() && reaches_its_end()
    }

    pub(super) fn span(&self, index: u32, length: usize) -> FileSpan {
        FileSpan { file: self.file.clone(), offset: self.data(index), length }
    }

    pub(super) fn revision(&self) -> Option<Revision> {
        // With 32 bits rustix calls `dlsym`, which crashes a static program on MIPS.
        if cfg!(target_pointer_width = "32") {
            let facts = self.file.metadata().ok()?;
            let size = facts.size().cast_signed();
            return Some(Revision([facts.ctime().into(), facts.ctime_nsec().into(), size.into()]));
        }
        // Every hit asks, and the standard library's `statx` would look up an empty path first.
        let facts = rustix::fs::fstat(&self.file).ok()?;
        Some(Revision([facts.st_ctime.into(), facts.st_ctime_nsec.into(), facts.st_size.into()]))
    }

    fn seal(&self, index: u32) -> Result<Seal, Damage> {
        let mut prefix = [0; SLOT_PREFIX_LEN];
        self.file.read_exact_at(&mut prefix, self.slot(index))?;
        self.seal_in(index, &prefix)
    }

    fn seal_in(&self, index: u32, prefix: &[u8]) -> Result<Seal, Damage> {
        let (sealed, checked) = prefix.split_first_chunk().ok_or(Damage::Short)?;
        let is_sound = checked == self.slot_check(index, sealed);
        is_sound.then(|| Seal::from_bytes(sealed)).ok_or(Damage::Altered)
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

    fn data(&self, index: u32) -> u64 {
        self.slot(index) + SLOT_PREFIX_LEN as u64
    }

    fn slot(&self, index: u32) -> u64 {
        (PREAMBLE_LEN + self.head_room) as u64
            + u64::from(index) * (SLOT_PREFIX_LEN as u64 + CHUNK_SIZE)
    }
}
