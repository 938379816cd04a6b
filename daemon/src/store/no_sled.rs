//! Stands in for `sled.rs` in a build without the feature `old-formats`.

use std::io;
use std::path::Path;

pub(super) fn read(_: &Path, _: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
