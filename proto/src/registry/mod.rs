//! What package registries mean by their paths and indexes: which files never change, which links
//! lead to them, and where their digests are.

pub mod apt;
pub mod cargo;
pub mod huggingface;
pub mod npm;
pub mod oci;
pub mod path;
pub mod pypi;

mod class;
mod digest;
mod format;
mod link;
mod packing;
mod split;

#[cfg(test)]
mod tests;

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
