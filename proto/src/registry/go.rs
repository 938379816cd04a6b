//! A proxy for Go's modules, and its checksum database.
//!
//! A module's hash is of the files in it and not of its bytes, so only Go can check it. Go does so
//! with `go.sum`, or else with the database, all of whose answers are signed.

use super::{ResourceClass, Treatment};

pub(super) fn treatment(url_path: &str) -> Treatment {
    let file = url_path.split_once("/@v/").and_then(|(_, file)| file.rsplit_once('.'));
    let of_a_database = url_path.strip_prefix("sumdb/").and_then(|it| it.split_once('/'));
    let in_database = of_a_database.map_or(url_path, |(_, rest)| rest);
    match (file, in_database.split('/').next()) {
        // Go asks for this under each start of a package's path, so a 404 is needed offline too.
        (Some((version, "info")), _) if is_canonical(version) => {
            Treatment::Checked(ResourceClass::Listing)
        }
        (Some((version, "zip" | "mod")), _) if is_canonical(version) => {
            Treatment::Checked(ResourceClass::Fixed)
        }
        (None, Some("lookup" | "tile")) => Treatment::Checked(ResourceClass::Fixed),
        (None, Some("supported")) => Treatment::Checked(ResourceClass::Index),
        _ => Treatment::As(ResourceClass::Index),
    }
}

/// Go asks about branches, and about `v1.2`, in the same way.
fn is_canonical(version: &str) -> bool {
    let numbers = version.strip_prefix('v').and_then(|it| it.split(['-', '+', '%']).next());
    let is_number = |it: &str| it.parse::<u64>().is_ok();
    numbers.is_some_and(|it| it.split('.').count() == 3 && it.split('.').all(is_number))
}
