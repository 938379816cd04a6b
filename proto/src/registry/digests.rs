//! The digests that a repository's index gives for its files.

use super::{Algorithm, Digest, Syntax, Token};

/// Finds the files in one kind of index.
pub trait IndexReader: Send {
    fn syntax(&self) -> Syntax;

    /// Returns a file and its digest, if this token has completed them.
    fn take(&mut self, token: Token) -> Option<(String, Digest)>;
}

/// The SHA-256 of each file, in 48 bytes a file.
#[derive(Default)]
pub struct DigestTable(Vec<([u8; 16], [u8; 32])>);

impl DigestTable {
    /// The largest repositories have fewer.
    const MOST: usize = 1 << 20;

    fn key(file: &str) -> [u8; 16] {
        crate::codec::prefix(blake3::hash(file.trim_start_matches("./").as_bytes()).as_bytes())
    }

    pub fn add(&mut self, file: &str, digest: &Digest) {
        let hash = digest.bytes().try_into().ok().filter(|_| self.0.len() < Self::MOST);
        self.0.extend(hash.map(|hash| (Self::key(file), hash)));
    }

    pub fn memory(&self) -> usize {
        self.0.capacity() * 48
    }

    pub fn finish(mut self) -> Self {
        self.0.sort_unstable();
        self.0.shrink_to_fit();
        self
    }

    /// `file` is decoded, and relative to the repository's root.
    pub fn digest_of(&self, file: &str) -> Option<Digest> {
        let position = self.0.binary_search_by_key(&Self::key(file), |(key, _)| *key).ok()?;
        Digest::new(Algorithm::Sha256, self.0[position].1.into())
    }
}
