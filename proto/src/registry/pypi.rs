//! Python's simple repository API, in HTML (PEP 503) and in JSON (PEP 691).

use std::ops::Range;

use serde_json::Value;

use super::{Algorithm, Digest, FileLink, Syntax, address, path, split};

const JSON: Syntax = Syntax::Json(&[&["files", "*"]]);
/// Only these two forms of `Accept` go upstream, so that different clients share copies.
pub const ACCEPTS: [&str; 2] = [
    "application/vnd.pypi.simple.v1+json, application/vnd.pypi.simple.v1+html;q=0.2, text/html;q=0.1",
    "text/html, application/vnd.pypi.simple.v1+html;q=0.5",
];

fn accept(client: &str) -> &'static str {
    let weight = |range: &str| {
        range.split_once("q=").map_or(1.0, |(_, weight)| weight.trim().parse().unwrap_or(0.0))
    };
    let weight_of = |form: &str| {
        let has_form =
            |range: &&str| range.split(';').next().is_some_and(|it| it.trim().ends_with(form));
        client.split(',').filter(has_form).map(weight).fold(0.0, f32::max)
    };
    ACCEPTS[usize::from(weight_of("+json") == 0.0 || weight_of("+json") < weight_of("html"))]
}

/// The forms that a client takes, the one that it prefers first.
pub fn forms(client: &str) -> &'static [&'static str] {
    match accept(client) == ACCEPTS[0] {
        true if client.contains("html") || client.contains("*/*") => &ACCEPTS,
        true => &ACCEPTS[..1],
        false if client.contains("+json") => &[ACCEPTS[1], ACCEPTS[0]],
        false => &ACCEPTS[1..],
    }
}

pub fn syntax(content_type: &str) -> Syntax {
    if content_type.contains("json") { JSON } else { Syntax::Html }
}

/// The endings by which clients ask for what lies beside a file: PEP 658's, and PEP 503's.
const BESIDE: [&str; 2] = [".metadata", ".asc"];

/// Splits a path into a listed file's, and the ending that a client has added.
pub fn without_ending(url_path: &str) -> (&str, &str) {
    let ending = BESIDE.into_iter().find(|ending| url_path.ends_with(ending));
    url_path.split_at(url_path.len() - ending.map_or(0, str::len))
}

/// Whether a path is a page's and not a file's. A project's name has no dot once it is normalised.
pub fn is_page(url_path: &str) -> bool {
    let name = path::file_name(url_path);
    !name.contains('.') || name.ends_with(".html")
}

/// Whether a file's name begins with a project's, which may be spelt in several ways (PEP 503).
pub fn is_of_project(file: &str, project: &str) -> bool {
    let [file, project] =
        [file, project].map(|name| name.to_ascii_lowercase().replace(['_', '.'], "-"));
    file.starts_with(&format!("{project}-"))
}

/// The projects that a file may be of, by its name. Only an sdist's leaves a doubt.
pub fn projects_of(file: &str) -> impl Iterator<Item = String> {
    let versions = file
        .match_indices('-')
        .filter(|(at, _)| file[at + 1..].starts_with(|first: char| first.is_ascii_digit()));
    let normalised = |(at, _)| {
        let words = file[..at].split(['-', '_', '.']).filter(|word| !word.is_empty());
        Vec::from_iter(words).join("-").to_ascii_lowercase()
    };
    versions.map(normalised).take(if file.ends_with(".whl") { 1 } else { 3 })
}

/// A mirror as uv's proxy index. uv swaps one prefix for another, to turn a link into the URL for its
/// lock file and back. So a link has no hash, and is `-/for/SCHEME/HOST/-/PATH`; the pages are beside it.
pub struct Proxied<'a> {
    /// The root of the server that has the files.
    pub files: String,
    pub is_page: bool,
    pub rest: &'a str,
}

impl<'a> Proxied<'a> {
    /// The paths, below the mirror's, of the pages and of the files.
    pub fn paths(files: &str) -> [String; 2] {
        ["simple", "-"].map(|end| format!("-/for/{}{end}/", files.replacen("://", "/", 1)))
    }

    pub fn in_path(url_path: &'a str) -> Option<Self> {
        let parts = Vec::from_iter(url_path.strip_prefix("-/for/")?.splitn(4, '/'));
        let [scheme, host, end @ ("simple" | "-"), rest] = parts[..] else { return None };
        Some(Self {
            files: address::url_of(&format!("{scheme}/{host}/"))?,
            is_page: end == "simple",
            rest,
        })
    }
}

