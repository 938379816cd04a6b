//! Nix's binary caches. A `.narinfo` is signed, and has the hash of the archive that it leads to.

use super::{Algorithm, Digest, ResourceClass, Treatment, path};

pub(super) const CACHE_INFO: &str = "nix-cache-info";
const ALPHABET: &[u8] = b"0123456789abcdfghijklmnpqrsvwxyz";

pub(super) fn treatment(url_path: &str) -> Treatment {
    let name = path::file_name(url_path);
    match (url_path.starts_with("nar/"), name.split('.').next().and_then(sha256)) {
        (true, Some(digest)) => Treatment::As(ResourceClass::Content(digest)),
        (true, None) => Treatment::Checked(ResourceClass::Mutable),
        _ if name.ends_with(".narinfo") => Treatment::Checked(ResourceClass::Listing),
        _ if name == CACHE_INFO => Treatment::Checked(ResourceClass::Index),
        _ => Treatment::As(ResourceClass::Ordinary),
    }
}

/// Nix writes a hash in base 32 as one little-endian number, with its highest digit first.
fn sha256(text: &str) -> Option<Digest> {
    let (mut bytes, mut bits, mut count) = (Vec::new(), 0_usize, 0);
    for letter in Some(text).filter(|it| it.len() == 52)?.bytes().rev() {
        bits |= ALPHABET.iter().position(|&it| it == letter)? << count;
        count += 5;
        if count >= 8 {
            bytes.push(bits as u8);
            (bits, count) = (bits >> 8, count - 8);
        }
    }
    Digest::new(Algorithm::Sha256, bytes).filter(|_| bits == 0)
}
