//! Hashes by which registries name content.

use std::fmt;
use std::str::FromStr;

use data_encoding::{BASE64, HEXLOWER, HEXLOWER_PERMISSIVE};

use crate::ObjectKey;
use crate::codec::Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Algorithm {
    Sha256,
    Sha512,
    /// SHA-1 is used only if an index has nothing better. It still resists second preimages, which
    /// is enough to stop a member from forging a file that someone else published.
    Sha1,
    /// The SHA-1 that git gives a file of this length.
    GitBlob(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Digest {
    algorithm: Algorithm,
    bytes: Vec<u8>,
}

impl Digest {
    pub fn new(algorithm: Algorithm, bytes: Vec<u8>) -> Option<Self> {
        let length = match algorithm {
            Algorithm::Sha256 => 32,
            Algorithm::Sha512 => 64,
            Algorithm::Sha1 | Algorithm::GitBlob(_) => 20,
        };
        (bytes.len() == length).then_some(Self { algorithm, bytes })
    }

    pub fn from_hex(algorithm: Algorithm, hex: &str) -> Option<Self> {
        Self::new(algorithm, HEXLOWER_PERMISSIVE.decode(hex.as_bytes()).ok()?)
    }

    /// Reads a SHA-256 or SHA-512 digest. The algorithm's name may be in either case.
    pub fn named(name: &str, hex: &str) -> Option<Self> {
        Self::from_hex(sha2_named(name)?, hex)
    }

    /// The first SHA-256 or SHA-512 hash in a Subresource Integrity list.
    pub fn from_integrity(list: &str) -> Option<Self> {
        list.split_whitespace().find_map(|entry| {
            let (name, hash) = entry.split_once('-')?;
            Self::new(sha2_named(name)?, BASE64.decode(hash.as_bytes()).ok()?)
        })
    }

    /// The key under which the content is stored and shared.
    pub fn key(&self) -> ObjectKey {
        ObjectKey::of(&self.to_string())
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

fn sha2_named(name: &str) -> Option<Algorithm> {
    match name.to_ascii_lowercase().as_str() {
        "sha256" => Some(Algorithm::Sha256),
        "sha512" => Some(Algorithm::Sha512),
        _ => None,
    }
}

/// Object keys are derived from this form, so it must never change.
impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = HEXLOWER.encode(&self.bytes);
        match self.algorithm {
            Algorithm::Sha256 => write!(f, "sha256:{hex}"),
            Algorithm::Sha512 => write!(f, "sha512:{hex}"),
            Algorithm::Sha1 => write!(f, "sha1:{hex}"),
            Algorithm::GitBlob(length) => write!(f, "blob-{length}:{hex}"),
        }
    }
}

impl FromStr for Digest {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let (name, hex) = text.split_once(':').ok_or(Malformed)?;
        let algorithm = match name.strip_prefix("blob-") {
            Some(length) => length.parse().ok().map(Algorithm::GitBlob),
            None if name == "sha1" => Some(Algorithm::Sha1),
            None => sha2_named(name),
        };
        algorithm.and_then(|algorithm| Self::from_hex(algorithm, hex)).ok_or(Malformed)
    }
}
