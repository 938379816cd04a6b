//! The signatures that the node which fetched an object puts on its head and on each chunk.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Statement;
use super::identity::Signature;
use crate::codec::{self, Malformed};
use crate::object::Head;
use crate::{Identity, NodeId};

const CHUNK_DOMAIN: &str = "coopcache 1 chunk";

impl Statement for Head {
    const DOMAIN: &'static str = "coopcache 1 head";

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        Self::decode(bytes)
    }
}

/// A node's signed statement that it got a chunk from the origin.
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
        Self::draft(identity, data).complete(identity, head, chunk)
    }

    /// A seal that is not signed yet, like the statement of [`Identity::draft`].
    pub fn draft(identity: &Identity, data: &[u8]) -> Self {
        let hash = *blake3::hash(data).as_bytes();
        Self { signer: identity.id(), hash, signature: Signature::BLANK }
    }

    /// Signs a draft, and leaves any other seal as it is.
    pub fn complete(self, identity: &Identity, head: &Head, chunk: u32) -> Self {
        if self.signature != Signature::BLANK {
            return self;
        }
        let signature = identity.sign_bytes(CHUNK_DOMAIN, &sealed_bytes(head, chunk, &self.hash));
        Self { signer: identity.id(), signature, ..self }
    }

    pub fn to_bytes(&self) -> [u8; Self::ENCODED_LEN] {
        let parts = [self.signer.0, self.hash, self.signature.0, self.signature.1];
        std::array::from_fn(|at| parts.as_flattened()[at])
    }

    pub fn from_bytes(bytes: &[u8; Self::ENCODED_LEN]) -> Self {
        let part = |number: usize| bytes.as_chunks().0[number];
        Self { signer: NodeId(part(0)), hash: part(1), signature: Signature(part(2), part(3)) }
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
    use crate::object::{CHUNK_SIZE, ObjectKey, Version};

    #[test]
    fn a_seal_fits_one_chunk_of_one_version_of_one_object() {
        let key = ObjectKey::of("http://example.test/a");
        let head = Head {
            key,
            url: String::new(),
            version: Version::new(&key, b"1"),
            length: Some(2 * CHUNK_SIZE),
            status: 200,
            headers: Default::default(),
            age: 0,
            vary_marker: false,
        };
        let data = vec![1; CHUNK_SIZE as usize];
        let seal = Seal::new(&Identity::from_secret(&[1; 32]), &head, 0, &data);
        assert_eq!(codec::encode(&seal).len(), Seal::ENCODED_LEN);
        assert_eq!(seal.check(&head, 0, &data), Ok(()));
        assert_eq!(seal.check(&head, 0, &data[1..]), Err(BadChunk::Length));
        assert_eq!(seal.check(&head, 0, &vec![2; data.len()]), Err(BadChunk::Hash));

        let (own, stranger) = (Identity::from_secret(&[1; 32]), Identity::from_secret(&[2; 32]));
        let (draft, drafted_head) = (Seal::draft(&own, &data), own.draft(&head));
        assert_eq!(draft.check(&head, 0, &data), Err(BadChunk::Signature));
        assert_eq!(seal.complete(&stranger, &head, 0), seal);
        assert!(!drafted_head.is_authentic());
        assert_eq!(stranger.complete(own.complete(drafted_head)), own.sign(&head));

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
