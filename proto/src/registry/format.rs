//! What a file's name tells of its first bytes.

use http::{HeaderMap, header};

use super::{apt, path};
use crate::http::{fields, portal};

const GZIP: &[u8] = b"\x1f\x8b";
const ZIP: &[u8] = b"PK";
const AR: &[u8] = b"!<arch>\n";
const RPM: &[u8] = b"\xed\xab\xee\xdb";
/// The endings of names, and the bytes that such a file may start with.
const FORMATS: [(&[&str], &[&[u8]]); 12] = [
    (&["deb", "udeb", "ddeb"], &[AR]),
    (&["rpm", "drpm"], &[RPM, b"drpm"]),
    (&["apk"], &[GZIP, ZIP, b"ADB"]),
    (&["ipk"], &[GZIP, AR]),
    (&["whl", "zip", "jar", "egg", "conda", "nupkg", "epub"], &[ZIP]),
    (&["gz", "tgz", "crate"], &[GZIP]),
    (&["xz"], &[b"\xfd7zXZ\0"]),
    (&["zst"], &[b"\x28\xb5\x2f\xfd"]),
    (&["bz2"], &[b"BZh"]),
    (&["pdf"], &[b"%PDF"]),
    (&["exe"], &[b"MZ"]),
    (&["iso", "img", "tar", "gem", "msi", "cab", "lz4", "lzma", "7z"], &[]),
];
const PICTURES: [&[u8]; 3] = [b"\x89PNG", b"GIF8", b"\xff\xd8\xff"];

/// A kind of file that is no web page.
#[derive(Clone, Copy)]
pub enum Format {
    Binary(&'static [&'static [u8]]),
    /// A repository's index, as text.
    Index,
}

impl Format {
    /// A pointer is stored beside its file, under the same name and a fragment.
    pub fn of(url: &str) -> Option<Self> {
        let path = path::without_query(Some(url).filter(|url| !url.ends_with("#pointer"))?);
        // A host's name may end as a file's does.
        let name = Some(path::file_name(path))
            .filter(|_| path.bytes().filter(|&it| it == b'/').count() > 2)?;
        let ending = name.rsplit_once('.').map_or("", |(_, ending)| ending);
        let known = FORMATS.iter().find(|(endings, _)| endings.contains(&ending));
        let index = || apt::is_index(path).then_some(Self::Index);
        known.map(|(_, starts)| Self::Binary(starts)).or_else(index)
    }

    /// Whether a reply that begins with `start` is plainly something else. Bytes that are merely
    /// unknown pass, since formats gain new forms and servers undo compression.
    pub fn rules_out(self, reply: &HeaderMap, start: &[u8]) -> bool {
        if reply.contains_key(header::CONTENT_ENCODING) {
            return portal::is_page(reply);
        }
        let Self::Binary(starts) = self else { return portal::is_markup(start) };
        let is_declared_text = fields::text(reply, header::CONTENT_TYPE)
            .is_some_and(|kind| kind.starts_with("text/") || kind.contains("json"));
        let is_text =
            start.iter().take(512).all(|byte| *byte >= b' ' || byte.is_ascii_whitespace());
        !starts.iter().any(|known| start.starts_with(known))
            && (portal::is_markup(start)
                || (is_text && is_declared_text)
                || PICTURES.iter().any(|picture| start.starts_with(picture)))
    }
}
