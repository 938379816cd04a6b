//! Reading an export's entries, and finding the next object after some damage.

use bytes::{Buf, Bytes, BytesMut};
use coopcache_proto::codec;
use coopcache_proto::object::CHUNK_SIZE;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{ExportEntry, MAX_ENTRY};
use crate::cache::{Chunks, Ingest};
use crate::store::Chunk;

const LENGTH: usize = 4;

pub(super) struct ExportReader<R> {
    source: R,
    buffer: BytesMut,
    /// The bytes that were part of no sound entry.
    pub skipped: u64,
}

impl<R: AsyncRead + Unpin> ExportReader<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, buffer: BytesMut::new(), skipped: 0 }
    }

    /// The next `count` bytes, which stay unread.
    pub(super) async fn peek(&mut self, count: usize) -> Option<&[u8]> {
        while self.buffer.len() < count {
            self.buffer.reserve(count.max(64 * 1024));
            self.source.read_buf(&mut self.buffer).await.ok().filter(|&read| read > 0)?;
        }
        Some(&self.buffer[..count])
    }

    pub(super) fn advance(&mut self, count: usize) {
        self.buffer.advance(count);
    }

    /// The entry that starts here, if one does that proves itself, and where its value and its data end.
    async fn sound_entry(&mut self) -> Option<(ExportEntry, usize, usize)> {
        let [length @ .., variant] =
            *self.peek(LENGTH + 1).await?.first_chunk::<{ LENGTH + 1 }>()?;
        let length = Some(u32::from_be_bytes(length))
            .filter(|length| (1..=MAX_ENTRY).contains(length) && variant <= 2)?;
        let start = LENGTH + length as usize;
        let entry: ExportEntry = codec::decode(&self.peek(start).await?[LENGTH..]).ok()?;
        let (is_sound, end) = match &entry {
            _ if codec::encode(&entry).len() != length as usize => return None,
            ExportEntry::Head { signed, .. } => (signed.is_authentic(), start),
            ExportEntry::Chunk { length, .. } if u64::from(*length) > CHUNK_SIZE => return None,
            ExportEntry::Chunk { seal, length } => {
                let end = start + *length as usize;
                (blake3::hash(&self.peek(end).await?[start..]) == seal.hash, end)
            }
            // A body may well have these few bytes in it.
            ExportEntry::End => (self.peek(start + 1).await.is_none(), start),
        };
        is_sound.then_some((entry, start, end))
    }

    /// The next sound entry, with a chunk's bytes.
    pub(super) async fn next(&mut self) -> Option<(ExportEntry, Bytes)> {
        loop {
            if let Some((entry, start, end)) = self.sound_entry().await {
                return Some((entry, self.buffer.split_to(end).freeze().slice(start..)));
            }
            self.peek(1).await?;
            self.advance(1);
            self.skipped += 1;
            tokio::task::consume_budget().await;
        }
    }
}

impl<R: AsyncRead + Unpin + Send> Chunks for ExportReader<R> {
    /// Whatever stands in the place of a chunk is left unread, since it may be the next object.
    async fn chunk(&mut self, _: &Ingest, _index: u32) -> Option<Chunk> {
        let (ExportEntry::Chunk { seal, .. }, start, end) = self.sound_entry().await? else {
            return None;
        };
        Some(Chunk { seal, data: self.buffer.split_to(end).freeze().slice(start..) })
    }
}
