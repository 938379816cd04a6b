//! Reading the sled databases of formats 1 and 2, for their migration.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

/// What those formats were written with.
const SEGMENT: usize = 64 * 1024;
/// sled looks at the size of its cache only after 64 uses of one of the cache's 256 shards. Pages
/// that are used once would so stay in memory, some 16,000 of them. Each key gets these uses more.
const AGEING: usize = 3;

/// Hands each key and its value to `take`, in order. sled writes to the folder even to read it.
pub(super) fn read(
    path: &Path,
    mut take: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let read = || {
        let config = sled::Config::new().path(path).segment_size(SEGMENT);
        let config = config.cache_capacity(256 * 1024).flush_every_ms(None);
        let database = config.mode(sled::Mode::LowSpace).open()?;
        let outcome = database.iter().try_for_each(|pair| {
            let (key, value) = pair?;
            (0..AGEING).try_for_each(|_| database.get(&key).map(drop))?;
            take(&key, &value)
        });
        // sled panics as it closes, if the disk fails then.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(database)));
        outcome
    };
    // It also trusts its files enough to panic on some kinds of damage.
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(io::Error::other("it is damaged")))
}
