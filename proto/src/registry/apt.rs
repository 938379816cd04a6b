//! The repositories of Linux distributions: apt's in detail, and the others by their file names.

use super::{Algorithm, Digest, ResourceClass, path};

const PACKAGES: [&str; 8] = [".deb", ".udeb", ".ddeb", ".rpm", ".drpm", ".apk", ".ipk", ".pkg.tar"];
const COMPRESSIONS: [&str; 6] = [".gz", ".xz", ".bz2", ".lzma", ".lz4", ".zst"];
/// The files that sign for a repository, and from which a client learns that it has changed.
pub const RELEASES: [&str; 2] = ["InRelease", "Release"];

/// A file's name without the endings that compression and a detached signature add.
fn stem(name: &str) -> &str {
    let name =
        [".sig", ".asc", ".gpg"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
    COMPRESSIONS.iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name)
}

/// Vendors offer the newest package under a name that stays.
fn is_moving(name: &str) -> bool {
    name.split(['-', '_', '.']).any(|word| ["latest", "current", "nightly"].contains(&word))
}

pub fn class(url_path: &str) -> ResourceClass {
    let segments: Vec<_> = url_path.rsplit('/').take(3).collect();
    if let [hex, algorithm, "by-hash"] = segments[..]
        && let Some(digest) = Digest::named(algorithm, hex)
    {
        return ResourceClass::Content(digest);
    }
    let name = stem(path::file_name(url_path));
    if is_root(url_path) || is_listed_in_release(url_path) {
        ResourceClass::Index
    } else if PACKAGES.iter().any(|end| name.ends_with(end)) && !is_moving(name) {
        ResourceClass::Package
    } else {
        ResourceClass::Ordinary
    }
}

/// Whether a path is the first index that apt, dnf, apk, opkg or pacman asks for.
pub fn is_root(url_path: &str) -> bool {
    let name = stem(path::file_name(url_path));
    let is_pacmans = name.ends_with(".db") && url_path.contains("/os/");
    RELEASES.contains(&name)
        || ["Packages", "repomd.xml", "APKINDEX.tar", "packages.adb"].contains(&name)
        || is_pacmans
}

/// Whether a `Release` file in a folder above the path may give its digest.
pub fn is_listed_in_release(url_path: &str) -> bool {
    let name = stem(path::file_name(url_path));
    let in_a_suite = url_path.contains("/dists/")
        && ["Translation-", "Contents-", "Components-", "Commands-", "icons-"]
            .iter()
            .any(|start| name.starts_with(start));
    ["Packages", "Sources"].contains(&name) || in_a_suite || url_path.ends_with(".diff/Index")
}

/// Whether a path is a package list in a form that the daemon can unpack.
pub fn is_package_list(url_path: &str) -> bool {
    ["Packages", "Packages.gz", "Packages.xz"].contains(&path::file_name(url_path))
}

/// Whether a path is a patch that apt applies to its old package list instead of fetching the new.
pub fn is_package_list_patch(url_path: &str) -> bool {
    url_path.contains("/Packages.diff/")
}

/// The file and digest that a line of a `Release` file lists, if it is a SHA-256 or SHA-512 line.
pub fn release_line(line: &[u8]) -> Option<(&str, Digest)> {
    let mut words = str::from_utf8(line).ok()?.strip_prefix(' ')?.split_whitespace();
    let (hex, _size, file) = (words.next()?, words.next()?, words.next()?);
    let digest = Digest::from_hex(Algorithm::Sha256, hex)
        .or_else(|| Digest::from_hex(Algorithm::Sha512, hex))?;
    Some((file, digest))
}

/// The SHA-256 of each package in a `Packages` file, in 48 bytes a package.
#[derive(Default)]
pub struct PackageList {
    packages: Vec<([u8; 16], [u8; 32])>,
    file: Option<[u8; 16]>,
    hash: Option<[u8; 32]>,
}

impl PackageList {
    /// This is several times the packages of the largest distribution.
    const MOST: usize = 500_000;

    fn key(file: &str) -> [u8; 16] {
        crate::codec::prefix(blake3::hash(file.trim_start_matches("./").as_bytes()).as_bytes())
    }

    pub fn take_line(&mut self, line: &[u8]) {
        let value = |field: &[u8]| Some(str::from_utf8(line.strip_prefix(field)?).ok()?.trim());
        if let Some(file) = value(b"Filename:") {
            self.file = Some(Self::key(file));
        } else if let Some(hex) = value(b"SHA256:") {
            self.hash = Digest::from_hex(Algorithm::Sha256, hex)
                .and_then(|digest| digest.bytes().try_into().ok());
        } else if line.trim_ascii().is_empty() {
            let package = self.file.take().zip(self.hash.take());
            self.packages.extend(package.filter(|_| self.packages.len() < Self::MOST));
        }
    }

    pub fn memory(&self) -> usize {
        self.packages.capacity() * 48
    }

    pub fn finish(mut self) -> Self {
        self.take_line(b"");
        self.packages.sort_unstable();
        self.packages.shrink_to_fit();
        self
    }

    /// `file` is decoded, and relative to the repository's root.
    pub fn digest_of(&self, file: &str) -> Option<Digest> {
        let position =
            self.packages.binary_search_by_key(&Self::key(file), |(key, _)| *key).ok()?;
        Digest::new(Algorithm::Sha256, self.packages[position].1.into())
    }
}
