//! Files on disk as resources.

use std::fs;
use std::path::{Component, Path};

use percent_encoding::percent_decode_str;

use super::Resource;

/// The file at a URL's `path` under `root`, or a 404.
pub(super) fn read(root: &Path, path: &str) -> Resource {
    let path = path.split('?').next().unwrap_or_default();
    let path = percent_decode_str(path).decode_utf8_lossy();
    let relative = Path::new(path.trim_start_matches('/'));
    if relative.components().any(|part| part == Component::ParentDir) {
        return Resource::not_found();
    }
    let file = root.join(relative);
    match (fs::read(&file), fs::metadata(&file).and_then(|file| file.modified())) {
        (Ok(body), Ok(modified)) => {
            Resource::bare(body).header("Last-Modified", httpdate::fmt_http_date(modified))
        }
        _ => Resource::not_found(),
    }
}
