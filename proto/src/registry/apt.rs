//! The repositories of Linux distributions: apt's in detail, and the others by their file names.

use super::{Algorithm, Digest, ResourceClass, path};

const PACKAGES: [&str; 8] = [".deb", ".udeb", ".ddeb", ".rpm", ".drpm", ".apk", ".ipk", ".pkg.tar"];
const COMPRESSIONS: [&str; 6] = [".gz", ".xz", ".bz2", ".lzma", ".lz4", ".zst"];
const OTHER_INDEXES: [&str; 8] = [
    "Packages.manifest",
    "current_repodata.json",
    "lastsync",
    "lastupdate",
    "maven-metadata.xml",
    "repodata.json",
    "repomd.xml.key",
    "sha256sums",
];
/// The forms of a package list that the daemon can unpack, in the order in which apt prefers them.
const LISTS: [&str; 6] =
    ["Packages.xz", "Packages.bz2", "Packages.gz", "Packages.lz4", "Packages.zst", "Packages"];

/// The files that sign for a repository, and from which a client learns that it has changed.
pub const RELEASES: [&str; 2] = ["InRelease", "Release"];

/// A file's name without the endings that compression and a detached signature add.
fn stem(name: &str) -> &str {
    let name =
        [".sig", ".asc", ".gpg"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
    COMPRESSIONS.iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name)
}

/// Vendors offer the newest package under a name that stays, so only one with a version is fixed.
fn is_versioned(name: &str) -> bool {
    let name = PACKAGES.iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
    let name = name.to_ascii_lowercase().replace("x86_64", "").replace("x86-64", "");
    let mut words = name
        .split(['-', '_'])
        .skip(1)
        .map(|word| word.strip_prefix('v').filter(|rest| rest.contains('.')).unwrap_or(word));
    let is_of_the_machine =
        |word: &str| ["386", "686", "32", "64"].contains(&word.trim_end_matches("bit"));
    let is_moving = |word: &str| ["latest", "current", "nightly", "snapshot"].contains(&word);
    words.any(|word| word.starts_with(|it: char| it.is_ascii_digit()) && !is_of_the_machine(word))
        && !name.split(['-', '_', '.']).any(is_moving)
}

/// Whether it is one of a repository's lesser indexes, or a list of checksums.
fn is_rewritten(url_path: &str) -> bool {
    let name = stem(path::file_name(url_path));
    let is_hashed = name.bytes().take_while(u8::is_ascii_hexdigit).count() >= 32;
    is_pacmans(name)
        || name.ends_with("SUMS")
        || OTHER_INDEXES.contains(&name)
        || (url_path.contains("/repodata/") && !is_hashed && !name.is_empty())
}

fn is_pacmans(stem: &str) -> bool {
    let stem = stem.strip_suffix(".tar").unwrap_or(stem);
    [".db", ".files", ".links"].iter().any(|end| stem.ends_with(end))
}

pub fn class(url_path: &str) -> ResourceClass {
    if url_path.contains("by-hash/")
        && let [hex, algorithm, "by-hash"] = Vec::from_iter(url_path.rsplit('/').take(3))[..]
        && let Some(digest) = Digest::named(algorithm, hex)
    {
        return ResourceClass::Content(digest);
    }
    let name = stem(path::file_name(url_path));
    if is_index(url_path) {
        ResourceClass::Index
    } else if PACKAGES.iter().any(|end| name.ends_with(end)) {
        if is_versioned(name) { ResourceClass::Package } else { ResourceClass::Mutable }
    } else if is_rewritten(url_path) {
        ResourceClass::Mutable
    } else {
        ResourceClass::Ordinary
    }
}

pub(super) fn is_index(url_path: &str) -> bool {
    is_root(url_path) || is_listed_in_release(url_path)
}

/// Whether a path is the first index that apt, dnf, apk, opkg or pacman asks for.
pub fn is_root(url_path: &str) -> bool {
    let name = stem(path::file_name(url_path));
    let is_pacmans = is_pacmans(name) && url_path.contains("/os/");
    RELEASES.contains(&name)
        || ["Packages", "repomd.xml", "APKINDEX.tar", "packages.adb"].contains(&name)
        || is_pacmans
}

/// Whether apt checks the publisher's signature on the file at this path.
pub fn is_signed(url_path: &str) -> bool {
    let name = path::file_name(url_path);
    RELEASES.contains(&name.trim_end_matches(".gpg"))
}

/// Whether a `Release` file in a folder above the path may give its digest.
pub fn is_listed_in_release(url_path: &str) -> bool {
    let name = stem(path::file_name(url_path));
    let in_a_suite = ["Translation-", "Contents-", "Components-", "Commands-", "icons-"]
        .iter()
        .any(|start| name.starts_with(start))
        && url_path.contains("/dists/");
    ["Packages", "Sources"].contains(&name) || in_a_suite || url_path.ends_with(".diff/Index")
}

/// Whether a path is a package list in a form that the daemon can unpack.
pub fn is_package_list(url_path: &str) -> bool {
    LISTS.contains(&path::file_name(url_path))
}

/// Which of a `Release`'s lists is likeliest to name the package at this path.
pub fn list_for<'a>(package: &str, lists: &[&'a str]) -> Option<&'a str> {
    let architecture = package.strip_suffix(".deb")?.rsplit('_').next()?;
    let rank = |list: &&str| {
        let (component, rest) = list.split_once("/binary-").unwrap_or_default();
        let own = rest.split('/').next().unwrap_or_default();
        let is_in_it = package.contains(&format!("/{component}/"));
        let form = LISTS.iter().position(|name| *name == path::file_name(list));
        (!is_in_it, own != architecture, component != "main", own != "amd64", form)
    };
    lists.iter().copied().filter(|list| !list.contains("debian-installer")).min_by_key(rank)
}

/// The name of the index of a package list's patches, from the list's folder.
pub const PATCH_INDEX: &str = "Packages.diff/Index";

/// For a patch that apt applies to an old list, the URL of the index that gives its digest.
pub fn index_of_patch(url: &str) -> Option<String> {
    let (folder, name) = url.rsplit_once('/')?;
    (folder.ends_with(".diff") && name.ends_with(".gz")).then(|| format!("{folder}/Index"))
}

/// The file and digest that a line of a `Release` file lists, if it is a SHA-256 or SHA-512 line.
pub fn release_line(line: &[u8]) -> Option<(&str, Digest)> {
    let mut words = str::from_utf8(line).ok()?.strip_prefix(' ')?.split_whitespace();
    let (hex, _size, file) = (words.next()?, words.next()?, words.next()?);
    let digest = Digest::from_hex(Algorithm::Sha256, hex)
        .or_else(|| Digest::from_hex(Algorithm::Sha512, hex))?;
    Some((file, digest))
}

/// Reads a `Packages` file.
#[derive(Default)]
pub struct PackageList {
    file: Option<String>,
    digest: Option<Digest>,
}

impl PackageList {
    /// Returns a package when its paragraph ends. The last one ends with an empty line too.
    pub fn take_line(&mut self, line: &[u8]) -> Option<(String, Digest)> {
        let value = |field: &[u8]| Some(str::from_utf8(line.strip_prefix(field)?).ok()?.trim());
        if let Some(file) = value(b"Filename:") {
            self.file = Some(file.into());
        } else if let Some(hex) = value(b"SHA256:") {
            self.digest = Digest::from_hex(Algorithm::Sha256, hex);
        } else if line.trim_ascii().is_empty() {
            return self.file.take().zip(self.digest.take());
        }
        None
    }
}
