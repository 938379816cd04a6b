//! Paths in URLs.

use percent_encoding::percent_decode_str;

pub fn decoded(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into_owned()
}

/// The last segment of a URL's path.
pub fn file_name(url: &str) -> &str {
    let path = without_query(url);
    &path[path.bytes().rposition(|byte| byte == b'/').map_or(0, |slash| slash + 1)..]
}

pub(super) fn without_query(url: &str) -> &str {
    &url[..url.bytes().position(|byte| byte == b'?' || byte == b'#').unwrap_or(url.len())]
}

/// Whether some server might take the path to lead above where it starts: by `..` however
/// encoded, between slashes of either kind, or with parameters after it.
pub fn climbs(path: &str) -> bool {
    if !path.contains('%') && !path.contains("..") {
        return false;
    }
    let readings = std::iter::successors(Some(path.to_owned()), |path| Some(decoded(path)));
    let is_parent =
        |segment: &str| segment.split([';', '\0']).next().is_some_and(|name| name.trim() == "..");
    readings.take(4).any(|path| path.split(['/', '\\']).any(is_parent))
}
