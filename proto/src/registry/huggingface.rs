//! The Hugging Face Hub, where a `HEAD` for a file tells its commit, size and hash.

use http::{HeaderMap, header};

use super::{Algorithm, Digest, Syntax};
use crate::http::fields;

pub const COMMIT: &str = "x-repo-commit";
pub const HASH: &str = "x-linked-etag";
pub const SIZE: &str = "x-linked-size";

/// `REPOSITORY/resolve/REVISION/FILE`.
pub struct File<'a> {
    repository: &'a str,
    revision: &'a str,
    name: &'a str,
}

impl<'a> File<'a> {
    pub fn at(url_path: &'a str) -> Option<Self> {
        let (repository, rest) =
            url_path.split_once("/resolve/").filter(|_| !url_path.starts_with("api/"))?;
        rest.split_once('/').map(|(revision, name)| Self { repository, revision, name })
    }

    pub fn is_at_a_commit(&self) -> bool {
        is_commit(self.revision)
    }

    /// The file's path at the commit that the pointer names, which a later push cannot change.
    pub fn fixed_path(&self, pointer: &HeaderMap) -> String {
        let commit = fields::text(pointer, COMMIT).filter(|commit| is_commit(commit));
        let revision = commit.unwrap_or(self.revision);
        format!("{}/resolve/{revision}/{}", self.repository, self.name)
    }
}

/// A listing of a repository's files is an array of these.
pub const TREE: Syntax = Syntax::Json(&[&["*"]]);
/// The client takes no larger file over plain HTTP.
const LARGEST_WITHOUT_XET: u64 = 50_000_000_000;

/// The API's answers are indexes, but for the tokens that it gives out.
pub fn is_index(url_path: &str) -> bool {
    url_path.starts_with("api/")
        && !url_path
            .split('/')
            .any(|segment| matches!(segment, "xet-read-token" | "xet-write-token"))
}

pub fn begins_xet_download(url_path: &str) -> bool {
    url_path.starts_with("api/") && url_path.contains("/xet-read-token")
}

/// A bucket has no other way to its files than Xet.
pub fn is_tree(url_path: &str) -> bool {
    is_index(url_path) && url_path.contains("/tree/") && !url_path.starts_with("api/buckets/")
}

/// A client that finds a file's Xet hash in a listing fetches it without a word to the mirror.
pub fn without_xet(entry: &[u8]) -> Option<Vec<u8>> {
    let mut file: serde_json::Value = serde_json::from_slice(entry).ok()?;
    if file["size"].as_u64() > Some(LARGEST_WITHOUT_XET) {
        return None;
    }
    file.as_object_mut()?.remove("xetHash")?;
    serde_json::to_vec(&file).ok()
}

fn is_commit(revision: &str) -> bool {
    revision.len() == 40 && revision.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The fields that are kept of a reply to `HEAD`, if it is the file's own or leads to its storage.
/// Those of the Xet protocol are left out, or clients would go round the mirror.
pub fn pointer(reply: &HeaderMap, is_redirect: bool) -> Option<HeaderMap> {
    let own = |name| reply.get(name).filter(|_| !is_redirect);
    let hash = reply.get(HASH).or(own(header::ETAG));
    if is_redirect && (hash.is_none() || !reply.contains_key(SIZE)) {
        return None;
    }
    let fields = [
        (HASH, hash),
        (SIZE, reply.get(SIZE).or(own(header::CONTENT_LENGTH))),
        (COMMIT, reply.get(COMMIT)),
        ("date", reply.get(header::DATE)),
    ];
    let present = fields.into_iter().filter_map(|(name, value)| Some((name, value?.clone())));
    Some(present.map(|(name, value)| (header::HeaderName::from_static(name), value)).collect())
}

/// Large files have a SHA-256, and small ones git's hash.
pub fn digest(pointer: &HeaderMap) -> Option<Digest> {
    let hex = fields::text(pointer, HASH)?.trim_start_matches("W/").trim_matches('"');
    let in_git =
        || Digest::from_hex(Algorithm::GitBlob(fields::number(fields::text(pointer, SIZE)?)?), hex);
    Digest::from_hex(Algorithm::Sha256, hex).or_else(in_git)
}
