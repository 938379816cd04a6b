//! RPM repositories. `repomd.xml` gives the digests of the other indexes, and one of those the
//! digests of the packages.

use super::{Digest, IndexReader, MirrorAddress, MirrorKind, ResourceClass, Syntax, Token};
use super::{Treatment, apt, path};

pub const ROOT: &str = "repodata/repomd.xml";
const MAX_HASH: usize = 256;

pub fn treatment(url_path: &str) -> Treatment {
    match apt::class(url_path) {
        _ if is_list_of_mirrors(url_path) => Treatment::As(ResourceClass::Index),
        class if url_path.contains(ROOT) => Treatment::As(class),
        _ if url_path.contains("repodata/") => Treatment::Listed(ResourceClass::Mutable),
        class if url_path.ends_with(".rpm") => Treatment::Listed(class),
        // A key that the repository's file names is wanted at the first install.
        ResourceClass::Ordinary => Treatment::As(ResourceClass::Mutable),
        class => Treatment::As(class),
    }
}

pub fn is_list_of_mirrors(url_path: &str) -> bool {
    let name = path::file_name(url_path);
    !name.ends_with(".rpm") && ["metalink", "mirrorlist"].iter().any(|it| url_path.contains(it))
}

/// The list of packages, in a form that the daemon can unpack.
pub fn is_primary(file: &str) -> bool {
    file.contains("primary.xml") && !file.ends_with(".zck")
}

/// Leads the URL in a line of a metalink or a mirror list through the daemon at `proxy`.
pub fn relink(line: &[u8], proxy: &str) -> Option<Vec<u8>> {
    let line = str::from_utf8(line).ok()?;
    let start = match line.split_once("<url ") {
        Some((_, tag)) => tag.split_once('>')?.1,
        None => line.trim_start(),
    };
    let (address, rest) = MirrorAddress::of_host(MirrorKind::Dnf, start)?;
    Some([&line[..line.len() - start.len()], proxy, &address.path()?, rest].concat().into())
}

/// Reads `repomd.xml` or the list of packages. Each has a checksum and a location for every file.
#[derive(Default)]
pub struct Listing {
    /// The algorithm of a checksum that is open, and its text so far.
    checksum: Option<(String, Vec<u8>)>,
    digest: Option<Digest>,
    file: Option<String>,
}

fn attribute<'a>(tag: &'a str, name: &str) -> Option<&'a str> {
    let (_, value) = tag.split_once(&format!(" {name}="))?;
    value.split(value.chars().next()?).nth(1)
}

impl IndexReader for Listing {
    fn syntax(&self) -> Syntax {
        Syntax::Html
    }

    fn take(&mut self, token: Token) -> Option<(String, Digest)> {
        let tag = match token {
            Token::Entry(tag) => str::from_utf8(tag).ok()?,
            Token::Between(text) => {
                let (_, hex) = self.checksum.as_mut()?;
                hex.extend(text.iter().take(MAX_HASH.saturating_sub(hex.len())));
                return None;
            }
        };
        match tag.split([' ', '>']).next()? {
            "<checksum" => self.checksum = Some((attribute(tag, "type")?.into(), Vec::new())),
            "</checksum" => {
                let (algorithm, hex) = self.checksum.take()?;
                self.digest = Digest::named(&algorithm, str::from_utf8(&hex).ok()?.trim());
            }
            "<location" => self.file = attribute(tag, "href").map(|it| it.replace("&amp;", "&")),
            "</package" | "</data" => return self.file.take().zip(self.digest.take()),
            _ => {}
        }
        None
    }
}
