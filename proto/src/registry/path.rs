//! Paths and hosts in URLs.

use percent_encoding::percent_decode_str;

pub fn decoded(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into_owned()
}

/// Whether `host` is `domain`, or a host under it.
pub fn is_under(host: &str, domain: &str) -> bool {
    let host = host.trim_matches(['[', ']', '.']).as_bytes();
    let split = host.len().checked_sub(domain.len()).map(|at| host.split_at(at));
    split.is_some_and(|(rest, end)| {
        end.eq_ignore_ascii_case(domain.as_bytes()) && (rest.is_empty() || rest.ends_with(b"."))
    })
}

/// The last segment of a URL's path.
pub fn file_name(url: &str) -> &str {
    let path = url.split(['?', '#']).next().unwrap_or_default();
    path.rsplit('/').next().unwrap_or_default()
}

/// Whether some server might take the path to lead above where it starts: by `..` however
/// encoded, between slashes of either kind, or with parameters after it.
pub fn climbs(path: &str) -> bool {
    let readings = std::iter::successors(Some(path.to_owned()), |path| Some(decoded(path)));
    let is_parent =
        |segment: &str| segment.split([';', '\0']).next().is_some_and(|name| name.trim() == "..");
    readings.take(4).any(|path| path.split(['/', '\\']).any(is_parent))
}
