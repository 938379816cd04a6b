//! Compression, as a file's own format and as a content coding.

use http::{HeaderMap, header};

use super::Format;
use crate::http::fields;

/// The dictionary of the strongest preset of xz.
const LARGEST_WINDOW: usize = 64 << 20;
/// What a decoder needs beside its window.
const DECODER: usize = 128 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Gzip,
    Zlib,
    Xz,
    Bzip2,
    Zstd,
    Lz4,
}

/// What a reply's `Content-Encoding` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    None,
    One(Packing),
    /// One that the daemon cannot undo, or several.
    Other,
}

impl Coding {
    /// Servers also put a character set, or `none`, in this field. Clients ignore those.
    pub fn of(reply: &HeaderMap) -> Self {
        let named = fields::list(reply, header::CONTENT_ENCODING).filter_map(|name| {
            match &*name.to_ascii_lowercase() {
                "gzip" | "x-gzip" => Some(Self::One(Packing::Gzip)),
                "deflate" => Some(Self::One(Packing::Zlib)),
                "zstd" => Some(Self::One(Packing::Zstd)),
                "br" | "compress" | "x-compress" | "dcb" | "dcz" => Some(Self::Other),
                _ => None,
            }
        });
        named.reduce(|_, _| Self::Other).unwrap_or(Self::None)
    }
}

impl Packing {
    /// This much of a stream tells its packing and its window.
    pub const HEADERS: usize = 48;

    /// zlib has no signature that text could not begin with.
    pub fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Some(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Self::Bzip2),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Self::Zstd),
            [0x04, 0x22, 0x4d, 0x18, ..] => Some(Self::Lz4),
            _ => None,
        }
    }

    /// Whether bytes that are said to be packed so can be. Some servers' `deflate` has no header.
    pub fn fits(self, start: &[u8]) -> bool {
        let is_zlib = matches!(*start, [method, flags, ..] if method & 0x0f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0);
        Self::of(start).or(is_zlib.then_some(Self::Zlib)) == Some(self)
    }

    /// The memory that a decoder needs for a stream that begins so.
    pub fn memory(self, start: &[u8]) -> usize {
        let window = match self {
            Self::Gzip | Self::Zlib => Some(0),
            Self::Xz => xz_dictionary(start),
            Self::Bzip2 => Some(3_700_000),
            Self::Zstd => zstd_window(start).map(|window| window.saturating_add(3 * DECODER)),
            Self::Lz4 => Some(8 << 20),
        };
        DECODER + window.unwrap_or(LARGEST_WINDOW).min(LARGEST_WINDOW)
    }
}

/// Reads it from the properties of LZMA2, the last filter in the first block's header.
fn xz_dictionary(start: &[u8]) -> Option<usize> {
    let header = start.get(12..12 + 4 * usize::from(*start.get(12)?))?;
    let bits = header.windows(3).rev().find(|filter| filter[..2] == [0x21, 1])?[2];
    (bits < 38).then(|| (2 | usize::from(bits & 1)) << (bits / 2 + 11))
}

/// RFC 8878 §3.1.1.1, rounded up to a power of two. A single segment's window is its content.
fn zstd_window(start: &[u8]) -> Option<usize> {
    let [descriptor, rest @ ..] = start.get(4..)? else { return None };
    if descriptor & 0x20 == 0 {
        return 1usize.checked_shl(10 + u32::from(*rest.first()?).div_ceil(8));
    }
    let size =
        rest.get([0, 1, 2, 4][usize::from(descriptor & 3)]..)?.get(..1 << (descriptor >> 6))?;
    let size = size.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
    usize::try_from(size.saturating_add(256)).ok()?.checked_next_power_of_two()
}

/// Whether a file's digest is of the bytes as they came under a content coding.
///
/// It is of the decoded ones, unless the server has called the file's own compression a coding.
/// `decoded` is the start of what the coding hides, or empty if the reply is only a part.
pub fn digest_is_of_coded(url: &str, packing: Packing, decoded: &[u8]) -> bool {
    let is_packed_itself = match Format::of(url) {
        Some(Format::Binary(starts)) => {
            starts.iter().any(|start| packing.fits(&[start, &[0; 8][..]].concat()))
        }
        _ => url.contains("/by-hash/") || decoded.get(257..262) == Some(b"ustar"),
    };
    is_packed_itself && Packing::of(decoded).is_none()
}
