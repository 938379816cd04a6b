//! Flatpak's repositories, which are OSTree's.
//!
//! The client checks all that it installs, from the signed summary and commit down.

use super::{Algorithm, Digest, ResourceClass, Treatment};

pub(super) fn treatment(url_path: &str) -> Treatment {
    let ending = url_path.rsplit_once('.').map_or("", |(_, ending)| ending);
    let mut segments = url_path.rsplit('/');
    let [name, folder, above] = [(); 3].map(|()| segments.next().unwrap_or_default());
    let hex = [folder, name.split('.').next().unwrap_or_default()].concat();
    let digest = Digest::from_hex(Algorithm::Sha256, &hex).filter(|_| above == "objects");
    match (digest, ending) {
        (Some(digest), "commit" | "dirtree" | "dirmeta") => {
            Treatment::As(ResourceClass::Content(digest))
        }
        // These are named by the hash of what they unpack to.
        (Some(_), "filez") => Treatment::Checked(ResourceClass::Fixed),
        (None, "gz" | "delta") if folder == "summaries" => Treatment::Checked(ResourceClass::Fixed),
        _ if segments.next() == Some("deltas") => Treatment::Checked(ResourceClass::Fixed),
        // A commit may gain signatures and deltas.
        (Some(_), _) | (None, "index") => Treatment::Checked(ResourceClass::Listing),
        _ if url_path.starts_with("summar") || url_path == "config" => {
            Treatment::Checked(ResourceClass::Index)
        }
        _ => Treatment::As(ResourceClass::Index),
    }
}
