//! `[mirrors.NAME]`.

use std::collections::BTreeMap;

use coopcache_proto::registry::MirrorKind;
use http::Uri;
use serde::Deserialize;
use serde::de::Error;

use crate::types::{Mirror, Target};

/// The path under which the daemon serves its own pages.
pub(crate) const OWN_PAGES: &str = "/.coopcache/";

/// A section as written. `--set` builds it key by key, so it is checked only at the end.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MirrorSection {
    pub upstream: Option<Upstream>,
    pub kind: MirrorKind,
    pub path: Option<MirrorPath>,
}

#[derive(Debug)]
pub(crate) struct Upstream(Uri);

impl Upstream {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim().trim_start_matches("sparse+");
        if text.contains(['?', '#']) {
            return Err("an upstream has no query or fragment".into());
        }
        let folder = format!("{}/", text.trim_end_matches('/'));
        Target::parse(&folder).map(|target| Self(target.url)).map_err(|failure| failure.to_string())
    }
}

impl<'de> Deserialize<'de> for Upstream {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(input)?).map_err(D::Error::custom)
    }
}

#[derive(Debug)]
pub(crate) struct MirrorPath(String);

impl<'de> Deserialize<'de> for MirrorPath {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        let segments: Vec<_> =
            text.trim().split('/').filter(|segment| !segment.is_empty()).collect();
        if !segments.iter().all(|segment| is_name(segment)) {
            let problem =
                format!("{text:?} is not a path such as \"/debian/\"; none may start with a dot");
            return Err(D::Error::custom(problem));
        }
        Ok(Self(segments.iter().fold("/".into(), |path, segment| path + segment + "/")))
    }
}

fn is_name(text: &str) -> bool {
    !text.is_empty()
        && !text.starts_with('.')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

impl Mirror {
    pub(crate) fn new(name: &str, section: &MirrorSection) -> Result<Self, String> {
        let Some(Upstream(upstream)) = &section.upstream else {
            return Err(format!("[mirrors.{name}] needs an upstream"));
        };
        if !is_name(name) {
            return Err(format!(
                "a mirror's name has letters, digits, `-`, `_` and `.`, unlike {name:?}"
            ));
        }
        let path = section.path.as_ref().map_or_else(|| format!("/{name}/"), |path| path.0.clone());
        Ok(Self {
            name: name.into(),
            kind: section.kind,
            upstream: upstream.clone(),
            path,
            is_ad_hoc: false,
        })
    }

    pub(super) fn all(sections: &BTreeMap<String, MirrorSection>) -> Result<Vec<Self>, String> {
        let mut mirrors: Vec<Self> = Vec::new();
        for (name, section) in sections {
            let mirror = Self::new(name, section)?;
            if let Some(other) = mirrors.iter().find(|other| other.path == mirror.path) {
                let (other, path) = (&other.name, &mirror.path);
                return Err(format!("the mirrors {other} and {name} both have the path {path}"));
            }
            mirrors.push(mirror);
        }
        Ok(mirrors)
    }
}
