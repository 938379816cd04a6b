//! What package registries mean by their paths and indexes: which files never change, which links
//! lead to them, and where their digests are.

pub mod apt;
pub mod cargo;
pub mod conda;
pub mod dnf;
pub mod huggingface;
pub mod npm;
pub mod oci;
pub mod pacman;
pub mod path;
pub mod proof;
pub mod pypi;

mod address;
mod class;
mod digest;
mod digests;
mod flatpak;
mod format;
mod go;
mod link;
mod msgpack;
mod nix;
mod packing;
mod service;
mod split;
mod treatment;

#[cfg(test)]
mod repository_tests;
#[cfg(test)]
mod tests;

pub use address::MirrorAddress;
pub use class::ResourceClass;
pub use digest::{Algorithm, Digest};
pub use digests::{DigestTable, IndexReader};
pub use format::Format;
pub use link::{Carried, FileLink};
pub use packing::{Coding, Packing, digest_is_of_coded};
use serde::{Deserialize, Serialize};
pub use service::{BadPattern, PathPattern, Service, ServiceFile};
pub use split::{EntryTooLong, Splitter, Syntax, Token};
pub use treatment::Treatment;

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
    Conda,
    Go,
    Flatpak,
    Nix,
    Ollama,
    Dnf,
    Pacman,
}

impl MirrorKind {
    /// For the kinds that are plain files. `url_path` is below the upstream.
    pub fn treatment(self, url_path: &str) -> Treatment {
        match self {
            Self::Conda => conda::treatment(url_path),
            Self::Go => go::treatment(url_path),
            Self::Flatpak => flatpak::treatment(url_path),
            Self::Nix => nix::treatment(url_path),
            Self::Dnf => dnf::treatment(url_path),
            Self::Pacman => pacman::treatment(url_path),
            _ => Treatment::As(ResourceClass::Ordinary),
        }
    }

    /// Whether this `User-Agent` is the tool that checks what [`Treatment::Checked`] says it does.
    pub fn is_checking_client(self, agent: &str) -> bool {
        let tools: &[_] = match self {
            Self::Go => &["Go-http-client/", "GoCommand/"],
            Self::Flatpak => &["flatpak/", "libostree/"],
            Self::Nix => &["Nix/", "Lix/"],
            Self::Pacman => &["pacman/"],
            _ => &[],
        };
        agent.split(' ').any(|product| tools.iter().any(|tool| product.starts_with(tool)))
    }

    /// Whether the index at this path is text, and so is asked for compressed.
    pub fn is_text(self, url_path: &str) -> bool {
        match self {
            Self::Pypi | Self::Npm | Self::Cargo => true,
            Self::Conda => url_path.ends_with(".json"),
            _ => false,
        }
    }

    /// The class of what [`Self::is_index`] lets through.
    pub fn index_class(self) -> ResourceClass {
        let only_grows = matches!(self, Self::Pypi | Self::Npm | Self::Cargo);
        if only_grows { ResourceClass::Listing } else { ResourceClass::Index }
    }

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
                _ => {
                    accept.is_none()
                        && self.treatment(url_path) == Treatment::As(ResourceClass::Index)
                }
            }
    }
}
