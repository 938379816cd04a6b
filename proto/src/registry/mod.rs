//! What package registries mean by their paths and indexes: which files never change, which links
//! lead to them, and where their digests are.

pub mod apt;
pub mod cargo;
pub mod huggingface;
pub mod npm;
pub mod oci;
pub mod path;
pub mod proof;
pub mod pypi;

mod address;
mod class;
mod digest;
mod format;
mod link;
mod packing;
mod split;

#[cfg(test)]
mod tests;

pub use address::MirrorAddress;
pub use class::ResourceClass;
pub use digest::{Algorithm, Digest};
pub use format::Format;
pub use link::{Carried, FileLink};
pub use packing::{Coding, Packing, digest_is_of_coded};
use serde::{Deserialize, Serialize};
pub use split::{EntryTooLong, Splitter, Syntax, Token};

/// The state database stores a kind by its position, so a new one goes at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MirrorKind {
    #[default]
    Plain,
    Apt,
    Pypi,
    Npm,
    Cargo,
    Oci,
    Huggingface,
}

impl MirrorKind {
    /// Whether a member may ask a trusted one for this path below the upstream, with this `Accept`.
    /// Only what this node's own mirror would ask for passes, so nobody gets more out of its line, or
    /// has it sign the answer to an odd request.
    pub fn is_index(self, url_path: &str, accept: Option<&str>) -> bool {
        let is_one_of = |forms: [&str; 2]| accept.is_some_and(|accept| forms.contains(&accept));
        let is_plain = !url_path.is_empty() && !url_path.contains('?');
        is_plain
            && match self {
                Self::Pypi => is_one_of(pypi::ACCEPTS) && pypi::is_page(url_path),
                Self::Npm => {
                    is_one_of(npm::ACCEPTS)
                        && matches!(npm::route(url_path), npm::Route::Document { .. })
                }
                Self::Cargo => {
                    accept.is_none() && (url_path == cargo::CONFIG || cargo::is_entry(url_path))
                }
                Self::Apt => accept.is_none() && apt::is_signed(url_path),
                _ => false,
            }
    }
}
