//! pacman's servers. Ours goes first in each list, and pacman tries the next if it fails.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::{env, fs};

use coopcache_proto::registry::{MirrorAddress, MirrorKind};

use super::change::Edit;
use super::marked;
use super::plan::Plan;
use crate::Error;

/// The configuration and the lists that it includes, each with a repository that uses it.
pub(super) fn files(config: &Path) -> BTreeMap<PathBuf, String> {
    let text = fs::read_to_string(config).unwrap_or_default();
    let mut files = BTreeMap::from([(config.into(), String::new())]);
    for (section, line) in marked::in_sections(&text) {
        if let Some(list) = marked::value_in(line, "Include") {
            files.entry(list.into()).or_insert(section.into());
        }
    }
    files
}

pub(super) fn pacman(plan: &mut Plan) -> Result<(), Error> {
    for (file, user) in files(&plan.config) {
        let mut done = HashSet::new();
        plan.mirror_sources([Edit::of_rewritten("pacman", file)?], |plan, section, line| {
            let server =
                marked::value_in(line, "Server").filter(|_| done.insert(section.to_owned()));
            let of_host = |url| MirrorAddress::of_host(MirrorKind::Pacman, url);
            let Some((address, rest)) = server.and_then(of_host) else { return Ok(Vec::new()) };
            let repository = if section.is_empty() { &user } else { section };
            let sample = format!("{}/$repo.db", rest.trim_end_matches('/'));
            let sample = sample.replace("$repo", repository).replace("$arch", env::consts::ARCH);
            let url = plan.proved_mirror(&address, Some(sample.trim_start_matches('/')))?;
            Ok(vec![format!("Server = {url}{rest}"), line.trim_end().into()])
        })?;
    }
    Ok(())
}
