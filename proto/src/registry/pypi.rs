//! Python's simple repository API, in HTML (PEP 503) and in JSON (PEP 691).

use std::ops::Range;

use serde_json::Value;

use super::{Digest, FileLink, Syntax, path, split};

const JSON: Syntax = Syntax::Json(&[&["files", "*"]]);
/// Only these two forms of `Accept` go upstream, so that different clients share copies.
pub const ACCEPTS: [&str; 2] = [
    "application/vnd.pypi.simple.v1+json, application/vnd.pypi.simple.v1+html;q=0.2, text/html;q=0.1",
    "text/html, application/vnd.pypi.simple.v1+html;q=0.5",
];

pub fn accept(client: &str) -> &'static str {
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

pub fn syntax(content_type: &str) -> Syntax {
    if content_type.contains("json") { JSON } else { Syntax::Html }
}

/// The link to the file `name`, or to its `.metadata` (PEP 658), if this entry has it.
pub fn find(entry: &[u8], name: &str) -> Option<FileLink> {
    let (url, digest, metadata_digest) = if entry.starts_with(b"{") {
        let file: Value = serde_json::from_slice(entry).ok()?;
        let digest_in = |key| {
            file[key].as_object()?.iter().find_map(|(name, hex)| Digest::named(name, hex.as_str()?))
        };
        let metadata = digest_in("core-metadata").or_else(|| digest_in("dist-info-metadata"));
        (file["url"].as_str()?.to_owned(), digest_in("hashes"), metadata)
    } else {
        let tag = str::from_utf8(entry).ok()?;
        let hash_at = |name| hash_in(&attribute(tag, name)?.1);
        let metadata = hash_at("data-core-metadata").or_else(|| hash_at("data-dist-info-metadata"));
        (attribute(tag, "href")?.1, None, metadata)
    };
    let (url, fragment) = url.split_once('#').unwrap_or((&url, ""));
    match name.strip_prefix(&path::decoded(path::file_name(url)))? {
        "" => Some(FileLink { url: url.into(), digest: digest.or_else(|| hash_in(fragment)) }),
        ".metadata" => {
            let (file, query) = url.split_at(url.find('?').unwrap_or(url.len()));
            Some(FileLink { url: format!("{file}.metadata{query}"), digest: metadata_digest })
        }
        _ => None,
    }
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

fn hash_in(text: &str) -> Option<Digest> {
    let mut pairs = text.split('&').filter_map(|pair| pair.split_once('='));
    pairs.find_map(|(name, hex)| Digest::named(name, hex))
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
