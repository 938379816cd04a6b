//! The seam behind `mirrors.NAME.kind`.

use std::sync::Arc;

use coopcache_proto::registry::MirrorKind;
use futures_util::future::BoxFuture;

use super::MirrorRequest;
use super::digests::Digests;
use crate::cache::RequestContext;
use crate::types::{Answered, Failure};

/// The table of kinds. Each is made once, and serves all mirrors of its kind.
pub(super) fn start(kind: MirrorKind) -> Arc<dyn Registry> {
    match kind {
        MirrorKind::Plain => Arc::new(super::plain::Plain),
        MirrorKind::Apt => Arc::new(super::apt::Apt(super::apt_lists::Lists::new())),
        MirrorKind::Pypi => Arc::new(super::pypi::Pypi),
        MirrorKind::Npm => Arc::new(super::npm::Npm),
        MirrorKind::Cargo => Arc::new(super::cargo::Cargo),
        MirrorKind::Oci => Arc::new(super::oci::Oci::new()),
        MirrorKind::Ollama => Arc::new(super::oci::Ollama(super::oci::Oci::new())),
        MirrorKind::Huggingface => Arc::new(super::huggingface::Huggingface),
        MirrorKind::Conda => Arc::new(super::conda::Conda(Digests::new())),
        MirrorKind::Dnf => Arc::new(super::dnf::Dnf(Digests::new())),
        MirrorKind::Pacman => Arc::new(super::pacman::Pacman(Digests::new())),
        MirrorKind::Go | MirrorKind::Flatpak | MirrorKind::Nix => {
            Arc::new(super::repository::Repository)
        }
    }
}

pub(super) type Serving<'a> = BoxFuture<'a, Result<Answered, Failure>>;

/// The protocol of one kind of registry.
///
/// A registry reaches the upstream only through the [`RequestContext`], which handles caching,
/// sharing, credentials and digests. It must give each target the right resource class, take a
/// digest only from the URL or the upstream's index, and pass on unchanged what it does not know.
pub(super) trait Registry: Send + Sync {
    /// Answers a `GET` or a `HEAD`. Links in the body are to lead back to the mirror; the caller
    /// sees to those in `Location` and `Link`.
    fn serve<'a>(&'a self, context: &'a RequestContext, request: &'a MirrorRequest) -> Serving<'a>;

    /// The first segment of all its paths, if its clients take only a host. The mirror's own path
    /// may then follow that segment.
    fn api_root(&self) -> Option<&'static str> {
        None
    }

    /// Whether its clients may be browsers. If not, a `Link` field names the next page of a list,
    /// and a cookie that anyone is given means nothing.
    fn is_web_site(&self) -> bool {
        false
    }
}
