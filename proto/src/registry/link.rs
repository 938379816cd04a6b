//! Links to files: as an index gives them, and as a mirror hands them out.
//!
//! A mirror's link is `MARK/SCHEME/HOST/PATH`, so that it means the same on every node and after the
//! index has changed. The mark is the file's hash. A query is left out, since it may be a signature.

use data_encoding::HEXLOWER;

use super::{Digest, address, path};

const NO_HASH: &str = "file";
const QUERY: &str = ".q";
const LONGEST_MARK: usize = 160;

/// What an index says of one file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileLink {
    pub url: String,
    pub digest: Option<Digest>,
    /// A hash that tells versions of the file apart, but is too weak to vouch for one.
    pub label: Option<String>,
    /// The digest of the file's `.metadata` (PEP 658).
    pub metadata: Option<Digest>,
}

/// What a mirror's link tells of the upstream's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Carried {
    pub link: FileLink,
    /// A hash of the query that was left out.
    pub query: Option<String>,
}

impl FileLink {
    pub fn name(&self) -> String {
        path::decoded(path::file_name(&self.url))
    }

    pub fn hash(&self) -> Option<String> {
        let digest = self.digest.as_ref().map(|digest| digest.to_string().replace(':', "-"));
        digest.or_else(|| self.label.clone())
    }

    fn without_query(&self) -> (&str, Option<String>) {
        let hashed = |query: &str| HEXLOWER.encode(&blake3::hash(query.as_bytes()).as_bytes()[..4]);
        self.url
            .split_once('?')
            .map_or((&self.url, None), |(url, query)| (url, Some(hashed(query))))
    }

    /// The path that stands for this link, whose URL must be absolute.
    pub fn carried(&self) -> String {
        let (url, query) = self.without_query();
        let query = query.map(|hash| format!("{QUERY}{hash}")).unwrap_or_default();
        format!(
            "{}{query}/{}",
            self.hash().as_deref().unwrap_or(NO_HASH),
            url.replacen("://", "/", 1)
        )
    }

    /// The link to the file whose name is this one's with `ending`.
    pub fn beside(&self, ending: &str) -> Self {
        if ending.is_empty() {
            return self.clone();
        }
        let (file, query) = self.url.split_at(self.url.find('?').unwrap_or(self.url.len()));
        let digest = self.metadata.clone().filter(|_| ending == ".metadata");
        Self { url: format!("{file}{ending}{query}"), digest, label: self.hash(), metadata: None }
    }
}

pub(super) fn is_label(text: &str) -> bool {
    text.len() <= LONGEST_MARK
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

impl Carried {
    /// Finds a mirror's link after a `-` in a path, and returns it with what comes before.
    pub fn in_path(url_path: &str) -> Option<(&str, Self)> {
        url_path.match_indices("-/").find_map(|(at, _)| {
            let before = Some(&url_path[..at]).filter(|it| it.is_empty() || it.ends_with('/'))?;
            Some((before, Self::parse(&url_path[at + 2..])?))
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let (mark, place) = text.split_once('/')?;
        let url = address::url_of(place)?;
        let (hash, query) =
            mark.split_once(QUERY).map_or((mark, None), |(hash, query)| (hash, Some(query.into())));
        let digest = hash.replacen('-', ":", 1).parse().ok();
        let label = (digest.is_none() && hash != NO_HASH).then(|| hash.to_owned());
        is_label(hash)
            .then_some(Self { link: FileLink { url, digest, label, metadata: None }, query })
    }

    /// How surely an index's link of the same name is this one. With 0 only that and its folder's say so.
    pub fn likeness(&self, listed: &FileLink) -> Option<u8> {
        let (url, query) = listed.without_query();
        let folder = |url| str::rsplit(url, '/').nth(1);
        let is_same_place = path::decoded(url) == path::decoded(&self.link.url);
        match self.link.hash() {
            hash @ Some(_) if hash != listed.hash() => None,
            _ if is_same_place => Some(2 + u8::from(query == self.query)),
            Some(_) => Some(1),
            None => (folder(url) == folder(&self.link.url)).then_some(0),
        }
    }
}
