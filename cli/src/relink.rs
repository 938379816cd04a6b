//! `coopctl relink`: giving a lock file its upstreams' addresses back, so that it works anywhere.

use std::path::PathBuf;

use coopcache_control::messages::MirrorStatus;
use coopcache_control::text::printable;
use coopcache_proto::registry::pypi::Proxied;
use coopcache_proto::registry::{Carried, MirrorAddress, MirrorKind};
use serde::Serialize;

use crate::context::Context;
use crate::setup::Change;
use crate::{Error, accounts, show};

const LOCK_FILES: [&str; 8] = [
    "yarn.lock",
    "uv.lock",
    "package-lock.json",
    "npm-shrinkwrap.json",
    "pnpm-lock.yaml",
    "poetry.lock",
    "pylock.toml",
    "requirements.txt",
];
/// Where the cache is unless the daemon says otherwise.
const USUAL_PROXY: &str = "http://127.0.0.1:3142";

#[derive(Serialize)]
struct Relinked {
    file: String,
    restored: u64,
    /// The cache's addresses whose upstream is not known.
    left: u64,
}

pub(crate) fn run(context: &Context, mut files: Vec<PathBuf>) -> Result<(), Error> {
    if files.is_empty() {
        files.extend(LOCK_FILES.into_iter().map(PathBuf::from).filter(|file| file.exists()));
    }
    if files.is_empty() {
        return Err(Error::Refused("this folder has no lock file; name one".into()));
    }
    // Only a mirror that goes by a name needs the daemon.
    let status = context.status().ok();
    let (proxy, mirrors) =
        status.as_ref().map_or((USUAL_PROXY, &[][..]), |it| (&it.node.proxy, &it.mirrors));
    let has_one = |caller: &_| files.iter().any(|file| accounts::is_in_hands_of(caller, file));
    accounts::caller().filter(has_one).as_ref().map(accounts::become_user).transpose()?;
    let mut results = Vec::new();
    for file in files {
        let (name, change) = (file.to_string_lossy().into_owned(), Change::to(file)?);
        let before = change
            .before
            .as_ref()
            .ok_or_else(|| Error::Refused(format!("there is no file {name}")))?;
        let (text, restored) = relinked(before, mirrors);
        results.push(Relinked {
            file: name,
            restored,
            left: text.matches(&format!("{proxy}/")).count() as u64,
        });
        if restored > 0 {
            change.becoming(text).make()?;
        }
    }
    context.print(&results, |results| {
        let line = |it: &Relinked| {
            format!("{}: restored {}", printable(&it.file), show::count(it.restored, "link"))
        };
        Vec::from_iter(results.iter().map(line)).join("\n")
    })?;
    match results.iter().find(|it| it.left > 0) {
        Some(Relinked { file, left, .. }) => Err(Error::Refused(format!(
            "{file} still has {} to a mirror that is not known here; try with sudo, or have the tool write it anew",
            show::count(*left, "link")
        ))),
        None => Ok(()),
    }
}

/// The text, and how many of its URLs have changed.
pub(crate) fn relinked(text: &str, mirrors: &[MirrorStatus]) -> (String, u64) {
    let (mut done, mut rest, mut count) = (String::new(), text, 0);
    while let Some(start) = rest.find("http") {
        let is_end = |c: char| c.is_whitespace() || "\"'#,}<>\\".contains(c);
        let end = rest[start..].find(is_end).map_or(rest.len(), |length| start + length);
        let upstream = upstream_of(&rest[start..end], mirrors);
        count += u64::from(upstream.is_some());
        done.extend([&rest[..start], upstream.as_deref().unwrap_or(&rest[start..end])]);
        rest = &rest[end..];
    }
    (done + rest, count)
}

fn upstream_of(url: &str, mirrors: &[MirrorStatus]) -> Option<String> {
    let (_, place) = url.split_once("://")?;
    let path = &place[place.find('/')?..];
    let spelt_out = MirrorAddress::in_path(path).map(|(it, rest)| (it.kind, it.upstream, rest));
    let named = || {
        mirrors.iter().find_map(|mirror| {
            let rest = url.strip_prefix(mirror.url.trim_end_matches('/'))?;
            let rest = rest.strip_prefix('/').or(rest.is_empty().then_some(""))?;
            Some((mirror.kind, mirror.upstream.clone(), rest))
        })
    };
    let mirrored = spelt_out.or_else(named);
    // uv puts a link of ours under its upstream, if the file is on another server than the rest.
    match (Carried::in_path(path), mirrored) {
        (Some((_, it)), mirrored) if mirrored.is_some() || it.link.digest.is_some() => {
            Some(it.link.url)
        }
        (_, Some((MirrorKind::Pypi, upstream, rest))) => match Proxied::in_path(rest) {
            Some(Proxied { files, is_page: false, rest }) => Some(files + rest),
            // Only the page knows where the file of a link like `PAGE/-/FILE` is.
            None if rest.contains("-/") => None,
            proxied => {
                Some((upstream + proxied.map_or(rest, |it| it.rest)).trim_end_matches('/').into())
            }
        },
        (_, mirrored) => mirrored.map(|(_, upstream, rest)| upstream + rest),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_link_gets_its_upstream_and_all_else_stays() {
        let (url, upstream) = ("http://127.0.0.1:3142/old/".into(), "https://old.test/npm/".into());
        let mirrors = [MirrorStatus { name: "old".into(), kind: MirrorKind::Npm, upstream, url }];
        let (ours, hash) = ("http://127.0.0.1:3142", format!("sha256-{}", "a".repeat(64)));
        for (link, expected) in [
            (
                format!("{ours}/npm/~/https/h.test/~/@s/a/-/a-1.tgz"),
                "https://h.test/@s/a/-/a-1.tgz",
            ),
            (format!("{ours}/old/a/-/a-1.tgz"), "https://old.test/npm/a/-/a-1.tgz"),
            (format!("{ours}/pypi/~/https/h.test%3A8443/simple/~/"), "https://h.test:8443/simple"),
            (
                format!("{ours}/pypi/~/https/h.test/~/a/-/{hash}/https/f.test/a.whl"),
                "https://f.test/a.whl",
            ),
            (format!("https://h.test/a/-/{hash}/https/f.test/a.whl"), "https://f.test/a.whl"),
        ] {
            let line =
                |url: &str| format!("\u{feff}http, é\r\n  resolved \"{url}#1\" {ours}/older/a\r\n");
            assert_eq!(relinked(&line(&link), &mirrors), (line(expected), 1));
        }
    }
}
