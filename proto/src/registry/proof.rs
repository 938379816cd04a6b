//! Telling whether a server is a registry of some kind, by small requests that change nothing.

use super::{MirrorKind, npm, pypi};

/// A mirror answers `v2/` by itself, unless this query follows.
pub const ASK_UPSTREAM: &str = "?upstream";
const JSON: &str = "application/json";
const ANY: &str = "*/*";

/// A request, and how the reply of a registry of one kind is known.
pub struct Probe {
    kind: MirrorKind,
    /// It is relative to the upstream.
    pub path: &'static str,
    pub accept: &'static str,
    /// Judges the start of a 200's body.
    fits: fn(&str) -> bool,
}

const fn probe(
    kind: MirrorKind,
    path: &'static str,
    accept: &'static str,
    fits: fn(&str) -> bool,
) -> Probe {
    Probe { kind, path, accept, fits }
}

/// Indexes come first within a kind, since a member can answer for those while the uplink is down.
const PROBES: [Probe; 13] = [
    // pip reads this page itself, to look for a newer pip.
    probe(MirrorKind::Pypi, "pip/", pypi::ACCEPTS[0], |it| {
        it.contains("pip-") || it.contains("\"files\"")
    }),
    probe(MirrorKind::Pypi, "", pypi::ACCEPTS[0], |it| first_project(it).is_some()),
    probe(MirrorKind::Npm, "ms", npm::ACCEPTS[0], |it| is_object(it) && it.contains("\"dist")),
    probe(MirrorKind::Npm, "-/ping", JSON, is_object),
    probe(MirrorKind::Cargo, "config.json", JSON, |it| is_object(it) && it.contains("\"dl\"")),
    probe(MirrorKind::Oci, "v2/?upstream", JSON, |it| it.trim().is_empty() || is_object(it)),
    probe(MirrorKind::Huggingface, "api/models?limit=1", JSON, |it| {
        it.trim_start().starts_with('[')
    }),
    probe(MirrorKind::Conda, "conda-forge/noarch/repodata_shards.msgpack.zst", ANY, is_zstd),
    probe(MirrorKind::Conda, "conda-forge/noarch/repodata.json.zst", ANY, is_zstd),
    probe(MirrorKind::Go, "golang.org/x/text/@v/list", ANY, |it| it.starts_with('v')),
    probe(MirrorKind::Flatpak, "config", ANY, |it| it.contains("[core]")),
    probe(MirrorKind::Nix, super::nix::CACHE_INFO, ANY, |it| it.contains("StoreDir:")),
    probe(MirrorKind::Ollama, "v2/library/all-minilm/manifests/latest", JSON, is_object),
];

const EASILY_MISTAKEN: usize = 7;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It has the start of the reply that proved it.
    Proved(String),
    /// It answers, and has none of the well-known packages. A small private registry is like that.
    Unknown,
    NeedsLogin,
    /// It is no registry of this kind, but perhaps of another.
    Wrong(Option<MirrorKind>),
}

/// `ask` gives a reply's status and the start of its body, and fails if the server is not reached.
/// A server that a tool uses already need not be tried as each other kind, which `is_new` asks for.
pub fn judge<E>(
    kind: MirrorKind,
    is_new: bool,
    mut ask: impl FnMut(&Probe) -> Result<(u16, String), E>,
) -> Result<Verdict, E> {
    // Every registry of these kinds has its probe's path.
    let mut is_wrong = matches!(kind, MirrorKind::Cargo | MirrorKind::Oci | MirrorKind::Nix);
    for probe in PROBES.iter().filter(|probe| probe.kind == kind) {
        match ask(probe)? {
            (200, body) if (probe.fits)(&body) => return Ok(Verdict::Proved(body)),
            (401, body) if kind == MirrorKind::Oci => return Ok(Verdict::Proved(body)),
            (401, _) => return Ok(Verdict::NeedsLogin),
            // An index that is empty lists nothing.
            (200, body) => is_wrong |= !probe.path.is_empty() || body.contains("<a "),
            _ => {}
        }
    }
    // Any web server may list a folder much as a Python index does.
    let is_telling = |body: &str| !body.contains("Index of") && !body.contains("Directory listing");
    let is_theirs = |probe: &&Probe| matches!(ask(probe), Ok((200, body)) if (probe.fits)(&body) && is_telling(&body));
    // Each costs a round trip, so only the kinds that are easily mistaken for each other are tried.
    let other = PROBES[..EASILY_MISTAKEN]
        .iter()
        .filter(|probe| is_new && probe.kind != kind)
        .find(is_theirs)
        .map(|it| it.kind);
    Ok(if is_wrong || other.is_some() { Verdict::Wrong(other) } else { Verdict::Unknown })
}

/// Two of its first four bytes are no text.
fn is_zstd(body: &str) -> bool {
    body.starts_with("(\u{fffd}/\u{fffd}")
}

fn is_object(body: &str) -> bool {
    body.trim_start().starts_with('{')
}

/// The first project on a Python index's root page, where each link is named as its folder is.
pub fn first_project(page: &str) -> Option<&str> {
    if is_object(page) {
        return page.split_once("\"projects\"")?.1.split_once("\"name\"")?.1.split('"').nth(1);
    }
    let (tag, rest) = page.split_once("<a ")?.1.split_once('>')?;
    let (name, link) =
        (rest.split('<').next()?.trim().trim_end_matches('/'), tag.split_once("href=")?.1);
    let folder = link.split(['"', '\'']).nth(1)?.trim_end_matches('/').rsplit('/').next()?;
    (!name.is_empty() && pypi::is_of_project(&format!("{name}-"), folder)).then_some(folder)
}