/// The URL as pip sends it. To some storage a `+` in a path is a space.
pub fn spelt(url: &str) -> String {
    let (place, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    place.replace('+', "%2B") + query
}

/// Whether an entry names a file, and not another page.
pub fn is_file(entry: &[u8], link: &FileLink) -> bool {
    entry.starts_with(b"{") || link.hash().is_some() || !is_page(&link.url)
}

/// Whether an entry's file has been withdrawn (PEP 592).
pub fn is_yanked(entry: &[u8]) -> bool {
    match serde_json::from_slice::<Value>(entry) {
        Ok(file) => !matches!(file["yanked"], Value::Null | Value::Bool(false)),
        Err(_) => String::from_utf8_lossy(entry).contains(" data-yanked"),
    }
}

/// An entry's link, whose URL may be relative.
pub fn link(entry: &[u8]) -> Option<FileLink> {
    let (url, mut hashes, metadata): (_, Vec<_>, _) = if entry.starts_with(b"{") {
        let file: Value = serde_json::from_slice(entry).ok()?;
        let hashes_at = |key: &str| {
            let pairs = file[key].as_object().into_iter().flatten();
            Vec::from_iter(
                pairs.filter_map(|(name, hex)| Some(format!("{name}={}", hex.as_str()?))),
            )
        };
        (
            file["url"].as_str()?.to_owned(),
            hashes_at("hashes"),
            ["core-metadata", "dist-info-metadata"].map(hashes_at).concat(),
        )
    } else {
        let tag = str::from_utf8(entry).ok().filter(|tag| is_element(tag, "a"))?;
        let metadata = ["data-core-metadata", "data-dist-info-metadata"]
            .into_iter()
            .filter_map(|name| Some(attribute(tag, name)?.1));
        (attribute(tag, "href")?.1, Vec::new(), metadata.collect())
    };
    let (url, fragment) = url.split_once('#').unwrap_or((&url, ""));
    hashes.extend(fragment.split('&').map(str::to_owned));
    let digest = digest_among(&hashes);
    let is_a_hash = |hash: &&String| {
        hash.split_once('=').is_some_and(|(_, hex)| {
            hex.len() >= 32 && hex.bytes().all(|byte| byte.is_ascii_hexdigit())
        })
    };
    let label =
        hashes.iter().find(is_a_hash).map(|hash| hash.to_ascii_lowercase().replace('=', "-"));
    let label = label.filter(|label| digest.is_none() && super::link::is_label(label));
    Some(FileLink { url: url.into(), digest, label, metadata: digest_among(&metadata) })
}

/// The entry with its link replaced. A fragment stays, since clients check files by it.
pub fn relink(entry: &[u8], replace: impl FnOnce(&str) -> Option<String>) -> Option<Vec<u8>> {
    let replace = |link: &str| {
        let (url, fragment) = link.split_at(link.find('#').unwrap_or(link.len()));
        Some(replace(url)? + fragment)
    };
    if entry.starts_with(b"{") {
        return split::with_string(entry, "url", replace);
    }
    let tag = str::from_utf8(entry).ok().filter(|tag| is_element(tag, "a"))?;
    let (place, link) = attribute(tag, "href")?;
    let escaped = replace(&link)?.replace('&', "&amp;").replace('"', "&quot;").replace('<', "&lt;");
    Some(format!("{}\"{escaped}\"{}", &tag[..place.start], &tag[place.end..]).into())
}

/// What a `<base>` tag says that relative links start from.
pub fn base(entry: &[u8]) -> Option<String> {
    Some(attribute(str::from_utf8(entry).ok().filter(|tag| is_element(tag, "base"))?, "href")?.1)
}

/// Each of `hashes` is `NAME=HEX`.
fn digest_among(hashes: &[String]) -> Option<Digest> {
    let pairs = || hashes.iter().filter_map(|hash| hash.split_once('='));
    let sha1 = || Digest::from_hex(Algorithm::Sha1, pairs().find(|(name, _)| *name == "sha1")?.1);
    pairs().find_map(|(name, hex)| Digest::named(name, hex)).or_else(sha1)
}

fn is_element(tag: &str, name: &str) -> bool {
    let element = tag.trim_start_matches('<').split_whitespace().next();
    element.is_some_and(|element| element.eq_ignore_ascii_case(name))
}

/// Where an attribute's value stands in a tag, quotes included, and what it says.
fn attribute(tag: &str, wanted: &str) -> Option<(Range<usize>, String)> {
    let mut rest = tag;
    loop {
        let (before, after) = rest.split_once('=')?;
        let after = after.trim_start();
        let (length, value) = match after.chars().next()? {
            quote @ ('"' | '\'') => {
                after[1..].split_once(quote).map(|(value, _)| (value.len() + 2, value))?
            }
            _ => after
                .split(|c: char| c.is_whitespace() || c == '>')
                .next()
                .map(|value| (value.len(), value))?,
        };
        let name = before.split_whitespace().next_back();
        if name.is_some_and(|name| name.eq_ignore_ascii_case(wanted)) {
            let start = tag.len() - after.len();
            return Some((start..start + length, unescaped(value.trim())));
        }
        rest = &after[length..];
    }
}

fn unescaped(value: &str) -> String {
    let character = |entity: &str| match entity {
        "amp" => Some('&'),
        "quot" => Some('"'),
        _ => match entity.strip_prefix('#')?.split_once(['x', 'X']) {
            Some((_, hex)) => char::from_u32(u32::from_str_radix(hex, 16).ok()?),
            None => char::from_u32(entity[1..].parse().ok()?),
        },
    };
    let mut parts = value.split('&');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |text, part| {
        match part.split_once(';').and_then(|(entity, rest)| Some((character(entity)?, rest))) {
            Some((character, rest)) => text + character.encode_utf8(&mut [0; 4]) + rest,
            None => text + "&" + part,
        }
    })
}
