//! An object: its names, its head, and the chunks of its body.

mod chunk_set;
mod name;
mod stored_fields;

use std::ops::Range;

use bytes::Bytes;
pub use chunk_set::ChunkSet;
pub use name::{Name, ObjectKey};
use serde::{Deserialize, Serialize};
pub use stored_fields::StoredFields;

use crate::codec::{self, Malformed, Reader};

/// The length of every chunk but an object's last.
pub const CHUNK_SIZE: u64 = 256 * 1024;
/// Stands for "to the end" in a range of chunks.
pub const OPEN_END: u32 = u32::MAX;
/// Chunk numbers have 32 bits, which allows just under a pebibyte.
pub const MAX_LENGTH: u64 = (OPEN_END as u64 - 1) * CHUNK_SIZE;
/// A download this few chunks short of what a reader needs is worth waiting for.
pub const NEAR: u32 = 16;

/// The chunks that hold a range of bytes.
pub fn chunks_of(bytes: &Range<u64>) -> Range<u32> {
    let clamp = |chunk: u64| u32::try_from(chunk).unwrap_or(OPEN_END);
    clamp(bytes.start / CHUNK_SIZE)..clamp(bytes.end.div_ceil(CHUNK_SIZE))
}

pub fn offset_of(chunk: u32) -> u64 {
    u64::from(chunk) * CHUNK_SIZE
}

/// Chunks with the same version belong to the same bytes, whoever fetched them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version(pub [u8; 16]);

impl Version {
    /// `proof` is a strong validator or a digest, which other fetches will see too; or, lacking
    /// both, random bytes, which none will.
    pub fn new(key: &ObjectKey, proof: &[u8]) -> Self {
        let hash = blake3::derive_key("coopcache 1 version", &[&key.0, proof].concat());
        Self(codec::prefix(&hash))
    }
}

/// Everything about a reply but its body. It is signed apart, since a 304 changes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub key: ObjectKey,
    pub url: String,
    pub version: Version,
    /// Unknown until a reply without `Content-Length` has ended.
    pub length: Option<u64>,
    pub status: u16,
    pub headers: StoredFields,
    /// The reply's age in seconds when it was signed.
    pub age: u64,
    /// Marks a head that is no reply, but says that the URL varies by the `Vary` in `headers`.
    pub vary_marker: bool,
}

impl Head {
    pub(crate) fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let reader = &mut Reader::new(bytes);
        let key = ObjectKey(reader.array()?);
        let url = reader.text()?.to_owned();
        let version = Version(reader.array()?);
        let ((length, status), headers) = (reader.value()?, StoredFields::read(reader, bytes)?);
        let (age, vary_marker) = reader.value()?;
        Ok(Self { key, url, version, length, status, headers, age, vary_marker })
    }

    pub fn chunks(&self) -> Range<u32> {
        chunks_of(&(0..self.length.unwrap_or(u64::MAX)))
    }

    /// How many bytes `chunk` must have; 0 past the end.
    pub fn chunk_len(&self, chunk: u32) -> usize {
        self.length.unwrap_or(u64::MAX).saturating_sub(offset_of(chunk)).min(CHUNK_SIZE) as usize
    }
}
