//! The npm registry's API.

use serde_json::Value;

use super::{Algorithm, Digest, FileLink, Syntax, path, split};

/// A package's document has a `dist` for each version; a version's own has one.
pub const SYNTAX: Syntax = Syntax::Json(&[&["versions", "*", "dist"], &["dist"]]);
/// The `Accept` values for the abbreviated document and for the full one.
pub const ACCEPTS: [&str; 2] =
    ["application/vnd.npm.install-v1+json, application/json;q=0.8, */*;q=0.1", "application/json"];

/// The form that a client prefers, and then the other. Either is enough to install from.
pub fn forms(client: &str) -> &'static [&'static str] {
    if client.contains("vnd.npm.install-v1") { &ACCEPTS } else { &[ACCEPTS[1], ACCEPTS[0]] }
}

/// The version that a tarball's name tells, if it is the usual `NAME-VERSION.tgz`.
pub fn version_in<'a>(package: &str, file: &'a str) -> Option<&'a str> {
    let version =
        file.strip_prefix(path::file_name(package))?.strip_prefix('-')?.strip_suffix(".tgz")?;
    version.starts_with(|first: char| first.is_ascii_digit()).then_some(version)
}

#[derive(Debug, PartialEq, Eq)]
pub enum Route {
    /// The document of a package, or of the version or tag that follows it.
    Document {
        package: String,
        rest: String,
    },
    Tarball {
        package: String,
        file: String,
    },
    Other,
}

/// A scoped package's slash may come encoded or not; `package` has it plain.
pub fn route(url_path: &str) -> Route {
    let decoded = path::decoded(url_path);
    let segments: Vec<_> = decoded.split('/').collect();
    let (name, rest) =
        segments.split_at(segments.len().min(1 + usize::from(decoded.starts_with('@'))));
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"@-._~+!*'()".contains(&byte);
    let is_plain = |text: &&str| !text.is_empty() && text.bytes().all(is_allowed);
    let package = name.join("/");
    match rest {
        _ if package == "-" || !segments.iter().all(is_plain) => Route::Other,
        [] => Route::Document { package, rest: String::new() },
        [version] => Route::Document { package, rest: format!("/{version}") },
        ["-", .., file] => Route::Tarball { package, file: (*file).into() },
        _ => Route::Other,
    }
}

/// Whether the client is an npm that sends a tarball's URL to its registry, if the host is
/// `replace-registry-host`. It can be given the upstream's links, which then go into its lock files.
pub fn redirects_links(user_agent: &str) -> bool {
    let major =
        user_agent.strip_prefix("npm/").and_then(|rest| rest.split('.').next()?.parse().ok());
    major.is_some_and(|major: u32| major >= 9)
}

/// The package and the URL in npm's `pacote-pkg-id`, which is `SOURCE:PACKAGE@URL`.
pub fn package_id(field: &str) -> Option<(&str, &str)> {
    let (_, rest) = field.split_once(':')?;
    rest[..rest.find("://")?].rfind('@').map(|at| (&rest[..at], &rest[at + 1..]))
}

pub fn link(entry: &[u8]) -> Option<FileLink> {
    let dist: Value = serde_json::from_slice(entry).ok()?;
    let url = dist["tarball"].as_str()?;
    let digest = dist["integrity"].as_str().and_then(Digest::from_integrity);
    let digest = digest.or_else(|| Digest::from_hex(Algorithm::Sha1, dist["shasum"].as_str()?));
    Some(FileLink { url: url.into(), digest, ..Default::default() })
}

pub fn relink(entry: &[u8], replace: impl FnOnce(&str) -> Option<String>) -> Option<Vec<u8>> {
    split::with_string(entry, "tarball", replace)
}
