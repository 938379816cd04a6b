//! A mirror's path that spells its upstream out: `/KIND/~/SCHEME/HOST/PATH/~/`.
//!
//! `coopctl setup` gives tools this form. It needs nothing that the daemon has stored, so it outlives
//! the state directory, and nobody can make it mean another upstream.

use super::{MirrorKind, path};

const FENCE: &str = "/~/";
/// The third field says whether clients check what the publisher has signed.
const WORDS: [(&str, MirrorKind, bool); 15] = [
    ("pypi", MirrorKind::Pypi, true),
    ("npm", MirrorKind::Npm, true),
    ("cargo", MirrorKind::Cargo, true),
    ("huggingface", MirrorKind::Huggingface, true),
    ("apt", MirrorKind::Apt, true),
    ("apt-unsigned", MirrorKind::Apt, false),
    ("conda", MirrorKind::Conda, true),
    ("go", MirrorKind::Go, true),
    ("go-unsigned", MirrorKind::Go, false),
    ("flatpak", MirrorKind::Flatpak, true),
    ("flatpak-unsigned", MirrorKind::Flatpak, false),
    ("nix", MirrorKind::Nix, true),
    ("nix-unsigned", MirrorKind::Nix, false),
    ("dnf", MirrorKind::Dnf, true),
    ("pacman", MirrorKind::Pacman, true),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MirrorAddress {
    pub kind: MirrorKind,
    /// It ends in a slash.
    pub upstream: String,
    /// Cleared if the tool's checks are off, as by apt's `trusted=yes`, so that only TLS protects it.
    pub checks_signatures: bool,
}

impl MirrorAddress {
    pub fn new(kind: MirrorKind, upstream: &str) -> Self {
        let upstream = format!("{}/", upstream.trim_end_matches('/'));
        Self { kind, upstream, checks_signatures: true }
    }

    /// The mirror of all of a URL's server, and the rest of the URL.
    pub fn of_host(kind: MirrorKind, url: &str) -> Option<(Self, &str)> {
        let (host, rest) =
            url.strip_prefix("https://").or(url.strip_prefix("http://"))?.split_once('/')?;
        let is_host = host.bytes().all(|it| it.is_ascii_alphanumeric() || b"-.:[]".contains(&it));
        is_host.then(|| (Self::new(kind, &url[..url.len() - rest.len()]), rest))
    }

    /// Returns `None` for a kind or an upstream that cannot be written so.
    pub fn path(&self) -> Option<String> {
        let (word, ..) =
            WORDS.iter().find(|it| (it.1, it.2) == (self.kind, self.checks_signatures))?;
        let path = format!("/{word}{FENCE}{}~/", self.upstream.replacen("://", "/", 1));
        Self::in_path(&path).is_some_and(|(_, rest)| rest.is_empty()).then_some(path)
    }

    /// Reads the start of a path, and returns what follows it too.
    pub fn in_path(url_path: &str) -> Option<(Self, &str)> {
        let (word, rest) = url_path.strip_prefix('/')?.split_once(FENCE)?;
        let &(_, kind, checks_signatures) = WORDS.iter().find(|it| it.0 == word)?;
        let (place, rest) =
            rest.split_once(FENCE).or_else(|| Some((rest.strip_suffix("/~")?, "")))?;
        let upstream = url_of(&format!("{place}/"))?;
        Some((Self { kind, upstream, checks_signatures }, rest))
    }
}

/// The URL that `SCHEME/HOST/PATH` stands for.
pub(super) fn url_of(place: &str) -> Option<String> {
    let [scheme @ ("http" | "https"), host, rest] = Vec::from_iter(place.splitn(3, '/'))[..] else {
        return None;
    };
    // pip escapes the colon before a port.
    Some(format!("{scheme}://{}/{rest}", path::decoded(host)))
}
