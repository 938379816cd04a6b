//! conda's channels, with one index for each platform or one shard for each package (CEP 16).

use data_encoding::HEXLOWER;
use serde::Deserialize;

use super::msgpack::Value;
use super::{Algorithm, Digest, IndexReader, ResourceClass, Syntax, Token, Treatment, path};

pub const SHARD_INDEX: &str = "repodata_shards.msgpack.zst";
/// The forms of a platform's whole index, the smallest first.
pub const INDEXES: [&str; 3] = ["repodata.json.zst", "repodata.json.bz2", "repodata.json"];
const SHARD: &str = ".msgpack.zst";
/// The endings of packages, each with the key under which an index lists those.
const FORMATS: [(&str, &str); 2] = [("conda", "packages.conda"), ("tar.bz2", "packages")];
const MAX_NAME: usize = 512;

pub fn treatment(url_path: &str) -> Treatment {
    let name = path::file_name(url_path);
    let of_shard =
        name.strip_suffix(SHARD).and_then(|hex| Digest::from_hex(Algorithm::Sha256, hex));
    match of_shard {
        Some(digest) => Treatment::As(ResourceClass::Content(digest)),
        None if parts_of(name).is_some() => Treatment::Listed(ResourceClass::Package),
        None if name == SHARD_INDEX || name.contains(".json") => {
            Treatment::As(ResourceClass::Index)
        }
        None => Treatment::As(ResourceClass::Ordinary),
    }
}

/// A package's name without its ending, and its format.
fn parts_of(file: &str) -> Option<(&str, (&str, &str))> {
    FORMATS.into_iter().find_map(|it| Some((file.strip_suffix(it.0)?.strip_suffix('.')?, it)))
}

fn sha256(value: Value) -> Option<Digest> {
    let bytes = value.bytes()?;
    Digest::new(Algorithm::Sha256, bytes.into())
        .or_else(|| Digest::from_hex(Algorithm::Sha256, str::from_utf8(bytes).ok()?))
}

/// The link from the shards' index to the shard that lists a file.
pub fn shard_of(index: &[u8], file: &str) -> Option<(String, Digest)> {
    // NAME-VERSION-BUILD
    let package = file.rsplitn(3, '-').nth(2)?;
    let digest = sha256(Value(index).get("shards")?.get(package)?)?;
    let folder = Value(index).get("info").and_then(|it| it.get("shards_base_url")?.bytes());
    let folder = str::from_utf8(folder.unwrap_or_default()).ok()?.trim_end_matches('/');
    let folder = if folder.is_empty() { "." } else { folder };
    Some((format!("{folder}/{}{SHARD}", HEXLOWER.encode(digest.bytes())), digest))
}

pub fn digest_in_shard(shard: &[u8], file: &str) -> Option<Digest> {
    let (stem, (ending, key)) = parts_of(file)?;
    let record = Value(shard).get(key).and_then(|packages| packages.get(file));
    sha256(record.or_else(|| Value(shard).get("v3")?.get(ending)?.get(stem))?.get("sha256")?)
}

/// Reads `repodata.json`, where a record's key is its file's name.
#[derive(Default)]
pub struct Repodata {
    before_record: Vec<u8>,
}

#[derive(Deserialize)]
struct Record<'a> {
    sha256: &'a str,
}

impl IndexReader for Repodata {
    fn syntax(&self) -> Syntax {
        Syntax::Json(&[&["packages", "*"], &["packages.conda", "*"]])
    }

    fn take(&mut self, token: Token) -> Option<(String, Digest)> {
        let before = &mut self.before_record;
        match token {
            Token::Between(bytes) => {
                before.extend_from_slice(bytes);
                before.drain(..before.len().saturating_sub(MAX_NAME));
                None
            }
            Token::Entry(record) => {
                let file = before.rsplit(|&byte| byte == b'"').nth(1)?;
                let Record { sha256 } = serde_json::from_slice(record).ok()?;
                let digest = Digest::from_hex(Algorithm::Sha256, sha256)?;
                Some((str::from_utf8(file).ok()?.into(), digest))
            }
        }
    }
}
