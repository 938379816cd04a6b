//! What the node that fetched an object signs: its head, and each of its chunks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::identity::{Signature, Statement};
use crate::{Identity, NodeId, ObjectKey, codec};

/// The length of every chunk but an object's last.
pub const CHUNK_SIZE: u64 = 256 * 1024;
/// Stands for "to the end" in a range of chunks.
pub const OPEN_END: u32 = u32::MAX;
/// Chunk numbers have 32 bits, which allows just under a pebibyte.
pub const MAX_LENGTH: u64 = (OPEN_END as u64 - 1) * CHUNK_SIZE;
/// A download this few chunks short of what a reader needs is worth waiting for.
pub const NEAR: u32 = 16;

const CHUNK_DOMAIN: &str = "coopcache 1 chunk";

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
    pub headers: Vec<(String, Vec<u8>)>,
    /// The reply's age in seconds when it was signed.
    pub age: u64,
    /// No reply at all, but a note that the URL has variants, chosen by the `Vary` in `headers`.
    pub vary_marker: bool,
}

impl Statement for Head {
    const DOMAIN: &'static str = "coopcache 1 head";
}

impl Head {
    pub fn chunks(&self) -> Range<u32> {
        chunks_of(&(0..self.length.unwrap_or(u64::MAX)))
    }

    /// How many bytes `chunk` must have; 0 past the end.
    pub fn chunk_len(&self, chunk: u32) -> usize {
        self.length.unwrap_or(u64::MAX).saturating_sub(offset_of(chunk)).min(CHUNK_SIZE) as usize
    }
}

/// A node's word that it got a chunk from the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    pub signer: NodeId,
    pub hash: [u8; 32],
    signature: Signature,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadChunk {
    #[error("a chunk has the wrong length")]
    Length,
    #[error("a chunk does not match its hash")]
    Hash,
    #[error("a chunk's signature is not its signer's")]
    Signature,
}

impl Seal {
    pub const ENCODED_LEN: usize = 128;

    pub fn new(identity: &Identity, head: &Head, chunk: u32, data: &[u8]) -> Self {
        let hash = *blake3::hash(data).as_bytes();
        let signature = identity.sign_bytes(CHUNK_DOMAIN, &sealed_bytes(head, chunk, &hash));
        Self { signer: identity.id(), hash, signature }
    }

    pub fn check(&self, head: &Head, chunk: u32, data: &[u8]) -> Result<(), BadChunk> {
        let signed = sealed_bytes(head, chunk, &self.hash);
        if data.len() != head.chunk_len(chunk) {
            Err(BadChunk::Length)
        } else if blake3::hash(data) != self.hash {
            Err(BadChunk::Hash)
        } else if !self.signer.has_signed(CHUNK_DOMAIN, &signed, &self.signature) {
            Err(BadChunk::Signature)
        } else {
            Ok(())
        }
    }
}

/// The key is signed too, or a holder could pass one object's chunks off as another's.
fn sealed_bytes(head: &Head, chunk: u32, hash: &[u8; 32]) -> Vec<u8> {
    codec::encode(&(head.key, head.version, chunk, hash))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seal_fits_one_chunk_of_one_version_of_one_object() {
        let key = ObjectKey::of("http://example.test/a");
        let head = Head {
            key,
            url: String::new(),
            version: Version::new(&key, b"1"),
            length: Some(2 * CHUNK_SIZE),
            status: 200,
            headers: Vec::new(),
            age: 0,
            vary_marker: false,
        };
        let data = vec![1; CHUNK_SIZE as usize];
        let seal = Seal::new(&Identity::from_secret(&[1; 32]), &head, 0, &data);
        assert_eq!(codec::encode(&seal).len(), Seal::ENCODED_LEN);
        assert_eq!(seal.check(&head, 0, &data), Ok(()));
        assert_eq!(seal.check(&head, 0, &data[1..]), Err(BadChunk::Length));
        assert_eq!(seal.check(&head, 0, &vec![2; data.len()]), Err(BadChunk::Hash));

        let newer = Head { version: Version::new(&key, b"2"), ..head.clone() };
        let other = Head { key: ObjectKey::of("http://example.test/b"), ..head.clone() };
        let framed = Seal { signer: Identity::from_secret(&[2; 32]).id(), ..seal };
        for (seal, head, chunk) in
            [(seal, &head, 1), (seal, &newer, 0), (seal, &other, 0), (framed, &head, 0)]
        {
            assert_eq!(seal.check(head, chunk, &data), Err(BadChunk::Signature));
        }
    }
}
